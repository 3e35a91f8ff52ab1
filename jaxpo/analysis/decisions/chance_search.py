"""The portfolio with the best chance, under floors on the objective.

The usual solver minimises the logarithm of the odds against, with a cap on minus the objective.
Every floor and every start is a point of one batch.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp

from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.discrete.domain import is_discrete
from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.discrete.points import searched
from jaxpo.analysis.optimum.frontier_limits import FrontierLimit
from jaxpo.analysis.optimum.solver import random_starts
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import ConvergenceError
from jaxpo.runtime.batch import Batcher

# Each scenario that crosses the edge makes an optimum of its own. A first descent at a wider
# bandwidth passes over those, and one at a narrower finds those that it would miss.
BLURS = (2.0, 0.6)
# Where the optimum's spread is slight beside its distance from the edge, as with cash, the search
# starts at a bandwidth of the first of these parts of that distance, and narrows to the second.
WIDEST, NARROWEST, NARROWING = 0.2, 0.01, 3.0
# Floors are raised by this many of the value curve's tolerances, so that rounding breaks none.
MARGIN = 100


@pytree
class OddsAgainst(Measure, internal=True):
    """The bandwidth times the logarithm of the odds against a gain above ``edge``, by its PDF.

    Unlike the probability, that keeps its slope however far off the edge is.
    """

    edge: Any
    bandwidth: Any

    def value(self, at: Payoff) -> Array:
        lead, possible = (at.gains - self.edge) / self.bandwidth, at.probabilities > 0
        logs = jnp.where(possible, jnp.log(jnp.where(possible, at.probabilities, 1)), -jnp.inf)
        return self.bandwidth * (
            logsumexp(logs + log_ndtr(-lead)) - logsumexp(logs + log_ndtr(lead))
        )


@pytree
class ObjectiveFloor(FrontierLimit):
    """The objective is at least the limit."""

    name, side, sign = "min_objective", "lower", -1.0


class Candidates(NamedTuple):
    """Feasible portfolios, one to a row."""

    weights: np.ndarray
    odds: np.ndarray
    objective: np.ndarray

    def best(self, floors: np.ndarray) -> np.ndarray:
        """The row with the best odds at each floor."""
        return np.where(self.objective >= floors[:, None], self.odds, np.inf).argmin(axis=1)


class ChanceSearch:
    """Searches around one optimum, for one edge."""

    def __init__(self, value: ValueCurve, edge: float, bandwidth: float) -> None:
        self.value, self.edge, self.bandwidth = value, edge, bandwidth
        self.judging = value.solver.arrays.at(value.risk_aversion)
        block = ObjectiveFloor((self.judging.take(0).loss,))
        self.point = value.solver.arrays._replace(
            risk=OddsAgainst(edge, bandwidth), extra=None
        ).with_block(block, np.zeros(1))

    @functools.cached_property
    def batcher(self) -> Batcher:
        """What runs the descents."""
        return Batcher(self.point)

    def _points(self, floors: np.ndarray, widths: np.ndarray) -> ArrayProblem:
        points = ObjectiveFloor.at(self.point.at(1.0), floors)
        return points._replace(risk=OddsAgainst(np.full(floors.size, self.edge), widths))

    def _descend(self, floors: np.ndarray, starts: np.ndarray, widths: Any, aim: Aim) -> Answer:
        raised = floors + MARGIN * self.value.tolerance
        points = self._points(raised, np.full(floors.size, widths))
        found = self.batcher.solve(points, starts, aim)
        lost = ~np.isfinite(found.weights).all(axis=1) | (found.status == Status.UNBOUNDED)
        return found._replace(weights=np.where(lost[:, None], starts, found.weights))

    def _local_optima(self, floors: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Several for each floor, from the optimum and from the other starts."""
        each = np.tile(floors, len(BLURS))
        starts = np.tile(self.value.optimum.weights, (each.size, 1))
        distance = abs(self.edge - float(self.value.optimum.mean))
        width, last = (max(self.bandwidth, part * distance) for part in (WIDEST, NARROWEST))
        first = self._descend(each, starts, width * np.repeat(BLURS, floors.size), Aim.ALTERNATIVE)
        starts = np.vstack([first.weights, np.repeat(others, floors.size, axis=0)])
        each = np.tile(floors, len(BLURS) + len(others))
        found = self._descend(each, starts, width, Aim.ALTERNATIVE)
        while width > last:
            width = max(width / NARROWING, last)
            found = self._descend(each, found.weights, width, Aim.ALTERNATIVE)
        open_floors = ~(found.status == Status.CONVERGED).reshape(-1, floors.size).any(axis=0)
        if not open_floors.any():
            return found.weights
        ends = found.weights[: floors.size][open_floors]
        patient = self._descend(floors[open_floors], ends, width, Aim.DESCENT)
        if (patient.status != Status.CONVERGED).any():
            raise ConvergenceError(
                "the search for a better chance came to no end, so none is returned. Give finite "
                "Bounds or a max_cost, or try more starts=."
            )
        return np.vstack([found.weights, patient.weights])

    def _allowed(self, floors: np.ndarray, relaxed: Candidates) -> np.ndarray:
        """For each floor, a portfolio within the discrete limits: near the best, or the optimum."""
        widths = np.full(floors.size, self.bandwidth)
        points = self._points(floors + MARGIN * self.value.tolerance, widths)
        found = self.batcher.solve(points, relaxed.weights[relaxed.best(floors)], Aim.ALTERNATIVE)
        found = searched(self.batcher, points, found, Effort.GOOD, hint=self.value.optimum.weights)
        return found.weights[found.status == Status.CONVERGED]

    def _judged(self, weights: np.ndarray) -> Candidates:
        count = len(weights)
        free = self._points(np.full(count, -np.inf), np.full(count, self.bandwidth))
        figures, violation = self.batcher.judge(free, weights)
        own, _ = self.value.solver.batcher.judge(self.judging.take(np.zeros(count, int)), weights)
        usable = (violation <= DOUBLE.feasible) & np.isfinite(figures.risk)
        return Candidates(weights, np.where(usable, figures.risk, np.inf), own.objective.copy())

    def leaves_room(self, floors: np.ndarray) -> np.ndarray:
        """Whether each floor is far enough below the optimum for a search."""
        return floors < self.value.optimum.objective - MARGIN * self.value.tolerance

    def search(self, floors: np.ndarray, starts: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The best portfolio at each floor, and its objective. All floors share what is found."""
        optimum = self.value.optimum
        room = np.unique(floors[self.leaves_room(floors)])
        if not room.size:
            return np.tile(optimum.weights, (floors.size, 1)), np.full(
                floors.size, optimum.objective
            )
        others = random_starts(starts - 1, optimum.weights.size, seed)
        found = self._judged(np.vstack([optimum.weights, self._local_optima(room, others)]))
        if is_discrete(self.point):
            found = self._judged(np.vstack([optimum.weights, self._allowed(room, found)]))
        found.objective[0] = optimum.objective  # which meets every floor, rounding aside
        best = found.best(floors)
        return found.weights[best], found.objective[best]
