"""The one loop of every local search: solve from proposed starts, and keep what is better."""

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.search.answer import Answer, keep_better
from jaxpo.search.continuous import ContinuousSolver, LocalMethod

# Portfolios are compared in blocks of this many, to bound the memory of large sweeps.
COMPARED_TOGETHER = 8192

# For points that have an answer already: one method for a few rounds, and none compiled after it.
brief_descent: LocalMethod = functools.partial(ContinuousSolver.solve, aim=Aim.PROGRESS)


class Points(Protocol):
    """A batch of points, or a grid that makes its points only as they are needed."""

    def take(self, index: Any, /) -> ArrayProblem:
        """The points with these numbers."""


@dataclass
class LocalSearch:
    """Points and the best answers to them so far. A heuristic proposes starts to it."""

    solver: ContinuousSolver
    points: Points
    best: Answer

    def try_starts(
        self,
        rows: np.ndarray,
        starts: np.ndarray,
        method: LocalMethod = brief_descent,
        margin: Any = None,
    ) -> tuple[Answer, np.ndarray]:
        """Solve the points at ``rows``, each from its start, and keep what is better.

        Returns:
            What each start led to, and the numbers of the points that improved.
        """
        if not rows.size:
            return self.best[rows], rows
        found = method(self.solver, self.points.take(rows), starts)
        self.best, improved = keep_better(self.best, rows, found, margin)
        return found, improved
