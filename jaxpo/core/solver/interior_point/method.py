"""The interior-point method on the statement itself: the method for wide batches.

Every lane does the same work in one flat loop. No lane holds a matrix of scenarios: each product
is one with the tables, which under ``vmap`` all lanes share.
"""

import itertools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.gains import Totals
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.feasible.box import box_gap, highest, settle
from jaxpo.core.pytree import pytree, static
from jaxpo.core.solver.interior_point.mehrotra import (
    Iterate,
    central_start,
    finish_path,
    follow_path,
)
from jaxpo.core.solver.lifting import Lifting, first_scale, hessian_along
from jaxpo.core.solver.statement import ActiveSet, Result, Statement
from jaxpo.core.solver.subproblem import Linearisation, costs_of, is_optimal
from jaxpo.core.status import UNPROVED, Status, first_status
from jaxpo.core.tolerances import tolerances

# The first barrier weight.
BARRIER = 0.01
# Shares start inside their bounds by this part of their range, or of two equal shares.
INSIDE = 0.25
# The least first slack of a row, and of a bound as a part of an equal share.
LEAST_SLACK, LEAST_BOUND_SLACK = 0.1, 1e-3

Pairs = dict[tuple[str, str], Array]
# Below this part of the assets' spread, a curved risk is far flatter than at the start, whose
# slopes set the tolerances. The pivots take such a point.
NEARLY_RISKLESS = 1e-3


