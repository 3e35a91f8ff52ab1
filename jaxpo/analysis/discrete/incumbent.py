"""The best allowed portfolio so far, and the quick ways to a better one."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxpo.analysis.discrete.domain import Box, Domain
from jaxpo.analysis.discrete.moves import neighbours_of, rounded_further
from jaxpo.core.feasible.blocks import Rows
from jaxpo.core.pytree import pick, pytree
from jaxpo.core.solver.answer import Answer, noticeable
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.model.constraints import MET
from jaxpo.model.discrete import Count
from jaxpo.model.pdf import spread_of
from jaxpo.runtime.batch import Batcher, best_first, stack
from jaxpo.runtime.clock import seconds_left

# A gap counts as none below these parts of the objective's scale, and of that of a riskless
# optimum: a quarter of what "exact" promises.
PROVED, PROVED_RISKLESS = 2.5e-8, 2.5e-10
# The clock is read between batches, so a batch holds about this many numbers of the tables.
BATCH_VALUES, WIDEST_BATCH = 2**21, 64
# The most exchanges that are made in a row.
MOST_EXCHANGES = 40

Solve = Callable[[ArrayProblem, np.ndarray], Answer]


@pytree
class Crowding(Rows):
    """Each share over its cap is at most 1 if it is held, so these add up to the count at most."""

    name = "crowding"


def crowding_row(domain: Domain) -> np.ndarray:
    """One over the cap of each long-only share."""
    lower, upper, _ = domain.root
    return np.divide(1, upper, out=np.zeros_like(upper), where=(lower >= 0) & (upper > 0))


def with_room_for_a_cut(point: ArrayProblem) -> ArrayProblem:
    """The point with an idle ``Crowding``, if a search may add one: one program serves both."""
    row = crowding_row(Domain(point))
    if Count.name not in point.limits or not np.ptp(row):
        return point
    return point.with_block(Crowding(row[None] / row.max(), np.zeros(1)), np.array([np.inf]))


class Incumbent:
    """Solves boxes of one point, and keeps the best portfolio that is allowed.

    Attributes:
        best: Its answer, or None.
        objective: Its objective, or minus infinity.
        tolerance: A bound that is no further above that proves it.
        solves: How many boxes were solved.
    """

    def __init__(self, batcher: Batcher, domain: Domain) -> None:
        self.domain, self.point = domain, domain.point
        self.best: Answer | None = None
        self.objective, self.tolerance, self.solves = -math.inf, 0.0, 0
        self.batch = int(np.clip(BATCH_VALUES // math.prod(self.point.shape), 2, WIDEST_BATCH))
        self.seen: set[int] = set()
        # Where no proof depends on it, a box that resists is not worth a further method.
        self.aim = Aim.OPTIMUM if self.point.is_convex else Aim.PROGRESS
        self.plainly: Solve = functools.partial(batcher.solve, aim=self.aim)
        self.relax: Solve = self.plainly

    def _add_cut(self, shares: np.ndarray) -> bool:
        """Add a ``Crowding`` to all further relaxations, if these shares break it."""
        row, most = crowding_row(self.domain), self.domain.most
        if not row @ shares > most + MET:
            return False
        block, limit = Crowding(row[None] / row.max(), np.zeros(1)), np.array([most / row.max()])
        batcher = Batcher(self.point.with_block(block, limit), points=WIDEST_BATCH)
        self.relax = lambda points, starts: batcher.solve(
            points.with_block(block, np.tile(limit, (len(starts), 1))), starts, self.aim
        )
        return True

    def solve(self, boxes: Box, starts: np.ndarray, method: Solve | None = None) -> Answer:
        """The optimum in each box. Once time is up, only those of the first boxes."""
        found: list[Answer] = []
        for first in range(0, len(starts), self.batch):
            if not found or seconds_left():
                part = slice(first, first + self.batch)
                points = self.domain.confined(pick(boxes, part))
                found.append((method or self.relax)(points, starts[part]))
                self.solves += len(starts[part])
        return stack(found)

    def offer(self, patterns: np.ndarray, *, again: bool = False, most: int | None = None) -> bool:
        """Try the holdings and lots of some portfolios, batch by batch until one is better.

        Args:
            patterns: Portfolios, which need not be feasible. They are also the starts.
            again: Whether to try those that were tried before, from these starts.
            most: How many to try at most.

        Returns:
            Whether one was better.
        """
        boxes, is_open = self.domain.around(patterns)
        keys = {
            hash((boxes.lower[row].tobytes(), boxes.upper[row].tobytes())): row
            for row in np.flatnonzero(is_open)[::-1]
        }
        new = sorted((row, key) for key, row in keys.items() if again or key not in self.seen)[
            :most
        ]
        is_better = False
        for first in range(0, len(new), self.batch):
            if first and not again and (is_better or not seconds_left()):
                break
            rows, tried = map(np.array, zip(*new[first : first + self.batch], strict=True))
            self.seen.update(tried.tolist())
            is_better |= self._keep(self.solve(pick(boxes, rows), patterns[rows], self.plainly))
        return is_better

    def _keep(self, answers: Answer) -> bool:
        """Take the best of some allowed answers, if it is better."""
        best = pick(answers, best_first(answers)[0])
        if best.status != Status.CONVERGED or not best.objective > self.objective + noticeable(
            best
        ):
            return False
        self.best, self.objective, self.tolerance = best, best.objective, self._tolerance(best)
        return True

    def _tolerance(self, answer: Answer) -> float:
        point, a = self.point, self.point.risk_aversion
        if not point.is_convex:
            return noticeable(answer)
        totals = {name: np.asarray(table) @ answer.weights for name, table in point.tables.items()}
        spread = spread_of(
            np.asarray(point.gain(totals, point.budget)), np.asarray(point.effective_probabilities)
        )
        single = (1 - a) * answer.spread + a * answer.spread**point.risk.traits.degree
        scale = (1 - a) * spread + a * abs(answer.risk)
        return float(max(PROVED * scale, PROVED_RISKLESS * single, noticeable(answer)))

    def dive(self, shares: np.ndarray) -> np.ndarray:
        """Round a relaxed portfolio step by step, and return the last one that was feasible."""
        domain, box = self.domain, self.domain.root

        def may_go_on() -> bool:
            # Plain rounding is so much worse that a dive may take from the time of later steps.
            return self.best is None or seconds_left(overall=True) > 0

        self.offer(shares[None])
        if may_go_on() and self._add_cut(shares):
            cut = pick(self.solve(pick(box, None), shares[None]), 0)
            shares = cut.weights if cut.status == Status.CONVERGED else shares
        for _ in range(2 * domain.size):
            if domain.nearly_allows(shares) or not may_go_on():
                break
            box, is_open = domain.tightened(rounded_further(domain, box, shares))
            found = pick(self.solve(pick(box, None), shares[None]), 0) if is_open else None
            if found is None or found.status != Status.CONVERGED:
                break
            shares = found.weights
        self.offer(shares[None])
        return shares

    def exchange(self, patience: int | None) -> None:
        """Swap holdings and move lots, until so many tries, or all, have gained nothing."""
        for _ in range(MOST_EXCHANGES):
            if self.best is None or not seconds_left():
                return
            slopes = self.best.multipliers["upper"] - self.best.multipliers["lower"]
            if not self.offer(neighbours_of(self.domain, self.best.weights, slopes), most=patience):
                return
