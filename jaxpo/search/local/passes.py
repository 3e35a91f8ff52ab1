"""Minimise a measure under caps on others, where it may have no isolated minimum.

A discrepancy has long flat valleys, along which an exact method would crawl. So sequential
quadratic programming runs in passes of a few dozen rounds, and stops when they no longer pay.
"""

from dataclasses import dataclass

import numpy as np

from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.runtime.clock import is_timed
from jaxpo.search.answer import Answer, History, keep_better
from jaxpo.search.continuous import ContinuousSolver
from jaxpo.search.effort import must_stop
from jaxpo.search.local.improve import brief_descent
from jaxpo.search.roots import bisect, multiples


@dataclass(frozen=True)
class SequentialPasses:
    """A ``LocalMethod`` that minimises the risk of points whose risk aversion is 1.

    Attributes:
        least_gain: A descent ends with a pass that lowers the risk by less than this.
        goal: Or once the risk is this low.
        max_passes: One that is still gaining after so many has the status ``MAX_STEPS``. One that
            the time limit ends has converged, and is cut short.
    """

    least_gain: float
    goal: float = -np.inf
    max_passes: int = 25

    def __call__(
        self, solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray
    ) -> Answer:
        """Descend from each start, which may break a cap.

        The caps are exact penalties, so a pass may end a little outside them. The next goes on from
        there, but what counts is the last feasible portfolio on the way to that end.

        Returns:
            The best feasible portfolio of each descent, with its risk after each pass.
        """
        best = last = solver.evaluate(points, starts, wide=False)
        status = np.full(len(starts), Status.CONVERGED, np.int32)
        losses: list[list[float]] = [[] for _ in starts]
        rows = np.arange(len(starts))
        goes_on = ~self._is_at_goal(best)
        for _ in range(self.max_passes):
            rows = rows[goes_on]
            if not rows.size:
                break
            status[rows] = Status.CONVERGED  # also for those that the pass has no time for
            last = last[goes_on]
            found = run_pass(solver, points.take(rows), last.weights)
            rows = rows[: len(found)]
            last = last[: len(found)]
            ends = solver.evaluate(points.take(rows), found.weights, wide=False)
            best = keep_better(best, rows, ends)[0]
            for row, end, risk in zip(rows, ends.weights, ends.risk, strict=True):
                if not best.is_feasible[row]:
                    continue
                if risk < best.risk[row] - best.resolution[row]:  # so this end breaks a cap
                    inside = last_feasible(solver, points.take([row]), best.weights[row], end)
                    best = keep_better(best, np.array([row]), inside)[0]
                losses[row].append(best.risk[row])
            goes_on = np.abs(last.risk - ends.risk) >= self.least_gain
            goes_on &= (found.status == Status.MAX_STEPS) & ~self._is_at_goal(best)[rows]
            if goes_on.any() and must_stop():
                goes_on[:] = False
            is_unfinished = goes_on | (found.status == Status.UNBOUNDED)
            status[rows] = np.where(is_unfinished, Status.MAX_STEPS, Status.CONVERGED)
            last = ends
        return best.replace(
            status=np.where(best.is_feasible, status, best.status),
            history=np.array([History(np.array(each)) for each in losses]),
        )

    def _is_at_goal(self, answers: Answer) -> np.ndarray:
        return answers.is_feasible & (answers.risk <= self.goal)


def run_pass(
    solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray, group: int = 8
) -> Answer:
    """A few dozen rounds from each start. Under a time limit, from as many groups as it allows."""
    size = group if is_timed() else len(starts)
    found: list[Answer] = []
    for first in range(0, len(starts), size):
        if found and must_stop():
            break
        part = slice(first, first + size)
        found.append(brief_descent(solver, points.take(part), starts[part]))
    return Answer.concatenate(found)


def last_feasible(
    solver: ContinuousSolver, point: ArrayProblem, inside: np.ndarray, outside: np.ndarray
) -> Answer:
    """Evaluate the portfolio at which the segment from a feasible one leaves the constraints."""

    def evaluate(part: np.ndarray | float) -> Answer:
        return solver.evaluate(point, (inside + part * (outside - inside))[None])

    return evaluate(bisect(lambda x: evaluate(x).is_feasible, 0.0, 1.0, multiples(2**-20))[0])
