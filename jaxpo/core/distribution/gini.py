"""Gini's mean difference, by a sort.

For a given order of the scenarios it is linear in the gains. It has a kink wherever two of them
swap, so around a portfolio it is that linear function plus hinges between nearby ranks.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpo.core.distribution.hinges import Hinges, Onset, PairHinges, Payoff, successors
from jaxpo.core.distribution.measure import CONVEX, Measure
from jaxpo.core.distribution.moments import centred
from jaxpo.core.pytree import pytree


def pair_span(scenarios: int, least: int = 4, pairs: int = 2**14) -> int:
    """How many ranks apart the ends of a hinge may be: as ``pairs`` hinges allow, or ``least``."""
    return max(1, min(scenarios - 1, max(least, pairs // scenarios)))


@pytree
class Gini(Measure):
    """Gini's mean difference: the mean of ``abs(g - h)`` for two independent draws of the gain.

    Both draws may be the same scenario.

    Example:
        >>> float(Gini()(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        3.75
    """

    traits = CONVEX._replace(curved=False, families=1, ranked=True)

    def value(self, at: Payoff) -> Array:
        return self.around(at).value(at)

    def onset(self, at: Payoff) -> Onset:
        # ``around`` ranks a scenario of probability zero last, so that its differences from the
        # gains above it have the wrong sign. Each such pair is owed 4 times its difference.
        order = jnp.argsort(-lax.stop_gradient(at.gains))
        gains = centred(at.gains, at.probabilities)[order]
        probabilities = at.probabilities[order]
        below_others = jnp.cumsum(probabilities * gains) - jnp.cumsum(probabilities) * gains
        return Onset(4 * jnp.where(probabilities == 0, probabilities, 0) @ below_others)

    def around(self, at: Payoff) -> Measure:
        possible = jnp.where(at.probabilities > 0, lax.stop_gradient(at.gains), jnp.inf)
        return Ranked(jnp.argsort(possible).astype(jnp.int32))


@pytree
class Ranked(Measure, internal=True):
    """Gini's mean difference near gains that have this order. It is never above the true one."""

    order: Array

    traits = Gini.traits

    def _by_rank(self, values: Array) -> Array:
        return values.at[self.order].get(unique_indices=True)

    def value(self, at: Payoff) -> Array:
        # A gain is added for each scenario below it, and subtracted for each above it.
        ordered = self._by_rank(at.probabilities)
        weights = 2 * ordered * (2 * jnp.cumsum(ordered) - ordered - 1)
        return weights @ self._by_rank(centred(at.gains, at.probabilities))

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        count = self.order.size
        span = pair_span(count)
        ranks = np.arange(count)[None] + np.arange(1, span + 1)[:, None]
        ordered = self._by_rank(at.probabilities)
        # A swapped pair changes sign, and each pair counts in both orders: hence the 4.
        weight = 4 * jnp.tile(ordered, span) * successors(ordered, span)
        weight = jnp.where((ranks.ravel() < count) & (weight > 0), weight, 0)
        return (PairHinges(1.0, weight, order=self.order),)
