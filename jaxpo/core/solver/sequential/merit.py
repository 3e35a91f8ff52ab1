"""Judge a step of the convex model by the true loss: the merit function, and the test to stop.

Every threshold here is the ``negligible`` part of the allowed gap, on the scale of the Lagrangian's
gradient, plus the rounding error of the figure that it bounds. ``core/tolerances.py`` derives both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpo.core.feasible.box import settle
from jaxpo.core.solver.sequential.expansion import (
    LARGEST_HESSIAN,
    Expansion,
    Position,
    position_at,
    soft_caps,
)
from jaxpo.core.solver.statement import Statement
from jaxpo.core.solver.subproblem import Step
from jaxpo.core.tolerances import reach, tolerances

# An optimal step promises no increase. One this many times the negligible shows a false proof.
CLEAR_INCREASE = 100.0
# Caps that the model cannot meet within this many times the largest position are out of reach.
OUT_OF_REACH = 1e3
# Steps are judged with at least this multiple of a cap's multiplier as its weight (Powell, 1978).
# From 2 on, Newton's steps along a curved cap would be refused.
MERIT_MARGIN = 1.5
# A variance flattens toward a riskless portfolio, so slopes met on the way overstate what is
# negligible. Its rounding error shrinks with it, and a decrease this many times that still counts.
ABOVE_NOISE = 1e5


class CapWeights(NamedTuple):
    """The scaled penalty weights of the soft caps, (C,) each."""

    penalties: Array  # in the model
    merits: Array  # in the merit function, by which steps are judged


class Trial(NamedTuple):
    """The subsolver's step, judged by the true loss."""

    position: Position
    move: Array
    sound: Array  # feasible, with a finite loss
    expected: Array  # the decrease that the model promised, damping aside
    achieved: Array
    negligible: Array  # a decrease too small to matter
    noise: Array  # the rounding error of a decrease
    merits: Array  # (C,) the scaled weights of the caps in these decreases
    predicted: Array  # (C,) the violations that the model foresaw
    unmet: Array  # what those cost, in units of the loss
    overcharge: Array  # what a cap's curvature cost beyond the Hessian's own account of it


def tried(
    statement: Statement,
    at: Position,
    model: Expansion,
    step: Step,
    damping: Array,
    weights: CapWeights,
) -> Trial:
    """Take the step, and evaluate it on every scenario."""
    constraints, tolerance = statement.constraints, tolerances(step.x)
    subproblem, move, caps = model.subproblem, step.x[: at.shares.size], at.violations.size
    shares = settle(at.shares + move, constraints, tolerance.snap)
    new = position_at(statement, shares, statement.totals(shares), model.scale.smoothing)
    feasible = constraints.violation(shares) <= tolerance.step_feasible * reach(shares)

    # The step is the model's best for any weight from a cap's multiplier up to its penalty.
    multipliers = jnp.where(soft_caps(statement), step.multipliers[2 * step.x.size :][:caps], 0)
    multipliers, unit = multipliers / model.penalty_unit, model.penalty_unit * model.units[0]
    merits = jnp.maximum(MERIT_MARGIN * multipliers, (weights.merits + multipliers) / 2)
    merits = jnp.minimum(merits, weights.penalties) * soft_caps(statement)
    rates, predicted = unit / model.units[1:], subproblem.violations(step.x)[:caps]
    noise = model.noise[0] + (merits * rates) @ model.noise[1:]
    decrease = subproblem.decrease(
        step.x, subproblem.weight.at[:caps].set(model.penalty_unit * merits)
    )
    return Trial(
        position=new,
        move=move,
        sound=feasible & jnp.isfinite(new.loss + jnp.sum(new.violations)),
        expected=model.units[0] * decrease + damping * (move @ move) / 2,
        achieved=at.loss - new.loss + (merits * rates) @ (at.violations - new.violations),
        negligible=tolerance.negligible * slope_of(model, multipliers * rates) * reach(shares)
        + noise,
        noise=noise,
        merits=merits,
        predicted=predicted * model.units[1:],
        unmet=unit * multipliers @ predicted,
        overcharge=((merits - multipliers) * rates) @ new.violations,
    )


def slope_of(model: Expansion, multipliers: Array) -> Array:
    """The size of the Lagrangian's gradient."""
    slopes = model.scale.slopes
    return jnp.max(jnp.concatenate([slopes[:1], multipliers * slopes[1:]]))


def is_settled(
    statement: Statement, model: Expansion, trial: Trial, hessian: Array | None, damping: Array
) -> Array:
    """Whether an optimal step of the model ends the search."""
    tolerance = tolerances(trial.move)
    slope = jnp.maximum(model.scale.slopes[0], jnp.finfo(trial.move.dtype).tiny)
    # Damping could hide a long, gentle slope, which a global optimum must not have.
    unseen = damping * tolerance.slope / LARGEST_HESSIAN  # beside that much curvature
    held_back = damping * jnp.max(jnp.abs(trial.move)) + unseen
    undamped = held_back <= tolerance.negligible * slope + trial.noise
    if hessian is None or statement.is_quadratic:
        # The model never exceeds the loss, so where the two meet at its minimum, that is optimal.
        return trial.sound & undamped & (trial.achieved >= trial.expected - trial.negligible)
    residual = (jnp.max(jnp.abs(hessian @ trial.move)) + unseen) / slope
    stationary = residual <= jnp.maximum(tolerance.stationary, jnp.sqrt(trial.noise / slope))
    stationary &= trial.expected <= trial.negligible
    if statement.traits.standardised:
        # It is flat all the way to cash, so the error is the slope that is left, not its square.
        stationary &= residual <= tolerance.stationary**1.5
    if not statement.is_convex:
        return stationary
    left = jnp.maximum(trial.expected, held_back)
    return stationary & undamped & (left <= ABOVE_NOISE * trial.noise)


def distance_to_feasible(trial: Trial, hessian: Array | None, slope: Array | float) -> Array:
    """How many largest positions away the nearest portfolio that meets the caps must be.

    Convex caps lie above their model. At the model's minimum, the cost of their violation falls no
    faster than the other terms rise: the damping, the curvature and a loss of this ``slope``.

    Returns:
        That bound, which for other caps says only that none is near.
    """
    resistance = slope + (0 if hessian is None else jnp.max(jnp.abs(hessian @ trial.move)))
    return trial.unmet / (resistance * reach(trial.position.shares))
