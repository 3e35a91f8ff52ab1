"""All of a problem's constraints as arrays, and the way back from a block to a constraint."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.core.feasible.blocks import Block, Capacities, Ceilings, Floors, NetExposure, Total
from jaxpo.core.feasible.constraints import BOUNDS, Constraints, constraints_at, on_shares
from jaxpo.core.kinds import kinds_of
from jaxpo.core.pytree import pick
from jaxpo.errors import InputError, listing, suggestion
from jaxpo.model.constraints import MET, Constraint, Limit, Part
from jaxpo.model.discrete import Discrete, LotAmounts, check_discrete
from jaxpo.model.labels import order_of
from jaxpo.model.mandate import with_benchmarks
from jaxpo.model.mistakes import warn_of_percent
from jaxpo.model.numbers import expect
from jaxpo.model.scenarios import Scenarios

LONG_ONLY = "long only"

Moves = Mapping[Limit | str, Any]
"""New values for some limits: a number each, or one number for each of several points."""

Risks = Mapping[str, tuple[Any, Any]]
"""For each block outside the polytope, its measures at a portfolio, and their units."""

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
        """The objective's change for a unit more of the limit, if it binds; NaN for a count."""
        name, position = self.place
        return (
            float(multipliers[name][position] * self.rate) + 0.0 if name in multipliers else np.nan
        )

    def __str__(self) -> str:
        where = "" if self.label is None else f" for {listing([self.label])}"
        return f"{self.part.name}{where} ({self.part.side_words} {self.limit:.10g})"


