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
# A smaller gain in that figure is not worth a move. Where the objective is curved, such a weight
# buys up to the second number without a tie, and at no visible cost.
LEAST_GAIN, SURE_GAIN = 1e-7, 1e-4


def break_ties(batcher: Batcher, points: Point, answers: Answer) -> None:
    """Replace each answer by an equally good one that dominates it, if there is one."""
    at_end = np.isin(points.risk_aversion, (0, 1)) & (answers.status == Status.CONVERGED)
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
    # The true objective from there proves the optimum afresh, and puts stray shares on their
    # bounds. An interior path may end anywhere among the ties, though, and then the rival stands:
    # the multipliers of one optimum are those of all.
    rivals = pick(known, lanes)._replace(
        **{name: getattr(rivals, name)[lanes] for name in ("weights", "mean", "risk")},
        objective=judged(rivals, nudged, ends)[lanes],
    )
    proved = batcher.solve(pick(here, lanes), rivals.weights, Aim.RIVAL)
    floor = (known.objective - DOUBLE.gap / 10 * first)[lanes]
    better = (proved.objective >= floor) & (gain(proved, lanes) > LEAST_GAIN)
    overwrite(answers, index[lanes[better]], pick(proved, better))
    ahead = gain(rivals, lanes) - np.where(better, gain(proved, lanes), 0)
    stands = (rivals.objective >= floor) & (ahead > SURE_GAIN)
    overwrite(answers, index[lanes[stands]], pick(rivals, stands))
