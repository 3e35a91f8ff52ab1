"""Sequential quadratic programming: model, solve, check on every scenario, and damp if misled.

One outer loop serves screening, non-linear gains, smooth measures and caps alike.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Smoothing
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.pytree import choose, pytree, static
from jaxpo.core.solver.lifting import first_scale, with_plane_multiplier
from jaxpo.core.solver.sequential.expansion import (
    Duals,
    Position,
    duals_of,
    expand,
    hessian_at,
    no_duals,
    position_at,
    soft_caps,
)
from jaxpo.core.solver.sequential.merit import (
    CLEAR_INCREASE,
    OUT_OF_REACH,
    CapWeights,
    distance_to_feasible,
    is_settled,
    tried,
)
from jaxpo.core.solver.sequential.pricing import by_pricing
from jaxpo.core.solver.sequential.subsolvers import Subsolver
from jaxpo.core.solver.statement import ActiveSet, Result, Scale, Statement
from jaxpo.core.status import RUNNING, UNPROVED, Status, first_status
from jaxpo.core.tolerances import RUNAWAY, reach, tolerances

# Restarts of the subsolver on a fresh basis before the method gives up.
MAX_UNPROVED = 4
# Scaled damping after a step that failed without telling by how much.
LEAST_DAMPING = 1e-3
# The scaled penalty weight of a cap. One that the largest cannot hold is out of reach.
FIRST_PENALTY, MAX_PENALTY = 3.0, 1e7
# Where the model has the caps exactly, a firm weight misleads no step and saves rounds.
FIRM_PENALTY = 300.0
# The smoothing of a cone narrows to this part of the spread; a sharper one is ill-conditioned.
LEAST_WIDTH = 1e-4


@pytree
class Sequential:
    """The method and its settings."""

    working_size: int = static()  # scenarios that the subsolver sees, for each family of hinges
    subsolver: Subsolver = static()
    newton: bool = static()  # whether the model has the curvature of the gain itself
    max_rounds: int
    columns: int | None = static(default=None)  # variables that the subsolver sees, if not all

    descends: ClassVar[bool] = True

    @property
    def ends_on_vertex(self) -> bool:
        return self.subsolver.ends_on_vertex

    def matrix_rows(self, statement: Statement, constraints: int) -> int:
        hinges = self.working_size * statement.traits.families
        return 4 * (constraints + hinges + 3 * statement.shape[1])

    def __call__(self, statement: Statement, start: Array) -> Result:
        """Solve from the feasible portfolio nearest to ``start``."""
        end = lax.while_loop(
            lambda state: state.status == RUNNING,
            lambda state: sequential_round(statement, self, state),
            first_state(statement, start),
        )
        at, (multipliers, tails, ranked_by) = end.position, end.duals
        active = ActiveSet(at.thresholds, tails, ranked_by)
        return with_plane_multiplier(
            statement, Result(at.shares, at.totals, multipliers, active, end.scale, end.status)
        )


class SequentialState(NamedTuple):
    """The state of the outer loop."""

    position: Position
    duals: Duals
    scale: Scale
    damping: Array  # the weight of |p - p_k|^2 / 2, in units of the loss
    saw_ray: Array  # whether an undamped model has been unbounded
    weights: CapWeights
    unproved: Array  # steps that came without a proof
    rounds: Array
    status: Array


def next_damping(
    state: SequentialState, model_error: Array, squared_length: Array, accepted: Array, floor: Array
) -> Array:
    """The curvature that would have explained the last step; more than before if it failed."""
    damping = state.damping
    needed = (
        2 * jnp.maximum(model_error, 0) / jnp.maximum(squared_length, jnp.finfo(damping.dtype).tiny)
    )
    # Where no damping means no step, it fades instead, so that the steps keep growing.
    after_success = jnp.where(
        model_error > 0, jnp.maximum(needed, damping / 10), state.saw_ray * damping / 100
    )
    return jnp.where(accepted, after_success, jnp.fmax(needed, jnp.fmax(3 * damping, floor)))


def tighten_smoothing(
    statement: Statement, at: Position, scale: Scale, left: Array, settled: Array
) -> tuple[Position, Scale, Array]:
    """Update and narrow the smoothing once the little that is ``left`` to gain is below its error.

    Returns:
        The position and the scale under the new smoothing, and whether that no longer matters.
    """
    tolerance, payoff = tolerances(left), statement.payoff(at.shares, at.totals)
    cones = statement.cones(payoff, scale.smoothing)
    # The loss needs only the right slope, but a cap needs the right value too.
    gap = jnp.max(jnp.concatenate([cones.gap, cones.bias[statement.loss.traits.cones :]]))
    noise = tolerance.rounding / 10 * (payoff.probabilities @ abs(payoff.gains))
    size = scale.gain_scale * jnp.maximum(1, jnp.sum(jnp.abs(at.shares)))
    sharp = gap <= tolerance.slope * size + noise
    due = ~sharp & (settled | (left < gap / scale.gain_scale / 10))
    smoothing = Smoothing(
        jnp.maximum(scale.smoothing.width / 10, LEAST_WIDTH * size), cones.multiplier
    )
    smoothing = choose(due, smoothing, scale.smoothing)
    return (
        position_at(statement, at.shares, at.totals, smoothing),
        scale._replace(smoothing=smoothing),
        sharp,
    )


def sequential_round(
    statement: Statement, method: Sequential, state: SequentialState
) -> SequentialState:
    """Solve the model at the current portfolio, and judge its step by the true loss."""
    at, tolerance = state.position, tolerances(state.damping)
    whole = statement.is_quadratic and method.working_size >= statement.probabilities.size
    damping = jnp.zeros_like(state.damping) if whole else state.damping
    hessian = None if whole else damping * jnp.eye(at.shares.size, dtype=damping.dtype)
    if statement.traits.curved or method.newton:
        curvature = hessian_at(statement, at, state.duals, state.scale.smoothing, method.newton)
        hessian = curvature if hessian is None else curvature + hessian
    penalties = state.weights.penalties
    model = expand(statement, at, state.scale, hessian, penalties, method.working_size)
    if method.columns is None:
        step, proved = method.subsolver.solve(model.subproblem, at.shares.size)
    else:
        step, proved = by_pricing(model.subproblem, method.subsolver, method.columns)

    trial, scale = tried(statement, at, model, step, damping, state.weights), model.scale
    proved &= model.units[0] / method.subsolver.coarsest_unit <= scale.slopes[0]
    proved &= trial.expected >= -CLEAR_INCREASE * trial.negligible
    settled = proved & is_settled(statement, model, trial, hessian, damping)
    accepted = trial.sound & (trial.achieved > -jnp.where(settled, trial.negligible, trial.noise))
    position = choose(accepted, trial.position, at)
    if statement.traits.cones:
        position, scale, sharp = tighten_smoothing(
            statement, position, scale, trial.expected / scale.slopes[0], settled
        )
        settled &= sharp

    allowed = tolerance.negligible * scale.slopes[1:] + 4 * model.noise[1:]
    short, predicted = jnp.any(position.violations > allowed), trial.predicted > allowed
    # The model breaks a cap only if its penalty is too weak, and a ray may mean that too.
    ray = step.unbounded & whole
    stuck = distance_to_feasible(trial, hessian, 0.0) > 10
    weak = predicted & proved & (settled | stuck | (trial.predicted > at.violations + allowed))
    weak |= ray & soft_caps(statement)
    can_tighten = weak & (penalties < MAX_PENALTY)
    far = distance_to_feasible(trial, hessian, model.penalty_unit * model.units[0]) > OUT_OF_REACH
    unproved = state.unproved + ~(proved | step.unbounded)
    status = first_status(
        (accepted & (reach(position.shares) > RUNAWAY) & ~short, Status.UNBOUNDED),
        (settled & ~short, Status.CONVERGED),
        (proved & far & jnp.any(predicted), Status.INFEASIBLE),
        (jnp.any(can_tighten), RUNNING),
        (ray, Status.UNBOUNDED),
        (settled & jnp.any(weak), Status.INFEASIBLE),
        (~jnp.isfinite(jnp.sum(model.units)), Status.NON_FINITE),
        ((unproved >= MAX_UNPROVED) | (state.rounds + 1 >= method.max_rounds), UNPROVED),
    )
    model_error = trial.expected - trial.achieved - trial.noise - accepted * trial.overcharge
    model_error = jnp.where(trial.sound, model_error, 0)
    least = jnp.where(
        model_error > 0, 0, LEAST_DAMPING * scale.slopes[0] / reach(trial.position.shares)
    )
    return SequentialState(
        position=position,
        duals=duals_of(model, step),
        scale=scale,
        damping=next_damping(
            state, model_error, trial.move @ trial.move, accepted & ~step.unbounded, least
        ),
        saw_ray=state.saw_ray | step.unbounded,
        weights=CapWeights(jnp.where(can_tighten, 10 * penalties, penalties), trial.merits),
        unproved=unproved,
        rounds=state.rounds + 1,
        status=status,
    )


def first_state(statement: Statement, start: Array) -> SequentialState:
    """The state at the point of the polytope that is nearest to ``start``."""
    projection = nearest(start, statement.constraints.polytope)
    totals = statement.totals(projection.shares)
    scale = first_scale(statement, totals)
    position = position_at(statement, projection.shares, totals, scale.smoothing)
    figures = position.loss + jnp.sum(position.violations) + jnp.sum(statement.gains(totals))
    status = jnp.where(
        projection.status == Status.CONVERGED,
        first_status((~jnp.isfinite(figures), Status.NON_FINITE)),
        projection.status,
    )
    penalty, none = FIRM_PENALTY if statement.is_quadratic else FIRST_PENALTY, jnp.int32(0)
    penalties = jnp.full_like(position.violations, penalty)
    return SequentialState(
        position,
        no_duals(statement, position),
        scale,
        damping=jnp.zeros_like(scale.gain_scale),
        saw_ray=jnp.bool_(False),
        weights=CapWeights(penalties, penalties),
        unproved=none,
        rounds=none,
        status=status,
    )
