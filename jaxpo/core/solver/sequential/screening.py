"""Choose the scenarios that a subproblem holds: those nearest the threshold.

At an optimum about N + 1 scenarios sit on it. Those deeper in the tail are folded into the linear
term, and the rest are dropped. That can only lower the loss, so an answer whose true loss equals
the screened one is exact. Portnoy and Koenker (1997) screen quantile regressions in the same way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.hardware import prefers_few_steps
from jaxpo.core.pytree import choose


class WorkingSet(NamedTuple):
    """The scenarios of one family of hinges, by role."""

    members: Array | slice  # (K,) the indices of those that the subproblem holds, padded with S
    folded: Array  # (S,) whether each is in the tail without being a member

    def take(self, array: Array) -> Array:
        """Gather the members' entries from an array over all scenarios; zero for the padding."""
        if isinstance(self.members, slice):
            return array
        return jnp.take(array, self.members, axis=0, mode="fill", fill_value=0)

    def scatter(self, tails: Array) -> Array:
        """Extend the members' tails to all scenarios: 1 for one that is folded, 0 if dropped."""
        return self.folded.astype(tails.dtype).at[self.members].set(tails, mode="drop")


class Bracket(NamedTuple):
    """Two radii around the kink: one whose scenarios fit in the working set, and one too large."""

    low: Array
    high: Array
    count_low: Array  # how many scenarios lie within each
    count_high: Array
    steps: Array


def choose_working_set(margins: Array, weights: Array, size: int) -> WorkingSet:
    """Choose up to ``size`` scenarios of positive weight with the smallest ``|margins|``.

    Instead of sorting, it searches by regula falsi for a radius that holds 90% to 100% of ``size``.
    Where many scenarios tie, the set may be smaller.

    Returns:
        The members, and which of the other scenarios are below their kink.
    """
    if size >= margins.size:
        return WorkingSet(slice(None), jnp.zeros(margins.size, bool))
    distance = jnp.where(weights > 0, jnp.abs(margins), jnp.inf)
    full_enough = 0.9
    max_steps = 40

    def narrow(bracket: Bracket) -> Bracket:
        low, high, count_low, count_high, steps = bracket
        goal = size * (1 + full_enough) / 2
        # Counts grow about linearly near the threshold; the clip keeps the bracket shrinking.
        part = jnp.clip((goal - count_low) / (count_high - count_low), 0.05, 0.7)
        radius = low + part * (high - low)
        count = jnp.sum(distance <= radius, dtype=low.dtype)
        fits = radius, high, count, count_high
        return Bracket(*choose(count <= size, fits, (low, radius, count_low, count)), steps + 1)

    widest = jnp.max(jnp.where(weights > 0, distance, 0))
    zero = jnp.zeros_like(widest)
    live = jnp.sum(weights > 0, dtype=widest.dtype)
    all_fit = live <= size
    radius = lax.while_loop(
        lambda last: (last.count_low < full_enough * size) & (last.steps < max_steps) & ~all_fit,
        narrow,
        Bracket(jnp.where(all_fit, widest, zero), widest, zero, live, jnp.int32(0)),
    ).low
    rank = jnp.cumsum(distance <= radius, dtype=jnp.int32)
    method = "scan_unrolled" if prefers_few_steps() else "scan"
    members = jnp.searchsorted(rank, jnp.arange(1, size + 1, dtype=jnp.int32), method=method)
    return WorkingSet(members, (margins < 0) & ((distance > radius) | (rank > size)))
