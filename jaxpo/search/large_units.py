"""Optima that the methods lose in rounding, since the gains are large beside their differences.

A variance grows with the square of the unit, and the mean only in proportion. In large units the
slope of the mean is lost in the rounding of the Hessian, although it alone decides among riskless
portfolios. A lower risk aversion shows it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpo.core.feasible.blocks import Total
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.runtime.moments import LEAST_VARIANCE
from jaxpo.search.answer import Answer

# The methods follow the slope of the mean beside a curvature of up to this many times its size.
STIFFEST = 1e6
# The ratio of curvature to slope grows by this factor from one solve to the next.
STIFFENING = 30


def cancelling_rows(points: ArrayProblem, answers: Answer) -> np.ndarray:
    """Find where large long and short positions lose digits to a level that all returns share.

    Returns:
        Those points, if taking the level off would move no optimum: the sum of the shares is fixed,
        no limit reads the gains, and the objective changes alike at every portfolio.
    """
    exposure = np.abs(answers.weights).sum(axis=1)
    cancels = answers.is_converged & (exposure > 10)
    if not cancels.any() or not (points.is_convex and points.traits.translates):
        return np.zeros(0, int)
    if Total.name not in points.blocks or any(each.traits.of_gains for each in points.capped):
        return np.zeros(0, int)
    return np.flatnonzero(cancels & (exposure * np.abs(answers.mean) > 1e7 * answers.gain_scale))


def doubtful_rows(points: ArrayProblem, answers: Answer) -> np.ndarray:
    """The points whose answers are nearly riskless, and whose curvature hides the mean."""
    a = points.risk_aversion
    size = answers.gain_scale
    is_stiff = (a < 1) & (a * size > STIFFEST * (1 - a))
    if not is_stiff.any() or points.risk.traits.degree != 2:
        return np.zeros(0, int)
    is_riskless = answers.is_converged & (answers.risk < LEAST_VARIANCE * size**2)
    return np.flatnonzero(is_stiff & is_riskless)


def better_of(first: Answer, found: Answer, softer: Any, a: Any, margin: np.ndarray) -> Answer:
    """Choose between the first answers and those that were found at a softer risk aversion.

    Args:
        first: The answers at the risk aversions ``a``.
        found: Those at ``softer``, which count only if their risk is negligible or the two
            are equal.
        softer: One for each point, at most ``a``.
        a: Likewise.
        margin: The difference in objective that is only rounding.

    Returns:
        The better of each pair, valued at ``a``.
    """
    # Without risk, the slopes of the objective are in proportion to 1 - a.
    ratio = (1 - a) / (1 - softer)
    prices = {
        "budget_slope": ratio * found.budget_slope,
        "multipliers": {name: ratio[:, None] * each for name, each in found.multipliers.items()},
    }
    found = found.replace(objective=found.reweighed(softer, a), **prices)
    lead = found.objective - first.objective
    # These prices have more digits than the first answer's, even if that is no worse.
    level = np.flatnonzero(found.is_converged & (lead > -2 * margin))
    best = first.with_rows(level, first.replace(**prices)[level])
    # A failure that is clearly ahead refutes the first answer too.
    is_ahead = lead > np.where(found.is_converged, 0, 2 * margin)
    wins = np.flatnonzero(is_ahead | (found.status == Status.UNBOUNDED))
    return best.with_rows(wins, found[wins])


def follow_mean(
    solve: Callable[[ArrayProblem, np.ndarray, Aim], Answer], points: ArrayProblem, answers: Answer
) -> Answer:
    """Among nearly riskless portfolios, find a higher mean that the methods could not resolve.

    The risk aversion is lowered, and then raised by degrees, so that each optimum is a short step
    from the last, in directions with curvature. That ends early once the risk is negligible, since
    more aversion can gain no more than that.

    Returns:
        The answers, with those of such points replaced.
    """
    rows = doubtful_rows(points, answers)
    starts = answers.weights[rows]
    sizes = answers.gain_scale
    stiffness = STIFFEST
    while rows.size:
        a = points.risk_aversion[rows]
        softer = np.minimum(a, stiffness / (stiffness + sizes[rows]))
        found = solve(points.take(rows)._replace(risk_aversion=softer), starts, Aim.DESCENT)
        margin = DOUBLE.negligible * sizes[rows] * np.abs(found.weights).max(axis=1, initial=1)
        is_done = softer == a
        if points.extra is None:  # a ray has no risk, so it is one for any aversion
            is_done |= found.status == Status.UNBOUNDED
            is_done |= found.is_converged & (found.risk <= margin)
        best = better_of(answers[rows], found, softer, a, margin)
        answers = answers.with_rows(rows[is_done], best[is_done])
        rows = rows[~is_done]
        starts = found.weights[~is_done]
        stiffness *= STIFFENING
    return answers
