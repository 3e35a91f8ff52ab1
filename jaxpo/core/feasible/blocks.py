"""The kinds of limit. A block is the left-hand side of some limits; their levels travel apart.

That way the points of a sweep share the blocks and differ in the levels.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.measure import Measure, Payoff
from jaxpo.core.pytree import pytree, static

if TYPE_CHECKING:
    from jaxpo.core.feasible.limits import Limits


class Block:
    """Limits ``used <= level``, one for each entry of the level."""

    # The room that a unit more of the level gives.
    sense: ClassVar[int] = 1
    # Whether the limits hold with equality.
    equal: bool = False
    # Whether the levels are in the money of the budget, for all limits or for each.
    absolute: Any = False
    # What the methods must lift, one for each limit. A linear block has none.
    measures: tuple[Measure, ...] = ()

    @property
    def is_polyhedral(self) -> bool:
        """Whether the limits are flat faces of the shares alone, so that projection keeps them."""
        return all(
            each.traits.piecewise_linear and not each.traits.of_gains for each in self.measures
        )

    def used(self, at: Payoff) -> Array:
        """The left-hand sides. A polyhedral block also takes NumPy arrays, and compiles nothing."""
        raise TypeError(f"{type(self).__name__} defines no left-hand side")

    def margins(self, level: Array, at: Payoff) -> Array:
        """The slack of each limit: negative where it is broken."""
        return self.sense * (level - self.used(at))

    def normals(self, shares: Array) -> Array:
        """For a polyhedral block, the outward normal of each limit's facet at ``shares``."""
        return jax.jacrev(lambda shares: self.used(Payoff(None, None, shares)))(shares)

    def cuts(self, level: Array, shares: Array) -> Array:
        """The right-hand sides of those facets."""
        return self.sense * level

    def shortcut(self, level: Array, point: Array, nearest: Array, polytope: "Limits") -> Array:
        """The projection of ``point`` onto this block too, where that has a closed form.

        ``nearest`` is the projection without it, and the answer where there is none.
        """
        return nearest

    def stacked(self, other: Self) -> Self:
        """One block for the limits of both. This runs on the host."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), self, other)

    def stacked_levels(self, levels: list[np.ndarray]) -> np.ndarray:
        """The levels of stacked blocks, each with a first axis of points."""
        return np.concatenate(levels, axis=1)

    def padded(self, assets: int, count: Callable[[int], int]) -> Self:
        """The block for more assets, with ``count`` of its limits if it can take more."""
        raise TypeError(f"{type(self).__name__} defines no padding")

    def filling(self, assets: int) -> tuple[int, float]:
        """How many limits it has, and the level of those that are only padding."""
        return len(self.measures), np.inf

    def at_budget(self, level: Array, budget: Array, xp: ModuleType) -> Array:
        """The level as a limit on shares."""
        # An infinite level must not reach the division, whose derivative would be NaN.
        finite = xp.isfinite(level)
        divisor = xp.where(finite & (self.absolute > 0), budget, 1)
        # XLA would divide by a repeated number through its reciprocal, which is an ulp off.
        divisor = jax.lax.optimization_barrier(divisor) if xp is jnp else divisor
        return xp.where(finite, xp.where(finite, level, 0) / divisor, level)


@pytree
class Ceilings(Block):
    """An upper bound on each share."""

    absolute: bool = static(default=False)

    side: ClassVar[str] = "upper"

    def used(self, at: Payoff) -> Array:
        return at.shares

    def stacked_levels(self, levels: list[np.ndarray]) -> np.ndarray:
        return self.sense * np.min(self.sense * np.array(levels), axis=0)

    def padded(self, assets: int, count: Callable[[int], int]) -> Self:
        return self

    def filling(self, assets: int) -> tuple[int, float]:
        return assets, np.inf if self.absolute else 0.0


@pytree
class Floors(Ceilings):
    """A lower bound on each share."""

    sense, side = -1, "lower"


@pytree
class Rows(Block):
    """Limits on ``matrix @ shares``. Rows are scaled to a largest coefficient of 1."""

    matrix: Any  # (M, N)
    absolute: Any  # (M,) 1 or 0
    equal: bool = static(default=False)

    def used(self, at: Payoff) -> Array:
        return self.matrix @ at.shares

    def normals(self, shares: Array) -> Array:
        return self.matrix

    def padded(self, assets: int, count: Callable[[int], int]) -> Self:
        rows, columns = self.matrix.shape
        more = 0, 0 if self.equal else count(rows) - rows
        matrix = np.pad(self.matrix, (more, (0, assets - columns)))
        return dataclasses.replace(self, matrix=matrix, absolute=np.pad(self.absolute, more))

    def filling(self, assets: int) -> tuple[int, float]:
        return len(self.matrix), np.inf


@pytree
class Caps(Block):
    """An upper limit on each of some measures."""

    measures: tuple[Measure, ...]

    def used(self, at: Payoff) -> Array:
        xp = np if isinstance(at.shares, np.ndarray) else jnp
        return xp.stack([measure.value(at) for measure in self.measures])

    def cuts(self, level: Array, shares: Array) -> Array:
        return self.margins(level, Payoff(None, None, shares)) + self.normals(shares) @ shares

    def stacked(self, other: Self) -> Self:
        return dataclasses.replace(self, measures=self.measures + other.measures)

    def padded(self, assets: int, count: Callable[[int], int]) -> Self:
        return dataclasses.replace(
            self, measures=tuple(each.padded(assets) for each in self.measures)
        )
