"""A problem as arrays, and the same problem at one risk aversion and budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.gains import Gain, Totals
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.feasible.polytope import Limits, Polytope, Rows, polytope_at


class Instance(NamedTuple):
    """Minimise ``loss`` of the gains over the polytope, at a mean of ``min_mean`` or more."""

    tables: dict[str, Array]
    probabilities: Array
    gain: Gain
    loss: Measure
    polytope: Polytope
    budget: Array
    min_mean: Array | None

    def totals(self, shares: Array) -> Totals:
        """Each table times the shares: the one pass over the scenarios."""
        return {name: table @ shares for name, table in self.tables.items()}

    def gains(self, totals: Totals) -> Array:
        """The gain in each scenario."""
        return self.gain(totals, self.budget)

    def partials(self, totals: Totals) -> Totals:
        """The derivative of each scenario's gain in each of its totals."""
        return jax.grad(lambda totals: jnp.sum(self.gains(totals)))(totals)


class ArrayProblem(NamedTuple):
    """What ``Problem.to_jax()`` returns: a pytree of floats, so ``jax.grad`` accepts it whole."""

    tables: dict[str, Array]  # (S, N) each: "returns", "costs" and features, as the gain needs
    probabilities: Array  # (S,)
    gain: Gain
    risk: Measure
    extra: Measure | None
    rows: Rows
    limits: Limits
    min_mean: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of scenarios and of assets."""
        return self.probabilities.shape[0], self.limits.lower.shape[0]

    def loss(self, risk_aversion: Array | float) -> Measure:
        """Minus the objective."""
        # The mean is linear, so it keeps its place among the convex terms with either sign.
        loss = Mean().times(risk_aversion - 1) + self.risk.times(risk_aversion)
        return loss if self.extra is None else loss - self.extra

    @property
    def is_convex(self) -> bool:
        """Whether every local optimum is global."""
        return self.gain.linear and self.loss(0.5).traits.convex

    def at(self, risk_aversion: Array, budget: Array) -> Instance:
        """The problem to solve at one point."""
        polytope = polytope_at(self.rows, self.limits, budget)
        loss = self.loss(risk_aversion)
        return Instance(
            self.tables, self.probabilities, self.gain, loss, polytope, budget, self.min_mean
        )
