"""The table of limits: how much of each is used, and what its next step is worth."""

import collections
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.explanation.inquiry import OUT_OF_TIME, TIME_FACTOR, Inquiry, batch_of, in_time
from jaxpo.analysis.optimum.frontier_limits import points_at_floors
from jaxpo.analysis.optimum.portfolio import Solution, to_solution
from jaxpo.analysis.optimum.readings import risks_of, violations_of
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.shares import Exposure
from jaxpo.core.feasible.blocks import Rows
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.model.constraints import Limit
from jaxpo.model.discrete import LeastShares, LotAmounts
from jaxpo.model.feasible_set import Entry
from jaxpo.model.parts import LONG_ONLY, MET
from jaxpo.model.problem import Problem
from jaxpo.runtime.clock import in_turn
from jaxpo.search import Answer, Effort

# A limit is loosened by this share to see whether the divisible assets gain from it at once.
NUDGE = 1e-6
# And by this share so that the portfolio whose use it is meets it.
ROUNDING = 1e-13
# A step must gain so many of an inquiry's margins, well beyond the tolerance of HiGHS.
LEAST_GAIN = 10
FIGURES = ["next_limit", "objective_gained", "shadow_price", "gap"]


def stated_limits(problem: Problem, shares: np.ndarray) -> list[Entry]:
    """The finite limits that the user gave, but for lots and the sizes of whole projects."""
    feasible = problem.feasible_set
    lots = {id(part.follows): part.values for part in feasible.parts if part.follows}

    def is_listed(entry: Entry) -> bool:
        part = entry.part
        if part.name == LONG_ONLY or isinstance(part.block, LotAmounts):
            return False
        if id(part) in lots or isinstance(part.block, LeastShares):
            is_whole = id(part) in lots and lots[id(part)][entry.item]
            return 0 < entry.limit < math.inf and not is_whole
        return math.isfinite(entry.limit)

    every = feasible.all_entries(shares, problem.budget, np.inf, risks_of(problem, shares))
    order = {id(part): place for place, part in enumerate(feasible.parts)}
    return sorted(filter(is_listed, every), key=lambda entry: order[id(entry.part)])


def limits_in_use(solution: Solution) -> pd.DataFrame:
    """A row for each of ``stated_limits``, with its use and its shadow price."""
    entries = stated_limits(solution.problem, solution.weights.to_numpy())
    prices = {
        (x.constraint, x.asset, x.side): x.shadow_price for x in solution.binding.itertuples()
    }
    sides = collections.Counter(name for name, _ in {(x.part.name, x.part.side) for x in entries})
    names = []
    for entry in entries:
        side = entry.part.side if sides[entry.part.name] > 1 else None
        names.append(str(Limit(entry.part.name, side=side, asset=entry.label)))
    columns = {
        "constraint": [entry.part.name for entry in entries],
        "asset": [entry.label for entry in entries],
        "side": [entry.part.side for entry in entries],
    }
    table = pd.DataFrame(columns, pd.Index(names, name="name", dtype=object), dtype=object)
    table["used"] = np.array([entry.used for entry in entries])
    table["limit"] = np.array([entry.limit for entry in entries])
    table[FIGURES] = np.nan
    own = [prices.get((x.part.name, x.label, x.part.side), 0.0) for x in entries]
    table["shadow_price"] = np.array(own, float)
    return table.assign(note="")


