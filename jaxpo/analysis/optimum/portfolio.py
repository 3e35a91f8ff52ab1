"""One portfolio and its figures; an optimal one with the prices of its limits."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.core.distribution.traced import traced
from jaxpo.core.solver.answer import Answer
from jaxpo.core.status import Status
from jaxpo.errors import InputError, listing
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.feasible_set import LONG_ONLY, MET
from jaxpo.model.labels import one_each
from jaxpo.model.problem import Problem
from jaxpo.runtime.process import double_precision
from jaxpo.runtime.programs import run

NO_BUDGET_PRICE = (
    "the optimal value does not change with the budget here, so no change of budget is worth as "
    "much"
)


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Displayed):
    """Shares of the budget, and the quantities that they buy."""

    problem: Problem
    weights: pd.Series

    @property
    def quantities(self) -> pd.Series:
        """``weights * budget / unit_prices``."""
        return (self.weights * self.problem.budget / self.problem.unit_prices.to_numpy()).rename(
            "quantity"
        )

    def _largest(self) -> pd.DataFrame:
        table = pd.concat([self.weights, self.quantities], axis=1)[self.weights.to_numpy() != 0]
        return table.iloc[np.argsort(-table["weight"].abs().to_numpy(), kind="stable")]


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio(Allocation):
    """Any portfolio, judged by a problem.

    Attributes:
        problem: The problem that judges it.
        weights: The shares, by asset.
        objective: ``(1 - a) * mean - a * risk``, plus the problem's extra term.
        mean: The expected gain.
        risk: The problem's risk measure.
        risk_aversion: a; None if a mean or a risk was asked for instead.
        violations: A sentence for each constraint that it breaks.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.evaluate(problem, [0.7, 0.3]).violations
        ("Capacity for 'wind' (at most 60) is broken by 10",)
    """

    objective: float
    mean: float
    risk: float
    risk_aversion: float | None
    violations: tuple[str, ...]

    def _facts(self) -> dict[str, Any]:
        facts = {
            "objective": self.objective,
            "mean": self.mean,
            "risk": self.risk,
            "risk aversion": self.risk_aversion,
        }
        return {name: value for name, value in facts.items() if value is not None} | {
            "budget": self.problem.budget
        }

    def _summary(self) -> Summary:
        more = (
            (f"... and {len(self.violations) - 3} more violations",)
            if len(self.violations) > 3
            else ()
        )
        return Summary("Portfolio", self._facts(), self._largest(), self.violations[:3] + more)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Portfolio):
    """An optimal portfolio, with all the fields of a ``Portfolio``.

    Attributes:
        status: Always ``CONVERGED``: anything else raises.
        is_global: Whether the problem is convex. If not, the optimum is local.
        budget_slope: The derivative of the optimal value in the budget.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> best = jaxpo.optimize(problem, risk_aversion=0)
        >>> best.quantities.round(6).tolist(), best.binding["shadow_price"].round(6).tolist()
        ([60.0, 40.0], [0.0015])
    """

    status: Status
    is_global: bool
    budget_slope: float
    _multipliers: dict[str, np.ndarray] = field(kw_only=True)
    _frontier_limit: tuple[str, str, float, float] | None = field(kw_only=True, default=None)

    @functools.cached_property
    def binding(self) -> pd.DataFrame:
        """The limits that the portfolio sits on, one to a row.

        ``shadow_price`` is the objective's change for one unit more of the limit.
        ``budget_price`` is the first-order marginal cost of that unit, in budget units; where
        the budget has no effect it is NaN, and ``note`` says so. Where limits coincide, one of
        them carries the whole price.
        """
        feasible = self.problem.feasible_set
        shares = self.weights.to_numpy()
        budget = self.problem.budget
        setters = feasible.tightest(shares, budget, MET)
        rows: list[tuple[Any, ...]] = []
        for entry in feasible.entries(shares, budget, MET):
            price = (
                entry.price(self._multipliers) if setters[entry.place].part is entry.part else 0.0
            )
            rows.append((entry.part.name, entry.label, entry.part.side, entry.limit, price))
        if self._frontier_limit is not None and self._frontier_limit[3] != 0:
            rows.append((self._frontier_limit[0], None, *self._frontier_limit[1:]))
        table = pd.DataFrame(rows, columns=["constraint", "asset", "side", "limit", "shadow_price"])
        table["asset"] = pd.Series([row[1] for row in rows], dtype=object)
        table["budget_price"] = -table["shadow_price"] / (self.budget_slope or np.nan)
        table["note"] = "" if self.budget_slope else NO_BUDGET_PRICE
        return table

    def _summary(self) -> Summary:
        names = self.binding["constraint"].value_counts(sort=False).drop(LONG_ONLY, errors="ignore")
        binding = ", ".join(
            f"{name} ({count})" if count > 1 else str(name) for name, count in names.items()
        )
        title = f"{'Global' if self.is_global else 'Local'} optimum"
        return Summary(title, self._facts() | {"binding": binding or "none"}, self._largest())


def shares_of(
    problem: Problem, weights: Any, default: float | None = None, what: str = "weights"
) -> np.ndarray:
    """A user's portfolio in the order of the assets."""
    return one_each(weights, problem.assets, what, default=default)


def gains_of(problem: Problem, shares: np.ndarray) -> np.ndarray:
    """The gain in each scenario; an error if one is not defined."""
    tables, index = problem.scenarios.tables, problem.scenarios.index
    with double_precision():
        gain = traced(problem.gain, len(index), float)
    totals = {name: tables.padded[name] @ shares for name in gain.tables}
    gains = run(type(gain).__call__, gain, totals, problem.budget, optimised=False)[: len(index)]
    if not np.isfinite(gains).all():
        cause = "its cost is zero or less" if gain.denominator else "it is NaN or infinite"
        where = listing(index[~np.isfinite(gains)])
        raise InputError(f"this portfolio has no gain in scenario {where}: {cause}.")
    return gains


def labelled(problem: Problem, shares: np.ndarray) -> pd.Series:
    """Shares as a Series by asset."""
    return pd.Series(shares + 0.0, index=problem.assets, name="weight")


def solution(
    problem: Problem,
    answer: Answer,
    is_global: bool,
    risk_aversion: float | None,
    frontier_limit: tuple[str, str, float, float] | None = None,
) -> Solution:
    """A converged answer, with labels."""
    figures = float(answer.objective), float(answer.mean), float(answer.risk)
    slope = float(answer.budget_slope)
    weights = labelled(problem, answer.weights)
    return Solution(
        problem,
        weights,
        *figures,
        risk_aversion,
        (),
        Status.CONVERGED,
        is_global,
        slope,
        _multipliers=answer.multipliers,
        _frontier_limit=frontier_limit,
    )
