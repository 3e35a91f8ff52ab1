"""All the constraints of a problem at one budget, as named blocks."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.hinges import Payoff, on_shares
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.feasible.blocks import (
    Block,
    BoundedPlane,
    LeastInvested,
    MostInvested,
    Plane,
    Total,
)

BOUNDS = ("lower", "upper")


class Cap(NamedTuple):
    """One limit on a measure."""

    measure: Measure
    limit: Array
    is_polyhedral: bool


class Constraints(NamedTuple):
    """Blocks and their limits, by name. Any limit may be infinite.

    Some methods need one vector with an entry for each constraint. It has the lower bounds, the
    upper bounds, and then the ``others``. ``join`` and ``split`` convert to and from such a vector,
    and ``places`` and ``rows`` index it.
    """

    blocks: dict[str, Block]
    limits: dict[str, Any]

    @property
    def lower(self) -> Array:
        """The lower bound of each share."""
        return self.limits["lower"]

    @property
    def upper(self) -> Array:
        """The upper bound of each share."""
        return self.limits["upper"]

    @property
    def others(self) -> list[str]:
        """The names that follow the bounds in a vector: caps on measures, then linear blocks."""
        names = self.blocks.keys() - BOUNDS
        return sorted(names, key=lambda name: (not self.blocks[name].measures, name))

    @property
    def places(self) -> dict[str, range]:
        """Where each block lies in a vector."""
        names = [*BOUNDS, *self.others]
        ends = itertools.accumulate((self.limits[name].size for name in names), initial=0)
        return dict(zip(names, itertools.starmap(range, itertools.pairwise(ends)), strict=True))

    @property
    def rows(self) -> slice:
        """Where the constraints that are not bounds lie in a vector."""
        return slice(self.lower.size + self.upper.size, None)

    @property
    def row_count(self) -> int:
        """How many constraints there are beside the bounds."""
        return sum(self.limits[name].size for name in self.others)

    def join(self, entries: Mapping[str, Array]) -> Array:
        """Concatenate an array for each block into one vector."""
        return jnp.concatenate([entries[name] for name in self.places])

    def split(self, vector: Array) -> dict[str, Array]:
        """The inverse of ``join``. Entries past the last block are left out."""
        return {name: vector[span.start : span.stop] for name, span in self.places.items()}

    @property
    def equalities(self) -> list[int]:
        """The places of the constraints that hold with equality."""
        return [i for name, span in self.places.items() if self.blocks[name].equal for i in span]

    @property
    def plane(self) -> Plane:
        """The first equality, which projections keep in closed form along with the bounds."""
        for name in self.others:
            if self.blocks[name].equal:
                return Plane(self.blocks[name].normals(self.lower)[0], self.limits[name][0])
        return Plane(jnp.zeros_like(self.lower), jnp.zeros_like(self.lower[0]))

    @property
    def box(self) -> BoundedPlane:
        """The bounds and the plane."""
        return BoundedPlane(self.lower, self.upper, self.plane)

    @property
    def net_range(self) -> tuple[Any, Any]:
        """The least and the largest sum of the shares at each point, for limits that are known."""

        def tightest(name: str, sign: int) -> Any:
            return np.min(sign * np.asarray(self.limits.get(name, ())), axis=-1, initial=np.inf)

        low = -np.minimum(tightest(Total.name, -1), tightest(LeastInvested.name, 1))
        high = np.minimum(tightest(Total.name, 1), tightest(MostInvested.name, 1))
        return (low, high) if low.ndim or high.ndim else (float(low), float(high))

    @property
    def caps(self) -> list[Cap]:
        """The constraints on measures, in the order of their places."""
        return [
            Cap(measure, self.limits[name][item], self.blocks[name].is_polyhedral)
            for name in self.others
            for item, measure in enumerate(self.blocks[name].measures)
        ]

    def _subset(self, names: list[str]) -> "Constraints":
        return Constraints(*({name: each[name] for name in names} for each in self))

    @property
    def polytope(self) -> "Constraints":
        """The polyhedral blocks."""
        return self._subset([name for name, block in self.blocks.items() if block.is_polyhedral])

    @property
    def linear(self) -> "Constraints":
        """The blocks that are linear in the shares: all but the caps on measures."""
        return self._subset([name for name, block in self.blocks.items() if not block.measures])

    @property
    def is_box(self) -> bool:
        """Whether there is no constraint but the bounds and one equality."""
        return self.row_count == len(self.equalities[:1])

    def margins(self, at: Payoff) -> dict[str, Array]:
        """The slack of each constraint."""
        return {name: block.margins(self.limits[name], at) for name, block in self.blocks.items()}

    def excess(self, at: Payoff) -> Array:
        """By how much each constraint is violated, as a vector; negative where it has slack."""
        margins = self.margins(at).items()
        excess = {
            name: jnp.abs(each) if self.blocks[name].equal else -each for name, each in margins
        }
        return self.join(excess)

    def violation(self, shares: Array) -> Array:
        """The largest amount by which ``shares`` leave the polytope."""
        return jnp.max(self.polytope.excess(on_shares(shares)))

    def normals(self, shares: Array) -> Array:
        """The outward normals of a polytope's constraints after the bounds, one to a row."""
        rows = [self.blocks[name].normals(shares) for name in self.others]
        return jnp.concatenate([jnp.zeros((0, shares.size), shares.dtype), *rows])

    def face(self, active: Array) -> tuple[Array, Array]:
        """From a mask of the active constraints, masks of the free shares and the active rows."""
        active = active.at[jnp.array(self.equalities, int)].set(True)
        by_name = self.split(active)
        return ~(by_name["lower"] | by_name["upper"]) & (self.lower < self.upper), active[self.rows]

    def like(self, array: Array) -> "Constraints":
        """The same constraints in the dtype of ``array``."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, array.dtype), self)
