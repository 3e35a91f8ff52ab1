"""Minimise any measure at a price: with the objective at or above a floor.

A match at a price and a best chance are both this problem.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.optimum.frontier_limits import points_at_floors
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.search import (
    Answer,
    Effort,
    SequentialPasses,
    abandon_when_overdue,
    keep_better,
    must_stop,
)


def safety_margin(value: ValueCurve) -> float:
    """A search raises its floors by this much, so that rounding breaks no price."""
    return 100 * value.tolerance


def minimize_at_floors(
    value: ValueCurve,
    measure: Measure,
    floors: np.ndarray,
    method: SequentialPasses,
    proposers: Sequence[Callable[[ArrayProblem], np.ndarray]],
    *,
    effort: Effort,
    candidates: tuple[np.ndarray, ...] = (),
    good_enough: float = -np.inf,
) -> Answer:
    """Minimise a measure under each of some floors on the objective, all in one batch.

    Args:
        value: Has the objective, and the optimum, which meets every floor.
        measure: What to minimise.
        floors: In any order.
        method: Descends from each start.
        proposers: Each gives starts for the points that need a search. They are asked in turn,
            for as long as there is time.
        effort: What that search does about discrete limits.
        candidates: Allowed portfolios that the answers must not lose to.
        good_enough: A floor needs no search if one of them has this value there, or less.

    Returns:
        An answer for each floor, whose risk is the measure. None loses to that of a higher floor.
    """
    engine = value.engine
    levels, places = np.unique(np.minimum(floors, value.objective), return_inverse=True)
    at_floors = functools.partial(points_at_floors, engine.arrays, value.risk_aversion, measure)
    known = np.array([value.optimum.weights, *candidates])
    best = engine.evaluate(at_floors(levels), known[:, None], wide=False)
    levels = levels + safety_margin(value)
    points = at_floors(levels)
    rows = np.flatnonzero((levels < value.objective) & (best.risk > good_enough))
    if not rows.size:
        return best[places]
    own = points.take(rows)
    hint = value.optimum.weights
    with abandon_when_overdue(overall=True):
        for propose in proposers:
            if not must_stop():
                found = engine.solve(own, propose(own), method=method, effort=effort, hint=hint)
                best = keep_better(best, rows, found)[0]
        best = engine.improve(points, best, axes=[levels], method=method)
    # A portfolio meets every lower floor too. This settles the ties that rounding leaves.
    risks = np.where(best.is_feasible, best.risk, np.inf)
    return best[np.array([place + risks[place:].argmin() for place in places])]
