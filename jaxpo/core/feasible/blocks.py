"""The kinds of constraint. A block holds the left-hand sides of all constraints of one kind.

The right-hand sides, called limits, are kept apart from the blocks, so that the points of a sweep
can share the blocks and differ in the limits. Checkpoints hash each block's ``name`` and the order
of its fields, so neither may change.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.hinges import Payoff, on_shares
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.pytree import indexed_by, pytree


class Plane(NamedTuple):
    """The equality ``normal @ shares == limit``. It is all zeros if there is no equality."""

    normal: Array
    limit: Array

    def parallel(self, rows: Array) -> Array:
        """Project gradients in the shares, one to a row, onto the directions within the plane."""
        normal = self.normal.reshape((1,) * (rows.ndim - 1) + (-1,))
        return rows - self.across(rows)[..., None] * normal

    def across(self, rows: Array) -> Array:
        """The coefficient of the normal in each gradient."""
        square = self.normal @ self.normal
        return rows @ self.normal / jnp.where(square > 0, square, 1)


class BoundedPlane(NamedTuple):
    """Bounds on the shares and one equality: the constraints that are cheap to project onto."""

    lower: Array
    upper: Array
    plane: Plane


class Block:
    """Constraints ``sense * used <= sense * limit``, one for each entry of the limit."""

    # Blocks of one name are stacked into one, and the name is the key of their limits.
    name: ClassVar[str]
    # 1 if the limits are upper ones, and -1 if they are lower ones.
    sense: ClassVar[int] = 1
    # Whether it is one constraint, a floor on the mean gain.
    floors_mean: ClassVar[bool] = False
    # Whether the constraints count what is owned already beside the shares.
    with_owned: ClassVar[bool] = False
    # Whether the constraints hold with equality.
    equal: bool = False
    # Whether the limits are in the money of the budget: one flag for all, or one for each.
    absolute: Any = False
    # The measure that each constraint limits. A linear block has none.
    measures: tuple[Measure, ...] = ()

    @property
    def slot(self) -> str:
        """The key of its multipliers. Of blocks that share a slot, the tightest limit counts."""
        return self.name

    @property
    def size(self) -> int:
        """How many constraints it has; 0 for bounds, which have one for each asset."""
        return len(self.measures)

    @property
    def is_polyhedral(self) -> bool:
        """Whether it defines a polyhedron in the shares, so that a projection can enforce it."""
        return all(
            each.traits.piecewise_linear and not each.traits.of_gains for each in self.measures
        )

    def used(self, at: Payoff) -> Array:
        """The left-hand sides at a portfolio."""
        raise TypeError(f"{type(self).__name__} defines no left-hand side")

    def margins(self, limit: Any, at: Payoff) -> Any:
        """The slack of each constraint: negative where it is violated."""
        return self.sense * (limit - self.used(at))

    def normals(self, shares: Array) -> Array:
        """For a polyhedral block, the outward normal of each constraint's facet at ``shares``."""
        return jax.jacrev(lambda shares: self.used(on_shares(shares)))(shares)

    def facet_limits(self, limit: Array, shares: Array) -> Array:
        """The right-hand sides that go with ``normals``."""
        return self.sense * limit

    def project(self, limit: Array, point: Array, nearest: Array, box: BoundedPlane) -> Array:
        """Project ``point`` onto the intersection of ``box`` and this block, in closed form.

        Returns:
            That projection, or else ``nearest``, the one onto the box, if there is no closed form.
        """
        return nearest

    def place(self, first: int, item: int, shares: Any) -> tuple[str, int]:
        """The slot and index of a constraint's multiplier, if the block starts at ``first``."""
        return self.slot, first + item

    def stack(self, other: Self) -> Self:
        """One block with the constraints of both. It is built before anything is traced."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), self, other)

    def stack_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        """Combine the limits of blocks that were stacked. Each has a first axis of points."""
        return np.concatenate(limits, axis=1)


@pytree
class Ceilings(Block):
    """An upper bound on each share."""

    name = "upper"

    def used(self, at: Payoff) -> Array:
        return at.shares

    def stack_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        return self.sense * np.min(self.sense * np.array(limits), axis=0)


@pytree
class Capacities(Ceilings):
    """An upper bound on the money in each asset. It merges with the bound on the share."""

    name = "capacity"
    slot = "upper"
    absolute = True


@pytree
class Floors(Ceilings):
    """A lower bound on each share."""

    name = "lower"
    sense = -1


@pytree
class Rows(Block):
    """Limits on ``matrix @ shares``. Rows are scaled to a largest coefficient of 1."""

    matrix: Any = indexed_by("rows", "assets")
    absolute: Any = indexed_by("rows")  # 1 or 0

    name = "rows"

    @property
    def size(self) -> int:
        return len(self.matrix)

    def used(self, at: Payoff) -> Array:
        return self.matrix @ at.shares

    def normals(self, shares: Array) -> Array:
        return self.matrix


@pytree
class RowsWithOwned(Rows):
    """Rows in which what is owned already takes up part of each limit."""

    name = "rows_with_owned"
    with_owned = True


@pytree
class NetExposure(Rows):
    """Limits on the sum of the shares. A problem that states none has a ``Total`` of 1."""


@pytree
class Total(NetExposure):
    """The sum of the shares equals the limit."""

    name = "invested"
    equal = True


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
        return jnp.stack([measure.value(at) for measure in self.measures])

    def facet_limits(self, limit: Array, shares: Array) -> Array:
        return self.margins(limit, on_shares(shares)) + self.normals(shares) @ shares

    def stack(self, other: Self) -> Self:
        return dataclasses.replace(self, measures=self.measures + other.measures)


@pytree
class RiskCaps(Caps):
    """Caps that a projection cannot enforce, since their measures read the gains or are curved."""

    name = "risk_limits"
    is_polyhedral = False
