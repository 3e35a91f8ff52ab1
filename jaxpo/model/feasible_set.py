"""All of a problem's constraints as arrays, and the way back from a block to a constraint."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.core.feasible.blocks import Block, Capacities, Ceilings, Floors, Total
from jaxpo.core.feasible.constraints import BOUNDS, Constraints, constraints_at, on_shares
from jaxpo.core.kinds import kinds_of
from jaxpo.core.pytree import pick
from jaxpo.errors import InputError, listing, suggestion
from jaxpo.model.constraints import Constraint, Limit, Part
from jaxpo.model.labels import order_of
from jaxpo.model.mistakes import warn_of_percent
from jaxpo.model.numbers import expect

LONG_ONLY = "long only"
# How far a row, scaled to a largest coefficient of 1, may be broken and still count as met.
MET = 1e-9

Moves = Mapping[Limit | str, Any]
"""New values for some limits: a number each, or one number for each of several points."""


Place = tuple[str, int]
"""The name under which a limit's multiplier comes back, and its position there."""


class Entry(NamedTuple):
    """One single limit."""

    part: Part
    item: int
    place: Place
    slack: float  # in the polytope's units; negative if broken
    rate: float  # the room in the polytope that a unit more of the limit gives

    @property
    def label(self) -> Any:
        """The asset or row, if the constraint has several."""
        return None if self.part.items is None else self.part.items[self.item]

    @property
    def limit(self) -> float:
        """The limit in the user's units."""
        return float(self.part.values[self.item])

    def price(self, multipliers: Mapping[str, np.ndarray]) -> float:
        """The objective's change for a unit more of the limit, if it is the one that binds."""
        name, position = self.place
        return float(multipliers[name][position] * self.rate) + 0.0

    def __str__(self) -> str:
        where = "" if self.label is None else f" for {listing([self.label])}"
        return (
            f"{self.part.name}{where} (at {'most' if self.part.side == 'upper' else 'least'} "
            f"{self.limit:.10g})"
        )


