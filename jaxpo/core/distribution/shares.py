"""Measures of the shares alone. Their values also take NumPy arrays, and then compile nothing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.hinges import Hinges, Payoff, ShareHinges, Smoothing
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.pytree import pytree, widened
from jaxpo.errors import InputError

OF_SHARES = Traits(convex=True, exact=True, of_gains=False, monotone=True)


@pytree
class Distance(Measure, internal=True):
    """``sum(weights * abs(shares - centre))``; the weights are 1 by default."""

    centre: Any
    weights: Any = None

    traits = OF_SHARES._replace(curved=False)

    def _total(self, entries: Array) -> Array:
        return (entries if self.weights is None else self.weights * entries).sum()

    def value(self, at: Payoff) -> Array:
        return self._total(abs(at.shares - self.centre))

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return self._total(at.shares - self.centre)

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        weights = jnp.ones_like(at.shares) if self.weights is None else self.weights
        return (ShareHinges(2.0, weights, self.centre),)

    def padded(self, shape: tuple[int, int]) -> "Distance":
        return jax.tree.map(lambda leaf: widened(leaf, shape[1]), self)


@pytree
class Concentration(Measure):
    """The sum of the squared shares. ``extra=-0.1 * Concentration()`` is an L2 penalty.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, extra=-0.15 * Concentration())
        >>> jaxpo.optimize(problem, risk_aversion=0).weights.round(6).to_dict()
        {'wind': 0.75, 'gas': 0.25}
    """

    traits = OF_SHARES._replace(degree=2)

    def value(self, at: Payoff) -> Array:
        if at.shares is None:
            raise InputError("Concentration is a measure of the shares; get it from evaluate.")
        return (at.shares**2).sum()


@pytree
class SquaredDistance(Measure, internal=True):
    """``sum((shares - centre) ** 2)``."""

    centre: Any

    traits = Concentration.traits

    def value(self, at: Payoff) -> Array:
        return ((at.shares - self.centre) ** 2).sum()

    def padded(self, shape: tuple[int, int]) -> Measure:
        return SquaredDistance(widened(self.centre, shape[1]))


@pytree
class LogBarrier(Measure, internal=True):
    """``-weights @ log(shares)``, over the assets that have a weight."""

    weights: Any

    traits = OF_SHARES._replace(exact=False)

    def value(self, at: Payoff) -> Array:
        return -self.weights @ jnp.log(jnp.where(self.weights > 0, at.shares, 1))

    def padded(self, shape: tuple[int, int]) -> Measure:
        return LogBarrier(widened(self.weights, shape[1]))
