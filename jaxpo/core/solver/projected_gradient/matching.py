"""Descend a discrepancy, by default or through an optax transform.

The default is the spectral projected gradient of Birgin, Martinez and Raydan (2000): the learning
rate comes from the last step, and a non-monotone line search guards it. Each turn of the one
loop evaluates one trial, so that under ``vmap`` no lane waits for another's line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.distribution.density import held_values
from jaxpo.core.distribution.discrepancies import Mismatch
from jaxpo.core.feasible.box import settle
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.feasible.projection import project
from jaxpo.core.hardware import CPU, Hardware
from jaxpo.core.pytree import choose
from jaxpo.core.solver.lanes import across_lanes, in_groups
from jaxpo.core.solver.problem import SETTINGS_HAVE_LANES, ArrayProblem
from jaxpo.core.status import RUNNING, Status, first_status
from jaxpo.core.tolerances import tolerances
from jaxpo.errors import expect

# The defaults: the part of the initial discrepancy that may be left, and the most steps.
TOLERANCE = 1e-3
MAX_STEPS = 10_000
# A match has stalled when this many steps gain less than a tenth of the tolerance.
PATIENCE = 50
# A step must improve on the worst of this many before it.
MEMORY = 10
SUFFICIENT_DECREASE = 1e-4
MAX_BACKTRACKS = 20
# The most that the first step, and any step, moves a share before projection.
FIRST_MOVE = 0.01
LONGEST_MOVE = 10.0
# After this many trials, the lanes of a batch that are still running are grouped anew.
TRIALS_IN_A_GROUP = 24


class Optimizer(Protocol):
    """Any optax optimizer. optax is slow to import, so no annotation names its own class."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


def check_optimizer(optimizer: Any) -> None:
    """Refuse an optimizer that is neither None nor one of optax."""
    if optimizer is not None:
        import optax

        kind = optax.GradientTransformation | optax.MultiSteps
        expect(optimizer, kind, "optimizer", "an optax transform such as optax.adam(1e-3)")


class Evaluation(NamedTuple):
    """Shares, with the discrepancy and its gradient there."""

    shares: Array
    value: Array
    gradient: Array


class Matched(NamedTuple):
    """The best iterate of a match, and how it came about."""

    weights: Array
    discrepancy: Array
    history: Array  # (max_steps + 1,), NaN after the last step; or the first alone
    steps: Array
    status: Array


class MatchState(NamedTuple):
    """The state of a match."""

    at: Evaluation
    memory: Any  # the stepper's own
    enough: Array  # the discrepancy at which the match ends
    records: Array  # (PATIENCE,) the best discrepancy so far, at each of the last steps
    result: Matched


class Spectral(NamedTuple):
    """The memory of spectral steps."""

    rate: Array
    recent: Array  # (MEMORY,) discrepancies
    length: Array  # of the next trial, as a part of the full step
    tries: Array


Evaluate = Callable[[Array], Evaluation]


def spectral_trial(
    evaluate: Evaluate, polytope: Constraints, at: Evaluation, memory: Spectral
) -> tuple[Evaluation, Spectral, Array]:
    """Try a part of the projected gradient step.

    The trial is accepted if it is sufficiently below the worst of the recent discrepancies. The
    next rate is then Barzilai and Borwein's, ``s @ s / s @ y`` for the move s and the change y of
    the gradient. Otherwise the next trial goes to the minimum of the parabola along the step.

    Returns:
        The next iterate, the memory, and whether the trial was accepted.
    """
    rate, recent, length, tries = memory
    direction = project(at.shares - rate * at.gradient, polytope) - at.shares
    new = evaluate(at.shares + length * direction)
    slope = at.gradient @ direction
    enough = new.value <= jnp.max(recent) + SUFFICIENT_DECREASE * length * slope
    accepted = enough | (tries + 1 >= MAX_BACKTRACKS)

    vertex = -slope * length**2 / (2 * (new.value - at.value - slope * length))
    shorter = jnp.clip(jnp.nan_to_num(vertex), length / 10, length / 2)
    move = new.shares - at.shares
    curvature = move @ (new.gradient - at.gradient)
    next_rate = jnp.where(curvature > 0, (move @ move) / curvature, 4 * rate)
    onward = Spectral(
        jnp.minimum(next_rate, LONGEST_MOVE / steepest(new.gradient)),
        jnp.roll(recent, 1).at[0].set(new.value),
        jnp.ones_like(length),
        jnp.zeros_like(tries),
    )
    back = Spectral(rate, recent, shorter, tries + 1)
    return choose(accepted, new, at), choose(accepted, onward, back), accepted


