"""Portfolios side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.changes import OtherPortfolio
from jaxpo.analysis.costs.questions import price_changes
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.optimum import evaluate, gain_pdf
from jaxpo.analysis.optimum.portfolio import Allocation
from jaxpo.analysis.optimum.readings import gains_of, shares_of
from jaxpo.errors import InputError, naming
from jaxpo.model.numbers import BALANCED, aversion, number
from jaxpo.model.pdf import gridless_pdf
from jaxpo.model.problem import Problem
from jaxpo.search import Engine, deadline


def named_shares(problem: Problem, portfolios: Any, default: float | None) -> dict[Any, np.ndarray]:
    """The shares of each entry, which is a result or anything that ``evaluate`` takes."""
    if not isinstance(portfolios, Mapping) or not portfolios:
        raise InputError("portfolios must map at least one name to shares, or to a result.")
    given = {name: x.weights if isinstance(x, Allocation) else x for name, x in portfolios.items()}
    return {
        name: shares_of(problem, given[name], default, f"the portfolio {name!r}") for name in given
    }


def dominators(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    """For each row, the feasible ones with no less mean and no more risk, and better in one."""
    statistics = table[["mean", "risk"]].to_numpy() * [1, -1]
    lead = statistics[None] - statistics[:, None]
    rounding = 1e-9 * np.abs(statistics).max(axis=0)
    better = (lead >= -rounding).all(axis=2) & (lead > rounding).any(axis=2)
    return [tuple(table.index[row]) for row in better & table["feasible"].to_numpy()]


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
        problem: The problem under which they are evaluated.
        portfolios: A mapping from names to shares, or to results such as that of ``optimize``.
            Turnover is counted from the first, so put the current holdings there.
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
    engine = Engine(problem, starts=starts, seed=seed)
    a = aversion(risk_aversion)
    shares = named_shares(problem, portfolios, default)
    rows = []
    for name, each in shares.items():
        with naming(f"the portfolio {name!r}"):
            rows.append(evaluate(problem, each, risk_aversion=a))
    weights = np.array(list(shares.values()))
    with deadline(time_limit):
        value = ValueCurve(engine, a, weights)
        costs = price_changes(value, list(map(OtherPortfolio, weights)))
    probabilities = np.full(len(weights), np.nan)
    if above is not None:
        edge = number(above, "above")
        width = gain_pdf(problem, value.optimum.weights).bandwidth
        stated = problem.scenarios.tables.probabilities
        pdfs = (gridless_pdf(gains_of(problem, each), stated, width) for each in weights)
        probabilities[:] = [pdf.probability_above(edge) for pdf in pdfs]
    table = pd.DataFrame(
        {name: [getattr(each, name) for each in rows] for name in ("mean", "risk", "objective")},
        pd.Index(list(shares), name="portfolio", tupleize_cols=False),
    ).assign(
        probability_above=probabilities,
        marginal_cost=np.array([cost.delta_budget for cost in costs], float),
        turnover=np.abs(weights - weights[0]).sum(axis=1),
        feasible=[not each.violations for each in rows],
    )
    notes = [cost.reason if cost.delta_budget is None else " ".join(value.notes) for cost in costs]
    violations = [each.violations for each in rows]
    return table.assign(dominated_by=dominators(table), violations=violations, note=notes)
