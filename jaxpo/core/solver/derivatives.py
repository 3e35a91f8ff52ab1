"""Exact derivatives of an optimum, from the Lagrangian on its active set.

The value follows from the envelope theorem, and the shares from differentiating the optimality
conditions. Both rules can themselves be differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.moments import deviation
from jaxpo.core.solver.expansion import pulls
from jaxpo.core.solver.lifting import least_sold, row_margins
from jaxpo.core.solver.outer import Outcome
from jaxpo.core.solver.problem import ArrayProblem, Instance
from jaxpo.core.status import Status, tolerances


class ActiveSet(NamedTuple):
    """What stays fixed while an optimum moves."""

    places: Array  # (n,) of the binding constraints and kinks, in the order of all_margins
    binding: Array  # (n,) 1, or 0 where fewer than n bind
    in_tail: Array  # (F, S) 1 for hinges below their kink
    gains: Array  # (S,)
    scale: Any
    valid: Array  # 1, or NaN if the solve failed


def all_margins(instance: Instance, primal: Array, active: ActiveSet) -> tuple[Array, Array, Array]:
    """Every constraint's and hinge's scaled margin, with the gains and the thresholds."""
    polytope, probabilities, spread = instance.polytope, instance.probabilities, active.scale.spread
    assets, count = polytope.lower.size, active.in_tail.shape[0]
    shares, thresholds, sold = jnp.split(primal, [assets, assets + count])
    gains = instance.gains(instance.totals(shares))
    families = instance.loss.hinges(active.gains, probabilities)
    thresholds = (
        spread * thresholds * jnp.array([not family.centred for family in families], gains.dtype)
    )
    floor = 0 if instance.min_mean is None else instance.min_mean
    margins = [
        shares - polytope.lower,
        polytope.upper - shares,
        sold,
        row_margins(shares, sold, polytope),
    ]
    margins.append((probabilities @ gains - floor)[None] / spread)
    margins += [
        (family.values(gains, probabilities) + t) / spread
        for family, t in zip(families, thresholds, strict=True)
    ]
    return jnp.concatenate(margins), gains, thresholds


def lagrangian(unknowns: Array, instance: Instance, active: ActiveSet) -> Array:
    """The Lagrangian of the loss, in the primal variables and the scaled multipliers."""
    size, probabilities = active.places.size, instance.probabilities
    primal, multipliers, price = unknowns[:size], unknowns[size:-1], unknowns[-1]
    margins, gains, thresholds = all_margins(instance, primal, active)
    loss = instance.loss.smooth(gains, probabilities, active.scale.tip)
    families = instance.loss.hinges(active.gains, probabilities)
    for family, threshold, in_tail in zip(families, thresholds, active.in_tail, strict=True):
        below = family.values(gains, probabilities) + threshold
        loss += family.scale * (threshold - (family.weight * in_tail) @ below)
    held = multipliers @ jnp.where(active.binding > 0, margins[active.places], 0)
    return loss - active.scale.slope * (
        held + price * (jnp.sum(primal[: instance.polytope.lower.size]) - 1)
    )


def active_set(instance: Instance, outcome: Outcome) -> tuple[Array, ActiveSet]:
    """The unknowns of the optimality conditions at a solution, and its active set."""
    at, duals, spread = outcome.position, outcome.duals, outcome.scale.spread
    scale = outcome.scale._replace(
        slope=jnp.where(outcome.scale.slope > 0, outcome.scale.slope, spread)
    )
    gains, small = instance.gains(at.totals), 10 * tolerances(spread).slope
    # Away from the tip its rounding would bias the curvature, so it all but goes.
    risky = deviation(gains, instance.probabilities) > tolerances(spread).stationary * spread
    scale = scale._replace(
        tip=scale.tip._replace(width=jnp.where(risky, small * spread, scale.tip.width))
    )
    families = instance.loss.hinges(gains, instance.probabilities)
    weights = jnp.array([family.scale * family.weight for family in families], gains.dtype).reshape(
        duals.paid.shape
    )
    in_tail = duals.paid > 1 - 1e3 * small
    on_kinks = jnp.where(in_tail, 0, spread * weights * duals.paid).ravel()
    multipliers = jnp.concatenate(
        [duals.lower, duals.upper, duals.sold, duals.rows, spread * duals.floor[None], on_kinks]
    )
    primal = jnp.concatenate(
        [at.shares, at.thresholds / spread, least_sold(at.shares, instance.polytope)]
    )
    multipliers, places = lax.top_k(multipliers / scale.slope, primal.size)
    valid = jnp.where(outcome.status == Status.CONVERGED, 1, jnp.nan).astype(gains.dtype)
    active = ActiveSet(
        places,
        (multipliers > small).astype(gains.dtype),
        in_tail.astype(gains.dtype),
        gains,
        scale,
        valid,
    )
    unknowns = jnp.concatenate([primal, multipliers * active.binding, jnp.zeros(1, gains.dtype)])
    price = (
        jnp.mean(jax.grad(lagrangian)(unknowns, instance, active)[: at.shares.size]) / scale.slope
    )
    return unknowns.at[-1].set(price), active


@jax.custom_jvp
def moving_optimum(unknowns: Array, instance: Instance, active: ActiveSet) -> Array:
    """``unknowns``, with the derivative in ``instance`` that keeps them optimal."""
    return unknowns


@moving_optimum.defjvp
def _moving_optimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, instance, active = primals
    unknowns = moving_optimum(*primals)
    conditions = jax.grad(lagrangian)
    _, drift = jax.jvp(
        lambda instance: conditions(unknowns, instance, active), (instance,), (tangents[1],)
    )
    matrix = jnp.nan_to_num(jax.jacfwd(conditions)(unknowns, instance, active) / active.scale.slope)
    # Where the optimum is not unique, the pseudo-inverse picks the smallest move.
    inverse = jnp.linalg.pinv(matrix, rtol=tolerances(unknowns).slope, hermitian=True)
    return unknowns, -active.valid * (inverse @ drift) / active.scale.slope


@jax.custom_jvp
def moving_loss(loss: Array, unknowns: Array, instance: Instance, active: ActiveSet) -> Array:
    """``loss``, with the derivative in ``instance`` of the optimal loss."""
    return loss


@moving_loss.defjvp
def _moving_loss_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, unknowns, instance, active = primals
    _, change = jax.jvp(
        lambda instance: lagrangian(unknowns, instance, active), (instance,), (tangents[2],)
    )
    return moving_loss(*primals), active.valid * change


def budget_slope(
    problem: ArrayProblem, risk_aversion: Array, budget: Array, outcome: Outcome
) -> Array:
    """The derivative of the optimal value in the budget, without a pass over the scenarios."""
    duals = outcome.duals

    def value(budget: Array) -> Array:
        instance = problem.at(risk_aversion, budget)
        limits = jnp.concatenate([instance.polytope.upper, instance.polytope.limit])
        prices = jnp.concatenate([duals.upper, duals.rows[: instance.polytope.limit.size]])
        room = prices @ jnp.where(jnp.isfinite(limits), limits, 0)
        gains = instance.gains(outcome.position.totals)
        smooth = instance.loss.smooth(gains, instance.probabilities, outcome.scale.tip)
        return room - smooth - pulls(instance, gains, duals.paid, duals.floor)

    slope = jax.grad(value)(budget)
    return jnp.where(
        jnp.abs(slope * budget) <= 10 * tolerances(slope).slope * outcome.scale.slope, 0, slope
    )
