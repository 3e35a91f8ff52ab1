"""Keep skewness and kurtosis away from a riskless portfolio, where they have no value.

They do not change as cash dilutes a portfolio, so a search can drift there or circle it for ever.
"""

import numpy as np

from jaxpo.core.distribution.moments import Variance
from jaxpo.core.feasible.constraints import BOUNDS
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import ContinuousSolver, descend
from jaxpo.search.local.improve import LocalSearch


def by_variance(points: ArrayProblem) -> ArrayProblem:
    """The same points with the variance as the whole loss."""
    return points._replace(risk_aversion=np.ones_like(points.budget), risk=Variance(), extra=None)


def has_drifted(solver: ContinuousSolver, points: ArrayProblem, answers: Answer) -> np.ndarray:
    """Whether each search failed, or ended with a standard deviation below 2% of the usual."""
    variance = solver.evaluate(by_variance(points), answers.weights).risk
    is_diluted = answers.is_converged & (variance <= (0.02 * answers.gain_scale) ** 2)
    return is_diluted | np.isin(answers.status, (Status.MAX_STEPS, Status.NON_FINITE))


def descend_unless_diluted(
    solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray
) -> Answer:
    """A descent that fails if it drifts."""
    found = descend(solver, points, starts)
    return found.with_failure(Status.NON_FINITE, has_drifted(solver, points, found))


def without_cash(points: ArrayProblem) -> ArrayProblem:
    """The points with as little as their bounds allow of each asset whose values never vary."""
    possible = np.asarray(points.probabilities) > 0
    ranges = [np.ptp(np.asarray(table)[possible], axis=0) for table in points.tables.values()]
    least = np.minimum(np.maximum(points.limits["lower"], 0), points.limits["upper"])
    bounds = {name: np.where(np.any(ranges, axis=0), points.limits[name], least) for name in BOUNDS}
    return points._replace(limits=points.limits | bounds)


def avoid_riskless(search: LocalSearch) -> None:
    """Solve again, from an optimum without cash, the points that were drawn to no risk at all.

    Those that are drawn there again have no optimum, and become ``NON_FINITE``.
    """
    solver = search.solver
    rows = np.flatnonzero(has_drifted(solver, search.points.take(slice(None)), search.best))
    if rows.size:
        safest = solver.solve(by_variance(search.points.take(rows)))
        rows = rows[safest.is_converged & (safest.risk <= (1e-6 * safest.gain_scale) ** 2)]
    if rows.size:
        is_riskless = np.isin(np.arange(len(search.best)), rows)
        failed = search.best.with_failure(Status.NON_FINITE, is_riskless)
        search.best = failed.replace(is_riskless=is_riskless)
        starts = solver.solve(without_cash(search.points.take(rows))).weights
        search.try_starts(rows, starts, descend_unless_diluted)
