"""Keep a match within limits that no projection keeps: those on risks, and discrete ones."""

import functools
import math
from typing import Any

import numpy as np

from jaxpo.analysis.discrete.domain import Domain, is_discrete
from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.discrete.points import searched
from jaxpo.analysis.optimum.readings import capped_measures, without_objective
from jaxpo.core.distribution.discrepancies import Mismatch
from jaxpo.core.distribution.shares import SquaredDistance
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.projected_gradient.matching import Matched
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.model.constraints import MET
from jaxpo.runtime.batch import Batcher
from jaxpo.runtime.programs import run

MOST_PASSES = 25
FIXED_SUPPORT = (
    "to keep the limits on holdings and sizes, the match runs on a fixed support: the assets of "
    "the start, or those nearest to a match without these limits. Other assets may match better."
)
ROUNDED = "the match is made with divisible assets, and then rounded to whole lots."


class Keeper:
    """The limits of one problem that its polytope lacks."""

    def __init__(self, point: ArrayProblem) -> None:
        self.point = without_objective(point)
        self.domain = Domain(point) if is_discrete(point) else None
        self.nearest_batcher = functools.cache(
            lambda: Batcher(self._toward(np.zeros(point.shape[1])))
        )

    def _toward(self, shares: np.ndarray) -> ArrayProblem:
        return self.point._replace(risk=SquaredDistance(shares))

    def holds(self, shares: np.ndarray) -> bool:
        """Whether a portfolio of the polytope meets them all."""
        if self.domain is not None and not self.domain.allows(shares):
            return False
        if all(block.is_polyhedral for block in self.point.blocks.values()):
            return True
        risks = run(capped_measures, self.point, shares, optimised=False).items()
        return all(
            (used - self.point.limits[name] <= MET / 10 * unit).all()
            for name, (used, unit) in risks
        )

    def restored(self, shares: Any) -> np.ndarray | None:
        """The nearest portfolio that meets them; None if none is found."""
        if self.holds(shares):
            return shares
        batcher, points = self.nearest_batcher(), self._toward(shares).at(1.0)
        found = searched(batcher, points, batcher.solve(points, shares[None]), Effort.GOOD)
        return found.weights[0] if found.status[0] == Status.CONVERGED else None

    @property
    def notes(self) -> tuple[str, ...]:
        """What a match does about discrete limits."""
        if self.domain is None:
            return ()
        return (FIXED_SUPPORT,) * bool(self.domain.switched.any()) + (
            (ROUNDED,) * self.domain.has_lots
        )

    def mended(
        self, mismatch: Mismatch, start: np.ndarray, free: Matched, tolerance: float
    ) -> Matched:
        """``free`` if it meets them; else the best match that does, from its end and its start."""
        if free.status == Status.NON_FINITE or self.holds(free.weights):
            return free
        point, enough = self.point._replace(risk=mismatch), tolerance * free.history[0]
        batcher, points = Batcher(point), point.at(np.ones(2))
        ends, history = np.array([free.weights, start]), [float(free.history[0])]
        best, least, status = start, history[0] if self.holds(start) else math.inf, Status.MAX_STEPS
        for _ in range(MOST_PASSES):
            ends = batcher.solve(points, ends, Aim.PROGRESS).weights
            feasible = [each for each in map(self.restored, ends) if each is not None]
            for shares in feasible:
                left = float(batcher.judge(points.take(slice(1)), shares[None])[0].risk[0])
                best, least = (shares, left) if left < least else (best, least)
            history.append(least)
            if least <= enough or (len(history) > 2 and history[-2] - least < enough / 10):
                status = Status.CONVERGED
                break
        return Matched(best, least, np.array(history), len(history) - 1, status)
