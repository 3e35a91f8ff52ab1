"""One portfolio and its figures; an optimal one with the prices of its limits."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.core.solver.chunks import Answer
from jaxpo.core.status import Status
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.feasible_set import LONG_ONLY, MET
from jaxpo.model.problem import Problem

NO_BUDGET_PRICE = (
    "the optimal value does not change with the budget here, so no change of budget is worth as "
    "much"
)


@dataclass(frozen=True, eq=False, repr=False)
class Holdings(Displayed):
    """Shares of the budget, and the quantities that they buy."""

    problem: Problem
    weights: pd.Series

    @property
    def quantities(self) -> pd.Series:
        """``weights * budget / unit_prices``."""
        return (self.weights * self.problem.budget / self.problem._unit_prices).rename("quantity")

    def _largest(self) -> pd.DataFrame:
        table = pd.concat([self.weights, self.quantities], axis=1)[self.weights.to_numpy() != 0]
        return table.iloc[np.argsort(-table["weight"].abs().to_numpy(), kind="stable")]


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio(Holdings):
    """Any portfolio, judged by a problem.

    Attributes:
        problem: The problem that judges it.
        weights: The shares, by asset.
        objective: ``(1 - a) * mean - a * risk``, plus the problem's extra term.
        mean: The expected gain.
        risk: The problem's risk measure.
        risk_aversion: a; None if a mean or a risk was asked for instead.
        violations: A sentence for each constraint that it breaks.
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
    """

    status: Status
    is_global: bool
    budget_slope: float
    _multipliers: dict[str, np.ndarray] = field(kw_only=True)
    _goal: tuple[str, str, float, float] | None = field(kw_only=True, default=None)

    @functools.cached_property
    def binding(self) -> pd.DataFrame:
        """The limits that the portfolio sits on, one to a row.

        ``shadow_price`` is the objective's change for one unit more of the limit.
        ``budget_price`` is the first-order marginal cost of that unit, in budget units; where
        the budget has no effect it is NaN, and ``note`` says so. Where limits coincide, one of
        them carries the whole price.
        """
        feasible, shares, budget = (
            self.problem._feasible,
            self.weights.to_numpy(),
            self.problem.budget,
        )
        setters = feasible.tightest(shares, budget, MET)
        rows: list[tuple[Any, ...]] = []
        for entry in feasible.entries(shares, budget, MET):
            price = (
                entry.price(self._multipliers) if setters[entry.place].part is entry.part else 0.0
            )
            rows.append((entry.part.name, entry.label, entry.part.side, entry.limit, price))
        if self._goal is not None and self._goal[3] != 0:
            rows.append((self._goal[0], None, *self._goal[1:]))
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


def labelled(problem: Problem, shares: np.ndarray) -> pd.Series:
    """Shares as a Series by asset."""
    return pd.Series(shares + 0.0, index=problem.assets, name="weight")


def solution(
    problem: Problem,
    answer: Answer,
    is_global: bool,
    risk_aversion: float | None,
    goal: tuple[str, str, float, float] | None = None,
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
        _goal=goal,
    )
