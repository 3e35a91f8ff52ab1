"""Of several optima, find an efficient one.

Only the ends need it: at a risk aversion of 0 the risk does not count, and at 1 the mean does not.
"""

import numpy as np

from jaxpo.analysis.rivals import judged
from jaxpo.core.pytree import pick
from jaxpo.core.solver.chunks import Answer
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.solver.statement import Point
from jaxpo.core.status import DOUBLE, Status
from jaxpo.runtime.batch import Batcher, overwrite

# The weight of the figure that does not count, on a common scale: enough for the solver to see.
TIE_BREAK = 1e-6
# A smaller gain in that figure is not worth a move.
LEAST_GAIN = 1e-7


def break_ties(batcher: Batcher, points: Point, answers: Answer) -> None:
    """Replace each answer by an equally good one that dominates it, if there is one."""
    at_end = np.isin(points.risk_aversion, (0, 1)) & (answers.status == Status.CONVERGED)
    at_end &= ~answers.unique
    if not at_end.any():
        return
    index = np.flatnonzero(at_end)
    here, known = pick((points, answers), index)
    ends, (of_mean, of_risk) = here.risk_aversion, known.scales.T
    first, second = np.where(ends, (of_risk, of_mean), (of_mean, of_risk))
    nudged = np.abs(ends - TIE_BREAK * first / (TIE_BREAK * first + second))

    def gain(rivals: Answer, lanes: slice | np.ndarray = slice(None)) -> np.ndarray:
        usual = pick(known, lanes)
        gained = np.where(ends[lanes], rivals.mean - usual.mean, usual.risk - rivals.risk)
        return np.where(rivals.status == Status.CONVERGED, gained / second[lanes], np.nan)

    rivals = batcher.solve(here._replace(risk_aversion=nudged), known.weights, Aim.RIVAL)
    # Along a curve, half of what the weight buys is paid for. Across a tie, none is.
    paid = (known.objective - judged(rivals, nudged, ends)) / first / TIE_BREAK
    lanes = np.flatnonzero((gain(rivals) > LEAST_GAIN) & (paid < 0.4 * gain(rivals)))
    if not lanes.size:
        return
    # Pivots on the true objective prove the optimum afresh, and do not move among its ties.
    proved = batcher.solve(pick(here, lanes), rivals.weights[lanes], Aim.RIVAL)
    floor = (known.objective - DOUBLE.gap / 10 * first)[lanes]
    better = (proved.objective >= floor) & (gain(proved, lanes) > LEAST_GAIN)
    overwrite(answers, index[lanes[better]], pick(proved, better))
