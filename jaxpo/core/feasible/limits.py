"""All the limits of a problem at one budget, as named blocks."""

import itertools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpo.core.distribution.measure import Measure, Payoff
from jaxpo.core.feasible.blocks import Block, Ceilings

BOUNDS = ("lower", "upper")


class Plane(NamedTuple):
    """The equality ``normal @ shares == level``; all zeros for none."""

    normal: Array
    level: Array

    def parallel(self, rows: Array) -> Array:
        """Gradients in the shares, less the part that the equality makes irrelevant."""
        return rows - self.across(rows)[..., None] * self.normal.reshape(
            (1,) * (rows.ndim - 1) + (-1,)
        )

    def across(self, rows: Array) -> Array:
        """The multiple of the normal in each gradient."""
        square = self.normal @ self.normal
        return rows @ self.normal / jnp.where(square > 0, square, 1)


class Cap(NamedTuple):
    """One limit on a measure."""

    measure: Measure
    level: Array
    is_polyhedral: bool


class Limits(NamedTuple):
    """Blocks and their levels, by name. Any level may be infinite.

    ``lower`` and ``upper`` are the bounds. Where a method needs one vector with an entry for each
    limit, ``join`` and ``split`` go between that and the names.
    """

    blocks: dict[str, Block]
    levels: dict[str, Any]

    @property
    def lower(self) -> Array:
        """The lower bound of each share."""
        return self.levels["lower"]

    @property
    def upper(self) -> Array:
        """The upper bound of each share."""
        return self.levels["upper"]

    @property
    def others(self) -> list[str]:
        """The names that follow the bounds in a vector: caps on measures, then linear blocks."""
        names = self.blocks.keys() - BOUNDS
        return sorted(names, key=lambda name: (not self.blocks[name].measures, name))

    @property
    def places(self) -> dict[str, range]:
        """Where each block lies in a vector."""
        names = [*BOUNDS, *self.others]
        ends = itertools.accumulate((self.levels[name].size for name in names), initial=0)
        return dict(zip(names, itertools.starmap(range, itertools.pairwise(ends)), strict=True))

    def join(self, entries: Mapping[str, Array]) -> Array:
        """One vector from an array for each block."""
        return jnp.concatenate([entries[name] for name in self.places])

    def split(self, vector: Array) -> dict[str, Array]:
        """The inverse of ``join``. Entries past the last block are left out."""
        return {name: vector[span.start : span.stop] for name, span in self.places.items()}

    @property
    def equalities(self) -> list[int]:
        """The places of the limits that hold with equality."""
        return [
            place for name, span in self.places.items() if self.blocks[name].equal for place in span
        ]

    @property
    def plane(self) -> Plane:
        """The first equality, which projections keep in closed form along with the bounds."""
        for name in self.others:
            if self.blocks[name].equal:
                return Plane(self.blocks[name].normals(self.lower)[0], self.levels[name][0])
        return Plane(jnp.zeros_like(self.lower), jnp.zeros_like(self.lower[0]))

    @property
    def caps(self) -> list[Cap]:
        """The limits on measures, in the order of their places."""
        return [
            Cap(measure, self.levels[name][item], self.blocks[name].is_polyhedral)
            for name in self.others
            for item, measure in enumerate(self.blocks[name].measures)
        ]

    def _only(self, names: list[str]) -> "Limits":
        return Limits(*({name: each[name] for name in names} for each in self))

    @property
    def polytope(self) -> "Limits":
        """The polyhedral blocks."""
        return self._only([name for name, block in self.blocks.items() if block.is_polyhedral])

    @property
    def linear(self) -> "Limits":
        """The blocks that need no lifting."""
        return self._only([name for name, block in self.blocks.items() if not block.measures])

    @property
    def is_box(self) -> bool:
        """Whether there is no limit but the bounds and one equality."""
        return sum(self.levels[name].size for name in self.others) == len(self.equalities[:1])

    def margins(self, at: Payoff) -> dict[str, Array]:
        """The slack of each limit."""
        return {name: block.margins(self.levels[name], at) for name, block in self.blocks.items()}

    def excess(self, at: Payoff) -> Array:
        """By how much each limit is broken, as a vector; negative where there is room."""
        return self.join(
            {
                name: jnp.abs(margins) if self.blocks[name].equal else -margins
                for name, margins in self.margins(at).items()
            }
        )

    def violation(self, shares: Array) -> Array:
        """The largest amount by which ``shares`` leave the polytope."""
        return jnp.max(self.polytope.excess(on_shares(shares)))

    def normals(self, shares: Array) -> Array:
        """The outward normals of a polytope's limits after the bounds, one to a row."""
        rows = [self.blocks[name].normals(shares) for name in self.others]
        return jnp.concatenate([jnp.zeros((0, shares.size), shares.dtype), *rows])

    def like(self, array: Array) -> "Limits":
        """The same limits in the dtype of ``array``."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, array.dtype), self)


def on_shares(shares: ArrayLike) -> Payoff:
    """All that a polytope reads."""
    return Payoff(None, None, shares)


def slot_of(name: str, block: Block) -> str:
    """The name under which a block's multipliers come back: bounds of one side act as one."""
    return block.side if isinstance(block, Ceilings) else name


def limits_at(
    blocks: Mapping[str, Block], levels: Mapping[str, Any], budget: Any, xp: ModuleType = jnp
) -> Limits:
    """The limits on the shares at ``budget``. With ``xp=numpy`` nothing is compiled."""
    limits = Limits({}, {})
    for name, block in sorted(blocks.items()):
        slot, level = slot_of(name, block), block.at_budget(levels[name], budget, xp)
        earlier = limits.levels.get(slot)
        if earlier is not None:
            level = xp.where(block.sense * earlier < block.sense * level, earlier, level)
        limits.blocks[slot], limits.levels[slot] = block, level
    return limits
