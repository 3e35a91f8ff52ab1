"""Sequential convex programming: model, solve, check on every scenario, and damp if misled.

One outer loop serves screening, non-linear gains, smooth measures and caps alike.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.moments import retilted
from jaxpo.core.feasible.box import settle
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.pytree import choose, pytree, static
from jaxpo.core.solver.expansion import (
    STIFFEST,
    Duals,
    Expansion,
    Position,
    duals_of,
    expand,
    hessian_at,
    no_duals,
    position_at,
    soft_caps,
)
from jaxpo.core.solver.kernel import Kernel, interior_point, pivots
from jaxpo.core.solver.lifting import first_scale, with_plane_multiplier
from jaxpo.core.solver.pricing import by_pricing
from jaxpo.core.solver.program import Step, is_optimal
from jaxpo.core.solver.statement import ActiveSet, Result, Scale, Statement
from jaxpo.core.status import RUNNING, Status, first_status, tolerances

# Restarts of the kernel on a fresh basis before the method gives up.
MAX_UNPROVED = 4
# Scaled damping after a step that failed without telling by how much.
LEAST_DAMPING = 1e-3
# The scaled penalty weight of a cap. One that the largest cannot hold is out of reach.
FIRST_PENALTY, MAX_PENALTY = 3.0, 1e7
# Where the model has the caps exactly, a firm weight misleads no step and saves rounds.
FIRM_PENALTY = 300.0
# Steps are judged with at least this multiple of a cap's multiplier as its weight (Powell, 1978).
# From 2 on, Newton's steps along a curved cap would be refused.
MERIT_MARGIN = 1.5
# Shares that grow past this while the objective rises count as unbounded: float64 cannot follow.
RUNAWAY = 1e7
# An interior point stops at the gap that is allowed, where pivots go on to a vertex. So it proves
# nothing if rounding errors have made the model's unit this many times the loss's own slope.
LOOSEST = 100.0
# A variance flattens toward a riskless portfolio, so slopes met on the way overstate what is
# negligible. Its rounding error shrinks with it, and a decrease this many times that still counts.
ABOVE_NOISE = 1e5
# The tip of a cone narrows to this part of the spread; a sharper one is ill-conditioned.
NARROWEST_TIP = 1e-4


@pytree
class Sequential:
    """The method and its settings."""

    working_size: int = static()  # scenarios that the kernel sees, for each family of hinges
    kernel: Kernel = static()
    newton: bool = static()  # whether the model has the curvature of the gain itself
    max_rounds: int
    columns: int | None = static(default=None)  # variables that the kernel sees, if not all

    descends: ClassVar[bool] = True

    def __call__(self, statement: Statement, start: Array) -> Result:
        """Solve from the feasible portfolio nearest to ``start``."""
        end = lax.while_loop(
            lambda state: state.status == RUNNING,
            lambda state: one_round(statement, self, state),
            begin(statement, start),
        )
        at, (multipliers, tails) = end.position, end.duals
        active = ActiveSet(at.thresholds, tails)
        return with_plane_multiplier(
            statement, Result(at.shares, at.totals, multipliers, active, end.scale, end.status)
        )


class Outcome(NamedTuple):
    """The state of the outer loop."""

    position: Position
    duals: Duals
    scale: Scale
    damping: Array  # the weight of |p - p_k|^2 / 2, in units of the loss
    saw_ray: Array  # whether an undamped model has been unbounded
    penalties: Array  # (C,) the scaled weights of the soft caps in the model
    merits: Array  # (C,) those by which steps are judged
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
    statement: Statement, at: Position, scale: Scale, left: Array, settled: Array
) -> tuple[Position, Scale, Array]:
    """Retilt and narrow the tip once the little that is ``left`` to gain is below its error.

    Also says whether the tip no longer matters.
    """
    tolerance, gains = tolerances(left), statement.gains(at.totals)
    tip, gap = retilted(scale.tip, gains, statement.probabilities)
    noise = tolerance.rounding / 10 * (statement.probabilities @ jnp.abs(gains))
    size = scale.spread * jnp.sum(jnp.abs(at.shares))
    sharp = gap <= tolerance.slope * size + noise
    due = ~sharp & (settled | (left < gap / scale.spread / 10))
    tip = tip._replace(width=jnp.maximum(tip.width / 10, NARROWEST_TIP * size))
    tip = choose(due, tip, scale.tip)
    return position_at(statement, at.shares, at.totals, tip), scale._replace(tip=tip), sharp


class Trial(NamedTuple):
    """The kernel's step, judged by the true loss."""

    position: Position
    move: Array
    sound: Array  # feasible, with a finite loss
    expected: Array  # the decrease that the model promised, damping aside
    achieved: Array
    negligible: Array  # a decrease too small to matter
    noise: Array  # the rounding error of a decrease
    merits: Array  # (C,) the scaled weights of the caps in these decreases
    conceded: Array  # (C,) the shortfalls that the model foresaw
    overcharge: Array  # what a cap's curvature cost beyond the Hessian's own account of it


