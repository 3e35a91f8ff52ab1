"""Measures made of moments. All are central and use the divisor S, not S - 1."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.measure import PIECEWISE_LINEAR, Hinges, Measure, Payoff, Tip, Traits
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
class Mean(Measure):
    """The expected gain."""

    traits = PIECEWISE_LINEAR._replace(families=0)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ at.gains


@pytree
class Variance(Measure):
    """The mean squared distance of the gains from their mean."""

    traits = Traits(convex=True, exact=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ centred(at.gains, at.probabilities) ** 2

    def generalised(self) -> Measure:
        return SquaredDeviation(1.0)


@pytree
class Semivariance(Measure):
    """The part of the variance that comes from gains below the mean."""

    traits = Traits(convex=True)

    def value(self, at: Payoff) -> Array:
        return self.generalised().value(at)

    def generalised(self) -> Measure:
        return SquaredDeviation(0.0)


@pytree
class SquaredDeviation(Measure):
    """The variance, with the weight ``upside`` on distances above the mean."""

    upside: Any

    traits = Traits(convex=True)

    def value(self, at: Payoff) -> Array:
        distance = centred(at.gains, at.probabilities)
        return at.probabilities @ jnp.where(distance < 0, distance, self.upside * distance) ** 2


@pytree
class StandardDeviation(Measure):
    """The square root of the variance."""

    traits = Traits(convex=True, conic=True)

    def value(self, at: Payoff) -> Array:
        return deviation(at.gains, at.probabilities)

    def smooth(self, at: Payoff, tip: Tip | None) -> Array:
        if tip is None:
            return self.value(at)
        # Huber's function of the tilted deviation.
        square = (
            at.probabilities @ (centred(at.gains, at.probabilities) / tip.width + tip.tilt) ** 2
        )
        return tip.width * jnp.where(square > 1, jnp.sqrt(jnp.maximum(square, 1)) - 0.5, square / 2)


def retilted(tip: Tip, gains: Array, probabilities: Array) -> tuple[Tip, Array]:
    """The tip with its tilt brought up to date, and the duality gap that this tilt leaves."""
    distance = centred(gains, probabilities)
    tilt = distance / tip.width + tip.tilt
    tilt /= jnp.maximum(1, jnp.sqrt(probabilities @ tilt**2))
    return tip._replace(tilt=tilt), deviation(gains, probabilities) - probabilities @ (
        tilt * distance
    )


@pytree
class MeanAbsoluteDeviation(Measure):
    """The mean distance of the gains from their mean."""

    traits = PIECEWISE_LINEAR

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ jnp.abs(centred(at.gains, at.probabilities))

    def smooth(self, at: Payoff, tip: Tip | None) -> Array:
        return jnp.zeros_like(at.gains[0])

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        # Distances above and below the mean balance, so one side counts twice.
        return (Hinges(2.0, at.probabilities, centred=True),)


@pytree
class Skewness(Measure):
    """The standardised third moment; 0 for constant gains. Optima are local."""

    traits = Traits(standardised=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ standardised(at.gains, at.probabilities) ** 3


@pytree
class Kurtosis(Measure):
    """The standardised fourth moment: 3 for a normal, 0 for constant gains. Optima are local."""

    traits = Traits(standardised=True)

    def value(self, at: Payoff) -> Array:
        return at.probabilities @ standardised(at.gains, at.probabilities) ** 4
