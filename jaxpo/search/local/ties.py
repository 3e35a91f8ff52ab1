"""Of several optima, find an efficient one."""

import numpy as np

from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.tolerances import DOUBLE
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import ContinuousSolver

# A smaller multiplier, with the mean and the risk on a common scale, may be an error of the solve.
LEAST_PRICE = 1e-5


def has_fixed_mean(solver: ContinuousSolver, points: ArrayProblem, answers: Answer) -> np.ndarray:
    """Find the portfolios of least risk whose ties all have the same mean, as along a frontier.

    In a convex problem, a constraint with a positive multiplier binds at every optimum. So if a
    floor on the mean has one, no tie has a higher mean.

    Returns:
        A flag for each point.
    """
    is_fixed = np.zeros(len(answers), bool)
    if not solver.plan(points).is_convex:
        return is_fixed
    for block in points.blocks.values():
        if block.floors_mean:
            price = answers.multipliers[block.slot][:, 0] * answers.gain_scale
            is_fixed |= price > LEAST_PRICE * answers.risk_scale
    return is_fixed & (points.risk_aversion == 1)


def break_ties(
    solver: ContinuousSolver, points: ArrayProblem, answers: Answer, weight: float = 1e-6
) -> Answer:
    """Replace each answer by an equally good one that dominates it, if there is one.

    Only the ends need it: at a risk aversion of 0 the risk does not count, and at 1 the mean does
    not. They are solved again with a small ``weight`` on that secondary statistic, once both
    statistics are on a common scale. A gain in it of under a tenth of that is not worth a move.

    Returns:
        The answers, with the same objectives.
    """
    at_end = (points.risk_aversion == 0) | (points.risk_aversion == 1)
    may_tie = ~answers.is_unique & ~has_fixed_mean(solver, points, answers)
    rows = np.flatnonzero(at_end & answers.is_converged & may_tie)
    if not rows.size:
        return answers
    points = points.take(rows)
    known = answers[rows]
    ends = points.risk_aversion
    primary = np.where(ends, known.risk_scale, known.gain_scale)
    secondary = np.where(ends, known.gain_scale, known.risk_scale)

    def secondary_gain(found: Answer, own: slice | np.ndarray) -> np.ndarray:
        gain = np.where(ends[own], found.mean - known.mean[own], known.risk[own] - found.risk)
        return np.where(found.is_converged, gain / secondary[own], np.nan)

    aversions = np.abs(ends - weight * primary / (weight * primary + secondary))
    moved = solver.solve(points._replace(risk_aversion=aversions), known.weights, Aim.PROBE)
    gained = secondary_gain(moved, slice(None))
    lost = known.objective - moved.objective_at(solved_at=aversions, valued_at=ends)
    # Along a curve the objective loses half of what the perturbation gains; across a tie, nothing.
    tied = np.flatnonzero((gained > weight / 10) & (lost / primary / weight < 0.4 * gained))
    if not tied.size:
        return answers
    # Pivots on the true objective prove the optimum afresh, and do not move among its ties.
    proved = solver.solve(points.take(tied), moved.weights[tied], Aim.ALTERNATIVE)
    dominates = proved.objective >= (known.objective - DOUBLE.negligible * primary)[tied]
    dominates &= secondary_gain(proved, tied) > weight / 10
    return answers.with_rows(rows[tied[dominates]], proved[dominates])
