"""The outer loop: model, solve, check on every scenario, and damp the step if the model misled.

It serves screening, non-linear gains and smooth measures alike, and it alone sets the status.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.moments import retilted
from jaxpo.core.feasible.box import settle
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.solver.expansion import (
    Duals,
    Expansion,
    Position,
    Scale,
    duals_of,
    expand,
    first_scale,
    hessian_at,
    no_duals,
    position_at,
)
from jaxpo.core.solver.kernel import solve_program
from jaxpo.core.solver.plans import Plan
from jaxpo.core.solver.problem import Instance
from jaxpo.core.solver.program import Step
from jaxpo.core.status import RUNNING, Status, first_status, tolerances

# Restarts of the kernel on a fresh basis before a plan gives up.
MAX_UNPROVED = 4
# Scaled damping after a step that failed without telling by how much.
LEAST_DAMPING = 1e-3
# The scaled penalty on a shortfall of the mean. A floor that the last cannot hold is out of reach.
FIRST_STRICTNESS, MAX_STRICTNESS = 3.0, 1e7
# Shares that grow past this while the objective rises count as unbounded: float64 cannot follow.
RUNAWAY = 1e7
# The tip of a cone narrows to this part of the spread; a sharper one is ill-conditioned.
NARROWEST_TIP = 1e-4


class Outcome(NamedTuple):
    """The state of the outer loop, and in the end its result."""

    position: Position
    duals: Duals
    scale: Scale
    damping: Array  # the weight of |p - p_k|^2 / 2, in units of the loss
    saw_ray: Array  # whether an undamped model has been unbounded
    strictness: Array
    unproved: Array  # kernel answers that came without a proof
    rounds: Array
    status: Array


def next_damping(
    state: Outcome, surprise: Array, squared_length: Array, accepted: Array, floor: Array
) -> Array:
    """The curvature that would have explained the last step; more than before if it failed."""
    damping = state.damping
    needed = (
        2 * jnp.maximum(surprise, 0) / jnp.maximum(squared_length, jnp.finfo(damping.dtype).tiny)
    )
    # Where no damping means no step, it fades instead, so that the steps keep growing.
    after_success = jnp.where(
        surprise > 0, jnp.maximum(needed, damping / 10), state.saw_ray * damping / 100
    )
    return jnp.where(accepted, after_success, jnp.fmax(needed, jnp.fmax(3 * damping, floor)))


def sharpen(
    instance: Instance, at: Position, scale: Scale, left: Array, settled: Array
) -> tuple[Position, Scale, Array]:
    """Retilt and narrow the tip once the little that is ``left`` to gain is below its error.

    Also says whether the tip no longer matters.
    """
    tolerance, gains = tolerances(left), instance.gains(at.totals)
    tip, gap = retilted(scale.tip, gains, instance.probabilities)
    noise = tolerance.rounding / 10 * (instance.probabilities @ jnp.abs(gains))
    size = scale.spread * jnp.sum(jnp.abs(at.shares))
    sharp = gap <= tolerance.slope * size + noise
    due = ~sharp & (settled | (left < gap / scale.spread / 10))
    tip = tip._replace(width=jnp.maximum(tip.width / 10, NARROWEST_TIP * size))
    tip = jax.tree.map(lambda *both: jnp.where(due, *both), tip, scale.tip)
    return position_at(instance, at.shares, at.totals, tip), scale._replace(tip=tip), sharp


class Trial(NamedTuple):
    """The kernel's step, judged by the true loss."""

    position: Position
    move: Array
    sound: Array  # feasible, with a finite loss
    expected: Array  # the decrease that the model promised, damping aside
    achieved: Array
    negligible: Array  # a decrease too small to matter


def is_exact(instance: Instance) -> bool:
    """Whether the model of all scenarios is the loss itself."""
    return instance.gain.linear and instance.loss.traits.exact


def tried(
    instance: Instance, state: Outcome, model: Expansion, step: Step, damping: Array
) -> Trial:
    """Take the step, and evaluate it on every scenario."""
    at, polytope, tolerance = state.position, instance.polytope, tolerances(step.x)
    move = step.x[: at.shares.size]
    shares = settle(at.shares + move, polytope.lower, polytope.upper, 10 * tolerance.slope)
    new = position_at(instance, shares, instance.totals(shares), state.scale.tip)
    feasible = polytope.violation(shares) <= 5 * tolerance.feasible * reach(new)
    return Trial(
        position=new,
        move=move,
        sound=feasible & jnp.isfinite(new.loss),
        expected=model.unit * model.program.decrease(step.x) + damping * (move @ move) / 2,
        achieved=at.loss - new.loss + model.penalty * (at.shortfall - new.shortfall),
        negligible=tolerance.gap / 10 * model.scale.slope * reach(new) + model.noise,
    )


def reach(position: Position) -> Array:
    """The size of the largest position, by which all tolerances grow; at least 1."""
    return jnp.maximum(1, jnp.max(jnp.abs(position.shares)))


