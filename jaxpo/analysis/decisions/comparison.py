"""Portfolios side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.changes import OtherPortfolio
from jaxpo.analysis.costs.questions import price_on
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.discrete.effort import searching
from jaxpo.analysis.optimum import evaluate, gain_pdf
from jaxpo.analysis.optimum.portfolio import Allocation
from jaxpo.analysis.optimum.readings import gains_of, shares_of
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.errors import InputError, naming
from jaxpo.model.numbers import BALANCED, aversion, number
from jaxpo.model.pdf import gridless_pdf
from jaxpo.model.problem import Problem

# Statistics that differ by less than this part of their size are equal.
TIED = 1e-9


def named_shares(problem: Problem, portfolios: Any, default: float | None) -> dict[Any, np.ndarray]:
    """The shares of each entry, which is a result or anything that ``evaluate`` takes."""
    if not isinstance(portfolios, Mapping) or not portfolios:
        raise InputError("portfolios must map at least one name to shares, or to a result.")
    return {
        name: shares_of(
            problem,
            each.weights if isinstance(each, Allocation) else each,
            default,
            f"the portfolio {name!r}",
        )
        for name, each in portfolios.items()
    }


def dominators(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    """For each row, the feasible ones with no less mean and no more risk, and better in one."""
    figures = table[["mean", "risk"]].to_numpy() * [1, -1]
    lead = figures[None] - figures[:, None]
    slack = TIED * np.abs(figures).max(axis=0)
    better = (
        (lead >= -slack).all(axis=2) & (lead > slack).any(axis=2) & table["feasible"].to_numpy()
    )
    return [tuple(table.index[row]) for row in better]


def compare(
    problem: Problem,
    portfolios: Mapping[Any, Any],
    *,
    above: float | None = None,
    risk_aversion: float = BALANCED,
    starts: int = 1,
    seed: int = 0,
    default: float | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """One table for several portfolios. One that breaks a limit is shown and flagged.

    Args:
        problem: What judges them.
        portfolios: By name, shares or a result such as that of ``optimize``; today's book first.
        above: The gain for ``probability_above``, which is NaN without one. All rows take it
            from a PDF at the optimum's default bandwidth, as ``best_chance`` does.
        risk_aversion: a, for the objective and the marginal cost.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        default: The share of assets that a mapping leaves out.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        A row for each, with ``mean``, ``risk``, ``objective``, ``probability_above``,
        ``marginal_cost`` (NaN where there is none, and ``note`` says why), ``turnover`` (the sum of
        the changes of shares from the first), ``feasible``, ``violations``, and ``dominated_by``:
        the feasible others with no less mean and no more risk, and better in one.

    Raises:
        InputError: If a portfolio does not fit the problem.
        InfeasibleError: If no portfolio meets the constraints.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If an optimum could not be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> table = jaxpo.compare(problem, {"today": [0.5, 0.5], "wind": [1, 0]}, risk_aversion=0)
        >>> table["turnover"].tolist(), table["feasible"].tolist()
        ([0.0, 1.0], [True, False])
    """
    solver, a = Solver(problem, starts=starts, seed=seed), aversion(risk_aversion)
    shares, judged = named_shares(problem, portfolios, default), []
    for name, each in shares.items():
        with naming(f"the portfolio {name!r}"):
            judged.append(evaluate(problem, each, risk_aversion=a))
    weights = np.array(list(shares.values()))
    with searching(time_limit):
        value = ValueCurve(solver, a, weights)
        costs = price_on(value, list(map(OtherPortfolio, weights)))
    chances = np.full(len(weights), np.nan)
    if above is not None:
        edge, width = number(above, "above"), gain_pdf(problem, value.optimum.weights).bandwidth
        stated = problem.scenarios.tables.probabilities
        pdfs = (gridless_pdf(gains_of(problem, each), stated, width) for each in weights)
        chances[:] = [pdf.probability_above(edge) for pdf in pdfs]
    table = pd.DataFrame(
        {name: [getattr(each, name) for each in judged] for name in ("mean", "risk", "objective")},
        pd.Index(list(shares), name="portfolio", tupleize_cols=False),
    ).assign(
        probability_above=chances,
        marginal_cost=np.array([cost.delta_budget for cost in costs], float),
        turnover=np.abs(weights - weights[0]).sum(axis=1),
        feasible=[not each.violations for each in judged],
    )
    return table.assign(
        dominated_by=dominators(table),
        violations=[each.violations for each in judged],
        note=[
            cost.reason if cost.delta_budget is None else " ".join(value.notes) for cost in costs
        ],
    )
