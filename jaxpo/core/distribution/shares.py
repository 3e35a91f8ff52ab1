"""Measures of the shares alone. The distances use only operators, so NumPy arrays stay in NumPy."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.curvature import Curvature
from jaxpo.core.distribution.hinges import Hinges, Payoff, ShareHinges, Smoothing
from jaxpo.core.distribution.measure import CONVEX, Measure, Traits
from jaxpo.core.precision import namespace
from jaxpo.core.pytree import indexed_by, pytree
from jaxpo.errors import InputError

OF_SHARES = CONVEX._replace(exact=True, of_gains=False)
SQUARES = OF_SHARES._replace(degree=2, curvature_rank=0)


@pytree
class Distance(Measure, internal=True):
    """The L1 distance ``sum(weights * abs(shares - centre))``; the weights are 1 by default."""

    centre: Any = indexed_by("assets")
    weights: Any = indexed_by("assets", default=None)

    traits = OF_SHARES._replace(curved=False)

    def _total(self, entries: Array) -> Array:
        return (entries if self.weights is None else self.weights * entries).sum()

    def value(self, at: Payoff) -> Array:
        return self._total(abs(at.shares - self.centre))

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return self._total(at.shares - self.centre)

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        # abs(x) = x + 2 * max(0, -x), and the first term is the smooth part.
        weights = jnp.ones_like(at.shares) if self.weights is None else self.weights
        return (ShareHinges(2.0, weights, self.centre),)


@pytree
class Exposure(Measure, internal=True):
    """The linear function ``coefficients @ shares``."""

    coefficients: Any = indexed_by("assets")

    traits = Distance.traits

    def value(self, at: Payoff) -> Array:
        return self.coefficients @ at.shares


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

    @property
    def traits(self) -> Traits:
        # A user's subclass with another value has another Hessian.
        is_own = type(self).value is Concentration.value
        return SQUARES if is_own else SQUARES._replace(curvature_rank=None)

    def value(self, at: Payoff) -> Array:
        if at.shares is None:
            raise InputError("Concentration is a measure of the shares; get it from evaluate.")
        return (at.shares**2).sum()

    def curvature(self, shares: Array) -> Curvature:
        return Curvature((namespace(shares).full_like(shares, 2),))


@pytree
class SquaredDistance(Measure, internal=True):
    """The squared Euclidean distance ``sum((shares - centre) ** 2)``."""

    centre: Any = indexed_by("assets")

    traits = SQUARES

    def value(self, at: Payoff) -> Array:
        return ((at.shares - self.centre) ** 2).sum()

    def curvature(self, shares: Array) -> Curvature:
        return Concentration().curvature(shares)


@pytree
class LogBarrier(Measure, internal=True):
    """The barrier ``-weights @ log(shares)`` of risk parity, over assets of positive weight."""

    weights: Any = indexed_by("assets")

    traits = OF_SHARES._replace(exact=False)

    def value(self, at: Payoff) -> Array:
        return -self.weights @ jnp.log(jnp.where(self.weights > 0, at.shares, 1))