def is_settled(
    instance: Instance, model: Expansion, trial: Trial, hessian: Array | None, damping: Array
) -> Array:
    """Whether an optimal step of the model ends the search."""
    tolerance = tolerances(trial.move)
    slope = jnp.maximum(model.scale.slope, jnp.finfo(trial.move.dtype).tiny)
    # Damping could hide a long, gentle slope, which a global optimum must not have.
    held_back = damping * jnp.max(jnp.abs(trial.move))
    undamped = held_back <= tolerance.gap / 10 * slope + model.noise
    if hessian is None or is_exact(instance):
        # The model never exceeds the loss, so where the two meet at its minimum, that is optimal.
        return trial.sound & undamped & (trial.achieved >= trial.expected - trial.negligible)
    residual = jnp.max(jnp.abs(hessian @ trial.move)) / slope
    stationary = residual <= jnp.maximum(tolerance.stationary, jnp.sqrt(model.noise / slope))
    is_local = not (instance.gain.linear and instance.loss.traits.convex)
    return stationary & (trial.expected <= trial.negligible) & (undamped | is_local)


def one_round(instance: Instance, plan: Plan, state: Outcome) -> Outcome:
    """Solve the model at the current portfolio, and judge its step by the true loss."""
    at, traits, tolerance = state.position, instance.loss.traits, tolerances(state.damping)
    whole = is_exact(instance) and plan.working_size >= instance.probabilities.size
    damping = jnp.zeros_like(state.damping) if whole else state.damping
    hessian = None if whole else damping * jnp.eye(at.shares.size, dtype=damping.dtype)
    if traits.curved or plan.newton:
        curvature = hessian_at(instance, at, state.duals, state.scale.tip, plan.newton)
        hessian = curvature if hessian is None else curvature + hessian
    model = expand(instance, at, state.scale, hessian, state.strictness, plan.working_size)
    step, proved = solve_program(model.program, interior=plan.interior)

    trial, scale = tried(instance, state, model, step, damping), model.scale
    settled = proved & is_settled(instance, model, trial, hessian, damping)
    accepted = trial.sound & (trial.achieved > -jnp.where(settled, trial.negligible, model.noise))
    position = jax.tree.map(lambda *both: jnp.where(accepted, *both), trial.position, at)
    if traits.conic:
        position, scale, sharp = sharpen(
            instance, position, scale, trial.expected / scale.slope, settled
        )
        settled &= sharp

    level = 0 if instance.min_mean is None else jnp.abs(instance.min_mean)
    short = position.shortfall > tolerance.gap / 10 * scale.spread + tolerance.rounding * level
    # With a floor, a ray may only mean that the penalty is too weak to hold it.
    ray = step.unbounded & whole
    tighten = (settled & short) | (ray & (instance.min_mean is not None))
    unproved = state.unproved + ~(proved | step.unbounded)
    status = first_status(
        (accepted & (reach(position) > RUNAWAY) & ~short, Status.UNBOUNDED),
        (settled & ~short, Status.CONVERGED),
        (tighten & (state.strictness < MAX_STRICTNESS), RUNNING),
        (ray, Status.UNBOUNDED),
        (tighten, Status.INFEASIBLE),
        (~jnp.isfinite(model.unit), Status.NON_FINITE),
        ((unproved >= MAX_UNPROVED) | (state.rounds + 1 >= plan.max_rounds), Status.MAX_STEPS),
    )
    surprise = jnp.where(trial.sound, trial.expected - trial.achieved - model.noise, 0)
    least = jnp.where(surprise > 0, 0, LEAST_DAMPING * scale.slope / reach(trial.position))
    return Outcome(
        position=position,
        duals=duals_of(model, step, state.duals),
        scale=scale,
        damping=next_damping(
            state, surprise, trial.move @ trial.move, accepted & ~step.unbounded, least
        ),
        saw_ray=state.saw_ray | step.unbounded,
        strictness=jnp.where(tighten, 10 * state.strictness, state.strictness),
        unproved=unproved,
        rounds=state.rounds + 1,
        status=status,
    )


def begin(instance: Instance, start: Array) -> Outcome:
    """The state at the feasible portfolio nearest to ``start``."""
    projection = nearest(start, instance.polytope)
    totals = instance.totals(projection.shares)
    scale = first_scale(instance, totals)
    position = position_at(instance, projection.shares, totals, scale.tip)
    broken = ~jnp.isfinite(position.loss + position.shortfall + jnp.sum(instance.gains(totals)))
    status = jnp.where(
        projection.status == Status.CONVERGED,
        first_status((broken, Status.NON_FINITE)),
        projection.status,
    )
    zero, none = jnp.zeros_like(scale.spread), jnp.int32(0)
    return Outcome(
        position,
        no_duals(instance, position),
        scale,
        damping=zero,
        saw_ray=jnp.bool_(False),
        strictness=zero + FIRST_STRICTNESS,
        unproved=none,
        rounds=none,
        status=status,
    )


def descend(instance: Instance, plan: Plan, state: Outcome) -> Outcome:
    """Run rounds while the status is ``RUNNING``."""
    return lax.while_loop(
        lambda state: state.status == RUNNING, lambda state: one_round(instance, plan, state), state
    )


def reopened(state: Outcome) -> Outcome:
    """The state from which the next plan takes over, if this one ran out of steps."""
    return state._replace(
        status=jnp.where(state.status == Status.MAX_STEPS, RUNNING, state.status),
        unproved=jnp.zeros_like(state.unproved),
        rounds=jnp.zeros_like(state.rounds),
    )
