"""Descend a discrepancy through an optax transform.

The default is the spectral projected gradient of Birgin, Martinez and Raydan (2000): the learning
rate comes from the last step, and a non-monotone line search guards it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxpo.core.distribution.discrepancies import Mismatch
from jaxpo.core.feasible.box import settle
from jaxpo.core.feasible.polytope import Polytope
from jaxpo.core.feasible.transforms import keep_feasible, projected_gradient
from jaxpo.core.solver.chunks import Shared, across_lanes, gains_of
from jaxpo.core.solver.compiling import program
from jaxpo.core.status import RUNNING, Status, first_status, tolerances

# A match has stalled when this many steps gain less than a tenth of the tolerance.
PATIENCE = 50
# A step must improve on the worst of this many before it.
MEMORY = 10
SUFFICIENT_DECREASE = 1e-4
MAX_BACKTRACKS = 20
# The most that the first step, and any step, moves a share before projection.
FIRST_MOVE, LONGEST_MOVE = 0.01, 10.0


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


class Search(NamedTuple):
    """The state of a match."""

    at: Iterate
    memory: Any  # the stepper's own
    records: Array  # (PATIENCE,) the best discrepancy so far, at each of the last steps
    result: Matched


Evaluate = Callable[[Array], Iterate]


def spectral_step(
    evaluate: Evaluate, polytope: Polytope, at: Iterate, memory: Any
) -> tuple[Iterate, Any]:
    """One projected step at the Barzilai-Borwein rate, shortened until it is acceptable."""
    rate, recent = memory
    transform = projected_gradient(rate, polytope)
    direction, _ = transform.update(at.gradient, transform.init(at.shares), at.shares)
    slope = at.gradient @ direction

    def too_long(trial: tuple[Iterate, Array, Array]) -> Array:
        point, length, tries = trial
        enough = point.value <= jnp.max(recent) + SUFFICIENT_DECREASE * length * slope
        return (tries == 0) | (~enough & (tries < MAX_BACKTRACKS))

    def shorten(trial: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        point, length, tries = trial
        vertex = -slope * length**2 / (2 * (point.value - at.value - slope * length))
        length = jnp.where(tries == 0, 1, jnp.clip(jnp.nan_to_num(vertex), length / 10, length / 2))
        return evaluate(optax.apply_updates(at.shares, length * direction)), length, tries + 1

    new, _, _ = lax.while_loop(too_long, shorten, (at, jnp.ones_like(rate), jnp.int32(0)))
    move, change = new.shares - at.shares, new.gradient - at.gradient
    rate = jnp.where(move @ change > 0, (move @ move) / (move @ change), 4 * rate)
    rate = jnp.minimum(rate, LONGEST_MOVE / steepest(new.gradient))
    return new, (rate, jnp.roll(recent, 1).at[0].set(new.value))


def steepest(gradient: Array) -> Array:
    """The largest slope among moves that keep the sum of the shares; never zero."""
    return jnp.maximum(
        jnp.max(jnp.abs(gradient - jnp.mean(gradient))), jnp.finfo(gradient.dtype).tiny ** 0.5
    )


def descend(
    discrepancy: Callable[[Array], Array],
    polytope: Polytope,
    start: Array,
    tolerance: Array,
    initial: Array,
    max_steps: int,
    optimizer: optax.GradientTransformation | None,
) -> Matched:
    """Lower ``discrepancy`` to ``tolerance`` of ``initial``; if NaN, of its value at ``start``."""

    def evaluate(shares: Array) -> Iterate:
        return Iterate(shares, *jax.value_and_grad(discrepancy)(shares))

    first = evaluate(start)
    enough = tolerance * jnp.where(jnp.isnan(initial), first.value, initial)
    if optimizer is None:
        memory: Any = (FIRST_MOVE / steepest(first.gradient), jnp.full(MEMORY, first.value))
        advance = functools.partial(spectral_step, evaluate, polytope)
    else:
        transform = optax.chain(optimizer, keep_feasible(polytope))
        memory = transform.init(start)

        def advance(at: Iterate, memory: Any) -> tuple[Iterate, Any]:  # type: ignore[misc]
            extras = {"value": at.value, "grad": at.gradient, "value_fn": discrepancy}
            update, memory = transform.update(at.gradient, memory, at.shares, **extras)
            return evaluate(optax.apply_updates(at.shares, update)), memory

    def status_at(at: Iterate, least: Array, earlier: Array, steps: Array) -> Array:
        return first_status(
            (least <= enough, Status.CONVERGED),
            (~jnp.isfinite(at.value + jnp.sum(at.gradient)), Status.NON_FINITE),
            (earlier - least < enough / 10, Status.CONVERGED),
            (steps >= max_steps, Status.MAX_STEPS),
        )

    def step(search: Search) -> Search:
        at, memory = advance(search.at, search.memory)
        result, steps = search.result, search.result.steps + 1
        least = jnp.fmin(at.value, result.discrepancy)
        result = result._replace(
            weights=jnp.where(at.value < result.discrepancy, at.shares, result.weights),
            discrepancy=least,
            history=result.history.at[steps].set(at.value),
            steps=steps,
            status=status_at(at, least, search.records[steps % PATIENCE], steps),
        )
        return Search(at, memory, search.records.at[steps % PATIENCE].set(least), result)

    records = jnp.full(PATIENCE, jnp.inf, start.dtype).at[0].set(first.value)
    history = jnp.full(max_steps + 1, jnp.nan, start.dtype).at[0].set(first.value)
    status = status_at(first, first.value, records[1], jnp.int32(0))
    result = Matched(start, first.value, history, jnp.int32(0), status)
    result = lax.while_loop(
        lambda search: search.result.status == RUNNING, step, Search(first, memory, records, result)
    ).result
    return result._replace(
        weights=settle(result.weights, polytope.lower, polytope.upper, tolerances(start).rounding)
    )


@program("max_steps", "optimizer")
def match_batch(
    shared: Shared,
    polytope: Polytope,
    budget: Array,
    tolerance: Array,
    mismatches: Mismatch,
    starts: Array,
    probabilities: Array,
    initials: Array,
    max_steps: int,
    optimizer: optax.GradientTransformation | None = None,
) -> Matched:
    """One match for each row of ``mismatches``, ``starts``, ``probabilities`` and ``initials``."""

    def match(mismatch: Mismatch, start: Array, probabilities: Array, initial: Array) -> Matched:
        def discrepancy(shares: Array) -> Array:
            return mismatch.value(gains_of(shared, shares, budget), probabilities)

        return descend(discrepancy, polytope, start, tolerance, initial, max_steps, optimizer)

    return across_lanes(match, mismatches, starts, probabilities, initials)
