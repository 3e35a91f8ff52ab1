"""The entropic value at risk (Ahmadi-Javid, 2012).

It is the largest mean loss under any probabilities within a relative entropy of -log(1 - level)
from the given ones. Those are the given ones times exp(loss / z), for some temperature z. Where the
worst scenarios tie and fill the tail, z is 0 and the measure has a corner. So it is smoothed by
the exponential method of multipliers (Bertsekas, 1982), which amounts to a floor under z.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Cone, Payoff, Smoothing
from jaxpo.core.distribution.measure import Traits
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.distribution.quantile import support
from jaxpo.core.distribution.tails import Tail
from jaxpo.core.pytree import pytree
from jaxpo.core.tolerances import tolerances

MAX_NEWTON_STEPS = 80
# A scenario keeps this logarithm of its probability, so that it can come back.
LEAST_LOG_RATIO = -32.0


class Reweighted(NamedTuple):
    """The probabilities times ``exp(losses / z)``, scaled to add up to 1."""

    log_ratios: Array  # (S,) of the new probabilities to the old
    log_mean: Array  # of exp(losses / z)
    entropy: Array  # relative to the old probabilities
    slope: Array  # by how much the entropy falls with log z


def reweighted(losses: Array, probabilities: Array, temperature: Array) -> Reweighted:
    """The largest of the ``losses`` must be 0."""
    scaled = losses / temperature
    weights = probabilities * jnp.exp(scaled)
    total = jnp.sum(weights)
    mean = weights @ scaled / total
    slope = weights @ jnp.where(weights > 0, scaled - mean, 0) ** 2 / total
    return Reweighted(scaled - jnp.log(total), jnp.log(total), mean - jnp.log(total), slope)


def is_root(at: Reweighted, entropy: Array) -> Array:
    """Whether one more Newton step on the temperature leaves an error of rounding alone."""
    return jnp.abs(at.entropy - entropy) < tolerances(entropy).stationary / 10 * at.slope


def best_temperature(losses: Array, probabilities: Array, entropy: Array, floor: Array) -> Array:
    """The z at which the relative entropy is as given, or else the floor: Newton's, bracketed."""

    def step(state: Any) -> Any:
        low, high, z, _, steps = state
        at = reweighted(losses, probabilities, z)
        low = jnp.where(at.entropy > entropy, z, low)
        high = jnp.where(at.entropy > entropy, high, z)
        newton = z * jnp.exp((at.entropy - entropy) / at.slope)
        after = jnp.where((low < newton) & (newton < high), newton, jnp.sqrt(low) * jnp.sqrt(high))
        done = is_root(at, entropy) | (high <= low * (1 + tolerances(z).slope))
        return low, high, jnp.where(done, z, after), done, steps + 1

    high = jnp.maximum(-jnp.min(losses) / jnp.sqrt(entropy), floor)
    normal = jnp.clip(deviation(losses, probabilities) / jnp.sqrt(2 * entropy), floor, high)
    floored = ~(reweighted(losses, probabilities, floor).entropy > entropy)
    first = floor, high, jnp.where(floored, floor, normal), floored, jnp.int32(0)
    return lax.while_loop(lambda state: ~state[3] & (state[4] < MAX_NEWTON_STEPS), step, first)[2]


def entropic_bound(
    losses: Array, probabilities: Array, entropy: Array, floor: Array | float
) -> tuple[Array, Array, Reweighted]:
    """The least ``z * (log mean exp(losses / z) + entropy)`` over the floor, and where it is."""
    low, top = lax.stop_gradient(support(losses, probabilities))
    losses, limits = jnp.where(probabilities > 0, losses - top, 0), jnp.finfo(losses.dtype)
    floor = jnp.maximum(floor, limits.eps * (top - low) + limits.tiny**0.25)
    z = best_temperature(*lax.stop_gradient((losses, probabilities, entropy, floor)))
    at = reweighted(losses, probabilities, z)
    # One Newton step in z, written out, lets the Hessian see that z moves with the losses.
    moves = is_root(at, entropy) & (z > floor)
    miss, slope = jnp.where(moves, at.entropy - entropy, 0), jnp.where(moves, at.slope, 1)
    return top + z * (at.log_mean + entropy - miss**2 / (2 * lax.stop_gradient(slope))), z, at


@pytree
class EVaR(Tail):
    """The infimum over z > 0 of ``z * log(mean(exp(-gains / z)) / (1 - level))``.

    It lies between CVaR and the worst case, and weighs every scenario.

    Args:
        level: The confidence level: 0.95 leaves 5% of probability in the tail.

    Raises:
        InputError: If the level is not strictly between 0 and 1.

    Example:
        >>> round(float(EVaR(0.5)(jnp.array([-3.0, -1.0, 2.0, 6.0]))), 3)
        2.352
    """

    traits = Traits(convex=True, cones=1, monotone=True)

    def _entropy(self, at: Payoff) -> Array:
        return -jnp.log1p(-jnp.asarray(self.level, at.gains.dtype))

    def _smoothed(self, at: Payoff, smoothing: Smoothing) -> tuple[Array, Array, Reweighted]:
        losses = smoothing.width * smoothing.multipliers[0] - at.gains
        return entropic_bound(losses, at.probabilities, self._entropy(at), smoothing.width)

    def value(self, at: Payoff) -> Array:
        return entropic_bound(-at.gains, at.probabilities, self._entropy(at), 0.0)[0]

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        if smoothing is None:
            return self.value(at)
        return self._smoothed(at, smoothing)[0] - smoothing.width * self._entropy(at)

    def cones(self, at: Payoff, smoothing: Any) -> tuple[Cone, ...]:
        (bound, z, found), value = self._smoothed(at, smoothing), self.value(at)
        ratios = jnp.where(at.probabilities > 0, jnp.maximum(found.log_ratios, LEAST_LOG_RATIO), 0)
        gap = (at.probabilities * jnp.exp(ratios)) @ (at.gains + value)
        # What the search for z left of the entropy is no part of the gap.
        gap += jnp.where(z > smoothing.width, z * (found.entropy - self._entropy(at)), 0)
        bias = value - bound + smoothing.width * self._entropy(at)
        return (Cone(ratios, gap, bias, z - smoothing.width),)

    def in_words(self) -> str:
        return f"a cautious bound on the loss in the worst {self.tail_words} (EVaR)"