def gram_of(tables: dict[str, Array], tabulated: bool) -> Callable[[Pairs], Array]:
    """The sum over scenarios of the outer products of the tables' rows, for weights on each pair.

    If ``tabulated``, the outer products are formed once, and a batch of sums is a single product.

    Returns:
        The function from the weights to the (N, N) sum.
    """
    pairs = list(itertools.combinations_with_replacement(sorted(tables), 2))
    size = next(iter(tables.values())).shape[1]

    def by_products(weights: Pairs) -> Array:
        parts = [tables[a].T @ (weights[a, b][:, None] * tables[b]) for a, b in pairs]
        parts += [part.T for part, (a, b) in zip(parts, pairs, strict=True) if a != b]
        return sum(parts[1:], parts[0])

    if not tabulated:
        return by_products
    rows, columns = np.triu_indices(size)
    places = np.zeros((size, size), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    products = jnp.concatenate(
        [
            sum(tables[c][:, rows] * tables[d][:, columns] for c, d in sorted({(a, b), (b, a)}))
            for a, b in pairs
        ]
    )
    return lambda weights: (jnp.concatenate([weights[pair] for pair in pairs]) @ products)[places]


class Lifted:
    """The scaled, lifted statement as a function of x: the shares, then the thresholds."""

    def __init__(self, statement: Statement, shares: Array, tabulated: bool) -> None:
        """The sizes at ``shares`` set the scale."""
        totals, constraints = statement.totals(shares), statement.constraints
        at, scale = statement.payoff(shares, totals), first_scale(statement, totals)
        self.statement, self.lifting = statement, Lifting(statement, at)
        self.gram, self.gain_scale = gram_of(statement.tables, tabulated), scale.gain_scale
        families, self.origin = self.lifting.families, self.lifting.thresholds(at)
        self.counts = [family.hinges.weight.size for family in families]
        self.untouched = tuple(jnp.zeros_like(family.hinges.weight) for family in families)

        sizes = self.lifting.slopes(
            at,
            statement.partials(totals),
            ActiveSet(self.origin, self.untouched),
            None,
            self.gain_scale,
        ).sizes
        self.scale = scale._replace(slopes=sizes)
        self.units = jnp.where(sizes > 0, sizes, self.gain_scale)
        self.first = jnp.pad(shares, (0, self.origin.size))
        margins = self.rows(at.gains, self.first)[1]
        others = margins.size - 2 * self.first.size - sum(self.counts)
        charges = self.lifting.charges(
            [family.weights for family in families], self.gain_scale, self.units, others
        )
        equalities = jnp.array(constraints.equalities, jnp.int32) - 2 * shares.size
        self.costs = costs_of(margins, charges[0].at[:others].set(jnp.inf), equalities, charges[1:])

    def split(self, x: Array) -> tuple[Array, Array]:
        """The shares and the thresholds."""
        shares, thresholds = jnp.split(x, [self.statement.shape[1]])
        return shares, self.origin + self.gain_scale * thresholds

    def rows(self, gains: Array, x: Array) -> tuple[Array, Array]:
        """The loss and the margins, before any hinge is counted."""
        (shares, thresholds), lifting = self.split(x), self.lifting
        at = Payoff(gains, self.statement.probabilities, shares)
        terms = lifting.terms(at, ActiveSet(thresholds, self.untouched), None)
        lower, upper, caps, linear = jnp.split(
            lifting.constraint_margins(at, terms),
            np.cumsum([shares.size, shares.size, len(terms) - 1]),
        )
        hinges = [
            margins / family.size(self.gain_scale)
            for family, margins in zip(
                lifting.families, lifting.hinge_margins(at, thresholds), strict=True
            )
        ]
        free = jnp.full_like(thresholds, jnp.inf)
        margins = [lower, free, upper, free, caps / self.units[1:], linear, *hinges]
        return terms[0] / self.units[0], jnp.concatenate(margins)

    def around(self, x: Array) -> Linearisation:
        """The statement as seen from x."""
        statement, assets = self.statement, self.statement.shape[1]
        totals = statement.totals(x[:assets])
        gains, partials = statement.gains(totals), statement.partials(totals)
        (loss, margins), linear = jax.linearize(self.rows, gains, x)
        transposed = jax.linear_transpose(linear, gains, x)

        def gain_rates(step: Array) -> Array:
            change = statement.totals(step[:assets])
            return sum((partials[name] * change[name] for name in change), jnp.zeros_like(gains))

        def gradient(weight: float, multipliers: Array) -> Array:
            in_gains, in_x = transposed((jnp.full_like(loss, weight), multipliers))
            through_gains = statement.weighted_gradient(partials, in_gains)
            return in_x + jnp.pad(through_gains, (0, x.size - assets))

        def normal(multipliers: Array, scaling: Array, curvature_weight: Array | float) -> Array:
            in_gains, _ = transposed((jnp.ones_like(loss), -multipliers))
            matrix = self.in_shares(totals, partials, curvature_weight * in_gains, scaling)
            if statement.traits.curved:

                def lagrangian(step: Array) -> Array:
                    moved = x + jnp.pad(step, (0, x.size - assets))
                    loss, margins = self.rows(gains + gain_rates(step), moved)
                    return loss - multipliers @ jnp.where(self.costs.live, margins, 0)

                matrix += hessian_along(lagrangian, jnp.eye(assets, dtype=x.dtype), gains.size)
            # A threshold is in the rows of its own hinges alone, with a coefficient of 1.
            columns = [
                gradient(0.0, jnp.zeros_like(scaling).at[span].set(scaling[span]))
                for family, span in zip(self.lifting.families, self.spans, strict=True)
                if family.threshold is not None
            ]
            if not columns:
                return matrix
            border = jnp.stack(columns)
            return jnp.concatenate([jnp.concatenate([matrix, border.T[:assets]], axis=1), border])

        return Linearisation(
            jnp.where(jnp.isinf(margins), 1, margins),
            lambda step: linear(gain_rates(step), step)[1],
            lambda multipliers: gradient(0.0, multipliers),
            lambda multipliers: gradient(1.0, -multipliers),
            normal,
        )

    @property
    def spans(self) -> list[slice]:
        """The rows of each family of hinges."""
        ends = itertools.accumulate(self.counts, initial=self.costs.weights.size - sum(self.counts))
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def in_shares(self, totals: Totals, partials: Totals, in_gains: Array, scaling: Array) -> Array:
        """The shares' block of the normal matrix, but for the curvature of the measures."""
        statement, assets, size = self.statement, self.statement.shape[1], self.first.size
        normals = statement.constraints.linear.normals(self.first[:assets])
        on_rows = scaling[self.costs.caps.stop :][: len(normals)]
        # An outer product fuses with the rest, and a batched product does not.
        if len(normals) == 1:
            matrix = on_rows[0] * jnp.outer(normals[0], normals[0])
        else:
            matrix = normals.T @ (on_rows[:, None] * normals)
        diagonal = scaling[:assets] + scaling[size:][:assets]
        on_gains = jnp.zeros_like(in_gains)
        for family, span in zip(self.lifting.families, self.spans, strict=True):
            if family.hinges.on_shares:
                diagonal += scaling[span]
                continue
            weights = scaling[span] / self.gain_scale**2
            on_gains += weights
            if family.hinges.centred:
                mean = statement.weighted_gradient(partials, statement.probabilities)
                rest = statement.weighted_gradient(partials, weights) - jnp.sum(weights) * mean / 2
                matrix -= jnp.outer(mean, rest) + jnp.outer(rest, mean)
        matrix += jnp.diag(diagonal)
        if statement.gain.linear and not statement.traits.families:
            return matrix

        weights_of_pairs = {}
        for first in totals:
            tangents = {name: jnp.full_like(in_gains, name == first) for name in totals}
            for second, curvature in jax.jvp(statement.partials, (totals,), (tangents,))[1].items():
                weights_of_pairs[first, second] = (
                    on_gains * partials[first] * partials[second] + in_gains * curvature
                )
        return matrix + self.gram(weights_of_pairs)

    def is_refuted(self, here: Linearisation, point: Iterate) -> Array:
        """Whether the bounds, or the multipliers by Farkas' lemma, show an empty polytope."""
        constraints, tolerance = self.statement.constraints, tolerances(point.x)
        refuted = box_gap(constraints) > tolerance.plane
        if constraints.polytope.is_box:
            return refuted
        flat = [True, *(cap.is_polyhedral for cap in constraints.caps)]
        counted = np.arange(here.margins.size) >= 2 * point.x.size
        counted[self.costs.caps] = flat[1:]
        for family, span in zip(self.lifting.families, self.spans, strict=True):
            counted[span] = family.term and flat[family.term]
        multipliers = jnp.where(counted, self.costs.clipped(point.multiplier), 0)
        shares = self.split(point.x)[0]
        room = multipliers @ here.margins + highest(
            here.pullback(multipliers)[: shares.size],
            constraints.lower - shares,
            constraints.upper - shares,
        )
        return refuted | (room < -10 * tolerance.feasible * jnp.sum(jnp.abs(multipliers)))


@pytree
class InteriorPoint:
    """The method and its settings."""

    tabulated: bool = static()  # whether the lanes share their tables, and their products fit
    max_steps: int
    # How far from the start the path begins: 1 to search widely, and little to stay near it.
    offset: float

    descends: ClassVar[bool] = False
    ends_on_vertex: ClassVar[bool] = False

    def matrix_rows(self, statement: Statement, constraints: int) -> int:
        scenarios, assets = statement.shape
        own_tables = 0 if self.tabulated else 2 * scenarios * len(statement.tables)
        return constraints + 6 * assets + own_tables

    def __call__(self, statement: Statement, start: Array) -> Result:
        """Solve from inside the bounds, near ``start``."""
        constraints, tolerance = statement.constraints, tolerances(start)
        margin = (
            self.offset
            * INSIDE
            * jnp.minimum(constraints.upper - constraints.lower, 2 / start.size)
        )
        inside = jnp.clip(start, constraints.lower + margin, constraints.upper - margin)
        lifted = Lifted(statement, inside, self.tabulated)
        costs, first = lifted.costs, lifted.first
        least = jnp.full_like(costs.weights, LEAST_SLACK)
        least = least.at[: 2 * first.size].set(LEAST_BOUND_SLACK / start.size)
        margins = lifted.around(first).margins
        point = central_start(first, margins, costs, self.offset * BARRIER, self.offset * least)
        path = follow_path(lifted.around, costs, point, self.max_steps, lifted.is_refuted)
        end = finish_path(lifted.around, costs, path)

        shares = settle(end.x[: start.size], constraints, tolerance.snap)
        x = end.x.at[: start.size].set(shares)
        proved = end.done & is_optimal(lifted.around(x), costs, shares, end.multipliers)
        off_plane = jnp.abs(constraints.plane.normal @ shares - constraints.plane.limit)
        proved &= off_plane <= tolerance.plane
        at, width = statement.payoff(shares), tolerance.slope * lifted.gain_scale
        smoothing = lifted.scale.smoothing._replace(width=width)
        if statement.traits.curved and not statement.traits.exact:
            spread = deviation(at.gains, statement.probabilities)
            proved &= spread > NEARLY_RISKLESS * lifted.gain_scale
        if statement.traits.cones:
            clearance = jnp.min(statement.cones(at, smoothing).clearance)
            proved &= clearance > NEARLY_RISKLESS * lifted.gain_scale
        status = first_status(
            (proved, Status.CONVERGED), (path.refuted, Status.INFEASIBLE), otherwise=UNPROVED
        )
        # The next method starts from here only if that is near an optimum.
        shares = jnp.where(path.is_near, shares, start)
        multipliers, tails = lifted.lifting.unscaled(
            costs.clipped(end.multipliers), costs, lifted.units, lifted.counts
        )
        active = ActiveSet(lifted.split(x)[1], tuple(tails))
        scale = lifted.scale._replace(smoothing=smoothing)
        return Result(shares, statement.totals(shares), multipliers, active, scale, status)