def tried(
    statement: Statement, state: Outcome, model: Expansion, step: Step, damping: Array
) -> Trial:
    """Take the step, and evaluate it on every scenario."""
    at, limits, tolerance = state.position, statement.limits, tolerances(step.x)
    program, move, caps = model.program, step.x[: at.shares.size], at.shortfalls.size
    shares = settle(at.shares + move, limits, 10 * tolerance.slope)
    new = position_at(statement, shares, statement.totals(shares), state.scale.tip)
    feasible = limits.violation(shares) <= 5 * tolerance.feasible * reach(new)

    # The step is the model's best for any weight from a cap's multiplier up to its penalty.
    multipliers = jnp.where(soft_caps(statement), step.multipliers[2 * step.x.size :][:caps], 0)
    merits = jnp.maximum(MERIT_MARGIN * multipliers, (state.merits + multipliers) / 2)
    merits = jnp.minimum(merits, state.penalties) * soft_caps(statement)
    rates, conceded = model.units[0] / model.units[1:], program.shortfalls(step.x)[:caps]
    noise = model.noise[0] + (merits * rates) @ model.noise[1:]
    decrease = program.decrease(step.x, program.weight.at[:caps].set(merits))
    return Trial(
        position=new,
        move=move,
        sound=feasible & jnp.isfinite(new.loss + jnp.sum(new.shortfalls)),
        expected=model.units[0] * decrease + damping * (move @ move) / 2,
        achieved=at.loss - new.loss + (merits * rates) @ (at.shortfalls - new.shortfalls),
        negligible=tolerance.gap / 10 * slope_of(model, multipliers * rates) * reach(new) + noise,
        noise=noise,
        merits=merits,
        conceded=conceded * model.units[1:],
        overcharge=((merits - multipliers) * rates) @ new.shortfalls,
    )


def slope_of(model: Expansion, multipliers: Array) -> Array:
    """The size of the Lagrangian's gradient."""
    slopes = model.scale.slopes
    return jnp.max(jnp.concatenate([slopes[:1], multipliers * slopes[1:]]))


def reach(position: Position) -> Array:
    """The size of the largest position, by which all tolerances grow; at least 1."""
    return jnp.maximum(1, jnp.max(jnp.abs(position.shares)))


def is_settled(
    statement: Statement, model: Expansion, trial: Trial, hessian: Array | None, damping: Array
) -> Array:
    """Whether an optimal step of the model ends the search."""
    tolerance = tolerances(trial.move)
    slope = jnp.maximum(model.scale.slopes[0], jnp.finfo(trial.move.dtype).tiny)
    # Damping could hide a long, gentle slope, which a global optimum must not have.
    unseen = damping * tolerance.slope / STIFFEST  # by the kernel, beside that much curvature
    held_back = damping * jnp.max(jnp.abs(trial.move)) + unseen
    undamped = held_back <= tolerance.gap / 10 * slope + trial.noise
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


