"""Gini's mean difference, by a sort.

For a given order of the scenarios it is linear in the gains. It has a kink wherever two of them
swap, so around a portfolio it is that linear function plus hinges between nearby ranks.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpo.core.distribution.hinges import Hinges, PairHinges, Payoff
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.distribution.moments import centred
from jaxpo.core.pytree import pytree

# Each scenario is paired with at least this many above it, and with more up to so many pairs.
LEAST_SPAN, MOST_PAIRS = 4, 2**14


def pair_span(scenarios: int) -> int:
    """How many ranks apart two scenarios may be, and still have a hinge."""
    return max(1, min(scenarios - 1, max(LEAST_SPAN, MOST_PAIRS // scenarios)))


@pytree
class Gini(Measure):
    """The mean of ``abs(g - h)`` over all pairs of scenarios, a scenario and itself included.

    Example:
        >>> float(Gini()(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        3.75
    """

    traits = Traits(convex=True, curved=False, families=1, monotone=True, ranked=True)

    def value(self, at: Payoff) -> Array:
        return self.around(at).value(at)

    def around(self, at: Payoff) -> Measure:
        possible = jnp.where(at.probabilities > 0, lax.stop_gradient(at.gains), jnp.inf)
        return Ranked(jnp.argsort(possible).astype(jnp.int32))

    def in_words(self) -> str:
        return "the average difference between two outcomes (Gini)"


@pytree
class Ranked(Measure, internal=True):
    """Gini's mean difference near gains that have this order. It is never above the true one."""

    order: Array

    traits = Gini.traits

    def value(self, at: Payoff) -> Array:
        chances = at.probabilities[self.order]
        weights = 2 * chances * (2 * jnp.cumsum(chances) - chances - 1)
        return weights @ centred(at.gains, at.probabilities)[self.order]

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        count = self.order.size
        ranks = np.arange(count)[None] + np.arange(1, pair_span(count) + 1)[:, None]
        lower = jnp.tile(self.order, len(ranks))
        higher = self.order[np.minimum(ranks, count - 1).ravel()]
        both = 4 * at.probabilities[lower] * at.probabilities[higher]
        return (
            PairHinges(1.0, jnp.where(ranks.ravel() < count, both, 0), lower=lower, higher=higher),
        )
