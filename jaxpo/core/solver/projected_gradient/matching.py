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

from jaxpo.core.distribution.measure import Measure
from jaxpo.core.feasible.box import settle
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.feasible.projection import project
from jaxpo.core.pytree import choose
from jaxpo.core.solver.lanes import across_lanes, in_groups
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import RUNNING, Status, first_status
from jaxpo.core.tolerances import tolerances

# A match has stalled when this many steps gain less than a tenth of the tolerance.
PATIENCE = 50
# A step must improve on the worst of this many before it.
MEMORY = 10
SUFFICIENT_DECREASE = 1e-4
MAX_BACKTRACKS = 20
# The most that the first step, and any step, moves a share before projection.
FIRST_MOVE, LONGEST_MOVE = 0.01, 10.0
# After this many trials, the lanes of a batch that are still running are grouped anew.
TRIALS_IN_A_GROUP = 24


class Optimizer(Protocol):
    """Any optax optimizer. optax is slow to import, so no annotation names its own class."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


class Evaluation(NamedTuple):
    """Shares, with the discrepancy and its gradient there."""

    shares: Array
    value: Array
    gradient: Array


class Matched(NamedTuple):
    """The best iterate of a match, and how it came about."""

    weights: Any
    discrepancy: Any
    history: Any  # (max_steps + 1,), NaN after the last step
    steps: Any
    status: Any
    handed_over: float | None = None  # the discrepancy at which the user's optimizer stalled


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
    """Try a projected step at the Barzilai-Borwein rate. If it is refused, the next is shorter."""
    rate, recent, length, tries = memory
    direction = project(at.shares - rate * at.gradient, polytope) - at.shares
    new, slope = evaluate(at.shares + length * direction), at.gradient @ direction
    enough = new.value <= jnp.max(recent) + SUFFICIENT_DECREASE * length * slope
    accepted = enough | (tries + 1 >= MAX_BACKTRACKS)

    vertex = -slope * length**2 / (2 * (new.value - at.value - slope * length))
    shorter = jnp.clip(jnp.nan_to_num(vertex), length / 10, length / 2)
    move, change = new.shares - at.shares, new.gradient - at.gradient
    next_rate = jnp.where(move @ change > 0, (move @ move) / (move @ change), 4 * rate)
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

        from jaxpo.core.feasible.parameters import present

        params, state = memory
        extras = {"value": at.value, "grad": at.gradient, "value_fn": self.discrepancy}
        updates, state = self.transform.update(at.gradient, state, params, **extras)
        params = optax.apply_updates(params, updates)
        return self.evaluate(present(params)), (params, state)

    def status(
        self, at: Evaluation, least: Array, enough: Array, earlier: Array, steps: Array
    ) -> Array:
        """``earlier`` is the least discrepancy of ``PATIENCE`` steps ago."""
        return first_status(
            (least <= enough, Status.CONVERGED),
            (~jnp.isfinite(at.value + jnp.sum(at.gradient)), Status.NON_FINITE),
            (earlier - least < enough / 10, Status.CONVERGED),
            (steps >= self.max_steps, Status.MAX_STEPS),
        )

    def begin(self, start: Array, tolerance: Array, initial: Array) -> MatchState:
        """Aim for ``tolerance`` of ``initial``; if that is NaN, of the discrepancy at ``start``."""
        first, none = self.evaluate(start), jnp.int32(0)
        enough = tolerance * jnp.where(jnp.isnan(initial), first.value, initial)
        if self.optimizer is None:
            rate = FIRST_MOVE / steepest(first.gradient)
            memory: Any = Spectral(rate, jnp.full(MEMORY, first.value), jnp.ones_like(rate), none)
        else:
            from jaxpo.core.feasible.parameters import parameters_for

            params = parameters_for(self.optimizer, start)
            memory = params, self.transform.init(params)
        records = jnp.full(PATIENCE, jnp.inf, start.dtype).at[0].set(first.value)
        history = jnp.full(self.max_steps + 1, jnp.nan, start.dtype).at[0].set(first.value)
        status = self.status(first, first.value, enough, records[1], none)
        return MatchState(
            first, memory, enough, records, Matched(start, first.value, history, none, status)
        )

    def trial(self, state: MatchState) -> MatchState:
        """Evaluate one more portfolio. A refused trial is no step, and changes no record."""
        at, result = state.at, state.result
        if self.optimizer is None:
            at, memory, accepted = spectral_trial(self.evaluate, self.polytope, at, state.memory)
        else:
            (at, memory), accepted = self.optimizer_trial(at, state.memory), jnp.bool_(True)
        steps, least = result.steps + accepted, jnp.fmin(at.value, result.discrepancy)
        status = self.status(at, least, state.enough, state.records[steps % PATIENCE], steps)
        result = Matched(
            weights=jnp.where(at.value < result.discrepancy, at.shares, result.weights),
            discrepancy=least,
            history=result.history.at[steps].set(at.value),
            steps=steps,
            status=jnp.where(accepted, status, result.status),
        )
        records = state.records.at[steps % PATIENCE].set(least)
        return MatchState(at, memory, state.enough, records, result)

    def go_on(self, state: MatchState, trials: float) -> MatchState:
        """Until the match ends, or for this many trials."""
        return lax.while_loop(
            lambda state: (state[0].result.status == RUNNING) & (state[1] < trials),
            lambda state: (self.trial(state[0]), state[1] + 1),
            (state, jnp.int32(0)),
        )[0]


def match_batch(
    problem: ArrayProblem,
    tolerance: Array,
    mismatches: Measure,
    starts: Array,
    probabilities: Array,
    initials: Array,
    max_steps: int,
    optimizer: Optimizer | None,
    group: int,
) -> Matched:
    """One match for each row of ``mismatches``, ``starts``, ``probabilities`` and ``initials``.

    The lanes that are still running take their steps ``group`` at a time.

    Returns:
        The best iterate of each.
    """
    polytope = problem.constraints().polytope

    def steps_of(mismatch: Measure, probabilities: Array) -> MatchSteps:
        def discrepancy(shares: Array) -> Array:
            return mismatch.value(problem.payoff(shares)._replace(probabilities=probabilities))

        return MatchSteps(discrepancy, polytope, max_steps, optimizer)

    def begin(task: Any, start: Array, initial: Array) -> MatchState:
        return steps_of(*task).begin(start, tolerance, initial)

    def go_on(task: Any, state: MatchState) -> MatchState:
        return steps_of(*task).go_on(state, TRIALS_IN_A_GROUP if regroups else jnp.inf)

    def regroup(states: MatchState) -> MatchState:
        running = states.result.status == RUNNING
        return in_groups(go_on, (tasks, states), group, earlier=(states, running))

    tasks, regroups = (mismatches, probabilities), group < len(starts)
    states = in_groups(begin, (tasks, starts, initials), group)
    if regroups:
        states = lax.while_loop(
            lambda states: jnp.any(states.result.status == RUNNING), regroup, states
        )
    else:
        states = across_lanes(go_on, tasks, states)
    result, within = states.result, tolerances(starts).rounding
    return result._replace(
        weights=across_lanes(lambda shares: settle(shares, polytope, within), result.weights)
    )