def steepest(gradient: Array) -> Array:
    """The largest slope among moves that keep the sum of the shares; never zero."""
    return jnp.maximum(
        jnp.max(jnp.abs(gradient - jnp.mean(gradient))), jnp.finfo(gradient.dtype).tiny ** 0.5
    )


class MatchSteps(NamedTuple):
    """The steps of one match."""

    discrepancy: Callable[[Array], Array]
    polytope: Constraints
    max_steps: int
    optimizer: Optimizer | None
    has_history: bool

    def evaluate(self, shares: Array) -> Evaluation:
        """The discrepancy and its gradient."""
        return Evaluation(shares, *jax.value_and_grad(self.discrepancy)(shares))

    @property
    def transform(self) -> Optimizer:
        """The user's optimizer, kept feasible."""
        from jaxpo.core.feasible.transforms import keep_feasible

        return keep_feasible(self.polytope, self.optimizer)

    def optimizer_trial(self, at: Evaluation, memory: Any) -> tuple[Evaluation, Any]:
        """A step of the user's optimizer. The memory is its parameters and its state."""
        import optax

        from jaxpo.core.feasible.parameters import fast_parameters

        params, state = memory
        extras = {"value": at.value, "grad": at.gradient, "value_fn": self.discrepancy}
        updates, state = self.transform.update(at.gradient, state, params, **extras)
        params = optax.apply_updates(params, updates)
        return self.evaluate(fast_parameters(params)), (params, state)

    def status(
        self, at: Evaluation, least: Array, enough: Array, earlier: Array, steps: Array
    ) -> Array:
        """Whether to stop, and why. ``earlier`` is the least value ``PATIENCE`` steps ago."""
        return first_status(
            (least <= enough, Status.CONVERGED),
            (~jnp.isfinite(at.value + jnp.sum(at.gradient)), Status.NON_FINITE),
            (earlier - least < enough / 10, Status.CONVERGED),
            (steps >= self.max_steps, Status.MAX_STEPS),
        )

    def begin(self, start: Array, tolerance: ArrayLike, initial: Array) -> MatchState:
        """Aim for ``tolerance`` of ``initial``; if that is NaN, of the discrepancy at ``start``."""
        first = self.evaluate(start)
        none = jnp.int32(0)
        enough = jnp.where(jnp.isnan(initial), first.value, initial) * tolerance
        if self.optimizer is None:
            rate = FIRST_MOVE / steepest(first.gradient)
            memory: Any = Spectral(rate, jnp.full(MEMORY, first.value), jnp.ones_like(rate), none)
        else:
            from jaxpo.core.feasible.parameters import parameters_for

            params = parameters_for(self.optimizer, start)
            memory = params, self.transform.init(params)
        records = jnp.full(PATIENCE, jnp.inf, start.dtype).at[0].set(first.value)
        length = self.max_steps + 1 if self.has_history else 1
        history = jnp.full(length, jnp.nan, start.dtype).at[0].set(first.value)
        status = self.status(first, first.value, enough, records[1], none)
        return MatchState(
            first, memory, enough, records, Matched(start, first.value, history, none, status)
        )

    def trial(self, state: MatchState) -> MatchState:
        """Evaluate one more portfolio. A refused trial is no step, and changes no record."""
        at, memory, _, _, result = state
        if self.optimizer is None:
            at, memory, accepted = spectral_trial(self.evaluate, self.polytope, at, memory)
        else:
            at, memory = self.optimizer_trial(at, memory)
            accepted = jnp.bool_(True)
        steps = result.steps + accepted.astype(jnp.int32)
        least = jnp.fmin(at.value, result.discrepancy)
        status = self.status(at, least, state.enough, state.records[steps % PATIENCE], steps)
        result = Matched(
            weights=jnp.where(at.value < result.discrepancy, at.shares, result.weights),
            discrepancy=least,
            history=result.history.at[steps].set(at.value, mode="drop"),
            steps=steps,
            status=jnp.where(accepted, status, result.status),
        )
        records = state.records.at[steps % PATIENCE].set(least)
        return MatchState(at, memory, state.enough, records, result)

    def run(self, state: MatchState, trials: float) -> MatchState:
        """Until the match ends, or for this many trials."""
        return lax.while_loop(
            lambda state: (state[0].result.status == RUNNING) & (state[1] < trials),
            lambda state: (self.trial(state[0]), state[1] + 1),
            (state, jnp.zeros_like(state.enough)),
        )[0]


