"""Judge a step of the convex model by the true loss: the merit function, and the test to stop.

The *merit* is the loss plus a weight times the violation of each soft cap. A change in it is
*negligible* below a small part of the allowed gap, on the scale of the Lagrangian's gradient, plus
its own rounding error. ``core/tolerances.py`` derives both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.curvature import Curvature
from jaxpo.core.feasible.box import settle
from jaxpo.core.solver.sequential.model import (
    LARGEST_HESSIAN,
    Model,
    Position,
    evaluate_position,
    soft_caps,
)
from jaxpo.core.solver.statement import Statement
from jaxpo.core.solver.subproblem import Step
from jaxpo.core.tolerances import position_scale, tolerances


class CapWeights(NamedTuple):
    """The scaled penalty weights of the soft caps, (C,) each."""

    penalties: Array  # in the model
    merits: Array  # in the merit function, by which steps are judged


class Trial(NamedTuple):
    """The subsolver's step, judged by the true loss. Decreases are those of the merit."""

    position: Position
    move: Array  # of the shares
    sound: Array  # whether the position is in the polytope, with a finite merit
    expected: Array  # the decrease that the model promised, damping aside
    achieved: Array
    negligible: Array  # a decrease too small to matter
    noise: Array  # the rounding error of a decrease
    merits: Array  # (C,) the scaled weights of the caps in these decreases
    predicted: Array  # (C,) the violations that the model foresaw
    predicted_cost: Array  # those times their multipliers, in units of the loss
    # What the new violations cost in the merit beyond their multipliers. The Hessian accounts for
    # a cap's curvature only up to its multiplier, so this is no error of the model.
    overcharge: Array


def evaluate_step(
    statement: Statement, at: Position, model: Model, step: Step, damping: Array, old: CapWeights
) -> Trial:
    """Take the step, evaluate it on every scenario, and compare that with the model's promise.

    The step minimises the model for any weight of a cap from its multiplier up to its penalty. The
    merit takes a low one, since a high one would refuse good steps along a curved cap: halfway from
    the ``old`` weight to the multiplier, but at least 1.5 times the multiplier (Powell, 1978).

    Returns:
        The new position, with the expected and the achieved decrease under those weights.
    """
    constraints = statement.constraints
    tolerance = tolerances(step.x)
    subproblem = model.subproblem
    move = step.x[: at.shares.size]
    shares = settle(at.shares + move, constraints, tolerance.snap)
    new = evaluate_position(statement, shares, statement.totals(shares), model.scale.smoothing)
    feasible = constraints.violation(shares) <= tolerance.step_feasible * position_scale(shares)

    soft = soft_caps(statement)
    multipliers = jnp.where(soft, step.multipliers[model.layout.caps], 0) / model.penalty_unit
    margin = 1.5  # from 2 on, Newton's steps along a curved cap would be refused
    merits = jnp.maximum(margin * multipliers, (old.merits + multipliers) / 2)
    merits = jnp.minimum(merits, old.penalties) * soft.astype(merits.dtype)
    unit = model.penalty_unit * model.units[0]
    rates = unit / model.units[1:]  # from a scaled weight to the loss per unit of violation
    predicted = subproblem.violations(step.x)[: soft.size]
    noise = model.noise[0] + (merits * rates) @ model.noise[1:]
    weights = subproblem.weight.at[: soft.size].set(model.penalty_unit * merits)
    slopes = model.scale.slopes
    lagrangian_slope = jnp.max(jnp.concatenate([slopes[:1], multipliers * rates * slopes[1:]]))
    return Trial(
        position=new,
        move=move,
        sound=feasible & jnp.isfinite(new.loss + jnp.sum(new.violations)),
        expected=model.units[0] * subproblem.decrease(step.x, weights)
        + damping * (move @ move) / 2,
        achieved=at.loss - new.loss + (merits * rates) @ (at.violations - new.violations),
        negligible=tolerance.negligible * lagrangian_slope * position_scale(shares) + noise,
        noise=noise,
        merits=merits,
        predicted=predicted * model.units[1:],
        predicted_cost=unit * multipliers @ predicted,
        overcharge=((merits - multipliers) * rates) @ new.violations,
    )


def is_stationary(
    statement: Statement, model: Model, trial: Trial, hessian: Curvature | None, damping: Array
) -> Array:
    """Decide whether a step that minimises the model shows a minimum of the merit.

    - For a linear or quadratic program the model never exceeds the loss. So the step is optimal if
      it achieved what it promised. If it promised nothing, the portfolio before it is optimal.
      In both cases the damping must not have held the step back.
    - For any other problem, the gradient that is left, ``hessian @ move``, and the promised
      decrease must both be negligible.
    - If that problem is convex, the optimum is to be global, so the damping must hide no slope.

    Returns:
        True if no further round can lower the merit by an amount that matters.
    """
    tolerance = tolerances(trial.move)
    slope = jnp.maximum(model.scale.slopes[0], jnp.finfo(trial.move.dtype).tiny)
    # Damping can hide a long, gentle slope in two ways. It shortens the move, and beside so much
    # curvature the subsolver overlooks a small slope altogether.
    overlooked = damping * tolerance.slope / LARGEST_HESSIAN
    held_back = damping * jnp.max(jnp.abs(trial.move)) + overlooked
    # A slope adds up over a move as long as the positions, whereas the noise is that of the loss.
    slope_noise = trial.noise / position_scale(trial.position.shares)
    undamped = held_back <= tolerance.negligible * slope + slope_noise
    if hessian is None or statement.is_quadratic:
        is_reached = trial.achieved >= trial.expected - trial.negligible
        if statement.is_quadratic:  # a long step must not loosen the test of its origin
            ends = trial.position.shares
            part = jnp.minimum(1, position_scale(ends - trial.move) / position_scale(ends))
            is_reached |= trial.expected <= part * trial.negligible
        return trial.sound & undamped & is_reached
    residual = (jnp.max(jnp.abs(hessian @ trial.move)) + overlooked) / slope
    stationary = residual <= jnp.maximum(tolerance.stationary, jnp.sqrt(trial.noise / slope))
    stationary &= trial.expected <= trial.negligible
    if statement.traits.standardised:
        # Skewness and kurtosis are flat on the way to cash, so the error of the loss is the slope
        # that is left, and not its square.
        stationary &= residual <= tolerance.stationary**1.5
    if not statement.is_convex:
        return stationary
    # The promise comes from the gradient, with none of the cancellation between two losses.
    stationary &= trial.expected <= trial.negligible - 0.75 * model.noise[0]
    # A variance flattens toward a riskless portfolio, so slopes met on the way overstate what is
    # negligible. Its rounding error shrinks with it, and a decrease this far above still counts.
    significant = 1e5 * trial.noise
    return stationary & undamped & (jnp.maximum(trial.expected, held_back) <= significant)


def distance_to_feasible(trial: Trial, hessian: Curvature | None, slope: Array | float) -> Array:
    """Bound from below how far away the nearest portfolio that meets the caps is.

    Convex caps lie above their model. At the model's minimum, the cost of their violation falls no
    faster than the other terms rise: the damping, the curvature and a loss of this ``slope``.

    Returns:
        The bound, in multiples of the largest position. For caps that are not convex it says only
        that no such portfolio is near.
    """
    resistance = slope + (0 if hessian is None else jnp.max(jnp.abs(hessian @ trial.move)))
    return trial.predicted_cost / (resistance * position_scale(trial.position.shares))
