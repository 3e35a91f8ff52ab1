"""Measures of one tail of the gains."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.measure import PIECEWISE_LINEAR, Hinges, Measure, Tip, Traits
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.distribution.quantile import support, tracked_quantile, upper_quantile
from jaxpo.core.pytree import pytree
from jaxpo.errors import InputError, warn

# Any hinge weight above 1 holds the threshold at the largest loss.
OUTWEIGHS_THRESHOLD = 2.0
# The guide to VaR blurs each scenario over this many standard deviations of the gains.
GUIDE_BLUR = 0.1


def check_level(level: Any) -> None:
    """Refuse a confidence level outside (0, 1), and warn of one that looks like a tail size."""
    if isinstance(level, jax.core.Tracer):
        return
    if isinstance(level, jax.Array) and level.ndim == 0:
        level = float(level)
    if not isinstance(level, numbers.Real):
        raise InputError(f"the confidence level must be a number such as 0.95, not {level!r}.")
    if not 0 < float(level) < 1:
        meant = f" For {level:g}%, write {float(level) / 100:g}." if 1 < float(level) < 100 else ""
        raise InputError(
            f"the confidence level is {level:g}, but must lie strictly between 0 and 1: "
            f"0.95 means the worst 5% of outcomes.{meant}"
        )
    if level < 0.5:
        warn(
            f"a confidence level of {level:g} puts {1 - float(level):.0%} of outcomes in the tail. "
            f"For the worst {float(level):.0%}, write {1 - float(level):g}."
        )


def tail_mean(losses: Array, weights: Array) -> Array:
    """The mean of the highest losses that weigh 1 together, the last counted in part."""
    threshold = tracked_quantile(losses, weights)
    return threshold + weights @ jnp.where(losses > threshold, losses - threshold, 0)


@pytree
class Tail(Measure):
    """A measure of the outer ``1 - level`` of probability."""

    level: float = 0.95

    traits = PIECEWISE_LINEAR

    def __post_init__(self) -> None:
        check_level(self.level)

    def weights(self, probabilities: Array) -> Array:
        """The probabilities, in units of the tail's."""
        return probabilities / jnp.asarray(1 - self.level, probabilities.dtype)

    def smooth(self, gains: Array, probabilities: Array, tip: Tip) -> Array:
        return jnp.zeros_like(gains[0])

    def at_level(self, level: Any) -> Measure:
        return jax.tree.map(lambda _: level, self)


@pytree
class CVaR(Tail):
    """The mean loss in the worst ``1 - level`` of probability.

    The scenario on the boundary counts in part. A profit is a negative loss.

    Examples:
        >>> float(CVaR(0.5)(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        2.0
    """

    def value(self, gains: Array, probabilities: Array) -> Array:
        return tail_mean(-gains, self.weights(probabilities))

    def hinges(self, gains: Array, probabilities: Array) -> tuple[Hinges, ...]:
        return (Hinges(1.0, self.weights(probabilities)),)


@pytree
class CVaRDeviation(CVaR):
    """CVaR plus the mean: how far the loss tail lies below the mean. Never negative."""

    def value(self, gains: Array, probabilities: Array) -> Array:
        excess = tail_mean(probabilities @ gains - gains, self.weights(probabilities))
        return jnp.maximum(excess, 0)

    def smooth(self, gains: Array, probabilities: Array, tip: Tip) -> Array:
        return probabilities @ gains


@pytree
class ProfitCVaR(Tail):
    """The mean gain in the best ``1 - level`` of probability.

    Reward it with ``Problem(extra=0.2 * ProfitCVaR())``. Optima are then local.
    """

    def value(self, gains: Array, probabilities: Array) -> Array:
        return tail_mean(gains, self.weights(probabilities))

    def hinges(self, gains: Array, probabilities: Array) -> tuple[Hinges, ...]:
        return (Hinges(1.0, self.weights(probabilities), sign=-1.0),)


@pytree
class VaR(Tail):
    """The smallest loss that is not exceeded with probability ``level``. Optima are local."""

    traits = Traits(curved=False, families=1, guided=True)

    def value(self, gains: Array, probabilities: Array) -> Array:
        return tracked_quantile(-gains, self.weights(probabilities))

    def hinges(self, gains: Array, probabilities: Array) -> tuple[Hinges, ...]:
        # The worst case outside today's tail bounds VaR from above, and equals it here.
        outside = -gains <= upper_quantile(-gains, self.weights(probabilities))
        return WorstCase().hinges(gains, jnp.where(outside, probabilities, 0))

    def guide(self) -> Measure:
        return jax.tree.unflatten(jax.tree.structure(BlurredVaR()), [self.level])


@pytree
class BlurredVaR(Tail):
    """The mean of the losses around VaR, which lacks VaR's many shallow local optima."""

    traits = Traits(curved=False)

    def value(self, gains: Array, probabilities: Array) -> Array:
        threshold = upper_quantile(-gains, self.weights(probabilities))
        width = GUIDE_BLUR * deviation(gains, probabilities) + jnp.finfo(gains.dtype).tiny
        near = lax.stop_gradient(probabilities * jnp.exp(-jnp.abs(gains + threshold) / width))
        return -(near @ gains) / jnp.sum(near)

    def smooth(self, gains: Array, probabilities: Array, tip: Tip) -> Array:
        return self.value(gains, probabilities)


@pytree
class WorstCase(Measure):
    """The largest loss of positive probability."""

    traits = PIECEWISE_LINEAR

    def value(self, gains: Array, probabilities: Array) -> Array:
        return -support(gains, probabilities)[0]

    def smooth(self, gains: Array, probabilities: Array, tip: Tip) -> Array:
        return jnp.zeros_like(gains[0])

    def hinges(self, gains: Array, probabilities: Array) -> tuple[Hinges, ...]:
        return (Hinges(1.0, OUTWEIGHS_THRESHOLD * jnp.sign(probabilities)),)
