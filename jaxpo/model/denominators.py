"""Check that the denominator of a ratio stays positive on the whole feasible set."""

import numpy as np

from jaxpo.core.distribution.gains import Return
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.pytree import pick
from jaxpo.core.solver.statement import Point, Shared
from jaxpo.core.status import Status
from jaxpo.model.feasible_set import FeasibleSet
from jaxpo.runtime.batch import Batcher

# A denominator this small against the scenario's largest cost has lost all its digits.
VANISHING = 1e-12


def surely_positive(costs: np.ndarray, lower: np.ndarray) -> bool:
    """Whether no limit but the floors is needed to tell."""
    return bool(lower.min() >= 0 and costs.min() > 0)


def vanishing_cost(
    costs: np.ndarray, feasible: FeasibleSet, levels: dict[str, np.ndarray], budget: float
) -> tuple[int, np.ndarray] | None:
    """A scenario and feasible shares whose cost in it is not positive, if there are any."""
    lower, (total,) = levels["lower"], levels["invested"]
    if surely_positive(costs, lower):
        return None
    # With floors alone, the cheapest asset takes all that is left; that clears most scenarios.
    bound = (
        costs @ lower + (total - lower.sum()) * costs.min(axis=1)
        if np.isfinite(lower).all()
        else np.full(len(costs), -np.inf)
    )
    margin = VANISHING * np.abs(costs).max(axis=1)
    blocks = {name: block for name, block in feasible.blocks.items() if block.is_polyhedral}
    levels = {name: levels[name] for name in blocks}
    point = Point(np.zeros(1), np.full(1, budget), Mean(), None, pick(levels, None))
    for scenario in np.argsort(bound)[: np.count_nonzero(bound <= margin)].tolist():
        shared = Shared({"returns": -costs[scenario : scenario + 1]}, np.ones(1), Return(), blocks)
        cheapest = Batcher(shared, pick(point, 0)).solve_afresh(point)
        if cheapest.status[0] == Status.INFEASIBLE:
            return None
        if cheapest.status[0] != Status.CONVERGED or -cheapest.objective[0] <= margin[scenario]:
            return scenario, cheapest.weights[0]
    return None