def one_round(statement: Statement, method: Sequential, state: Outcome) -> Outcome:
    """Solve the model at the current portfolio, and judge its step by the true loss."""
    at, tolerance = state.position, tolerances(state.damping)
    whole = statement.is_quadratic and method.working_size >= statement.probabilities.size
    damping = jnp.zeros_like(state.damping) if whole else state.damping
    hessian = None if whole else damping * jnp.eye(at.shares.size, dtype=damping.dtype)
    if statement.traits.curved or method.newton:
        curvature = hessian_at(statement, at, state.duals, state.scale.tip, method.newton)
        hessian = curvature if hessian is None else curvature + hessian
    model = expand(statement, at, state.scale, hessian, state.penalties, method.working_size)
    if method.columns is None:
        step, proved = method.kernel(model.program)
    else:
        step, proved = by_pricing(model.program, method.kernel, method.columns)

    if method.kernel is not pivots:
        here, move = model.program.around(step.x), step.x[: at.shares.size]
        proved &= is_optimal(here, model.program.costs, move, step.multipliers)
    if method.kernel is interior_point:
        proved &= model.units[0] <= LOOSEST * model.scale.slopes[0]

    trial, scale = tried(statement, state, model, step, damping), model.scale
    # No optimal step is worse than staying.
    proved &= trial.expected >= -LOOSEST * trial.negligible
    settled = proved & is_settled(statement, model, trial, hessian, damping)
    accepted = trial.sound & (trial.achieved > -jnp.where(settled, trial.negligible, trial.noise))
    position = choose(accepted, trial.position, at)
    if statement.loss.traits.conic:
        position, scale, sharp = sharpen(
            statement, position, scale, trial.expected / scale.slopes[0], settled
        )
        settled &= sharp

    allowed = tolerance.gap / 10 * scale.slopes[1:] + 4 * model.noise[1:]
    short, conceded = jnp.any(position.shortfalls > allowed), trial.conceded > allowed
    # The model breaks a cap only if its penalty is too weak, and a ray may mean that too.
    ray = step.unbounded & whole
    weak = conceded & proved & (settled | (trial.conceded > at.shortfalls + allowed))
    weak |= ray & soft_caps(statement)
    can_tighten = weak & (state.penalties < MAX_PENALTY)
    unproved = state.unproved + ~(proved | step.unbounded)
    status = first_status(
        (accepted & (reach(position) > RUNAWAY) & ~short, Status.UNBOUNDED),
        (settled & ~short, Status.CONVERGED),
        (jnp.any(can_tighten), RUNNING),
        (ray, Status.UNBOUNDED),
        (settled & jnp.any(weak), Status.INFEASIBLE),
        (~jnp.isfinite(jnp.sum(model.units)), Status.NON_FINITE),
        ((unproved >= MAX_UNPROVED) | (state.rounds + 1 >= method.max_rounds), Status.MAX_STEPS),
    )
    surprise = trial.expected - trial.achieved - trial.noise - accepted * trial.overcharge
    surprise = jnp.where(trial.sound, surprise, 0)
    least = jnp.where(surprise > 0, 0, LEAST_DAMPING * scale.slopes[0] / reach(trial.position))
    return Outcome(
        position=position,
        duals=duals_of(model, step),
        scale=scale,
        damping=next_damping(
            state, surprise, trial.move @ trial.move, accepted & ~step.unbounded, least
        ),
        saw_ray=state.saw_ray | step.unbounded,
        penalties=jnp.where(can_tighten, 10 * state.penalties, state.penalties),
        merits=trial.merits,
        unproved=unproved,
        rounds=state.rounds + 1,
        status=status,
    )


def begin(statement: Statement, start: Array) -> Outcome:
    """The state at the point of the polytope that is nearest to ``start``."""
    projection = nearest(start, statement.limits.polytope)
    totals = statement.totals(projection.shares)
    scale = first_scale(statement, totals)
    position = position_at(statement, projection.shares, totals, scale.tip)
    figures = position.loss + jnp.sum(position.shortfalls) + jnp.sum(statement.gains(totals))
    status = jnp.where(
        projection.status == Status.CONVERGED,
        first_status((~jnp.isfinite(figures), Status.NON_FINITE)),
        projection.status,
    )
    penalty, none = FIRM_PENALTY if statement.is_quadratic else FIRST_PENALTY, jnp.int32(0)
    penalties = jnp.full_like(position.shortfalls, penalty)
    return Outcome(
        position,
        no_duals(statement, position),
        scale,
        damping=jnp.zeros_like(scale.spread),
        saw_ray=jnp.bool_(False),
        penalties=penalties,
        merits=penalties,
        unproved=none,
        rounds=none,
        status=status,
    )
