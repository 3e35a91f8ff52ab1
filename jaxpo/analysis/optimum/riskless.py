"""Keep skewness and kurtosis away from a riskless portfolio, where they have no value.

They do not change as cash dilutes a portfolio, so a search can drift there or circle it for ever.
"""

import numpy as np

from jaxpo.analysis.optimum.ranking import keep_better
from jaxpo.core.distribution.moments import Variance
from jaxpo.core.feasible.constraints import BOUNDS
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.model.problem import Problem
from jaxpo.runtime.batch import Batcher

# Standard deviations, as parts of the spread of the assets' gains: a search that ends below the
# first has drifted, and a portfolio below the second is riskless.
DILUTED, RISKLESS = 0.02, 1e-6
NO_SPREAD = (
    "there is no optimum {where}: the objective improves toward a riskless portfolio, whose "
    "skewness and kurtosis are not defined, since they ignore how small a risk is. Leave out the "
    "riskless asset, cap its share, or ask for a min_mean above its rate."
)


def by_variance(points: ArrayProblem) -> ArrayProblem:
    """The same points with the variance as the whole loss."""
    return points._replace(risk_aversion=np.ones_like(points.budget), risk=Variance(), extra=None)


def is_riskless(batcher: Batcher, points: ArrayProblem) -> np.ndarray:
    """Whether each point allows a portfolio with the same gain in every scenario."""
    least_variance = batcher.solve_afresh(by_variance(points))
    flat = least_variance.risk <= (RISKLESS * least_variance.spread) ** 2
    return flat & (least_variance.status == Status.CONVERGED)


def has_drifted(batcher: Batcher, points: ArrayProblem, answers: Answer) -> np.ndarray:
    """Whether each search failed, or ended with next to no risk."""
    variance = batcher.judge(by_variance(points), answers.weights)[0].risk
    diluted = (answers.status == Status.CONVERGED) & (variance <= (DILUTED * answers.spread) ** 2)
    return diluted | np.isin(answers.status, (Status.MAX_STEPS, Status.NON_FINITE))


def avoid_riskless(
    batcher: Batcher, points: ArrayProblem, answers: Answer, problem: Problem
) -> None:
    """Solve again, from an optimum without cash, the points that were drawn to no risk at all.

    Those that are drawn there again have no optimum, and become ``NON_FINITE``.
    """
    index = np.flatnonzero(has_drifted(batcher, points, answers))
    index = index[is_riskless(batcher, points.take(index))] if index.size else index
    if not index.size:
        return
    answers.status[index], here = Status.NON_FINITE, points.take(index)
    answers.riskless[index] = True
    possible = problem.scenarios.tables.probabilities > 0
    tables = [problem.scenarios.tables[name][possible] for name in problem.gain.tables]
    cash = np.all([np.ptp(table, axis=0) == 0 for table in tables], axis=0)
    least = np.minimum(np.maximum(here.limits["lower"], 0), here.limits["upper"])
    limits = here.limits | {name: np.where(cash, least, here.limits[name]) for name in BOUNDS}
    invested = batcher.solve_afresh(here._replace(limits=limits))
    fresh = batcher.solve(here, invested.weights, Aim.DESCENT)
    fresh.status[has_drifted(batcher, here, fresh)] = Status.NON_FINITE
    keep_better(answers, index, fresh)
