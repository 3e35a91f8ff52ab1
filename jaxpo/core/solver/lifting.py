"""A statement without corners: each hinge becomes a row, and each threshold a variable.

The lifted problem has one term for each of ``Statement.measures``. The first is minimised, and the
others are capped. A hinge belongs to one term, and adds to it while it is below its kink.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.gains import Totals
from jaxpo.core.distribution.hinges import Hinges, Payoff, Smoothing, shared_out
from jaxpo.core.distribution.quantile import upper_quantile
from jaxpo.core.solver.statement import ActiveSet, Result, Scale, Statement
from jaxpo.core.solver.subproblem import RowCosts
from jaxpo.core.tolerances import tolerances

SAMPLE_ROWS = 64
# A Hessian is built from about this many numbers at a time, to bound the memory.
HESSIAN_BLOCK = 2**23


class Family(NamedTuple):
    """Some hinges, and where they belong."""

    hinges: Hinges
    term: int
    threshold: int | None  # its place among the thresholds

    def size(self, spread: Array) -> Array | float:
        """How much a margin typically changes for a unit change of the shares."""
        return 1.0 if self.hinges.on_shares else spread

    @property
    def weights(self) -> Array:
        """What a unit below each kink adds to the term."""
        return self.hinges.scale * self.hinges.weight


class Slopes(NamedTuple):
    """The terms to first order, one to a row."""

    values: Array
    shares: Array  # along the plane
    thresholds: Array
    sensitivity: Array  # the most that a unit error in every gain can change the term
    sizes: Array  # the typical change for a unit change of the shares


class Lifting:
    """The lifted form of a statement around a portfolio."""

    def __init__(
        self, statement: Statement, around: Payoff, ranked_by: Array | None = None
    ) -> None:
        gains = around.gains if ranked_by is None else ranked_by
        gains, shares = lax.stop_gradient((gains, around.shares))
        fixed = Payoff(gains, statement.probabilities, shares)
        self.statement = statement
        self.measures = [each.around(fixed) for each in statement.measures]
        self.families: list[Family] = []
        self.threshold_count = 0
        for term, measure in enumerate(self.measures):
            for hinges in measure.hinges(fixed):
                place = self.threshold_count if hinges.has_threshold else None
                self.families.append(Family(hinges, term, place))
                self.threshold_count += hinges.has_threshold

    def thresholds(self, at: Payoff) -> Array:
        """The thresholds that make the terms least, and so equal to their measures."""
        quantiles = [
            upper_quantile(-hinges.values(at), hinges.weight)
            for hinges, _, _ in self.families
            if hinges.has_threshold
        ]
        return jnp.array(quantiles, at.gains.dtype)

    def hinge_margins(self, at: Payoff, thresholds: Array) -> list[Array]:
        """How far each hinge is above its kink."""
        return [
            hinges.values(at) + (0 if place is None else thresholds[place])
            for hinges, _, place in self.families
        ]

    def terms(self, at: Payoff, active: ActiveSet, smoothing: Smoothing | None) -> list[Array]:
        """The terms on one linear piece."""
        parts = shared_out(smoothing, (each.traits.cones for each in self.measures))
        values = [each.smooth(at, own) for each, own in zip(self.measures, parts, strict=True)]
        margins = self.hinge_margins(at, active.thresholds)
        for family, tail, margin in zip(self.families, active.tails, margins, strict=True):
            values[family.term] -= (family.weights * tail) @ margin
            if family.threshold is not None:
                values[family.term] += family.hinges.scale * active.thresholds[family.threshold]
        return values

    def constraint_margins(self, at: Payoff, terms: Sequence[Array]) -> Array:
        """The slack of every constraint as a vector, with ``terms`` for the capped measures."""
        constraints, capped = self.statement.constraints, iter(terms[1:])
        return constraints.join(
            {
                name: constraints.limits[name] - jnp.stack([next(capped) for _ in block.measures])
                if (block := constraints.blocks[name]).measures
                else block.margins(constraints.limits[name], at)
                for name in constraints.places
            }
        )

    def lagrangian(
        self,
        at: Payoff,
        multipliers: dict[str, Array],
        active: ActiveSet,
        smoothing: Smoothing | None,
    ) -> Array:
        """The loss, less the worth of the room that the constraints leave."""
        return self.priced(at, self.terms(at, active, smoothing), multipliers)

    def priced(self, at: Payoff, terms: Sequence[Array], multipliers: dict[str, Array]) -> Array:
        """The Lagrangian for these values of the terms."""
        margins = self.constraint_margins(at, terms)
        room = jnp.where(jnp.isinf(margins), 0, margins)
        return terms[0] - self.statement.constraints.join(multipliers) @ room

    def slopes(
        self,
        at: Payoff,
        partials: Totals,
        active: ActiveSet,
        smoothing: Smoothing | None,
        spread: Array,
    ) -> Slopes:
        """The terms and their gradients on one linear piece."""

        def one(term: int) -> Slopes:
            def value(gains: Array, shares: Array, thresholds: Array) -> Array:
                moved = at._replace(gains=gains, shares=shares)
                return self.terms(moved, active._replace(thresholds=thresholds), smoothing)[term]

            limit, (in_gains, row, in_thresholds) = jax.value_and_grad(value, (0, 1, 2))(
                at.gains, at.shares, active.thresholds
            )
            if (traits := self.measures[term].traits).of_gains:
                row += self.statement.weighted_gradient(partials, in_gains)
            # A curved measure of the shares keeps its size at their centre, where it is flat.
            least = 0 if traits.of_gains or not traits.curved else jnp.max(jnp.abs(row))
            row = self.statement.constraints.plane.parallel(row)
            own = [family for family in self.families if family.term == term]
            size = jnp.maximum(
                jnp.max(jnp.abs(row)),
                sum((each.hinges.scale * each.size(spread) for each in own), least),
            )
            sensitivity = jnp.sum(jnp.abs(in_gains))
            # A cap keeps its size where its gradient vanishes, as it does at the least variance.
            size = jnp.maximum(size, sensitivity * spread) if term else size
            sensitivity += 2 * sum(each.hinges.scale for each in own if not each.hinges.on_shares)
            return Slopes(limit, row, in_thresholds, sensitivity, size)

        return jax.tree.map(lambda *rows: jnp.stack(rows), *map(one, range(len(self.measures))))

    def charges(self, weights: list[Array], spread: Array, units: Array, before: int) -> Array:
        """What each scaled hinge adds to each scaled term, after ``before`` columns of zeros."""
        terms = jnp.arange(units.size)[:, None]
        columns = [
            jnp.where(
                terms == family.term, each[None] * family.size(spread) / units[family.term], 0
            )
            for family, each in zip(self.families, weights, strict=True)
        ]
        return jnp.concatenate([jnp.zeros((units.size, before), units.dtype), *columns], axis=1)

    def unscaled(
        self, scaled: Array, costs: RowCosts, units: Array, counts: list[int]
    ) -> tuple[dict[str, Array], list[Array]]:
        """Multipliers by name in units of the loss, and tails, from the multipliers of scaled rows.

        The rows are the bounds of the shares and thresholds, the other constraints, then
        ``counts`` hinges of each family.

        Returns:
            The multipliers, and the tails of each family.
        """
        assets, end = self.statement.shape[1], scaled.size - sum(counts)
        size, ceilings = assets + self.threshold_count, costs.ceilings(scaled)
        rows = scaled[2 * size : end].at[: units.size - 1].divide(units[1:])
        vector = units[0] * jnp.concatenate([scaled[:assets], scaled[size:][:assets], rows])
        tails = jnp.where(ceilings > 0, scaled / ceilings, 0)
        edges = itertools.pairwise(itertools.accumulate(counts, initial=end))
        return self.statement.constraints.split(vector), [
            tails[first:last] for first, last in edges
        ]

    def term_weights(self, multipliers: dict[str, Array]) -> Array:
        """The weight of each term in the Lagrangian."""
        first, vector = 2 * self.statement.shape[1], self.statement.constraints.join(multipliers)
        return jnp.concatenate(
            [jnp.ones_like(vector[:1]), vector[first:][: len(self.measures) - 1]]
        )


def typical_size(entries: Array) -> Array:
    """The root mean square of those that are not zero, so that padding does not count."""
    return jnp.sqrt(
        jnp.sum(entries**2) / jnp.maximum(jnp.sum(entries != 0, dtype=entries.dtype), 1)
    )


def first_scale(statement: Statement, totals: Totals) -> Scale:
    """A scale from a sample of the scenarios, to be raised as needed."""
    probabilities = statement.probabilities
    count = jnp.max(jnp.where(probabilities > 0, jnp.arange(1.0, probabilities.size + 1), 0))
    sample = (jnp.arange(SAMPLE_ROWS) / SAMPLE_ROWS * count).astype(jnp.int32)
    rows = statement.rows(statement.partials(totals), lambda each: each[sample])
    spread = typical_size(jnp.where(probabilities[sample, None] > 0, rows, 0))
    size, tolerance = probabilities @ jnp.abs(statement.gains(totals)), tolerances(spread)
    spread = jnp.maximum(spread, tolerance.rounding * size)
    spread = jnp.where(spread > 0, spread, tolerance.slope)
    multipliers = jnp.zeros((statement.traits.cones, probabilities.size), spread.dtype)
    return Scale(
        spread,
        jnp.zeros(len(statement.measures), spread.dtype),
        Smoothing(spread / 10, multipliers),
    )


def hessian_along(function: Callable[[Array], Array], columns: Array, scenarios: int) -> Array:
    """The Hessian at 0 of a function of a step, times each of ``columns``."""
    _, product = jax.linearize(jax.grad(function), jnp.zeros_like(columns[0]))
    return lax.map(
        product, columns, batch_size=min(len(columns), max(1, HESSIAN_BLOCK // scenarios))
    )


def lagrangian_at(statement: Statement, result: Result, shares: Array, totals: Totals) -> Array:
    """The Lagrangian with the multipliers of ``result``, for shares at or near its own."""
    at = statement.payoff(shares, totals)
    lifting = Lifting(statement, at, result.active.ranked_by)
    if result.mixture is None:
        return lifting.lagrangian(at, result.multipliers, result.active, result.scale.smoothing)

    def values(around: Array) -> Array:
        there = statement.payoff(around + (shares - result.shares))
        return jnp.stack([measure.value(there) for measure in statement.measures])

    around, parts = result.mixture
    terms = jnp.sum(parts * lax.map(jax.checkpoint(values), around), axis=0)
    return lifting.priced(at, list(terms), result.multipliers)


def with_plane_multiplier(statement: Statement, result: Result) -> Result:
    """Complete the multiplier of the plane, for a method that saw only gradients along it."""
    constraints = statement.constraints
    in_shares, in_totals = jax.grad(lagrangian_at, (2, 3))(
        statement, result, result.shares, result.totals
    )
    missing = constraints.plane.across(in_shares + statement.in_shares(in_totals))
    vector = (
        constraints.join(result.multipliers)
        .at[jnp.array(constraints.equalities[:1], int)]
        .add(-missing)
    )
    return result._replace(multipliers=constraints.split(vector))
