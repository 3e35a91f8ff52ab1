"""Measures of one tail of the gains."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Hinges, Payoff, Smoothing
from jaxpo.core.distribution.measure import PIECEWISE_LINEAR, Measure, Traits
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.distribution.quantile import support, tracked_quantile, upper_quantile
from jaxpo.core.pytree import pytree
from jaxpo.errors import InputError, warn

# Any hinge weight above 1 holds the threshold at the largest loss.
OUTWEIGHS_THRESHOLD = 2.0
# The surrogate of VaR blurs each scenario over this many standard deviations of the gains.
BLUR = 0.1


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
class Tail(Measure, internal=True):
    """A measure of the outer ``1 - level`` of probability."""

    level: float = 0.95

    traits = PIECEWISE_LINEAR

    def __post_init__(self) -> None:
        check_level(self.level)

    @property
    def tail_words(self) -> str:
        """Such as "5% of outcomes"."""
        return f"{100 * (1 - self.level):.4g}% of outcomes"

    def weights(self, probabilities: Array) -> Array:
        """The probabilities, in units of the tail's."""
        return probabilities / jnp.asarray(1 - self.level, probabilities.dtype)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return jnp.zeros_like(at.gains[0])

    def at_level(self, level: Any) -> Measure:
        return jax.tree.map(lambda _: level, self)


@pytree
class CVaR(Tail):
    """The mean loss in the worst ``1 - level`` of probability.

    The scenario on the boundary counts in part. A profit is a negative loss.

    Args:
        level: The confidence level: 0.95 leaves 5% of probability in the tail.

    Raises:
        InputError: If the level is not strictly between 0 and 1.

    Example:
        >>> float(CVaR(0.5)(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        2.0
    """

    def value(self, at: Payoff) -> Array:
        return tail_mean(-at.gains, self.weights(at.probabilities))

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        return (Hinges(1.0, self.weights(at.probabilities)),)

    def generalised(self) -> Measure:
        return LossTail(1 - self.level, 0.0)

    def in_words(self) -> str:
        return f"the average loss in the worst {self.tail_words} (CVaR)"


@pytree
class CVaRDeviation(CVaR):
    """CVaR plus the mean: how far the loss tail lies below the mean. Never negative.

    Args:
        level: The confidence level: 0.95 leaves 5% of probability in the tail.

    Raises:
        InputError: If the level is not strictly between 0 and 1.

    Example:
        >>> float(CVaRDeviation(0.5)(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        3.0
    """

    def value(self, at: Payoff) -> Array:
        excess = tail_mean(at.probabilities @ at.gains - at.gains, self.weights(at.probabilities))
        return jnp.maximum(excess, 0)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return at.probabilities @ at.gains

    def generalised(self) -> Measure:
        return LossTail(1 - self.level, 1.0)

    def in_words(self) -> str:
        return f"how far the worst {self.tail_words} lie below the mean, on average"


@pytree
class LossTail(Measure, internal=True):
    """CVaR in a tail of probability ``size``, taken from the mean if ``centred`` is 1."""

    size: Any
    centred: Any

    traits = PIECEWISE_LINEAR

    def value(self, at: Payoff) -> Array:
        risk = tail_mean(self.smooth(at, None) - at.gains, at.probabilities / self.size)
        return jnp.where(self.centred == 1, jnp.maximum(risk, 0), risk)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return self.centred * (at.probabilities @ at.gains)

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        return (Hinges(1.0, at.probabilities / self.size),)


@pytree
class ProfitCVaR(Tail):
    """The mean gain in the best ``1 - level`` of probability.

    Reward it with ``Problem(extra=0.2 * ProfitCVaR())``. Optima are then local.

    Args:
        level: The confidence level: 0.95 leaves 5% of probability in the tail.

    Raises:
        InputError: If the level is not strictly between 0 and 1.

    Example:
        >>> float(ProfitCVaR(0.5)(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        4.0
    """

    traits = PIECEWISE_LINEAR._replace(monotone=False)

    def value(self, at: Payoff) -> Array:
        return tail_mean(at.gains, self.weights(at.probabilities))

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        return (Hinges(1.0, self.weights(at.probabilities), sign=-1.0),)

    def in_words(self) -> str:
        return f"the average gain in the best {self.tail_words}"


@pytree
class VaR(Tail):
    """The smallest loss that is not exceeded with probability ``level``. Optima are local.

    Args:
        level: The confidence level: 0.95 leaves 5% of probability in the tail.

    Raises:
        InputError: If the level is not strictly between 0 and 1.

    Example:
        >>> float(VaR(0.75)(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        1.0
    """

    traits = Traits(curved=False, families=1, has_surrogate=True, monotone=True)

    def value(self, at: Payoff) -> Array:
        return tracked_quantile(-at.gains, self.weights(at.probabilities))

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        # The worst case outside today's tail bounds VaR from above, and equals it here.
        outside = -at.gains <= upper_quantile(-at.gains, self.weights(at.probabilities))
        return WorstCase().hinges(
            at._replace(probabilities=jnp.where(outside, at.probabilities, 0))
        )

    def surrogate(self) -> Measure:
        return jax.tree.unflatten(jax.tree.structure(BlurredVaR()), [self.level])

    def in_words(self) -> str:
        return f"the loss that only {self.tail_words} exceed (VaR)"


@pytree
class BlurredVaR(Tail, internal=True):
    """The mean of the losses around VaR, which lacks VaR's many shallow local optima."""

    traits = Traits(curved=False)

    def value(self, at: Payoff) -> Array:
        threshold = upper_quantile(-at.gains, self.weights(at.probabilities))
        width = BLUR * deviation(at.gains, at.probabilities) + jnp.finfo(at.gains.dtype).tiny
        near = lax.stop_gradient(at.probabilities * jnp.exp(-jnp.abs(at.gains + threshold) / width))
        return -(near @ at.gains) / jnp.sum(near)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return self.value(at)


@pytree
class WorstCase(Measure):
    """The largest loss of positive probability.

    Example:
        >>> float(WorstCase()(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        3.0
    """

    traits = PIECEWISE_LINEAR

    def value(self, at: Payoff) -> Array:
        return -support(at.gains, at.probabilities)[0]

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return jnp.zeros_like(at.gains[0])

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        return (Hinges(1.0, OUTWEIGHS_THRESHOLD * jnp.sign(at.probabilities)),)

    def in_words(self) -> str:
        return "the largest loss in any scenario"
