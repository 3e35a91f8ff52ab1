"""Exact derivatives of an optimum, from a method's result alone.

The value follows from the envelope theorem, and the shares from differentiating the optimality
conditions on the active set. Both rules can themselves be differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.measure import Payoff
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.lifting import Lifting, lagrangian_at
from jaxpo.core.solver.statement import ActiveSet, Point, Result, Shared, Statement, statement_at
from jaxpo.core.status import Status, tolerances


class Anchor(NamedTuple):
    """What stays fixed while an optimum moves."""

    result: Result  # with no slope of zero, and tails of 0 for hinges on their kink
    gains: Array  # (S,)
    multipliers: Array  # scaled, of every limit and kink, in the order of scaled_margins
    places: Array  # of the multipliers that move
    binding: Array  # 1 at each of those places, or 0 where fewer bind
    valid: Array  # 1, or NaN if the solve failed


def scaled_margins(statement: Statement, primal: Array, anchor: Anchor) -> tuple[Array, Array]:
    """The loss on the active set, and the margins of all limits followed by those of all hinges."""
    result, assets = anchor.result, statement.shape[1]
    spread, _, tip = result.scale
    lifting = Lifting(statement, Payoff(anchor.gains, None, result.shares))
    at, thresholds = statement.payoff(primal[:assets]), spread * primal[assets:]
    terms = lifting.terms(at, result.active._replace(thresholds=thresholds), tip)
    limits = lifting.limit_margins(at, terms)
    limits = jnp.where(jnp.isinf(limits), 0, limits) / limit_sizes(statement, result)
    hinges = [
        margins / family.size(spread)
        for family, margins in zip(
            lifting.families, lifting.hinge_margins(at, thresholds), strict=True
        )
    ]
    return terms[0], jnp.concatenate([limits, *hinges])


def limit_sizes(statement: Statement, result: Result) -> Array:
    """The size of each limit's gradient."""
    first, sizes = 2 * statement.shape[1], result.scale.slopes[1:]
    ones = jnp.ones_like(statement.limits.join(result.multipliers))
    return ones.at[first : first + sizes.size].set(sizes)


def scaled_multipliers(lifting: Lifting, result: Result, parts: list[Array]) -> Array:
    """Those of the limits, and these parts of the hinges' weights, for ``scaled_margins``."""
    statement, weights = lifting.statement, lifting.term_weights(result.multipliers)
    on_limits = statement.limits.join(result.multipliers) * limit_sizes(statement, result)
    on_hinges = [
        part * weights[family.term] * family.weights * family.size(result.scale.spread)
        for family, part in zip(lifting.families, parts, strict=True)
    ]
    return jnp.concatenate([on_limits, *on_hinges]) / result.scale.slopes[0]


def least_reduced_cost(statement: Statement, result: Result) -> Array:
    """The scaled rate at which the loss rises along the flattest edge that leaves the optimum."""
    lifting = Lifting(statement, statement.payoff(result.shares, result.totals))
    costs = scaled_multipliers(
        lifting, result, [jnp.minimum(tail, 1 - tail) for tail in result.active.tails]
    )
    costs = costs.at[jnp.array(statement.limits.equalities, int)].set(0)
    return jnp.min(jnp.where(costs > tolerances(costs).gap, costs, jnp.inf))


def is_strict_vertex(statement: Statement, result: Result) -> Array:
    """Whether as many rows have a multiplier as there are variables, so that no optimum ties.

    That holds only for independent rows, as pivots leave them.
    """
    limits, tails = statement.limits, result.active.tails
    lifting = Lifting(statement, statement.payoff(result.shares, result.totals))
    costs = scaled_multipliers(lifting, result, [jnp.minimum(tail, 1 - tail) for tail in tails])
    holds = (costs > tolerances(costs).path).at[jnp.array(limits.equalities[:1], int)].set(True)
    lower, upper, rows = jnp.split(holds, [result.shares.size, 2 * result.shares.size])
    free = ~(lower | upper) & (limits.lower < limits.upper)
    # The threshold of a term without weight is no freedom of the shares.
    weights = lifting.term_weights(result.multipliers)
    thresholds = sum(
        weights[family.term] * family.hinges.scale > 0
        for family in lifting.families
        if family.threshold is not None
    )
    return (jnp.sum(rows) >= jnp.sum(free) + thresholds) & jnp.any(free)


def lagrangian(unknowns: Array, statement: Statement, anchor: Anchor) -> Array:
    """The Lagrangian of the loss, in the primal variables and the changes of the multipliers."""
    primal, changes = jnp.split(unknowns, [unknowns.size - anchor.places.size])
    loss, margins = scaled_margins(statement, primal, anchor)
    held = anchor.multipliers @ margins + (anchor.binding * changes) @ margins[anchor.places]
    return loss - anchor.result.scale.slopes[0] * held


