"""The kinds of constraint. A block is the left-hand side of some; their limits travel apart.

That way the points of a sweep share the blocks and differ in the limits.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.pytree import pytree

if TYPE_CHECKING:
    from jaxpo.core.feasible.constraints import Constraints


class Block:
    """Constraints ``used <= limit``, one for each entry of the limit."""

    # Blocks of one name are stacked, and their limits and multipliers travel under it.
    name: ClassVar[str]
    # The room that a unit more of the limit gives.
    sense: ClassVar[int] = 1
    # Whether the constraints hold with equality.
    equal: bool = False
    # Whether the limits are in the money of the budget, for all constraints or for each.
    absolute: Any = False
    # What the methods must lift, one for each constraint. A linear block has none.
    measures: tuple[Measure, ...] = ()

    @property
    def slot(self) -> str:
        """The name under which its multipliers come back."""
        return self.name

    @property
    def is_polyhedral(self) -> bool:
        """Whether it has only flat faces in the shares alone, so that projection keeps it."""
        return all(
            each.traits.piecewise_linear and not each.traits.of_gains for each in self.measures
        )

    def used(self, at: Payoff) -> Array:
        """The left-hand sides. A polyhedral block also takes NumPy arrays, and compiles nothing."""
        raise TypeError(f"{type(self).__name__} defines no left-hand side")

    def margins(self, limit: Array, at: Payoff) -> Array:
        """The slack of each constraint: negative where it is broken."""
        return self.sense * (limit - self.used(at))

    def normals(self, shares: Array) -> Array:
        """For a polyhedral block, the outward normal of each row's facet at ``shares``."""
        return jax.jacrev(lambda shares: self.used(Payoff(None, None, shares)))(shares)

    def cuts(self, limit: Array, shares: Array) -> Array:
        """The right-hand sides of those facets."""
        return self.sense * limit

    def shortcut(
        self, limit: Array, point: Array, nearest: Array, polytope: "Constraints"
    ) -> Array:
        """Project ``point`` onto this block too, where that has a closed form.

        Returns:
            That projection; else ``nearest``, which is the one without this block.
        """
        return nearest

    def stacked(self, other: Self) -> Self:
        """One block for the constraints of both. This runs on the host."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), self, other)

    def stacked_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        """The limits of stacked blocks, each with a first axis of points."""
        return np.concatenate(limits, axis=1)

    def padded(self, shape: tuple[int, int], count: Callable[[int], int]) -> Self:
        """The block for a larger shape, with ``count`` of its rows if it can take more."""
        raise TypeError(f"{type(self).__name__} defines no padding")

    def filling(self, assets: int) -> tuple[int, float]:
        """How many constraints it has, and the limit of those that are only padding."""
        return len(self.measures), np.inf

    def at_budget(self, limit: Array, budget: Array, xp: ModuleType) -> Array:
        """The limit in shares."""
        # An infinite limit must not reach the division, whose derivative would be NaN.
        finite = xp.isfinite(limit)
        divisor = xp.where(finite & (self.absolute > 0), budget, 1)
        # XLA would divide by a repeated number through its reciprocal, which is an ulp off.
        divisor = jax.lax.optimization_barrier(divisor) if xp is jnp else divisor
        return xp.where(finite, xp.where(finite, limit, 0) / divisor, limit)


@pytree
class Ceilings(Block):
    """An upper bound on each share."""

    name = "upper"

    def used(self, at: Payoff) -> Array:
        return at.shares

    def stacked_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        return self.sense * np.min(self.sense * np.array(limits), axis=0)

    def padded(self, shape: tuple[int, int], count: Callable[[int], int]) -> Self:
        return self

    def filling(self, assets: int) -> tuple[int, float]:
        return assets, 0.0


@pytree
class Capacities(Ceilings):
    """An upper bound on the money in each asset. It acts as one with the bound on the share."""

    name, slot, absolute = "capacity", "upper", True

    def filling(self, assets: int) -> tuple[int, float]:
        return assets, np.inf


@pytree
class Floors(Ceilings):
    """A lower bound on each share."""

    name, sense = "lower", -1


@pytree
class Rows(Block):
    """Limits on ``matrix @ shares``. Rows are scaled to a largest coefficient of 1."""

    matrix: Any  # (M, N)
    absolute: Any  # (M,) 1 or 0

    name = "rows"

    def used(self, at: Payoff) -> Array:
        return self.matrix @ at.shares

    def normals(self, shares: Array) -> Array:
        return self.matrix

    def padded(self, shape: tuple[int, int], count: Callable[[int], int]) -> Self:
        rows, columns = self.matrix.shape
        more = 0, 0 if self.equal else count(rows) - rows
        matrix = np.pad(self.matrix, (more, (0, shape[1] - columns)))
        return dataclasses.replace(self, matrix=matrix, absolute=np.pad(self.absolute, more))

    def filling(self, assets: int) -> tuple[int, float]:
        return len(self.matrix), np.inf


@pytree
class NetExposure(Rows):
    """Limits on the sum of the shares. A problem that states none has a ``Total`` of 1."""


@pytree
class Total(NetExposure):
    """The sum of the shares equals the limit."""

    name, equal = "invested", True


@pytree
class MostInvested(NetExposure):
    """The sum of the shares is at most the limit."""

    name = "most_invested"


@pytree
class LeastInvested(NetExposure):
    """Minus the sum of the shares is at most the limit."""

    name = "least_invested"


@pytree
class Caps(Block):
    """An upper limit on each of some measures."""

    measures: tuple[Measure, ...]

    name = "caps"

    def used(self, at: Payoff) -> Array:
        xp = np if isinstance(at.shares, np.ndarray) else jnp
        return xp.stack([measure.value(at) for measure in self.measures])

    def cuts(self, limit: Array, shares: Array) -> Array:
        return self.margins(limit, Payoff(None, None, shares)) + self.normals(shares) @ shares

    def stacked(self, other: Self) -> Self:
        return dataclasses.replace(self, measures=self.measures + other.measures)

    def padded(self, shape: tuple[int, int], count: Callable[[int], int]) -> Self:
        return dataclasses.replace(
            self, measures=tuple(each.padded(shape) for each in self.measures)
        )


@pytree
class RiskCaps(Caps):
    """Caps that no projection keeps, since they read the gains or are curved."""

    name, is_polyhedral = "risk_limits", False