def match_bytes(mismatch: Mismatch, scenarios: int, history: int) -> int:
    """Estimate a lane's memory on an accelerator, in float64, with so many steps of history."""
    points = mismatch.target.grid.shape[-1]
    grid_moves = mismatch.discrepancy.reaches_far
    return 8 * (history + held_values(scenarios, points, mismatch.nodes, grid_moves=grid_moves))


def group_size(
    mismatch: Mismatch, scenarios: int, history: int, width: int, hardware: Hardware
) -> int:
    """How many of ``width`` matches step side by side: as many as fit the memory or CPU cache."""
    if hardware.kind == CPU:
        fitting = 2**18 // (scenarios * mismatch.target.grid.shape[-1])
    else:
        fitting = int(hardware.memory // match_bytes(mismatch, scenarios, history))
    return max(1, min(width, fitting))


def match_batch(
    points: ArrayProblem,
    starts: Array,
    initials: Array,
    tolerance: ArrayLike,
    max_steps: int,
    optimizer: Optimizer | None,
    group: int,
    *,
    batched: ArrayProblem = SETTINGS_HAVE_LANES,
    has_history: bool = True,
) -> Matched:
    """Minimise the risk of each point within its polytope; see ``MatchSteps.begin``.

    The lanes that are still running take their steps ``group`` at a time. ``batched`` says which
    leaves of the points have lanes.

    Returns:
        The best iterate of each.
    """
    regroups = group < len(starts)

    def steps_of(point: ArrayProblem) -> MatchSteps:
        polytope = point.constraints().polytope
        options = max_steps, optimizer, has_history
        return MatchSteps(lambda x: point.risk.value(point.payoff(x)), polytope, *options)

    def begin(point: ArrayProblem, start: Array, initial: Array) -> MatchState:
        return steps_of(point).begin(start, tolerance, initial)

    def advance(point: ArrayProblem, state: MatchState) -> MatchState:
        return steps_of(point).run(state, TRIALS_IN_A_GROUP if regroups else jnp.inf)

    def regroup(states: MatchState) -> MatchState:
        earlier = states, states.result.status == RUNNING
        return in_groups(advance, (points, states), group, batched=(batched, True), earlier=earlier)

    def finish(point: ArrayProblem, result: Matched) -> Matched:
        shares = settle(result.weights, steps_of(point).polytope, tolerances(starts).rounding)
        return result._replace(weights=shares)

    states = in_groups(begin, (points, starts, initials), group, batched=(batched, True, True))
    if regroups:
        states = lax.while_loop(
            lambda each: jnp.any(each.result.status == RUNNING), regroup, states
        )
    else:
        states = across_lanes(advance, points, states, batched=(batched, True))
    return across_lanes(finish, points, states.result, batched=(batched, True))
