"""The standard form of a problem that every method takes, and the result that each gives."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.gains import Gain, Totals
from jaxpo.core.distribution.hinges import Cone, Payoff, Smoothing
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.feasible.constraints import Constraints

CACHE_SIZED, BLOCK_ROWS = 2**22, 512


def weighted_rows(weights: Array, table: Array) -> Array:
    """``weights @ table``. XLA walks down the columns, so a large table goes in blocks."""
    if table.size <= CACHE_SIZED or len(table) % BLOCK_ROWS:
        return weights @ table
    blocks = weights.reshape(-1, BLOCK_ROWS), table.reshape(-1, BLOCK_ROWS, table.shape[1])
    return jnp.sum(jnp.einsum("bs,bsn->bn", *blocks), axis=0)


class Statement(NamedTuple):
    """Minimise ``loss`` within ``constraints``. Both are measures of the gains and the shares."""

    tables: dict[str, Array]
    probabilities: Array
    gain: Gain
    budget: Array
    loss: Measure
    constraints: Constraints
    offset: Array | None = None  # a return that does not depend on the shares

    @property
    def shape(self) -> tuple[int, int]:
        """The number of scenarios and of assets."""
        return self.probabilities.shape[0], self.constraints.lower.shape[0]

    @property
    def measures(self) -> list[Measure]:
        """The loss, then each measure that has a cap."""
        return [self.loss, *(cap.measure for cap in self.constraints.caps)]

    @property
    def traits(self) -> Traits:
        """Those of all the measures together."""
        return sum(self.measures[1:], self.loss).traits

    @property
    def is_convex(self) -> bool:
        """Whether every local optimum is global."""
        return self.gain.linear and self.traits.convex

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a QP once its hinges are lifted."""
        loss, *capped = (measure.traits for measure in self.measures)
        return self.gain.linear and loss.exact and all(each.piecewise_linear for each in capped)

    def cones(self, at: Payoff, smoothing: Smoothing) -> Cone:
        """``Measure.cones`` of all the measures, stacked. There must be some."""
        cones = sum(self.measures[1:], self.loss).cones(at, smoothing)
        return jax.tree.map(lambda *each: jnp.stack(each), *cones)

    def totals(self, shares: Array) -> Totals:
        """Each table times the shares: the one pass over the scenarios."""
        return {name: table @ shares for name, table in self.tables.items()}

    def in_shares(self, cotangents: Totals) -> Array:
        """The transpose of ``totals``: from slopes in the totals to the gradient in the shares."""
        parts = [weighted_rows(cotangents[name], table) for name, table in self.tables.items()]
        return sum(parts[1:], parts[0])

    def weighted_gradient(self, partials: Totals, weights: Array) -> Array:
        """The gradient in the shares of ``weights @ gains``."""
        return self.in_shares({name: weights * each for name, each in partials.items()})

    def rows(self, partials: Totals, take: Callable[[Array], Array]) -> Array:
        """The gradients along the plane of the gains in the scenarios that ``take`` picks."""
        parts = [take(partials[name])[:, None] * take(table) for name, table in self.tables.items()]
        return self.constraints.plane.parallel(sum(parts[1:], parts[0]))

    def gains(self, totals: Totals) -> Array:
        """The gain in each scenario."""
        if self.offset is not None:
            totals = totals | {"returns": totals["returns"] + self.offset}
        return self.gain(totals, self.budget)

    def partials(self, totals: Totals) -> Totals:
        """The derivative of each scenario's gain in each of its totals."""
        return jax.grad(lambda totals: jnp.sum(self.gains(totals)))(totals)

    def payoff(self, shares: Array, totals: Totals | None = None) -> Payoff:
        """What the measures see of ``shares``. Their totals, if known, save a pass."""
        totals = self.totals(shares) if totals is None else totals
        return Payoff(self.gains(totals), self.probabilities, shares)


class Scale(NamedTuple):
    """The sizes by which a method brought the problem to order one."""

    gain_scale: Array  # the typical difference between the gains of single assets
    slopes: Array  # of each of Statement.measures, for a unit change of the shares
    smoothing: Smoothing


class ActiveSet(NamedTuple):
    """Which linear piece of each measure an answer lies on."""

    thresholds: Array  # (T,)
    # For each family of hinges, the part of each weight that counts: 1 below the kink, 0 above.
    tails: tuple[Array, ...]
    ranked_by: Array | None = None  # (S,) the gains whose order chose the pairs of hinges


class Mixture(NamedTuple):
    """Portfolios around a corner, whose mixed gradients stand for the gradient there."""

    shares: Array  # (K, N)
    parts: Array  # (K, T) for each of Statement.measures


class Result(NamedTuple):
    """Where a method ended, whatever its status."""

    shares: Array
    totals: Totals
    multipliers: dict[str, Array]  # by block: the loss saved by a unit more room
    active: ActiveSet
    scale: Scale
    status: Array
    mixture: Mixture | None = None  # where the active set does not tell the gradient


class Method(Protocol):
    """A way to solve a statement. It is a pytree, so that its settings need no compilation."""

    @property
    def descends(self) -> bool:
        """Whether the loss never rises above that of a feasible start."""

    @property
    def ends_on_vertex(self) -> bool:
        """Whether the rows that get a multiplier are independent."""

    def matrix_rows(self, statement: Statement, constraints: int) -> int:
        """About how many vectors of N numbers it holds, with so many rows of constraints."""

    def __call__(self, statement: Statement, start: Array) -> Result:
        """The status ``UNPROVED`` hands the problem to the next method."""