class FeasibleSet:
    """The constraints of a problem, at any budget."""

    def __init__(
        self, constraints: Sequence[Constraint], assets: pd.Index, unit_prices: np.ndarray
    ) -> None:
        self.assets, self.parts = assets, []
        seen: Counter[str] = Counter()
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                expect(constraint, Constraint, "each constraint", " or ".join(kinds_of(Constraint)))
            kind = type(constraint).__name__
            seen[kind] += 1
            name = constraint.name or (kind if seen[kind] == 1 else f"{kind} {seen[kind]}")
            self.parts += constraint.parts(str(name), assets, unit_prices)
        if not self.floors:
            zeros = np.zeros(len(assets))
            self.parts.append(Part(LONG_ONLY, "lower", Floors(), zeros, assets))
        for part in self.parts:
            if (part.values == (np.inf if part.side == "lower" else -np.inf)).any():
                raise InputError(
                    f"{part.name}: no portfolio meets an infinite {part.side} limit of that sign."
                )
            self.check_meant(part, part.values)

        # Every problem has these, so that those with and without caps share their programs.
        unlimited, total = np.full(len(assets), np.inf), np.ones((1, len(assets)))
        implied = (
            (Ceilings(), unlimited),
            (Capacities(), unlimited),
            (Total(total, np.zeros(1)), np.ones(1)),
        )
        self.implied = {block.name: limits for block, limits in implied}
        self.blocks: dict[str, Block] = {block.name: block for block, _ in implied}
        for block in (part.block for part in self.parts):
            earlier = self.blocks.get(block.name)
            self.blocks[block.name] = block if earlier is None else earlier.stacked(block)

    @property
    def floors(self) -> list[np.ndarray]:
        """Each set of lower bounds on the shares."""
        return [part.values for part in self.parts if part.block.name == Floors.name]

    def check_meant(self, part: Part, values: np.ndarray) -> None:
        """Warn if values for a limit look like percentages."""
        warn_of_percent(part, values, -np.minimum(np.max(self.floors, axis=0), 0).sum())

    @property
    def depends_on_budget(self) -> bool:
        """Whether any limit is in absolute units."""
        return any(part.absolute and np.isfinite(part.values).any() for part in self.parts)

    def find(self, limit: Limit | str) -> tuple[Part, np.ndarray]:
        """The part that ``limit`` names, and a mask of its items."""
        limit = limit if isinstance(limit, Limit) else Limit(limit)
        names = list(dict.fromkeys(part.name for part in self.parts))
        if limit.name not in names:
            raise InputError(
                f"no constraint is named {limit.name!r}; there are "
                f"{listing(names)}.{suggestion(limit.name, names)}"
            )
        parts = [
            part
            for part in self.parts
            if part.name == limit.name and limit.side in (None, part.side)
        ]
        if not parts:
            raise InputError(f"{limit.name} has no {limit.side} limit.")
        if len({part.side for part in parts}) > 1:
            raise InputError(
                f"{limit.name} has two limits; choose one with Limit({limit.name!r}, side='upper')."
            )
        if len(parts) > 1:
            raise InputError(
                f"{len(parts)} constraints are named {limit.name!r}; give each its own name."
            )
        part = parts[0]
        if limit.asset is None:
            return part, np.ones(part.values.size, bool)
        if part.items is None:
            raise InputError(f"{limit.name} is a single limit, so it takes no asset=.")
        return part, order_of(
            pd.Index([limit.asset]), part.items, limit.name, "asset", partial=True
        ) >= 0

    def limits(self, count: int = 1, moves: Moves | None = None) -> dict[str, np.ndarray]:
        """The limits of each block at ``count`` points, stacked on a first axis."""
        values = {id(part): part.values for part in self.parts}
        for moved, new in (moves or {}).items():
            part, mask = self.find(moved)
            values[id(part)] = np.where(mask, np.reshape(new, (-1, 1)), values[id(part)])
        stated = defaultdict(list, {name: [limit] for name, limit in self.implied.items()})
        for part in self.parts:
            stated[part.block.name].append(values[id(part)] * part.factor)
        return {
            name: self.blocks[name].stacked_limits(
                [np.broadcast_to(limit, (count, limit.shape[-1])) for limit in limits]
            )
            for name, limits in stated.items()
        }

    def polytope(self, budget: float) -> Constraints:
        """The feasible shares at ``budget``, as NumPy arrays."""
        return constraints_at(self.blocks, pick(self.limits(), 0), budget, np).polytope

    def entries(self, shares: np.ndarray, budget: float, within: float) -> list[Entry]:
        """The limits whose slack at ``shares`` is at most ``within``."""
        entries = []
        taken = Counter({name: limit.size for name, limit in self.implied.items()})
        for part in self.parts:
            block, slot = part.block, part.block.slot
            scale = np.broadcast_to(part.factor, part.values.shape) / (
                budget if part.absolute else 1
            )
            slack = np.asarray(block.margins(part.values * scale, on_shares(shares)))
            first = 0 if slot in BOUNDS else taken[slot]
            entries += [
                Entry(part, item, (slot, first + item), slack[item], block.sense * scale[item])
                for item in np.flatnonzero(slack <= within).tolist()
            ]
            taken[slot] += part.values.size
        return entries

    def tightest(
        self, shares: np.ndarray, budget: float, within: float = np.inf
    ) -> dict[Place, Entry]:
        """For each place in the polytope, the limit that sets it."""
        return {
            entry.place: entry
            for entry in sorted(
                self.entries(shares, budget, within), key=lambda entry: entry.slack
            )[::-1]
        }

    def violations(self, shares: np.ndarray, budget: float) -> tuple[str, ...]:
        """A sentence for each constraint that ``shares`` break."""
        broken = [
            f"{entry} is broken by {abs(entry.slack / entry.rate):.6g}"
            for entry in self.entries(shares, budget, -MET)
        ]
        (total,) = self.implied[Total.name]
        if abs(shares.sum() - total) > MET:
            broken.insert(0, f"the shares add up to {shares.sum():.12g}, not {total:g}")
        return tuple(broken)
