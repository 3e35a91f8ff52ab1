"""Exact derivatives of an optimum, from a method's result alone.

The value follows from the envelope theorem, and the shares from differentiating the optimality
conditions on the active set. Both rules can themselves be differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.lifting import Lifting, lagrangian_at
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.statement import ActiveSet, Result, Statement
from jaxpo.core.status import Status
from jaxpo.core.tolerances import tolerances


class Anchor(NamedTuple):
    """What stays fixed while an optimum moves."""

    result: Result  # with no slope of zero, and tails of 0 for hinges on their kink
    gains: Array  # (S,)
    multipliers: Array  # scaled, of every constraint and kink, in the order of scaled_margins
    places: Array  # of the multipliers that move
    binding: Array  # 1 at each of those places, or 0 where fewer bind
    valid: Array  # 1, or NaN if the solve failed


def scaled_margins(statement: Statement, primal: Array, anchor: Anchor) -> tuple[Array, Array]:
    """The loss on the active set, and the margins of all constraints and then of all hinges."""
    result, assets = anchor.result, statement.shape[1]
    spread, _, smoothing = result.scale
    lifting = Lifting(statement, Payoff(anchor.gains, None, result.shares), result.active.ranked_by)
    at, thresholds = statement.payoff(primal[:assets]), spread * primal[assets:]
    terms = lifting.terms(at, result.active._replace(thresholds=thresholds), smoothing)
    constraints = lifting.constraint_margins(at, terms)
    constraints = jnp.where(jnp.isinf(constraints), 0, constraints) / constraint_sizes(
        statement, result
    )
    hinges = [
        margins / family.size(spread)
        for family, margins in zip(
            lifting.families, lifting.hinge_margins(at, thresholds), strict=True
        )
    ]
    return terms[0], jnp.concatenate([constraints, *hinges])


def constraint_sizes(statement: Statement, result: Result) -> Array:
    """The size of each constraint's gradient."""
    first, sizes = 2 * statement.shape[1], result.scale.slopes[1:]
    ones = jnp.ones_like(statement.constraints.join(result.multipliers))
    return ones.at[first : first + sizes.size].set(sizes)


def scaled_multipliers(lifting: Lifting, result: Result, parts: list[Array]) -> Array:
    """Those of the constraints, and these parts of the hinges' weights, for ``scaled_margins``."""
    statement, weights = lifting.statement, lifting.term_weights(result.multipliers)
    on_constraints = statement.constraints.join(result.multipliers) * constraint_sizes(
        statement, result
    )
    on_hinges = [
        part * weights[family.term] * family.weights * family.size(result.scale.gain_scale)
        for family, part in zip(lifting.families, parts, strict=True)
    ]
    return jnp.concatenate([on_constraints, *on_hinges]) / result.scale.slopes[0]


def reduced_costs_at(lifting: Lifting, result: Result) -> Array:
    """The scaled rate at which the loss rises off each constraint and kink."""
    nearer_side = [jnp.minimum(tail, 1 - tail) for tail in result.active.tails]
    return scaled_multipliers(lifting, result, nearer_side)


def least_reduced_cost(lifting: Lifting, result: Result) -> Array:
    """The scaled rate at which the loss rises along the flattest edge that leaves the optimum."""
    equalities = jnp.array(lifting.statement.constraints.equalities, int)
    costs = reduced_costs_at(lifting, result).at[equalities].set(0)
    return jnp.min(jnp.where(costs > tolerances(costs).gap, costs, jnp.inf))


def is_strict_vertex(lifting: Lifting, result: Result) -> Array:
    """Whether as many rows have a multiplier as there are variables, if they are independent."""
    costs = reduced_costs_at(lifting, result)
    free, rows = lifting.statement.constraints.face(costs > tolerances(costs).path)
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
    """Complete the active set for hinges of no weight, which a method is free to ignore.

    They count as soon as their weight moves, as it does from a risk aversion of 0.

    Returns:
        The active set, with their exact thresholds and tails.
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
    at, (spread, slopes, smoothing) = statement.payoff(result.shares, result.totals), result.scale
    small, ranked_by = tolerances(spread).snap, result.active.ranked_by
    lifting, risky = Lifting(statement, at, ranked_by), jnp.bool_(True)
    # Away from the corners the smoothing would bias the curvature, so it all but goes.
    if statement.traits.cones:
        clearance = jnp.min(statement.cones(at, smoothing).clearance)
        risky = clearance > tolerances(spread).stationary * spread
    scale = result.scale._replace(
        slopes=jnp.where(slopes > 0, slopes, spread),
        smoothing=smoothing._replace(width=jnp.where(risky, small * spread, smoothing.width)),
    )
    thresholds, tails, _ = with_weightless_hinges(lifting, at, result)
    below = tuple((tail > 1 - 1e3 * small).astype(tail.dtype) for tail in tails)
    on_kinks = [(1 - whole) * tail for tail, whole in zip(tails, below, strict=True)]
    result = result._replace(scale=scale, active=ActiveSet(thresholds, below, ranked_by))
    multipliers = scaled_multipliers(lifting, result, on_kinks)
    primal = jnp.concatenate([result.shares, thresholds / spread])
    # At most n rows are independent, but an interior-point method also weights their duplicates.
    strength = multipliers.at[jnp.array(statement.constraints.equalities, int)].set(jnp.inf)
    strength, places = lax.top_k(strength, min(2 * primal.size, strength.size))
    valid = jnp.where(result.status == Status.CONVERGED, 1, jnp.nan).astype(spread.dtype)
    binding = (strength > small).astype(spread.dtype)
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


def budget_slope(point: ArrayProblem, result: Result) -> Array:
    """The derivative of the optimal value in the budget, without a pass over the scenarios."""

    def value(budget: Array) -> Array:
        statement = point._replace(budget=budget).statement()
        return -lagrangian_at(statement, result, result.shares, result.totals)

    slope, least = jax.grad(value)(point.budget), tolerances(point.budget).snap
    return jnp.where(jnp.abs(slope * point.budget) <= least * result.scale.slopes[0], 0, slope)
