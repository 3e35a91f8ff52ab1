"""A problem as arrays, and the same problem at one risk aversion and budget."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.gains import Gain, Totals
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.feasible.polytope import Limits, Polytope, Rows, polytope_at

CACHE_SIZED, BLOCK_ROWS = 2**22, 512


def about_mean(rows: Array) -> Array:
    """Gradients in the shares, less the part that their fixed sum makes irrelevant."""
    return rows - jnp.mean(rows, axis=-1, keepdims=True)


def weighted_rows(weights: Array, table: Array) -> Array:
    """``weights @ table``. XLA walks down the columns, so a large table goes in blocks."""
    if table.size <= CACHE_SIZED or len(table) % BLOCK_ROWS:
        return weights @ table
    blocks = weights.reshape(-1, BLOCK_ROWS), table.reshape(-1, BLOCK_ROWS, table.shape[1])
    return jax.lax.scan(
        lambda total, each: (total + each[0] @ each[1], None), jnp.zeros_like(table[0]), blocks
    )[0]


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

    def in_shares(self, cotangents: Totals) -> Array:
        """The transpose of ``totals``: from slopes in the totals to the gradient in the shares."""
        parts = [weighted_rows(cotangents[name], table) for name, table in self.tables.items()]
        return about_mean(sum(parts[1:], parts[0]))

    def rows(self, partials: Totals, take: Callable[[Array], Array]) -> Array:
        """The gradients in the shares of the gains in the scenarios that ``take`` picks."""
        parts = [take(partials[name])[:, None] * take(table) for name, table in self.tables.items()]
        return about_mean(sum(parts[1:], parts[0]))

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
