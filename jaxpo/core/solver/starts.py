"""A start near a vertex. From equal shares, it takes a pivot to drop each asset."""

from typing import Any

from jaxpo.core.precision import namespace
from jaxpo.core.pytree import pick
from jaxpo.core.solver.problem import ArrayProblem

# The standard deviation of the step among the assets. Its projection holds five to ten of them,
# or as many more as their upper bounds require.
STEP = 0.4
# About how many standard deviations a measure of a tail comes to.
TAIL = 2.0


def sparse_starts(points: ArrayProblem) -> Any:
    """Take one long gradient step from equal shares, on a mean-variance proxy of the objective.

    The solver projects its start, which then leaves most shares on a bound. Assets that are alike
    get equal shares. Where a share has no lower bound there is no such vertex, and no step. Nor is
    there one beyond linear and quadratic programs, as such a start may then be too far out.

    Returns:
        A start for each point of a batch, in the kind of array that its tables are.
    """
    returns = points.tables["returns"]
    xp = namespace(returns, points.risk_aversion)
    equal = xp.full(points.shape[1], 1 / points.shape[1], returns.dtype)
    if not (points.is_convex and points.traits.exact):
        return xp.tile(equal, (len(points.risk_aversion), 1))
    if len(points.tables) > 1:
        returns = points.gain(points.tables, xp.ones((), returns.dtype))
    mean = points.probabilities @ returns
    traits = points.risk.traits
    if traits.curvature_rank:
        slope = pick(points.risk, 0).curvature(equal) @ equal
    else:
        slope = (points.probabilities * (returns @ equal - mean @ equal)) @ returns
        deviation = xp.sqrt(abs(slope @ equal))
        slope *= 2 if traits.degree == 2 else TAIL / xp.where(deviation > 0, deviation, 1)
    a = points.risk_aversion[:, None]
    ascent = (1 - a) * mean[None] - a * slope[None]
    level = ascent @ equal
    ascent -= level[:, None]
    size = xp.sqrt(ascent**2 @ equal)
    is_distinct = size > 1e4 * xp.finfo(size.dtype).eps * abs(level)
    moves = is_distinct & xp.isfinite(points.limits["lower"] @ equal)
    return equal[None] + STEP * ascent / xp.where(moves, size, xp.inf)[:, None]
