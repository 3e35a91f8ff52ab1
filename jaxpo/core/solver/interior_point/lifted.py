"""A statement in the form that the interior point takes: lifted, scaled and linearised on demand.

No lane holds a matrix with a row for each scenario. Every product is one with the tables, which
all lanes of a ``vmap`` share.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.curvature import Curvature
from jaxpo.core.distribution.gains import Totals
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.feasible.box import box_gap, highest, implied_upper
from jaxpo.core.hardware import unfused
from jaxpo.core.solver.interior_point.mehrotra import Iterate
from jaxpo.core.solver.lifting import Lifting, constant_hessian, hessian_products
from jaxpo.core.solver.statement import ActiveSet, Statement, equality_rows, estimate_scale
from jaxpo.core.solver.subproblem import Linearisation, build_row_costs
from jaxpo.core.tolerances import tolerances

# For each pair of tables, a weight for each scenario.
PairWeights = dict[tuple[str, str], Array]


def prepare_gram(tables: dict[str, Array], tabulated: bool) -> Callable[[PairWeights], Array]:
    """Prepare the weighted sum, over scenarios and pairs of tables, of their rows' outer products.

    If ``tabulated``, the upper triangles of the outer products are formed once. The sums of a whole
    batch are then a single matrix product.

    Returns:
        The function from the weights to the symmetric (N, N) sum.
    """
    pairs = list(itertools.combinations_with_replacement(sorted(tables), 2))
    size = next(iter(tables.values())).shape[1]

    def multiply_tables(weights: PairWeights) -> Array:
        parts = [tables[a].T @ (weights[a, b][:, None] * tables[b]) for a, b in pairs]
        parts += [part.T for part, (a, b) in zip(parts, pairs, strict=True) if a != b]
        return sum(parts[1:], parts[0])

    if not tabulated:
        return multiply_tables
    rows, columns = np.triu_indices(size)
    index = np.zeros((size, size), np.int32)
    index[rows, columns] = index[columns, rows] = np.arange(rows.size)
    orders = [sorted({(a, b), (b, a)}) for a, b in pairs]
    triangles = [sum(tables[a][:, rows] * tables[b][:, columns] for a, b in own) for own in orders]
    products = jnp.concatenate(triangles)
    return lambda weights: (jnp.concatenate([weights[pair] for pair in pairs]) @ products)[index]


class LiftedProblem:
    """The scaled, lifted statement as a function of x: the shares, then the thresholds.

    The thresholds in x count from those of the first portfolio, in units of the gain scale.
    """

    def __init__(
        self, statement: Statement, shares: Array, tabulated: bool, low_rank: bool
    ) -> None:
        """Lift the statement. The gradients at ``shares`` set its scale."""
        totals = statement.totals(shares)
        at = statement.payoff(shares, totals)
        scale = estimate_scale(statement, totals)
        self.statement = statement
        self.lifting = lifting = Lifting(statement, at)
        self.gram = prepare_gram(statement.tables, tabulated)
        self.gain_scale = scale.gain_scale
        self.layout = lifting.layout([family.hinges.weight.size for family in lifting.families])
        no_tails = tuple(jnp.zeros_like(family.hinges.weight) for family in lifting.families)
        # The first thresholds, on the piece where no hinge counts: the rows account for them all.
        self.origin = ActiveSet(lifting.thresholds(at), no_tails)
        partials = statement.partials(totals)
        sizes = lifting.linearise_terms(at, self.origin, None, self.gain_scale, partials).sizes
        self.scale = scale._replace(slopes=sizes)
        self.units = jnp.where(sizes > 0, sizes, self.gain_scale)
        self.low_rank = low_rank
        is_constant = statement.is_quadratic and statement.traits.curved and not low_rank
        self.hessian = constant_hessian(statement) / self.units[0] if is_constant else None
        self.start = jnp.pad(shares, (0, lifting.threshold_count))

        _, margins = self.evaluate(at.gains, self.start)
        hard = self.layout.linear.stop - self.layout.general.start
        weights = [family.weights for family in lifting.families]
        charges = lifting.charges(weights, self.gain_scale, self.units, hard)
        equalities = equality_rows(statement.constraints)
        in_loss = charges[0].at[:hard].set(jnp.inf)
        self.costs = build_row_costs(margins, in_loss, equalities, charges[1:])

    def slope_at(self, at: Payoff, totals: Totals) -> Array:
        """The size of the loss at a portfolio, as ``units`` has it for the first one."""
        partials = self.statement.partials(totals)
        terms = self.lifting.linearise_terms(at, self.origin, None, self.gain_scale, partials)
        return terms.sizes[0]

    def split(self, x: Array) -> tuple[Array, Array]:
        """The shares, and the thresholds in units of the gains."""
        shares, thresholds = jnp.split(x, [self.statement.shape[1]])
        return shares, self.origin.thresholds + self.gain_scale * unfused(thresholds)

    def evaluate(self, gains: Array, x: Array) -> tuple[Array, Array]:
        """The scaled loss without its hinges, and the scaled margins of all rows before charges."""
        shares, thresholds = self.split(x)
        at = Payoff(gains, self.statement.probabilities, shares)
        terms = self.lifting.terms(at, self.origin._replace(thresholds=thresholds), None)
        layout = self.statement.layout
        ends = [layout.lower.stop, layout.upper.stop, layout.caps.stop]
        lower, upper, caps, linear = jnp.split(self.lifting.constraint_margins(at, terms), ends)
        hinges = self.lifting.scaled_hinge_margins(at, thresholds, self.gain_scale)
        unbounded = jnp.full_like(thresholds, jnp.inf)
        margins = [lower, unbounded, upper, unbounded, caps / self.units[1:], linear, *hinges]
        return terms[0] / self.units[0], jnp.concatenate(margins)

    def linearise(self, x: Array) -> Linearisation:
        """Linearise the gains, the loss and the margins around x.

        A step acts on the margins directly, and through the gains. Automatic differentiation gives
        the derivatives in the gains and in x, and one product with the tables links the two.

        Returns:
            The margins, and functions for the products with their Jacobian and for the matrix of
            the Newton system.
        """
        statement = self.statement
        assets = statement.shape[1]
        totals = statement.totals(x[:assets])
        gains = statement.gains(totals)
        partials = statement.partials(totals)
        (loss, margins), linear = jax.linearize(self.evaluate, gains, x)
        transposed = jax.linear_transpose(linear, gains, x)

        def gain_rates(step: Array) -> Array:
            change = statement.totals(step[:assets])
            return sum((partials[name] * change[name] for name in change), jnp.zeros_like(gains))

        def gradient(weight: float, multipliers: Array) -> Array:
            """The gradient in x of ``weight * loss + multipliers @ margins``."""
            in_gains, in_x = transposed((jnp.full_like(loss, weight), multipliers))
            through_gains = statement.weighted_gradient(partials, in_gains)
            return in_x + jnp.pad(through_gains, (0, x.size - assets))

        def normal_matrix(multipliers: Array, scaling: Array, weight: Array | float) -> Array:
            in_gains, _ = transposed((jnp.ones_like(loss), -multipliers))
            matrix = self.build_share_block(totals, partials, weight * in_gains, scaling)
            if self.hessian is not None:
                matrix += self.hessian
            elif statement.traits.curved:

                def lagrangian(step: Array) -> Array:
                    moved = x + jnp.pad(step, (0, x.size - assets))
                    loss, margins = self.evaluate(gains + gain_rates(step), moved)
                    return loss - multipliers @ jnp.where(self.costs.live, margins, 0)

                matrix += hessian_products(lagrangian, jnp.eye(assets, dtype=x.dtype), gains.size)
            # A threshold is in the rows of its own hinges alone, with a coefficient of 1.
            columns = [
                gradient(0.0, jnp.zeros_like(scaling).at[span].set(scaling[span]))
                for family, span in zip(self.lifting.families, self.layout.families, strict=True)
                if family.threshold is not None
            ]
            if not columns:
                return matrix
            border = jnp.stack(columns)
            return jnp.concatenate([jnp.concatenate([matrix, border.T[:assets]], axis=1), border])

        return Linearisation(
            margins=jnp.where(jnp.isinf(margins), 1, margins),
            rates=lambda step: linear(gain_rates(step), step)[1],
            pullback=lambda multipliers: gradient(0.0, multipliers),
            residual=lambda multipliers: gradient(1.0, -multipliers),
            normal_matrix=normal_matrix,
            low_rank=self.split_normal_matrix if self.low_rank else None,
        )

    def diagonal_rows(self, scaling: Array) -> Array:
        """What the rows in one share add to the diagonal of ``A'DA``: bounds, and their hinges."""
        assets = self.statement.shape[1]
        families = zip(self.lifting.families, self.layout.families, strict=True)
        hinges = [scaling[span] for family, span in families if family.hinges.on_shares]
        return sum(hinges, scaling[:assets] + scaling[self.layout.upper][:assets])

    def split_normal_matrix(self, multipliers: Array, scaling: Array) -> tuple[Curvature, Array]:
        """H plus the diagonal that ``diagonal_rows`` gives, and the indices of the other rows."""
        weights = jnp.append(jnp.ones_like(self.units[0]), multipliers[self.layout.caps])
        curvature = self.statement.curvature(self.split(self.start)[0], weights / self.units)
        families = zip(self.lifting.families, self.layout.families, strict=True)
        on_gains = [span for family, span in families if not family.hinges.on_shares]
        rows = np.r_[self.layout.caps, self.layout.linear, *on_gains]
        return Curvature((self.diagonal_rows(scaling),)) + curvature, jnp.asarray(rows, jnp.int32)

    def build_share_block(
        self, totals: Totals, partials: Totals, in_gains: Array, scaling: Array
    ) -> Array:
        """Build the shares' block of ``H + A'DA``, but for the curvature of the measures.

        Bounds and hinges on the shares add to the diagonal, and linear constraints add their outer
        products. Hinges on the gains, and the gain's own curvature, are both weighted sums of outer
        products of the tables' rows, so they share one Gram matrix.

        Args:
            totals: Of the present portfolio.
            partials: The derivatives of its gains in its totals.
            in_gains: The Lagrangian's gradient in the gains, which weights their curvature.
            scaling: The diagonal of D.

        Returns:
            An (N, N) matrix.
        """
        statement = self.statement
        assets = statement.shape[1]
        normals = statement.constraints.linear.normals(self.start[:assets])
        on_rows = scaling[self.layout.linear]
        # XLA fuses an outer product with the rest, but not a batched matrix product.
        if len(normals) == 1:
            matrix = on_rows[0] * jnp.outer(normals[0], normals[0])
        else:
            matrix = normals.T @ (on_rows[:, None] * normals)
        on_gains = jnp.zeros_like(in_gains)
        for family, span in zip(self.lifting.families, self.layout.families, strict=True):
            if family.hinges.on_shares:
                continue
            weights = scaling[span] / self.gain_scale**2
            on_gains += weights
            # Taking the mean's gradient off every row is a correction of rank two.
            if family.hinges.centred:
                mean = statement.weighted_gradient(partials, statement.probabilities)
                rest = statement.weighted_gradient(partials, weights) - jnp.sum(weights) * mean / 2
                matrix -= jnp.outer(mean, rest) + jnp.outer(rest, mean)
        matrix += jnp.diag(self.diagonal_rows(scaling))
        if statement.gain.linear and not statement.traits.families:
            return matrix

        pair_weights = {}
        for first in totals:
            tangents = {name: jnp.full_like(in_gains, name == first) for name in totals}
            for second, curvature in jax.jvp(statement.partials, (totals,), (tangents,))[1].items():
                of_hinges = on_gains * partials[first] * partials[second]
                pair_weights[first, second] = of_hinges + in_gains * curvature
        return matrix + self.gram(pair_weights)

    def proves_infeasible(self, here: Linearisation, point: Iterate) -> Array:
        """Test whether the bounds, or the multipliers by Farkas' lemma, show an empty polytope.

        The multipliers combine the polyhedral rows into one inequality, which every feasible
        portfolio meets. If no portfolio within the bounds meets it, there is none.

        Returns:
            True if that is shown.
        """
        constraints = self.statement.constraints
        tolerance = tolerances(point.x)
        empty_box = box_gap(constraints) > tolerance.plane
        if constraints.polytope.is_box:
            return empty_box
        polyhedral = [cap.is_polyhedral for cap in constraints.caps]
        counted = np.zeros(here.margins.size, bool)
        counted[self.layout.linear] = True
        counted[self.layout.caps] = polyhedral
        for family, span in zip(self.lifting.families, self.layout.families, strict=True):
            counted[span] = family.term > 0 and polyhedral[family.term - 1]
        multipliers = jnp.where(counted, self.costs.clip(point.multiplier), 0)
        shares, _ = self.split(point.x)
        normal = here.pullback(multipliers)[: shares.size]
        rise = highest(normal, constraints.lower - shares, implied_upper(constraints) - shares)
        slack = multipliers @ here.margins + rise
        return empty_box | (slack < -10 * tolerance.feasible * jnp.sum(jnp.abs(multipliers)))