class NextStep:
    """The search for the nearest value of one limit at which the optimal value improves."""

    def __init__(self, inquiry: Inquiry, entry: Entry) -> None:
        self.inquiry = inquiry
        self.entry = entry
        self.way = math.copysign(1, entry.rate)  # in which the limit loosens
        self.best = inquiry.value.objective
        self.floor = self.best + LEAST_GAIN * inquiry.margin

    def _at(self, limit: float) -> ArrayProblem:
        feasible = self.inquiry.problem.feasible_set
        return self.inquiry.point._replace(limits=feasible.limits_with([self.entry], [limit]))

    def _search(self, limit: float, *starts: np.ndarray) -> Answer:
        found = self.inquiry.search(batch_of(self._at(limit)), *starts)
        if found.is_converged[0] and not violations_of(self.inquiry.problem, found.weights[0]):
            self.inquiry.learn(found)
        return found[0]

    def _usage(self) -> Measure:
        """The limit's left-hand side, in the unit of the gains so that the tolerances suit it."""
        entry = self.entry
        block = entry.part.block
        scale = float(self.inquiry.optimum.gain_scale)
        if block.measures:
            measure = self.inquiry.point.blocks[block.name].measures[entry.place[1]]
            return measure if measure.traits.of_gains else measure.times(scale)
        if isinstance(block, Rows):
            return Exposure(scale * block.matrix[entry.item])
        return Exposure(scale * block.sense * (np.arange(self.inquiry.domain.size) == entry.item))

    def _used_by(self, shares: np.ndarray) -> float:
        entries = stated_limits(self.inquiry.problem, shares)
        return next(
            x.used for x in entries if x.part is self.entry.part and x.item == self.entry.item
        )

    def _gain_at_once(self) -> dict[str, Any] | None:
        """The row of a limit from which divisible assets gain as soon as it moves."""
        entry = self.entry
        inquiry = self.inquiry
        if entry.slack > MET or entry.part.is_count or inquiry.domain.is_all_in_lots:
            return None
        point = batch_of(self._at(entry.limit + NUDGE / entry.rate))
        found = inquiry.engine.solve(point, inquiry.optimum.weights, effort=Effort.SAME_SUPPORT)[0]
        if not (found.is_converged and found.beats(inquiry.optimum)):
            return None
        price = entry.price(found.multipliers)
        return {"next_limit": entry.limit, "objective_gained": 0.0, "shadow_price": price}

    def _by_counting(self, free: Answer) -> tuple[float, Answer]:
        """The nearest count that improves, given the optimum without the limit, which does."""
        last = self._used_by(free.weights) if free.is_converged else self.way * free.weights.size
        for limit in np.arange(self.entry.limit + self.way, last, self.way).tolist():
            if (found := self._search(limit)).is_converged and found.objective > self.floor:
                return limit, found
        return last, free

    def _by_least_use(self, free: Answer, lifted: float) -> tuple[float, Answer]:
        """Of the better portfolios, find the one that uses least; then the optimum at that use."""
        inquiry = self.inquiry
        a = inquiry.point.risk_aversion
        points = points_at_floors(self._at(lifted), a, self._usage(), self.floor)
        starts = [free.weights] if free.is_converged else []
        nearest = inquiry.search(points, *starts)[0]
        if not nearest.is_converged:
            return math.nan, nearest
        limit = self._used_by(nearest.weights)
        return limit, self._search(limit + ROUNDING / self.entry.rate, nearest.weights)

    def find(self) -> dict[str, Any]:
        """Lift the limit, and if that gains anything, find the nearest step that does.

        Returns:
            The figures of its row. They count only if no search was cut short.
        """
        entry = self.entry
        if entry.part.side == "both":
            return {"note": "An equality has no side on which it loosens; sweep it."}
        if at_once := self._gain_at_once():
            return at_once | {"gap": float(self.inquiry.optimum.gap)}
        is_size = isinstance(entry.part.block, LeastShares)
        if is_size and self.inquiry.domain.root.lower[entry.item] < 0:
            return {"note": "With short positions a least size has two next steps; sweep it."}
        lifted = NUDGE * entry.limit if is_size else self.way * math.inf
        found = self._search(lifted)
        limit = self.way * math.inf
        is_better = found.is_converged and found.objective > self.floor
        if is_better or found.status == Status.UNBOUNDED:
            if entry.part.is_count:
                limit, found = self._by_counting(found)
            else:
                limit, found = self._by_least_use(found, lifted)
        if not found.is_converged:
            return {"note": "There is no optimum beyond this limit; sweep it."}
        gained = float(found.objective) - self.best
        # If divisible assets make the value rise from there without a jump, the floor is all.
        gained = gained if gained > 2 * (self.floor - self.best) else 0.0
        gap = float(np.maximum(found.gap, self.inquiry.optimum.gap))
        return {"next_limit": limit, "objective_gained": gained, "gap": gap}


def explain_limits(inquiry: Inquiry) -> pd.DataFrame:
    """The limits in use, and under discrete limits the next step of each."""
    optimum = inquiry.optimum
    table = limits_in_use(to_solution(inquiry.problem, optimum))
    if not inquiry.engine.is_discrete:
        return table.assign(gap=float(optimum.gap))
    table["shadow_price"] = np.nan
    entries = stated_limits(inquiry.problem, optimum.weights)

    def fill(row: int) -> None:
        inquiry.advance(1)
        figures = in_time(NextStep(inquiry, entries[row]).find)
        figures = figures or {"note": OUT_OF_TIME.format("next step")}
        for name, figure in figures.items():
            table.iloc[row, list(table).index(name)] = figure

    # If time is short, a limit on the whole portfolio matters more than those on single assets.
    order = np.argsort([entry.label is not None for entry in entries], stable=True)
    in_turn(fill, order, len(table), TIME_FACTOR)
    return table
