"""Measures of one tail of the gains."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Hinges, Onset, Payoff, Smoothing
from jaxpo.core.distribution.measure import PIECEWISE_LINEAR, Measure, Traits
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.distribution.quantile import (
    support,
    tracked_quantile,
    upper_quantile,
    weight_rounding,
)
from jaxpo.core.pytree import pytree
from jaxpo.core.tangents import refuse_slopes
from jaxpo.errors import InputError, warn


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
    """The mean of the highest losses whose weights add up to 1, by Rockafellar and Uryasev."""
    threshold = tracked_quantile(losses, weights)
    return threshold + weights @ jnp.where(losses > threshold, losses - threshold, 0)


def fills_tail(losses: Array, weights: Array, threshold: Array) -> Array:
    """Whether the losses above the threshold have a weight of 1, so that none counts in part."""
    return jnp.sum(jnp.where(losses > threshold, weights, 0)) >= 1 - weight_rounding(losses)


def tail_onset(losses: Array, weights: Array) -> Onset:
    """The onset of ``tail_mean``.

    If whole scenarios fill the tail, any threshold from the highest loss outside it to the lowest
    inside will do, and ``tail_mean`` takes the first. A new scenario settles the threshold: at the
    point of that range which is nearest to its own loss.

    Returns:
        The change in the slopes that this shift of the threshold makes.
    """
    outside = tracked_quantile(losses, weights)
    inside = support(losses, jnp.where(losses > outside, weights, 0))[0]
    is_settling = (weights == 0) & (losses > outside) & fills_tail(losses, weights, outside)
    shifts = jnp.where(is_settling, jnp.where(losses < inside, losses, inside) - outside, 0)
    return Onset((1 / jnp.sum(weights) - 1) * (weights @ shifts))


@pytree
class Tail(Measure, internal=True):
    """A measure of the outer ``1 - level`` of probability."""

    level: float = 0.95

    traits = PIECEWISE_LINEAR

    def __post_init__(self) -> None:
        check_level(self.level)

    def weights(self, probabilities: Array) -> Array:
        """The probabilities divided by that of the tail, so that the tail has a weight of 1."""
        return probabilities / jnp.asarray(1 - self.level, probabilities.dtype)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return jnp.zeros_like(at.gains[0])

    def at_level(self, level: Any) -> Measure:
        return jax.tree.map(lambda _: level, self)


@pytree
class CVaR(Tail):
    """Conditional value at risk, or expected shortfall: the mean loss in the worst outcomes.

    Those outcomes have a probability of ``1 - level``; the scenario on the boundary counts in part.
    A loss is minus the gain, so CVaR is negative if the tail is profitable on average.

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

    def onset(self, at: Payoff) -> Onset:
        return tail_onset(-at.gains, self.weights(at.probabilities))

    def generalised(self) -> Measure:
        return LossTail(1 - self.level, 0.0)


@pytree
class CVaRDeviation(CVaR):
    """CVaR plus the mean: how far the worst gains lie below the mean gain. It is never negative.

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


@pytree
class LossTail(Measure, internal=True):
    """CVaR if ``centred`` is 0, CVaR deviation if it is 1, in a tail of probability ``size``."""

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

    Reward it with ``Problem(extra=0.2 * ProfitCVaR())``. That problem is not convex, so an optimum
    may be only local.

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

    def onset(self, at: Payoff) -> Onset:
        return tail_onset(at.gains, self.weights(at.probabilities))


@pytree
class VaR(Tail):
    """Value at risk: the smallest loss L such that ``P(loss <= L) >= level``.

    A loss is minus the gain. VaR is not convex, so an optimum may be only local.

    Args:
        level: The confidence level: 0.95 leaves 5% of probability in the tail.

    Raises:
        InputError: If the level is not strictly between 0 and 1.

    Example:
        >>> float(VaR(0.75)(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        1.0
    """

    traits = Traits(curved=False, families=1, has_surrogate=True, monotone=True, translates=True)

    def value(self, at: Payoff) -> Array:
        return tracked_quantile(-at.gains, self.weights(at.probabilities))

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        # The worst case outside the present tail bounds VaR from above, and equals it here.
        outside = -at.gains <= upper_quantile(-at.gains, self.weights(at.probabilities))
        probabilities = jnp.where(outside, at.probabilities, 0)
        return WorstCase().hinges(at._replace(probabilities=probabilities))

    def onset(self, at: Payoff) -> Onset:
        value = self.value(at)
        is_full = fills_tail(-at.gains, self.weights(at.probabilities), value)
        # A full tail overflows once the level rises, or probability moves into it.
        can_overflow = (at.probabilities > 0) | (-at.gains > value)
        level = refuse_slopes(jnp.asarray(self.level, value.dtype), is_full)
        return Onset(0 * level, is_full & can_overflow)

    def surrogate(self) -> Measure:
        # Unflattening skips the check of the level, which would repeat its warning.
        return jax.tree.unflatten(jax.tree.structure(BlurredVaR()), [self.level])


@pytree
class BlurredVaR(Tail, internal=True):
    """A kernel-weighted mean of the losses near VaR, without VaR's many shallow local optima."""

    traits = Traits(curved=False)

    def value(self, at: Payoff) -> Array:
        threshold = upper_quantile(-at.gains, self.weights(at.probabilities))
        # A tenth of a standard deviation spans many scenarios, yet stays near the quantile.
        width = 0.1 * deviation(at.gains, at.probabilities) + jnp.finfo(at.gains.dtype).tiny
        near = lax.stop_gradient(at.probabilities * jnp.exp(-jnp.abs(at.gains + threshold) / width))
        return -(near @ at.gains) / jnp.sum(near)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return self.value(at)


@pytree
class WorstCase(Measure):
    """The largest loss, which is minus the gain, in any scenario of positive probability.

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
        # Any hinge weight above 1 holds the threshold at the largest loss.
        return (Hinges(1.0, 2.0 * jnp.sign(at.probabilities)),)

    def onset(self, at: Payoff) -> Onset:
        return Onset(jumps=(at.probabilities == 0) & (-at.gains > self.value(at)))