def with_weightless_hinges(lifting: Lifting, at: Payoff, result: Result) -> ActiveSet:
    """The active set, completed for hinges of no weight, which a method is free to ignore.

    They count as soon as their weight moves, as it does from a risk aversion of 0.
    """
    exact, weights = lifting.thresholds(at), lifting.term_weights(result.multipliers)
    thresholds, tails = result.active.thresholds, []
    margins = lifting.hinge_margins(at, exact)
    for family, tail, margin in zip(lifting.families, result.active.tails, margins, strict=True):
        weightless, place = weights[family.term] * family.hinges.scale == 0, family.threshold
        tails.append(jnp.where(weightless, margin < 0, tail))
        if place is not None:
            thresholds = thresholds.at[place].set(jnp.where(weightless, exact, thresholds)[place])
    return ActiveSet(thresholds, tuple(tails))


def anchored(statement: Statement, result: Result) -> tuple[Array, Anchor]:
    """The unknowns of the optimality conditions at a result, and what stays fixed."""
    at, (spread, slopes, tip) = statement.payoff(result.shares, result.totals), result.scale
    small, lifting = 10 * tolerances(spread).slope, Lifting(statement, at)
    # Away from the tip its rounding would bias the curvature, so it all but goes.
    risky = deviation(at.gains, at.probabilities) > tolerances(spread).stationary * spread
    scale = result.scale._replace(
        slopes=jnp.where(slopes > 0, slopes, spread),
        tip=tip._replace(width=jnp.where(risky, small * spread, tip.width)),
    )
    thresholds, tails = with_weightless_hinges(lifting, at, result)
    below = tuple((tail > 1 - 1e3 * small).astype(tail.dtype) for tail in tails)
    on_kinks = [(1 - whole) * tail for tail, whole in zip(tails, below, strict=True)]
    result = result._replace(scale=scale, active=ActiveSet(thresholds, below))
    multipliers = scaled_multipliers(lifting, result, on_kinks)
    primal = jnp.concatenate([result.shares, thresholds / spread])
    # At most n rows are independent, but an interior-point method also weights their duplicates.
    firmness = multipliers.at[jnp.array(statement.limits.equalities, int)].set(jnp.inf)
    firmness, places = lax.top_k(firmness, min(2 * primal.size, firmness.size))
    valid = jnp.where(result.status == Status.CONVERGED, 1, jnp.nan).astype(spread.dtype)
    binding = (firmness > small).astype(spread.dtype)
    anchor = Anchor(result, at.gains, multipliers, places, binding, valid)
    return jnp.concatenate([primal, jnp.zeros_like(binding)]), anchor


@jax.custom_jvp
def moving_optimum(unknowns: Array, statement: Statement, anchor: Anchor) -> Array:
    """``unknowns``, with the derivative in ``statement`` that keeps them optimal."""
    return unknowns


@moving_optimum.defjvp
@full_precision
def _moving_optimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, statement, anchor = primals
    unknowns, slope = moving_optimum(*primals), anchor.result.scale.slopes[0]
    conditions = jax.grad(lagrangian)
    _, drift = jax.jvp(
        lambda statement: conditions(unknowns, statement, anchor), (statement,), (tangents[1],)
    )
    matrix = jnp.nan_to_num(jax.jacfwd(conditions)(unknowns, statement, anchor) / slope)
    # Where the optimum is not unique, the pseudo-inverse picks the smallest move.
    inverse = jnp.linalg.pinv(matrix, rtol=tolerances(unknowns).slope, hermitian=True)
    return unknowns, -anchor.valid * (inverse @ drift) / slope


@jax.custom_jvp
def moving_loss(loss: Array, unknowns: Array, statement: Statement, anchor: Anchor) -> Array:
    """``loss``, with the derivative in ``statement`` of the optimal loss."""
    return loss


@moving_loss.defjvp
@full_precision
def _moving_loss_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, unknowns, statement, anchor = primals
    _, change = jax.jvp(
        lambda statement: lagrangian(unknowns, statement, anchor), (statement,), (tangents[2],)
    )
    return moving_loss(*primals), anchor.valid * change


def budget_slope(shared: Shared, point: Point, result: Result) -> Array:
    """The derivative of the optimal value in the budget, without a pass over the scenarios."""

    def value(budget: Array) -> Array:
        statement = statement_at(shared, point._replace(budget=budget))
        return -lagrangian_at(statement, result, result.shares, result.totals)

    slope, least = jax.grad(value)(point.budget), 10 * tolerances(point.budget).slope
    return jnp.where(jnp.abs(slope * point.budget) <= least * result.scale.slopes[0], 0, slope)
