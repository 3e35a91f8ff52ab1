"""Choose the scenarios that a subproblem holds: those nearest the threshold.

At an optimum about N + 1 scenarios sit on it. Deeper ones are folded into the linear term and the
rest dropped. That can only lower the loss, so an answer whose true loss equals the screened one
is exact. Portnoy and Koenker (1997) screen quantile regressions in the same way.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# The search for a radius ends once this part of the places is filled.
FULL_ENOUGH = 0.9
MAX_HALVINGS = 40


class WorkingSet(NamedTuple):
    """The scenarios of one family of hinges, by role."""

    places: Array | slice  # (K,) those that the subproblem holds; S marks an empty place
    folded: Array  # (S,) whether each is in the tail without being seen

    def take(self, array: Array) -> Array:
        """The members' entries of a per-scenario array; zero in empty places."""
        if isinstance(self.places, slice):
            return array
        return jnp.take(array, self.places, axis=0, mode="fill", fill_value=0)

    def spread(self, entries: Array) -> Array:
        """One entry a scenario: the members' own, 1 if folded and 0 if dropped."""
        return self.folded.astype(entries.dtype).at[self.places].set(entries, mode="drop")


def working_set(margins: Array, weights: Array, size: int) -> WorkingSet:
    """Up to ``size`` scenarios of positive weight with the smallest ``|margins|``."""
    if size >= margins.size:
        return WorkingSet(slice(None), jnp.zeros(margins.size, bool))
    distance = jnp.where(weights > 0, jnp.abs(margins), jnp.inf)

    def refine(search: Any) -> Any:
        low, high, filled, overflow, halvings = search
        # Counts grow about linearly near the threshold; the clip keeps the bracket shrinking.
        part = jnp.clip((size * (1 + FULL_ENOUGH) / 2 - filled) / (overflow - filled), 0.05, 0.7)
        radius = low + part * (high - low)
        count = jnp.sum(distance <= radius, dtype=low.dtype)
        fits = count <= size
        low, filled = jnp.where(fits, radius, low), jnp.where(fits, count, filled)
        return (
            low,
            jnp.where(fits, high, radius),
            filled,
            jnp.where(fits, overflow, count),
            halvings + 1,
        )

    widest = jnp.max(jnp.where(weights > 0, distance, 0))
    nothing = jnp.zeros_like(widest)
    live = jnp.sum(weights > 0, dtype=widest.dtype)
    few = live <= size
    radius, *_ = lax.while_loop(
        lambda search: (search[2] < FULL_ENOUGH * size) & (search[4] < MAX_HALVINGS) & ~few,
        refine,
        (jnp.where(few, widest, nothing), widest, nothing, live, jnp.int32(0)),
    )
    rank = jnp.cumsum(distance <= radius, dtype=jnp.int32)
    index = jnp.searchsorted(rank, jnp.arange(1, size + 1, dtype=jnp.int32))
    return WorkingSet(index, (margins < 0) & ((distance > radius) | (rank > size)))
