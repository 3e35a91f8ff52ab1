"""Explain an optimum, asset by asset, limit by limit and scenario by scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.explanation.alternatives import Alternatives
from jaxpo.analysis.explanation.assets import explain_assets
from jaxpo.analysis.explanation.inquiry import Inquiry
from jaxpo.analysis.explanation.limits import explain_limits, stated_limits
from jaxpo.analysis.explanation.scenarios import explain_scenarios
from jaxpo.analysis.optimum.portfolio import Solution, to_solution
from jaxpo.errors import InputError, listing
from jaxpo.model.display import Searched, Summary
from jaxpo.model.labels import scenario_row
from jaxpo.model.numbers import BALANCED, aversion
from jaxpo.model.problem import Problem
from jaxpo.runtime.clock import TimeBudget
from jaxpo.runtime.progress import progress_bar
from jaxpo.search import Engine, deadline

# The part of the time for the objectives lost, on which most other figures rest.
FOR_ALTERNATIVES = 0.7


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Searched):
    """An optimum, and what would change it.

    A ``gap`` bounds the error of the row's figure in units of the objective. It is 0 where that is
    exact, and NaN where no bound is known, as under ROI. Any other figure whose search was cut
    short is NaN. A ``note`` says why a figure is missing.

    Attributes:
        solution: The optimum.
        assets: By asset, the ``quantity`` bought, and what the other decision would do.
            ``objective_lost`` is that of the best portfolio without an asset that is bought, or
            with the least size or more of one that is not: infinite if there is none, and NaN if
            there is no least size. That portfolio has the ``marginal_cost``, and ``changes`` maps
            each asset that differs in it to the change of its quantity. ``break_even`` is the
            number nearest 0 that, added to the asset's return in every scenario, makes the optimum
            take or drop it; infinite if there is none.
        limits: By name, each limit's ``constraint``, ``asset`` and ``side``, what is ``used`` and
            the ``limit``. Under discrete limits, ``next_limit`` is the nearest at which the optimal
            value improves, infinite if it never does, and ``objective_gained`` is by how much.
            Otherwise, and where divisible assets gain from the limit at once, ``shadow_price`` is
            the objective's change for one unit more of it.
        scenarios: The worst first: each one's ``gain``, ``probability``, and part of the risk's
            ``tail``, which is NaN for a risk without one. For those that were asked about, the
            choice of assets and lots stays optimal from ``lowest_probability`` to
            ``highest_probability``.
        is_cut_short: Whether a search that it rests on ended early, as at a time limit.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> why = jaxpo.explain(jaxpo.Problem(scenarios), risk_aversion=0)
        >>> why.assets["break_even"].round(6).to_dict()
        {'wind': -0.15, 'gas': 0.15}
    """

    solution: Solution
    assets: pd.DataFrame
    limits: pd.DataFrame
    scenarios: pd.DataFrame

    def _summary(self) -> Summary:
        columns = ["quantity", "objective_lost", "marginal_cost", "break_even"]
        columns += ["gap"] if (self.assets["gap"] > 0).any() else []
        facts = {
            "objective": self.solution.objective,
            "optimum": "global" if self.solution.is_global else "the best found",
            "worst scenarios": listing(self.scenarios.index[:3]),
        }
        return Summary(
            "Explanation, the closest calls first", facts, closest_first(self.assets)[columns]
        )


def closest_first(assets: pd.DataFrame) -> pd.DataFrame:
    """An explanation's assets by rising loss; those without one by the size of their break-even."""
    lost = np.nan_to_num(
        assets["objective_lost"].to_numpy(), nan=np.finfo(float).max, posinf=np.inf
    )
    return assets.iloc[np.lexsort([assets["break_even"].abs(), lost])]


def scenario_rows(problem: Problem, scenarios: Any) -> list[int]:
    """Check the scenarios whose probabilities are to move, and find their rows."""
    is_single = isinstance(scenarios, str) or not hasattr(scenarios, "__iter__")
    labels = [scenarios] if is_single else list(scenarios)
    rows = [scenario_row(label, problem.scenarios.index, "scenarios") for label in labels]
    if rows and not problem.feasible_set.discrete:
        raise InputError(
            "without discrete limits the optimum moves with any probability, so there is none at "
            "which a choice changes. Use sweep(probabilities=...)."
        )
    if any(problem.scenarios.tables.probabilities[rows] == 1):
        raise InputError("no other scenario has any probability, so that of this one cannot move.")
    return list(dict.fromkeys(rows))


def explain(
    problem: Problem,
    *,
    risk_aversion: float = BALANCED,
    scenarios: Any = (),
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Explanation:
    """Find the optimum, and say why each asset is in or out, and what each limit costs.

    Under discrete limits that takes two searches or more for each asset and each limit.

    Args:
        problem: The problem.
        risk_aversion: a in ``(1 - a) * mean - a * risk``, from 0 to 1.
        scenarios: The labels of scenarios for which to find how far the probability can move, with
            the others in proportion, before the choice changes. That needs discrete limits.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        time_limit: As for ``optimize``, and for all its searches together.
        progress: As for ``sweep``.

    Returns:
        The optimum, and a table each of the assets, the limits and the scenarios.

    Raises:
        InputError: If a scenario is unknown, or the objective is not finite.
        InfeasibleError: If no portfolio meets the constraints.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If no optimum could be proved, or a search found no portfolio.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> limits = [jaxpo.Projects({"wind": 70, "gas": 40}), jaxpo.Invested(upper=1)]
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=limits)
        >>> why = jaxpo.explain(problem, risk_aversion=0)
        >>> why.assets["changes"]["gas"], why.limits["next_limit"].round(6).to_dict()
        ({'wind': -70.0, 'gas': 40.0}, {'Invested': 1.1})
    """
    engine = Engine(problem, starts=starts, seed=seed)
    a = aversion(risk_aversion)
    rows = scenario_rows(problem, scenarios)
    count = len(problem.assets)
    limits = len(stated_limits(problem, np.full(count, 1 / count))) if engine.is_discrete else 0
    left = 3 * count + limits + len(rows)  # about so many; some questions need no search
    with (
        deadline(time_limit, progress) as searches,
        progress_bar(left, 0, progress, "question") as move_bar,
    ):

        def advance(questions: int) -> None:
            nonlocal left
            move_bar(min(questions, left))
            left -= min(questions, left)

        inquiry = Inquiry(engine, a, advance)
        alternatives = Alternatives(inquiry)
        optimum = None
        # A search for an alternative or under a looser limit may beat an optimum without a proof.
        while inquiry.optimum is not optimum:
            with TimeBudget(1).spend(FOR_ALTERNATIVES):
                alternatives.search()
            optimum = inquiry.optimum
            with TimeBudget(3).spend():
                by_limit = explain_limits(inquiry)
        solution = to_solution(problem, optimum, a)
        with TimeBudget(count + 2 * len(rows)).spend(count):
            by_asset = explain_assets(alternatives, solution.quantities)
        by_scenario = explain_scenarios(inquiry, solution, rows)
        advance(left)
    return Explanation(
        solution, by_asset, by_limit, by_scenario, is_cut_short=searches.is_cut_short
    )
