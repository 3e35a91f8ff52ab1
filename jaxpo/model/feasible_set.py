"""All of a problem's constraints as arrays, and the way back from an array's place to a name."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.core.feasible.polytope import Limits, Polytope, Rows, polytope_at
from jaxpo.errors import InputError, listing, suggestion
from jaxpo.model.constraints import Constraint, Limit, Part
from jaxpo.model.labels import order_of
from jaxpo.model.numbers import expect

LONG_ONLY = "long only"
# How far a row, scaled to a largest coefficient of 1, may be broken and still count as met.
MET = 1e-9

Moves = Mapping[Limit | str, Any]
"""New values for some limits: a number each, or one number for each of several points."""


class Entry(NamedTuple):
    """One single limit."""

    part: Part
    item: int
    place: int  # in Polytope.excess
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
            expect(
                constraint,
                Constraint,
                "each constraint",
                "a Bounds, Capacity, Group, Linear or Turnover",
            )
            kind = type(constraint).__name__
            seen[kind] += 1
            name = constraint.name or (kind if seen[kind] == 1 else f"{kind} {seen[kind]}")
            self.parts += constraint.parts(str(name), assets, unit_prices)
        if not self.of("lower"):
            self.parts.append(Part(LONG_ONLY, "lower", "lower", np.zeros(len(assets)), assets))
        for part in self.parts:
            if (part.values == (np.inf if part.side == "lower" else -np.inf)).any():
                raise InputError(
                    f"{part.name}: no portfolio meets an infinite {part.side} limit of that sign."
                )

        none = np.zeros((0, len(assets)))
        self.rows = Rows(
            matrix=np.concatenate([none, *(part.matrix for part in self.of("rows"))]),
            absolute=np.concatenate(
                [
                    none[:, 0],
                    *(np.full(part.values.size, float(part.absolute)) for part in self.of("rows")),
                ]
            ),
            current=np.concatenate([none, *(part.matrix for part in self.of("turnover"))]),
        )

    def of(self, field: str) -> list[Any]:
        """The parts that go into one field of ``Limits``."""
        return [part for part in self.parts if part.field == field]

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

    def limits(self, count: int = 1, moves: Moves | None = None) -> Limits:
        """The limits at ``count`` points, stacked on a first axis."""
        values = {
            id(part): np.broadcast_to(part.values, (count, part.values.size)) for part in self.parts
        }
        for limit, new in (moves or {}).items():
            part, mask = self.find(limit)
            values[id(part)] = np.where(mask, np.reshape(new, (-1, 1)), values[id(part)])

        def scaled(field: str) -> list[np.ndarray]:
            return [values[id(part)] * part.factor for part in self.of(field)]

        unlimited, none = np.full((count, len(self.assets)), np.inf), np.zeros((count, 0))
        return Limits(
            lower=np.max(scaled("lower"), axis=0),
            upper=np.min([unlimited, *scaled("upper")], axis=0),
            capacity=np.min([unlimited, *scaled("capacity")], axis=0),
            rows=np.concatenate([none, *scaled("rows")], axis=1),
            turnover=np.concatenate([none, *scaled("turnover")], axis=1),
        )

    def polytope(self, budget: float, limits: Limits | None = None) -> Polytope:
        """The feasible shares at ``budget``, as NumPy arrays."""
        limits = Limits(*(leaf[0] for leaf in self.limits())) if limits is None else limits
        return polytope_at(self.rows, limits, budget, np)

    def entries(self, shares: np.ndarray, budget: float, within: float) -> list[Entry]:
        """The limits whose slack at ``shares`` is at most ``within``."""
        size, entries = len(self.assets), []
        first_place = {"lower": 0, "upper": size, "capacity": size, "rows": 2 * size}
        first_place["turnover"] = 2 * size + len(self.rows.matrix)
        for part in self.parts:
            rate = np.broadcast_to(part.factor, part.values.shape) / (
                budget if part.absolute else 1
            )
            used = shares
            if part.field == "lower":
                rate, used = -rate, -shares
            elif part.matrix is not None:
                used = (
                    part.matrix @ shares
                    if part.field == "rows"
                    else np.abs(shares - part.matrix).sum(axis=1)
                )
            slack, start = part.values * rate - used, first_place[part.field]
            entries += [
                Entry(part, item, start + item, slack[item], rate[item])
                for item in np.flatnonzero(slack <= within).tolist()
            ]
            first_place[part.field] += 0 if part.matrix is None else part.values.size
        return entries

    def tightest(
        self, shares: np.ndarray, budget: float, within: float = np.inf
    ) -> dict[int, Entry]:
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
        if abs(shares.sum() - 1) > MET:
            broken.insert(0, f"the shares add up to {shares.sum():.12g}, not 1")
        return tuple(broken)