class FeasibleSet:
    """The constraints of a problem, at any budget."""

    def __init__(
        self, constraints: Sequence[Constraint], scenarios: Scenarios, unit_prices: np.ndarray
    ) -> None:
        self.assets = assets = scenarios.assets
        self.parts: list[Part] = []
        seen: Counter[str] = Counter()
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                expect(constraint, Constraint, "each constraint", " or ".join(kinds_of(Constraint)))
            kind = type(constraint).__name__
            seen[kind] += 1
            name = constraint.name or (kind if seen[kind] == 1 else f"{kind} {seen[kind]}")
            self.parts += [
                dataclasses.replace(part, block=with_benchmarks(part.block, scenarios.index))
                for part in constraint.parts(str(name), assets, unit_prices)
            ]
        if not self.floors:
            zeros = np.zeros(len(assets))
            self.parts.append(Part(LONG_ONLY, "lower", Floors(), zeros, assets))
        for part in self.parts:
            check_discrete(part, part.values)
            if (part.values == (np.inf if part.side == "lower" else -np.inf)).any():
                raise InputError(
                    f"{part.name}: no portfolio meets an infinite {part.side} limit of that sign."
                )

        # Every problem has these, so that those with and without caps share their programs.
        unlimited, total = np.full(len(assets), np.inf), np.ones((1, len(assets)))
        implied: list[tuple[Block, np.ndarray]] = [
            (Ceilings(), unlimited),
            (Capacities(), unlimited),
        ]
        self.has_cash = any(isinstance(part.block, NetExposure) for part in self.parts)
        implied += [] if self.has_cash else [(Total(total, np.zeros(1)), np.ones(1))]
        self.implied = {block.name: limits for block, limits in implied}
        self.blocks: dict[str, Block] = {block.name: block for block, _ in implied}
        self.discrete = {part.block.name: part.block for part in self.discrete_parts}
        for block in (part.block for part in self.parts if part.block.name not in self.discrete):
            earlier = self.blocks.get(block.name)
            self.blocks[block.name] = block if earlier is None else earlier.stacked(block)
        for part in self.parts:
            self.check_meant(part, part.values)

    @property
    def floors(self) -> list[np.ndarray]:
        """Each set of lower bounds on the shares."""
        return [part.values for part in self.parts if part.block.name == Floors.name]

    @property
    def discrete_parts(self) -> list[Part]:
        """The limits on holdings, minimum sizes and lots. The polytope lacks them."""
        return [part for part in self.parts if isinstance(part.block, Discrete)]

    @property
    def discrete_names(self) -> list[str]:
        """The names of their constraints."""
        return list(dict.fromkeys(part.name for part in self.discrete_parts))

    @property
    def has_lots(self) -> bool:
        """Whether any asset comes in whole lots."""
        return any(
            isinstance(part.block, LotAmounts) and part.values.any() for part in self.discrete_parts
        )

    def check_meant(self, part: Part, values: np.ndarray) -> None:
        """Warn if values for a limit look like percentages."""
        borrowed = max(0.0, self.polytope(1.0).net_range[1] - 1) if self.has_cash else 0.0
        warn_of_percent(part, values, borrowed - np.minimum(np.max(self.floors, axis=0), 0).sum())

    @property
    def has_risk_limits(self) -> bool:
        """Whether there are caps on measures that the polytope lacks."""
        return not all(block.is_polyhedral for block in self.blocks.values())

    @property
    def depends_on_budget(self) -> bool:
        """Whether any limit is in absolute units."""
        return any(part.absolute and np.isfinite(part.values).any() for part in self.parts)

    @property
    def shrinks_with_budget(self) -> bool:
        """Whether every limit in absolute units tightens as the budget grows, like a capacity."""
        return all(
            (part.values * {"upper": 1, "lower": -1}.get(part.side, np.nan) >= 0).all()
            for part in self.parts
            if part.absolute
        )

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
            check_discrete(part, new)
            values[id(part)] = np.where(mask, np.reshape(new, (-1, 1)), values[id(part)])
        stated = defaultdict(list, {name: [limit] for name, limit in self.implied.items()})
        for part in self.parts:
            stated[part.block.name].append(values[id(part)] * part.factor)
        return {
            name: (self.blocks | self.discrete)[name].stacked_limits(
                [np.broadcast_to(limit, (count, limit.shape[-1])) for limit in limits]
            )
            for name, limits in stated.items()
        }

    def polytope(self, budget: float) -> Constraints:
        """The feasible shares at ``budget``, as NumPy arrays."""
        return constraints_at(self.blocks, pick(self.limits(), 0), budget, np).polytope

    def entries(
        self, shares: np.ndarray, budget: float, within: float, risks: Risks | None = None
    ) -> list[Entry]:
        """The limits with a scaled slack up to ``within``. Without ``risks``, the polytope's."""
        entries, taken = [], Counter({name: limit.size for name, limit in self.implied.items()})
        for part in self.parts:
            block, slot, count = part.block, part.block.slot, part.values.size
            if isinstance(block, Discrete):
                continue
            first = 0 if slot in BOUNDS else taken[slot]
            taken[slot] += count
            scale = part.scale(budget)
            if self.blocks[block.name].is_polyhedral:
                slack, unit = np.asarray(block.margins(part.values * scale, on_shares(shares))), 1.0
            elif risks is not None:
                used, unit = (each[first : first + count] for each in risks[slot])
                slack = part.values * scale - used
            else:
                continue
            slack = -np.abs(slack) if block.equal else slack
            entries += [
                Entry(part, item, (slot, first + item), slack[item], block.sense * scale[item])
                for item in np.flatnonzero(slack <= within * unit).tolist()
            ]
        return entries

    def discrete_entries(self, shares: np.ndarray, budget: float, within: float) -> list[Entry]:
        """The same for the discrete limits. A minimum size acts as a bound on the side held."""
        entries = []
        for part in self.discrete_parts:
            assert isinstance(part.block, Discrete)
            slack = part.block.slack(shares, part.values * (scale := part.scale(budget)))
            for item in np.flatnonzero(slack <= within).tolist():
                place = part.block.place(shares, item)
                entries.append(
                    Entry(part, item, place, slack[item], part.block.sense * scale[item])
                )
        return entries

    def quantities(self, shares: np.ndarray, budget: float, unit_prices: np.ndarray) -> np.ndarray:
        """What the shares buy. A rounding error off a lot or a minimum size is taken out."""
        bought = shares * budget / unit_prices
        for part in self.discrete_parts:
            if part.is_quantity:
                sizes = np.where(part.values > 0, part.values, np.inf)
                whole = np.round(bought / sizes) * part.values + 0.0
                bought = np.where(np.abs(bought - whole) <= 1e-13 * np.abs(whole), whole, bought)
        return bought

    def violations(
        self, shares: np.ndarray, budget: float, risks: Risks | None = None
    ) -> tuple[str, ...]:
        """A sentence for each constraint that ``shares`` break."""
        broken = [
            f"{entry} is broken by {abs(entry.slack / entry.rate):.6g}"
            for entry in self.entries(shares, budget, -MET, risks)
            + self.discrete_entries(shares, budget, -MET)
        ]
        if not self.has_cash and abs(shares.sum() - 1) > MET:
            broken.insert(0, f"the shares add up to {shares.sum():.12g}, not 1")
        return tuple(broken)


def tightest(entries: list[Entry]) -> dict[Place, Entry]:
    """For each place, the limit that sets it."""
    return {entry.place: entry for entry in sorted(entries, key=lambda entry: entry.slack)[::-1]}
