"""Measures made of moments. All are central and use the divisor S, not S - 1."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.measure import (
    PIECEWISE_LINEAR,
    Hinges,
    Measure,
    Payoff,
    Smoothing,
    Traits,
)
from jaxpo.core.pytree import pytree


def centred(gains: Array, probabilities: Array) -> Array:
    """The gains less their mean; zero in scenarios that cannot happen."""
    return jnp.where(probabilities > 0, gains - probabilities @ gains, 0)


def deviation(gains: Array, probabilities: Array) -> Array:
    """The standard deviation, with a zero gradient where it is zero."""
    variance = probabilities @ centred(gains, probabilities) ** 2
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def standardised(gains: Array, probabilities: Array) -> Array:
    """The gains at mean 0 and variance 1; zero where they differ by rounding alone."""
    spread = deviation(gains, probabilities)
    flat = spread <= 8 * jnp.finfo(gains.dtype).eps * jnp.abs(probabilities @ gains)
    return jnp.where(flat, 0, centred(gains, probabilities) / jnp.where(flat, 1, spread))


@pytree
class Mean(Measure, internal=True):
    """The expected gain."""

    traits = PIECEWISE_LINEAR._replace(families=0)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ at.gains


@pytree
class Variance(Measure):
    """The mean squared distance of the gains from their mean.

    Example:
        >>> float(Variance()(jnp.array([-3.0, -1.0, 2.0, 6.0])))
        11.5
    """

    traits = Traits(convex=True, exact=True)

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

    traits = Traits(convex=True)

    def value(self, at: Payoff) -> Array:
        return self.generalised().value(at)

    def generalised(self) -> Measure:
        return SquaredDeviation(0.0)


@pytree
class SquaredDeviation(Measure, internal=True):
    """The variance, with the weight ``upside`` on distances above the mean."""

    upside: Any

    traits = Traits(convex=True)

    def value(self, at: Payoff) -> Array:
        distance = centred(at.gains, at.probabilities)
        return at.probabilities @ jnp.where(distance < 0, distance, self.upside * distance) ** 2


@pytree
class StandardDeviation(Measure):
    """The square root of the variance.

    Example:
        >>> float(StandardDeviation()(jnp.array([-1.0, 3.0])))
        2.0
    """

    traits = Traits(convex=True, conic=True)

    def value(self, at: Payoff) -> Array:
        return deviation(at.gains, at.probabilities)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        if smoothing is None:
            return self.value(at)
        # Huber's function of the deviation, shifted by the multiplier.
        square = (
            at.probabilities
            @ (centred(at.gains, at.probabilities) / smoothing.width + smoothing.multiplier) ** 2
        )
        return smoothing.width * jnp.where(
            square > 1, jnp.sqrt(jnp.maximum(square, 1)) - 0.5, square / 2
        )


def updated_smoothing(
    smoothing: Smoothing, gains: Array, probabilities: Array
) -> tuple[Smoothing, Array]:
    """The smoothing with its multiplier brought up to date, and the duality gap that is left."""
    distance = centred(gains, probabilities)
    multiplier = distance / smoothing.width + smoothing.multiplier
    multiplier /= jnp.maximum(1, jnp.sqrt(probabilities @ multiplier**2))
    return smoothing._replace(multiplier=multiplier), deviation(
        gains, probabilities
    ) - probabilities @ (multiplier * distance)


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
        return (Hinges(2.0, at.probabilities, centred=True),)


@pytree
class Skewness(Measure):
    """The standardised third moment; 0 for constant gains. Optima are local.

    Example:
        >>> float(Skewness()(jnp.array([-1.0, 3.0])))
        0.0
    """

    traits = Traits(standardised=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ standardised(at.gains, at.probabilities) ** 3


@pytree
class Kurtosis(Measure):
    """The standardised fourth moment: 3 for a normal, 0 for constant gains. Optima are local.

    Example:
        >>> float(Kurtosis()(jnp.array([-1.0, 3.0])))
        1.0
    """

    traits = Traits(standardised=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ standardised(at.gains, at.probabilities) ** 4
