"""Of several optima, find an efficient one.

Only the ends need it: at a risk aversion of 0 the risk does not count, and at 1 the mean does not.
"""

import numpy as np

from jaxpo.analysis.optimum.ranking import judged
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.runtime.batch import Batcher, overwrite

# The weight of the figure that does not count, on a common scale: enough for the solver to see.
TIE_BREAK = 1e-6
# A smaller gain in that figure is not worth a move.
LEAST_GAIN = 1e-7


def break_ties(batcher: Batcher, points: ArrayProblem, answers: Answer) -> None:
    """Replace each answer by an equally good one that dominates it, if there is one."""
    at_end = np.isin(points.risk_aversion, (0, 1)) & (answers.status == Status.CONVERGED)
    at_end &= ~answers.unique
    if not at_end.any():
        return
    index = np.flatnonzero(at_end)
    here, known = points.take(index), pick(answers, index)
    ends, of_mean, of_risk = here.risk_aversion, known.spread, known.risk_scale
    first, second = np.where(ends, (of_risk, of_mean), (of_mean, of_risk))
    perturbed = np.abs(ends - TIE_BREAK * first / (TIE_BREAK * first + second))

    def gain(candidates: Answer, lanes: slice | np.ndarray = slice(None)) -> np.ndarray:
        usual = pick(known, lanes)
        gained = np.where(ends[lanes], candidates.mean - usual.mean, usual.risk - candidates.risk)
        return np.where(candidates.status == Status.CONVERGED, gained / second[lanes], np.nan)

    candidates = batcher.solve(
        here._replace(risk_aversion=perturbed), known.weights, Aim.ALTERNATIVE
    )
    # Along a curve the objective loses half of what the perturbation gains; across a tie, nothing.
    lost = (known.objective - judged(candidates, perturbed, ends)) / first / TIE_BREAK
    lanes = np.flatnonzero((gain(candidates) > LEAST_GAIN) & (lost < 0.4 * gain(candidates)))
    if not lanes.size:
        return
    # Pivots on the true objective prove the optimum afresh, and do not move among its ties.
    proved = batcher.solve(here.take(lanes), candidates.weights[lanes], Aim.ALTERNATIVE)
    floor = (known.objective - DOUBLE.negligible * first)[lanes]
    better = (proved.objective >= floor) & (gain(proved, lanes) > LEAST_GAIN)
    overwrite(answers, index[lanes[better]], pick(proved, better))
