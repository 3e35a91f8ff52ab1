"""The best allowed portfolio so far, and the heuristics that improve it."""

import math
from collections.abc import Callable

import numpy as np

from jaxpo.core.distribution.moments import deviation
from jaxpo.core.feasible.blocks import Block, Rows
from jaxpo.core.pytree import pick, pytree
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.model.discrete import Count
from jaxpo.model.parts import MET
from jaxpo.runtime.clock import seconds_left
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import ContinuousSolver
from jaxpo.search.discrete.domain import Box, Domain
from jaxpo.search.discrete.moves import neighbours_of, round_further

# The most boxes that are solved together.
WIDEST_BATCH = 64

Solve = Callable[[ArrayProblem, np.ndarray], Answer]


@pytree
class CardinalityCut(Rows):
    """``sum(shares / caps) <= holdings``: each term is at most 1, and 0 for an asset not held."""

    name = "cardinality_cut"


def inverse_caps(domain: Domain) -> np.ndarray:
    """One over the cap of each long-only share, and 0 for the others."""
    lower, upper, _ = domain.root
    return np.divide(1, upper, out=np.zeros_like(upper), where=(lower >= 0) & (upper > 0))


def possible_cuts(point: ArrayProblem) -> tuple[Block, ...]:
    """The cut that a search may add. If every program has room for it, none compiles twice."""
    if Count.name not in point.limits or not np.ptp(row := inverse_caps(Domain(point))):
        return ()
    return (CardinalityCut(row[None] / row.max(), np.zeros(1)),)


class Incumbent:
    """Solves boxes of one point, and keeps the best portfolio that is allowed.

    Attributes:
        best: Its answer, or None.
        objective: Its objective, or minus infinity.
        tolerance: A bound that is no further above that proves it.
        solves: How many boxes were solved.
        batch: How many are solved between two readings of the clock.
    """

    def __init__(self, solver: ContinuousSolver, domain: Domain) -> None:
        self.solver = solver
        self.domain = domain
        self.best: Answer | None = None
        self.objective = -math.inf
        self.tolerance = 0.0
        self.solves = 0
        self.batch = int(np.clip(2**21 // math.prod(domain.point.shape), 2, WIDEST_BATCH))
        self.seen: set[int] = set()
        self.cut: tuple[Block, float] | None = None
        # Where no proof depends on it, a box that resists is not worth a further method.
        self.aim = Aim.OPTIMUM if domain.point.is_convex else Aim.PROGRESS

    def _solve_uncut(self, points: ArrayProblem, starts: np.ndarray) -> Answer:
        return self.solver.solve(points, starts, self.aim)

    def _solve_with_cut(self, points: ArrayProblem, starts: np.ndarray) -> Answer:
        if self.cut is not None:
            points = points.with_block(self.cut[0], np.full((len(starts), 1), self.cut[1]))
        return self._solve_uncut(points, starts)

    def solve(self, boxes: Box, starts: np.ndarray, method: Solve | None = None) -> Answer:
        """The optimum in each box. Once time is up, only those of the first boxes."""
        found: list[Answer] = []
        for first in range(0, len(starts), self.batch):
            if not found or seconds_left():
                part = slice(first, first + self.batch)
                points = self.domain.confine(pick(boxes, part))
                found.append((method or self._solve_with_cut)(points, starts[part]))
                self.solves += len(starts[part])
        return Answer.concatenate(found)

    def try_supports(
        self, patterns: np.ndarray, *, again: bool = False, most: int | None = None
    ) -> bool:
        """Solve on the holdings and lots of some portfolios, batch by batch until one is better.

        Args:
            patterns: Portfolios, which need not be feasible. They are also the starts.
            again: Whether to solve supports that were tried before, and all of them.
            most: How many to try at most.

        Returns:
            Whether one was better.
        """
        boxes, is_open = self.domain.around(patterns)
        keys = {
            hash((boxes.lower[row].tobytes(), boxes.upper[row].tobytes())): row
            for row in np.flatnonzero(is_open)[::-1]
        }
        new = sorted((row, key) for key, row in keys.items() if again or key not in self.seen)
        new = new[:most]
        is_better = False
        for first in range(0, len(new), self.batch):
            if first and not again and (is_better or not seconds_left()):
                break
            rows, tried = map(np.array, zip(*new[first : first + self.batch], strict=True))
            self.seen.update(tried.tolist())
            found = self.solve(pick(boxes, rows), patterns[rows], self._solve_uncut)
            best = found[found.ranking()[0]]
            if best.is_feasible if self.best is None else best.beats(self.best):
                is_better = True
                self.best = best
                self.objective = float(best.objective)
                self.tolerance = self._tolerance(best)
        return is_better

    def _tolerance(self, answer: Answer) -> float:
        """The gap that counts as none: a quarter of the 1e-7 that "exact" allows the objective."""
        point = self.domain.point
        if not point.is_convex:
            return float(answer.resolution)
        a = point.risk_aversion
        totals = {name: np.asarray(table) @ answer.weights for name, table in point.tables.items()}
        gains = np.asarray(point.gain(totals, point.budget))
        scale = (1 - a) * deviation(gains, np.asarray(point.effective_probabilities))
        scale += a * abs(answer.risk)
        riskless = (1 - a) * answer.gain_scale + a * answer.gain_scale**point.risk.traits.degree
        return float(max(2.5e-8 * scale, 2.5e-10 * riskless, answer.resolution))

    def dive(self, shares: np.ndarray) -> np.ndarray:
        """Round a relaxed portfolio step by step, and solve the relaxation again after each step.

        If the portfolio breaks the ``CardinalityCut``, that first joins all further relaxations.
        Plain rounding is so much worse that a dive may take from the time of later searches.

        Returns:
            The last portfolio that was feasible in its box.
        """
        domain = self.domain
        box = domain.root

        def has_time() -> bool:
            return self.best is None or seconds_left(overall=True) > 0

        self.try_supports(shares[None])
        row = inverse_caps(domain)
        if has_time() and row @ shares > domain.most + MET:
            self.cut = CardinalityCut(row[None] / row.max(), np.zeros(1)), domain.most / row.max()
            found = self.solve(pick(box, None), shares[None])[0]
            shares = found.weights if found.is_converged else shares
        for _ in range(2 * domain.size):
            if domain.nearly_allows(shares) or not has_time():
                break
            box, is_open = domain.tighten(round_further(domain, box, shares))
            if not (
                is_open and (found := self.solve(pick(box, None), shares[None])[0]).is_converged
            ):
                break
            shares = found.weights
        self.try_supports(shares[None])
        return shares

    def exchange(self, patience: int | None, max_exchanges: int = 40) -> None:
        """Swap holdings and move lots, until ``patience`` tries, or all, have gained nothing."""
        for _ in range(max_exchanges):
            if self.best is None or not seconds_left():
                return
            slopes = self.best.multipliers["upper"] - self.best.multipliers["lower"]
            neighbours = neighbours_of(self.domain, self.best.weights, slopes)
            if not self.try_supports(neighbours, most=patience):
                return
