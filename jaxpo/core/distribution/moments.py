"""Measures made of moments. All are central and use the divisor S, not S - 1."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.hinges import Cone, Hinges, Onset, Payoff, Smoothing
from jaxpo.core.distribution.measure import CONVEX, PIECEWISE_LINEAR, Measure, Traits
from jaxpo.core.precision import namespace
from jaxpo.core.pytree import pytree, static
from jaxpo.core.tolerances import tolerances
from jaxpo.errors import InputError

SQUARED = CONVEX._replace(degree=2)


def centred(gains: Any, probabilities: Any) -> Any:
    """The gains less their mean."""
    return gains - probabilities @ gains


def deviation(gains: Any, probabilities: Any) -> Any:
    """The standard deviation, with divisor S and a zero gradient where it is zero."""
    xp = namespace(gains, probabilities)
    variance = probabilities @ centred(gains, probabilities) ** 2
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


def far_out(gains: Array, probabilities: Array) -> Array:
    """The scenarios of probability zero beside whose gains the others are as good as constant."""
    distance = tolerances(gains).stationary * jnp.abs(centred(gains, probabilities))
    return (probabilities == 0) & (distance > deviation(gains, probabilities))


def standardised(gains: Array, probabilities: Array) -> Array:
    """The gains at mean 0 and variance 1; zero where they differ by rounding alone."""
    scale = deviation(gains, probabilities)
    flat = scale <= 8 * jnp.finfo(gains.dtype).eps * jnp.abs(probabilities @ gains)
    # The power of a score that is far out could overflow.
    distance = jnp.where(flat | far_out(gains, probabilities), 0, centred(gains, probabilities))
    return distance / jnp.where(flat, 1, scale)


@pytree
class Mean(Measure, internal=True):
    """The expected gain."""

    traits = PIECEWISE_LINEAR._replace(families=0)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ at.gains


@pytree
class Variance(Measure):
    """The mean squared distance of the gains from their mean, with no small-sample correction.

    Example:
        >>> float(Variance()(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        11.5
    """

    traits = SQUARED._replace(exact=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ centred(at.gains, at.probabilities) ** 2

    def generalised(self) -> Measure:
        return SquaredDeviation(1.0)


@pytree
class Semivariance(Measure):
    """The part of the variance that comes from gains below the mean.

    Example:
        >>> float(Semivariance()(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        5.0
    """

    traits = SQUARED

    def value(self, at: Payoff) -> Array:
        return self.generalised().value(at)

    def generalised(self) -> Measure:
        return SquaredDeviation(0.0)


@pytree
class SquaredDeviation(Measure, internal=True):
    """The variance, with the weight ``upside`` on distances above the mean."""

    upside: Any

    traits = SQUARED

    def value(self, at: Payoff) -> Array:
        distance = centred(at.gains, at.probabilities)
        return at.probabilities @ jnp.where(distance < 0, distance, self.upside * distance) ** 2


class OfDeviation(Measure, internal=True):
    """A measure made with the standard deviation, which rises from zero with infinite slope."""

    def onset(self, at: Payoff) -> Onset:
        return Onset(jumps=far_out(at.gains, at.probabilities))


@pytree
class StandardDeviation(OfDeviation):
    """The square root of the variance.

    Example:
        >>> float(StandardDeviation()(jnp.array([-1.0, 3.0])))
        2.0
    """

    traits = CONVEX._replace(cones=1)

    def value(self, at: Payoff) -> Array:
        return deviation(at.gains, at.probabilities)

    def _shifted(self, at: Payoff, smoothing: Smoothing) -> tuple[Array, Array]:
        """The vector ``centred gains / width + multiplier``, and its mean square."""
        shifted = centred(at.gains, at.probabilities) / smoothing.width + smoothing.multipliers[0]
        return shifted, at.probabilities @ shifted**2

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        if smoothing is None:
            return self.value(at)
        if smoothing.corners is not None:
            return smoothing.corners.evaluate(self.value, at)
        # The Moreau envelope of a norm is Huber's function.
        _, square = self._shifted(at, smoothing)
        huber = jnp.where(square > 1, jnp.sqrt(jnp.maximum(square, 1)) - 0.5, square / 2)
        # Subtracting this constant makes it a lower bound, which is tight at the right multiplier.
        return smoothing.width * (huber - at.probabilities @ smoothing.multipliers[0] ** 2 / 2)

    def cones(self, at: Payoff, smoothing: Any) -> tuple[Cone, ...]:
        shifted, square = self._shifted(at, smoothing)
        value = self.value(at)
        # The next multiplier is the projection onto the unit ball, which is the dual feasible set.
        multiplier = shifted / jnp.maximum(1, jnp.sqrt(square))
        bound = at.probabilities @ (multiplier * centred(at.gains, at.probabilities))
        bias = value - self.smooth(at, smoothing)
        gradient = at.probabilities * centred(multiplier, at.probabilities)
        return (Cone(multiplier, value - bound, bias, value, gradient, at.probabilities > 0),)


@pytree
class MeanAbsoluteDeviation(Measure):
    """The mean distance of the gains from their mean.

    Example:
        >>> float(MeanAbsoluteDeviation()(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        3.0
    """

    traits = PIECEWISE_LINEAR

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ jnp.abs(centred(at.gains, at.probabilities))

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return jnp.zeros_like(at.gains[0])

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        # Distances above and below the mean balance, so one side counts twice.
        return (Hinges(2.0, at.probabilities, centred=True, has_threshold=False),)


@pytree
class Skewness(OfDeviation):
    """The standardised third moment; 0 for constant gains.

    It is not convex, so an optimum may be only local.

    Example:
        >>> float(Skewness()(jnp.array([-1.0, 3.0])))
        0.0
    """

    traits = Traits(standardised=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ standardised(at.gains, at.probabilities) ** 3


@pytree
class Kurtosis(OfDeviation):
    """The standardised fourth moment: 3 for a normal, 0 for constant gains.

    It is not convex, so an optimum may be only local.

    Example:
        >>> float(Kurtosis()(jnp.array([-1.0, 3.0])))
        1.0
    """

    traits = Traits(standardised=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ standardised(at.gains, at.probabilities) ** 4


@pytree
class Shortfall(Measure):
    """The mean of ``max(below - gain, 0) ** order``: a lower partial moment.

    Args:
        below: The target gain. Outcomes below it fall short.
        order: 1 or 2.

    Raises:
        InputError: If ``below`` is not a finite number, or for any other order.

    Example:
        >>> float(Shortfall(0.0, order=2)(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        2.5
    """

    below: float
    order: int = static(default=1)

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise InputError(f"the order of Shortfall must be 1 or 2, not {self.order!r}.")
        is_number = isinstance(self.below, numbers.Real) and math.isfinite(self.below)
        if not (is_number or (isinstance(self.below, Array) and self.below.ndim == 0)):
            raise InputError(f"Shortfall needs a finite gain as below, not {self.below!r}.")

    @property
    def traits(self) -> Traits:
        return (PIECEWISE_LINEAR if self.order == 1 else SQUARED)._replace(translates=False)

    def value(self, at: Payoff) -> Array:
        short = jnp.where(at.gains < self.below, self.below - at.gains, 0)
        return at.probabilities @ short**self.order

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return jnp.zeros_like(at.gains[0]) if self.order == 1 else self.value(at)

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        hinges = Hinges(1.0, at.probabilities, self.below, has_threshold=False)
        return (hinges,) if self.order == 1 else ()
