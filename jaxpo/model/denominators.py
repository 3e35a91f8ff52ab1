"""The least that the denominator of a ratio can be within the bounds, in closed form."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.tolerances import RUNAWAY
from jaxpo.errors import InputError, listing
from jaxpo.model.scenarios import Scenarios


def surely_positive(costs: np.ndarray, lower: Any, has_cash: bool, owned: Any) -> bool:
    """Whether costs are positive, all is held long, and something is invested or owned."""
    owned = np.asarray(0 if owned is None else owned)
    holds_something = not has_cash or owned.any()
    return bool(holds_something and min(lower.min(), owned.min()) >= 0 and costs.min() > 0)


def vanishes(costs: np.ndarray, shares: np.ndarray) -> Any:
    """Whether a portfolio's cost is as good as zero, or less; one answer for each row."""
    # A sum that is this small against its largest term has lost nearly all its digits.
    return np.sum(costs * shares, axis=-1) <= 1e-12 * np.abs(costs).max(axis=-1)


def cheapest_in_box(costs: np.ndarray, polytope: Constraints) -> np.ndarray:
    """Minimise each scenario's cost within the bounds and the range of the sum of the shares.

    This is a continuous knapsack. From the lower bounds, the assets are filled in order of cost
    until the sum is reached, so that at most one lies between its bounds.

    Returns:
        The shares, one row for each row of ``costs``.
    """
    lower = np.maximum(polytope.lower, -RUNAWAY)
    upper = np.minimum(polytope.upper, RUNAWAY)
    best_total = np.where(costs > 0, lower, upper).sum(axis=1, keepdims=True)
    total = np.clip(best_total, *polytope.net_range)
    order = np.argsort(costs, axis=1)
    filled = np.cumsum((upper - lower)[order], axis=1) < total - lower.sum()
    last = filled.sum(axis=1, keepdims=True)
    rank = np.argsort(order, axis=1)
    shares = np.where(rank < last, upper, np.where(rank > last, lower, 0))
    rest = np.clip(total - shares.sum(axis=1, keepdims=True), lower[None], upper[None])
    return np.where(rank == last, rest, shares)


def vanishing_in_box(
    costs: np.ndarray, polytope: Constraints, owned: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Find the scenarios whose cost can vanish within the bounds.

    Yields:
        Each with the positions that show it: the shares, plus ``owned`` in the same unit.
    """
    if surely_positive(costs, polytope.lower, polytope.net_range[0] <= 0, owned):
        return
    together = 1024  # scenarios sorted at a time, which bounds the memory
    for first in range(0, len(costs), together):
        rows = costs[first : first + together]
        shares = cheapest_in_box(rows, polytope) + owned
        worst_first = np.argsort(np.sum(rows * shares, axis=1))
        for row in worst_first[vanishes(rows, shares)[worst_first]].tolist():
            yield first + row, shares[row]


def vanishing_cost_error(
    costs: np.ndarray, scenarios: Scenarios, scenario: int, shares: np.ndarray
) -> InputError:
    """The error for feasible shares whose cost vanishes in a scenario."""
    if not shares.any():
        return InputError(
            "the portfolio may hold nothing, and then ROI is 0 / 0. Cash has neither return nor "
            "cost under ROI, so give Invested a positive lower limit."
        )
    culprits = scenarios.assets[(costs[scenario] * shares <= 0) & (shares != 0)]
    return InputError(
        "the portfolio's cost can reach zero or less in scenario "
        f"{listing([scenarios.index[scenario]])}, through "
        f"{listing(culprits) or 'unlimited short positions'}, and then ROI has no meaning. Correct "
        "the costs, or limit those shares so that the total stays positive."
    )
