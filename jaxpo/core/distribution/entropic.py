"""The entropic value at risk (Ahmadi-Javid, 2012).

It is the largest mean loss under any probabilities within a relative entropy of -log(1 - level)
from the given ones. Those are the given ones times exp(loss / z), for some temperature z. Where the
worst scenarios tie and fill the tail, z is 0 and the measure has a corner. So it is smoothed by
the exponential method of multipliers (Bertsekas, 1982), which amounts to a floor under z.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Cone, Onset, Payoff, Smoothing
from jaxpo.core.distribution.measure import CONVEX
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.distribution.quantile import support
from jaxpo.core.distribution.tails import Tail
from jaxpo.core.pytree import pytree
from jaxpo.core.tolerances import tolerances

# The logarithm of the largest factor by which a scenario of probability zero may be tilted. Beyond
# it, the slope in that probability would hold only far below one in a million.
LARGEST_TILT = math.log(1e6)


class Tilt(NamedTuple):
    """An exponential tilt: the probabilities times ``exp(losses / z)``, scaled to add up to 1."""

    log_ratios: Array  # (S,) of the new probabilities to the old
    log_mean: Array  # of exp(losses / z)
    entropy: Array  # relative to the old probabilities
    slope: Array  # by how much the entropy falls with log z


def tilt(losses: Array, probabilities: Array, temperature: Array) -> Tilt:
    """Tilt the probabilities toward high losses. The largest possible loss must be 0."""
    # Only a scenario of probability zero can lie above 0.
    scaled = jnp.minimum(losses / temperature, LARGEST_TILT)
    weights = probabilities * jnp.exp(scaled)
    total = jnp.sum(weights)
    mean = weights @ scaled / total
    slope = weights @ jnp.where(weights > 0, scaled - mean, 0) ** 2 / total
    return Tilt(scaled - jnp.log(total), jnp.log(total), mean - jnp.log(total), slope)


def is_root(at: Tilt, entropy: Array) -> Array:
    """Whether one more Newton step on the temperature leaves an error of rounding alone."""
    return jnp.abs(at.entropy - entropy) < tolerances(entropy).stationary / 10 * at.slope


def find_temperature(
    losses: Array, probabilities: Array, entropy: Array, floor: Array, max_steps: int = 80
) -> Array:
    """Find the temperature z at which the tilt has the given relative entropy.

    The entropy falls as z rises. Newton's method on log z starts from the root for normal losses,
    and bisects its bracket whenever a step would leave it.

    Returns:
        That z, or ``floor`` if the root is below it.
    """

    def step(state: Any) -> Any:
        low, high, z, _, steps = state
        at = tilt(losses, probabilities, z)
        low = jnp.where(at.entropy > entropy, z, low)
        high = jnp.where(at.entropy > entropy, high, z)
        newton = z * jnp.exp((at.entropy - entropy) / at.slope)
        after = jnp.where((low < newton) & (newton < high), newton, jnp.sqrt(low) * jnp.sqrt(high))
        done = is_root(at, entropy) | (high <= low * (1 + tolerances(z).slope))
        return low, high, jnp.where(done, z, after), done, steps + 1

    high = jnp.maximum(-jnp.min(losses) / jnp.sqrt(entropy), floor)
    normal = jnp.clip(deviation(losses, probabilities) / jnp.sqrt(2 * entropy), floor, high)
    floored = ~(tilt(losses, probabilities, floor).entropy > entropy)
    first = (floor, high, jnp.where(floored, floor, normal), floored, jnp.int32(0))
    return lax.while_loop(lambda state: ~state[3] & (state[4] < max_steps), step, first)[2]


def entropic_bound(
    losses: Array, probabilities: Array, entropy: Array, floor: Array | float
) -> tuple[Array, Array, Tilt]:
    """Minimise ``z * (log mean exp(losses / z) + entropy)`` over all z from ``floor`` on.

    Returns:
        The minimum, which has the right derivatives up to the third; its z; and the tilt there.
    """
    low, top = lax.stop_gradient(support(losses, probabilities))
    losses -= top
    possible = jnp.where(probabilities > 0, losses, 0)
    limits = jnp.finfo(losses.dtype)
    floor = jnp.maximum(floor, limits.eps * (top - low) + limits.tiny**0.25)
    z = find_temperature(*lax.stop_gradient((possible, probabilities, entropy, floor)))
    at = tilt(losses, probabilities, z)
    # One Newton step in z, written out, lets the derivatives see that z moves with the losses.
    moves = is_root(at, entropy) & (z > floor)
    slope = lax.stop_gradient(jnp.where(moves, at.slope, 1))
    z *= 1 + jnp.where(moves, at.entropy - entropy, 0) / slope
    at = tilt(losses, probabilities, z)
    return top + z * (at.log_mean + entropy), z, at


@pytree
class EVaR(Tail):
    """Entropic value at risk: the least ``z * log(mean(exp(-gains / z)) / (1 - level))``, z > 0.

    It is a loss that lies between CVaR and the worst case, and it depends on every scenario.

    Args:
        level: The confidence level: 0.95 leaves 5% of probability in the tail.

    Raises:
        InputError: If the level is not strictly between 0 and 1.

    Example:
        >>> round(float(EVaR(0.5)(jnp.array([-3.0, -1.0, 2.0, 6.0]))), 3)
        2.352
    """

    traits = CONVEX._replace(cones=1)

    def _entropy(self, at: Payoff) -> Array:
        return -jnp.log1p(-jnp.asarray(self.level, at.gains.dtype))

    def _smoothed(self, at: Payoff, smoothing: Smoothing) -> tuple[Array, Array, Tilt]:
        losses = smoothing.width * smoothing.multipliers[0] - at.gains
        return entropic_bound(losses, at.probabilities, self._entropy(at), smoothing.width)

    def value(self, at: Payoff) -> Array:
        return entropic_bound(-at.gains, at.probabilities, self._entropy(at), 0.0)[0]

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        if smoothing is None:
            return self.value(at)
        if smoothing.corners is not None:
            return smoothing.corners.evaluate(self.value, at)
        return self._smoothed(at, smoothing)[0] - smoothing.width * self._entropy(at)

    def cones(self, at: Payoff, smoothing: Any) -> tuple[Cone, ...]:
        bound, z, found = self._smoothed(at, smoothing)
        value = self.value(at)
        # The floor keeps a trace of each scenario's probability, so that it can grow again.
        ratios = jnp.where(at.probabilities > 0, jnp.maximum(found.log_ratios, -32.0), 0)
        tilted = at.probabilities * jnp.exp(ratios)
        gap = tilted @ (at.gains + value)
        bias = value - bound + smoothing.width * self._entropy(at)
        # Of a scenario's tilted probability and its distance from the worst, one tends to zero.
        distance = at.gains - support(at.gains, at.probabilities)[0]
        ties = (at.probabilities > 0) & (distance <= tilted * smoothing.width)
        return (Cone(ratios, gap, bias, z - smoothing.width, -tilted, ties),)

    def onset(self, at: Payoff) -> Onset:
        _, z, _ = entropic_bound(-at.gains, at.probabilities, self._entropy(at), 0.0)
        beyond_worst = support(at.gains, at.probabilities)[0] - at.gains
        return Onset(jumps=beyond_worst >= z * LARGEST_TILT)
