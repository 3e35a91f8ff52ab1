"""A start near a vertex. From equal shares, it takes a pivot to drop each asset."""

import numpy as np

from jaxpo.core.pytree import pick
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.runtime.moments import Moments

# The standard deviation of the step among the assets. Its projection holds five to ten of them,
# or as many more as their upper bounds require.
STEP = 0.4
# About how many standard deviations a measure of a tail comes to.
TAIL = 2.0


def sparse_starts(points: ArrayProblem, moments: Moments) -> np.ndarray:
    """Take one long gradient step from equal shares, on a mean-variance proxy of the objective.

    The solver projects its start, which then leaves most shares on a bound. Assets that are alike
    get equal shares. Where a share has no lower bound there is no such vertex, and no step.

    Returns:
        A start for each point.
    """
    assets = points.shape[1]
    equal = np.full(assets, 1 / assets)
    traits = points.risk.traits
    if traits.curvature_rank:
        slope = pick(points.risk, 0).curvature(equal) @ equal
    else:
        slope = moments.covariance_with(equal)
        slope *= 2 if traits.degree == 2 else TAIL / (np.sqrt(abs(slope @ equal)) or 1)
    a = points.risk_aversion[:, None]
    ascent = (1 - a) * moments.mean - a * slope
    level = ascent @ equal
    ascent -= level[:, None]
    size = np.sqrt(ascent**2 @ equal)
    moves = (size > 1e-9 * np.abs(level)) & np.isfinite(points.limits["lower"] @ equal)
    return equal + STEP * ascent / np.where(moves, size, np.inf)[:, None]
