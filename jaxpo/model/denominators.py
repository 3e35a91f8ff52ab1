"""The least that the denominator of a ratio can be within the bounds, in closed form."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.tolerances import RUNAWAY
from jaxpo.errors import InputError, listing
from jaxpo.model.scenarios import Scenarios

# A denominator this small against the scenario's largest cost has lost all its digits.
VANISHING = 1e-12
# Scenarios are sorted this many at a time.
SORTED_TOGETHER = 1024


def surely_positive(costs: np.ndarray, lower: Any, has_cash: bool = False) -> bool:
    """Whether no limit but the floors is needed to tell."""
    return bool(not has_cash and lower.min() >= 0 and costs.min() > 0)


def vanishes(costs: np.ndarray, shares: np.ndarray) -> Any:
    """Whether a portfolio's cost is as good as zero, or less; one answer for each row."""
    return np.sum(costs * shares, axis=-1) <= VANISHING * np.abs(costs).max(axis=-1)


def cheapest_in_box(costs: np.ndarray, polytope: Constraints) -> np.ndarray:
    """For each row of costs, the shares that fill the cheapest assets first."""
    lower, upper = np.maximum(polytope.lower, -RUNAWAY), np.minimum(polytope.upper, RUNAWAY)
    order, free = np.argsort(costs, axis=1), np.where(costs > 0, lower, upper)
    total = np.clip(free.sum(axis=1, keepdims=True), *polytope.net_range)
    filled = np.cumsum((upper - lower)[order], axis=1) < total - lower.sum()
    last, rank = filled.sum(axis=1, keepdims=True), np.argsort(order, axis=1)
    shares = np.where(rank < last, upper, np.where(rank > last, lower, 0))
    rest = np.clip(total - shares.sum(axis=1, keepdims=True), lower[None], upper[None])
    return np.where(rank == last, rest, shares)


def suspects(costs: np.ndarray, polytope: Constraints) -> Iterator[tuple[int, np.ndarray]]:
    """The scenarios whose cost can vanish within the bounds, each with the shares that show it."""
    if surely_positive(costs, polytope.lower, polytope.net_range[0] <= 0):
        return
    for first in range(0, len(costs), SORTED_TOGETHER):
        rows = costs[first : first + SORTED_TOGETHER]
        shares = cheapest_in_box(rows, polytope)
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
