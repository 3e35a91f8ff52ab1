"""What it costs to hold few assets."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.changes import OtherPortfolio
from jaxpo.analysis.costs.questions import price_changes
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.sweeps import sweep
from jaxpo.core.status import Status
from jaxpo.model.choices import Count, Holdings
from jaxpo.model.discrete import Lots
from jaxpo.model.display import Searched, Summary
from jaxpo.model.numbers import BALANCED, aversion, finite_list
from jaxpo.model.problem import Problem
from jaxpo.runtime.clock import TimeBudget
from jaxpo.search import Engine, check_problem, deadline, fewest_holdings

WITH_LOTS = "The costs are against divisible assets, so they include that of the lots."
UNPROVED = "Not every portfolio is proved to be the best, so a cost may be overstated."
UNSOLVED = {
    Status.INFEASIBLE: "No portfolio of so few assets meets the constraints.",
    Status.MAX_STEPS: "The search found no portfolio, nor proved that there is none.",
}


@dataclass(frozen=True, eq=False, repr=False)
class HoldingsCurve(Searched):
    """The price of each limit on holdings. Every array has one row for each; NaN if unsolved.

    Attributes:
        holdings: The largest number of assets, in each row.
        delta_budget: The marginal cost, in budget units; NaN where there is none.
        objective: The objective of the best portfolio under the limit.
        objective_given_up: How far that is below the optimum without a limit.
        gap: As ``Solution.gap``, with NaN for None. If it is not 0, the price may be overstated.
        status: How each search ended.
        weights: The portfolios.
        reasons: What each cost means, or why there is none.
        assets: The labels of the columns of ``weights``.
        notes: What the user should know of the prices.
        is_cut_short: Whether a search that it rests on ended early, as at a time limit.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.0, 0.1]})
        >>> curve = jaxpo.holdings_curve(jaxpo.Problem(scenarios), upper=[1, 2])
        >>> list(curve.to_pandas())
        ['delta_budget', 'objective', 'objective_given_up', 'gap', 'reason']
    """

    holdings: np.ndarray
    delta_budget: np.ndarray
    objective: np.ndarray
    objective_given_up: np.ndarray
    gap: np.ndarray
    status: np.ndarray
    weights: np.ndarray
    reasons: tuple[str, ...]
    assets: pd.Index
    notes: tuple[str, ...]

    def to_pandas(self) -> pd.DataFrame:
        """The curve as a table.

        Returns:
            One row for each limit, without the weights.
        """
        names = "delta_budget", "objective", "objective_given_up", "gap"
        columns = {name: getattr(self, name) for name in names} | {"reason": self.reasons}
        return pd.DataFrame(columns, pd.Index(self.holdings, name="holdings"))

    def _summary(self) -> Summary:
        table = self.to_pandas()
        # The first sentence has the cause, and the rest differs from row to row.
        unpriced = table["reason"][table["delta_budget"].isna()]
        causes = dict.fromkeys(reason.replace(". ", ".\n").splitlines()[0] for reason in unpriced)
        notes = *self.notes, *list(causes)[:3]
        title = "Marginal cost of holding few assets"
        return Summary(title, {}, table.drop(columns="reason"), notes)


def check_counts(counts: Any, what: str) -> np.ndarray:
    """One or more limits on holdings."""
    values = finite_list(counts, what)
    Count().check(values, what)
    return values


def without_count(problem: Problem) -> Problem:
    """The problem without an upper limit on the number of all its holdings."""
    constraints = []
    for each in problem.constraints:
        if not isinstance(each, Holdings) or each.members is not None:
            constraints.append(each)
        elif each.lower is not None:
            constraints.append(dataclasses.replace(each, upper=None))
    return problem.replace(constraints=constraints)


def without_lots(problem: Problem) -> Problem:
    """The problem without ``Lots``, unless a limit on which assets are held may need them."""
    if problem.feasible_set.choices is not None:
        return problem
    return problem.replace(constraints=[x for x in problem.constraints if not isinstance(x, Lots)])


def default_counts(value: ValueCurve, most: int = 20) -> np.ndarray:
    """Counts from the fewest that the caps allow to the number that the optimum holds."""
    held = max(1, int(np.count_nonzero(value.optimum.weights)))
    polytope = value.problem.feasible_set.polytope(value.problem.budget)
    fewest = min(held, fewest_holdings(np.asarray(polytope.upper), polytope.net_range[0]))
    return np.unique(np.linspace(fewest, held, most).round())


def holdings_curve(
    problem: Problem,
    *,
    upper: Any = None,
    risk_aversion: float = BALANCED,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> HoldingsCurve:
    """The marginal cost of holding at most k assets, for many k.

    It is the dB with ``V(a, B; at most k) = V(a, B - dB; any number)``, where V is the optimal
    value and B the budget. With ``Lots`` the value on the right is
    that of divisible assets, so each cost includes that of the lots.

    Args:
        problem: The problem. An upper limit on all its holdings is replaced by each k.
        upper: The values of k. By default up to 20 of them, from the fewest that the caps allow to
            the number that the optimum without a limit holds.
        risk_aversion: a, from 0 to 1.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        time_limit: As for ``optimize``, and for all its searches together.
        progress: As for ``sweep``.

    Returns:
        The cost, the portfolio and its gap for each k.

    Raises:
        InputError: If a k is no whole number, 1 or more.
        InfeasibleError: If no portfolio meets the other constraints.
        UnboundedError: If the objective has no maximum without the limit.
        ConvergenceError: If that optimum could not be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> curve = jaxpo.holdings_curve(problem, risk_aversion=0)
        >>> curve.holdings.tolist(), curve.objective_given_up.round(6).tolist()
        ([1, 2], [0.09, 0.0])
    """
    check_problem(problem)
    a = aversion(risk_aversion)
    counts = None if upper is None else check_counts(upper, "upper")
    free = without_count(problem)
    limited = free.replace(constraints=[*free.constraints, Holdings(upper=1, name=Count.name)])
    options: dict[str, Any] = {"starts": starts, "seed": seed}
    with deadline(time_limit, progress) as searches:
        value = ValueCurve(Engine(without_lots(free), **options), a)
        limits: dict[Any, Any] = {Count.name: default_counts(value) if counts is None else counts}
        with TimeBudget(1).spend(0.8):  # the rest is for the prices
            found = sweep(limited, limits=limits, risk_aversion=a, progress=progress, **options)
        solved = np.flatnonzero(found.status == Status.CONVERGED)
        if np.any(found.objective[solved] > value.objective + value.tolerance):
            value = ValueCurve(value.engine, a, found.weights[solved])
        costs = price_changes(value, list(map(OtherPortfolio, found.weights[solved])))
    prices = np.full(found.status.size, np.nan)
    reasons = [UNSOLVED.get(status, "The objective has no optimum.") for status in found.status]
    for row, cost in zip(solved, costs, strict=True):
        prices[row] = cost.delta_budget
        reasons[row] = cost.reason
    has_lost_lots = problem.feasible_set.has_lots and not value.problem.feasible_set.has_lots
    notes = {WITH_LOTS: has_lost_lots, UNPROVED: not found.is_global}
    return HoldingsCurve(
        limits[Count.name].astype(int),
        prices,
        found.objective,
        np.maximum(value.objective - found.objective, 0),
        found.gap,
        found.status,
        found.weights,
        tuple(reasons),
        problem.assets,
        tuple(note for note, applies in notes.items() if applies) + searches.notes,
        is_cut_short=searches.is_cut_short,
    )
