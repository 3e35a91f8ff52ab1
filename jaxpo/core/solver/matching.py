"""Descend a discrepancy, by default or through an optax transform.

The default is the spectral projected gradient of Birgin, Martinez and Raydan (2000): the learning
rate comes from the last step, and a non-monotone line search guards it. Each turn of the one
loop evaluates one trial, so that under ``vmap`` no lane waits for another's line search.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.measure import Measure, Payoff
from jaxpo.core.feasible.box import settle
from jaxpo.core.feasible.limits import Limits
from jaxpo.core.feasible.projection import project
from jaxpo.core.pytree import choose
from jaxpo.core.solver.chunks import gains_of
from jaxpo.core.solver.lanes import across_lanes, in_groups
from jaxpo.core.solver.statement import Shared
from jaxpo.core.status import RUNNING, Status, first_status, tolerances

if TYPE_CHECKING:
    import optax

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


class Iterate(NamedTuple):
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


class Search(NamedTuple):
    """The state of a match."""

    at: Iterate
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


Evaluate = Callable[[Array], Iterate]


def spectral_trial(
    evaluate: Evaluate, polytope: Limits, at: Iterate, memory: Spectral
) -> tuple[Iterate, Spectral, Array]:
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


class Descent(NamedTuple):
    """The steps of one match."""

    discrepancy: Callable[[Array], Array]
    polytope: Limits
    max_steps: int
    optimizer: "optax.GradientTransformation | None"

    def evaluate(self, shares: Array) -> Iterate:
        """The discrepancy and its gradient."""
        return Iterate(shares, *jax.value_and_grad(self.discrepancy)(shares))

    @property
    def transform(self) -> "optax.GradientTransformationExtraArgs":
        """The user's optimizer, kept feasible."""
        from jaxpo.core.feasible.transforms import keep_feasible

        return keep_feasible(self.polytope, self.optimizer)

    def optimizer_trial(self, at: Iterate, memory: Any) -> tuple[Iterate, Any]:
        """A step of the user's optimizer. The memory is its parameters and its state."""
        import optax

        from jaxpo.core.feasible.parameters import present

        params, state = memory
        extras = {"value": at.value, "grad": at.gradient, "value_fn": self.discrepancy}
        updates, state = self.transform.update(at.gradient, state, params, **extras)
        params = optax.apply_updates(params, updates)
        return self.evaluate(present(params)), (params, state)

    def status(
        self, at: Iterate, least: Array, enough: Array, earlier: Array, steps: Array
    ) -> Array:
        """``earlier`` is the least discrepancy of ``PATIENCE`` steps ago."""
        return first_status(
            (least <= enough, Status.CONVERGED),
            (~jnp.isfinite(at.value + jnp.sum(at.gradient)), Status.NON_FINITE),
            (earlier - least < enough / 10, Status.CONVERGED),
            (steps >= self.max_steps, Status.MAX_STEPS),
        )

    def begin(self, start: Array, tolerance: Array, initial: Array) -> Search:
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
        return Search(
            first, memory, enough, records, Matched(start, first.value, history, none, status)
        )

    def trial(self, search: Search) -> Search:
        """Evaluate one more portfolio. A refused trial is no step, and changes no record."""
        at, result = search.at, search.result
        if self.optimizer is None:
            at, memory, accepted = spectral_trial(self.evaluate, self.polytope, at, search.memory)
        else:
            (at, memory), accepted = self.optimizer_trial(at, search.memory), jnp.bool_(True)
        steps, least = result.steps + accepted, jnp.fmin(at.value, result.discrepancy)
        status = self.status(at, least, search.enough, search.records[steps % PATIENCE], steps)
        result = Matched(
            weights=jnp.where(at.value < result.discrepancy, at.shares, result.weights),
            discrepancy=least,
            history=result.history.at[steps].set(at.value),
            steps=steps,
            status=jnp.where(accepted, status, result.status),
        )
        records = search.records.at[steps % PATIENCE].set(least)
        return Search(at, memory, search.enough, records, result)

    def go_on(self, search: Search, trials: float) -> Search:
        """Until the match ends, or for this many trials."""
        return lax.while_loop(
            lambda state: (state[0].result.status == RUNNING) & (state[1] < trials),
            lambda state: (self.trial(state[0]), state[1] + 1),
            (search, jnp.int32(0)),
        )[0]


def match_batch(
    shared: Shared,
    polytope: Limits,
    budget: Array,
    tolerance: Array,
    mismatches: Measure,
    starts: Array,
    probabilities: Array,
    initials: Array,
    max_steps: int,
    optimizer: "optax.GradientTransformation | None",
    group: int,
) -> Matched:
    """One match for each row of ``mismatches``, ``starts``, ``probabilities`` and ``initials``.

    The lanes that are still running take their steps ``group`` at a time.
    """

    def descent(mismatch: Measure, probabilities: Array) -> Descent:
        def discrepancy(shares: Array) -> Array:
            return mismatch.value(Payoff(gains_of(shared, shares, budget), probabilities, shares))

        return Descent(discrepancy, polytope, max_steps, optimizer)

    def begin(task: Any, start: Array, initial: Array) -> Search:
        return descent(*task).begin(start, tolerance, initial)

    def go_on(task: Any, search: Search) -> Search:
        return descent(*task).go_on(search, TRIALS_IN_A_GROUP if regroups else jnp.inf)

    def regroup(searches: Search) -> Search:
        running = searches.result.status == RUNNING
        return in_groups(go_on, (tasks, searches), group, earlier=(searches, running))

    tasks, regroups = (mismatches, probabilities), group < len(starts)
    searches = in_groups(begin, (tasks, starts, initials), group)
    if regroups:
        searches = lax.while_loop(
            lambda searches: jnp.any(searches.result.status == RUNNING), regroup, searches
        )
    else:
        searches = across_lanes(go_on, tasks, searches)
    result, within = searches.result, tolerances(starts).rounding
    return result._replace(
        weights=across_lanes(lambda shares: settle(shares, polytope, within), result.weights)
    )
