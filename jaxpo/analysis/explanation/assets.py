"""The table of assets: what the other decision on each loses, and what would bring it about."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.changes import OtherObjective
from jaxpo.analysis.costs.questions import price_changes
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.explanation.alternatives import Alternative, Alternatives
from jaxpo.analysis.explanation.break_even import break_even
from jaxpo.analysis.explanation.inquiry import OUT_OF_TIME, SHARES, Inquiry
from jaxpo.model.parts import MET
from jaxpo.runtime.clock import TimeBudget, in_turn, seconds_left
from jaxpo.search import deadline, mark_cut_short

Figure = tuple[float, str]
"""A number, and a note if it is NaN."""


def in_time(find: Callable[[], float], name: str) -> Figure:
    """A figure, unless a search for it is cut short."""
    if seconds_left(overall=True):
        with deadline() as searches:
            figure = find()
        if not searches.is_cut_short:
            return figure, ""
    mark_cut_short()
    return math.nan, OUT_OF_TIME.format(name)


def marginal_costs_of(inquiry: Inquiry, objectives: np.ndarray) -> dict[float, Figure]:
    """Price each of some objectives, which rise."""
    a = inquiry.point.risk_aversion
    best = inquiry.value.objective
    late = math.nan, OUT_OF_TIME.format("marginal cost")
    with deadline() as searches:
        value = ValueCurve(inquiry.engine, a, inquiry.weights, inquiry.optimum)
        if (search := value.least_budgets) is not None:

            def least(objective: float) -> float:
                if objective >= best - value.tolerance:
                    return 0.0
                budget = search.find(a, objective)
                return math.nan if budget is None else inquiry.problem.budget - budget

            def price(objective: float) -> Figure:
                inquiry.advance(1)
                return in_time(functools.partial(least, objective), "marginal cost")

            figures = in_turn(price, objectives, objectives.size, SHARES)
            return dict(zip(objectives.tolist(), figures, strict=True))
        if not seconds_left():
            mark_cut_short()
        costs = (
            []
            if searches.is_cut_short
            else price_changes(value, [*map(OtherObjective, objectives)])
        )
    inquiry.advance(objectives.size)
    if searches.is_cut_short:
        return dict.fromkeys(objectives.tolist(), late)
    return {
        objective: (math.nan, cost.reason) if cost.delta_budget is None else (cost.delta_budget, "")
        for objective, cost in zip(objectives.tolist(), costs, strict=True)
    }


def loss_of(inquiry: Inquiry, other: Alternative | None, is_held: bool) -> dict[str, Any]:
    """What an alternative loses, with its gap, its changes and any note."""
    row: dict[str, Any] = {"objective_lost": math.nan, "changes": {}, "gap": math.nan}
    if other is None:
        return row | {"note": "It has no least size, so a little of it loses next to nothing."}
    if other.bound == -math.inf and other.weights is None:
        note = f"No allowed portfolio {'is without' if is_held else 'buys'} it."
        return row | {"objective_lost": math.inf, "gap": 0.0, "note": note}
    if other.weights is None:
        return row | {"note": "No portfolio with the other decision was found, nor ruled out."}
    problem = inquiry.problem
    prices = problem.unit_prices.to_numpy()
    before, after = (
        problem.feasible_set.quantities(shares, problem.budget, prices)
        for shares in (inquiry.optimum.weights, other.weights)
    )
    moved = np.flatnonzero(np.abs(other.weights - inquiry.optimum.weights) > MET)
    open_above = other.bound - other.objective if math.isfinite(other.bound) else math.nan
    open_above = 0.0 if open_above <= inquiry.value.tolerance else open_above
    return {
        "objective_lost": max(inquiry.value.objective - other.objective, 0.0),
        "changes": dict(zip(problem.assets[moved], (after - before)[moved].tolist(), strict=True)),
        "gap": float(np.maximum(open_above, inquiry.optimum.gap)),
        "note": "",
    }


def explain_assets(alternatives: Alternatives, quantities: pd.Series) -> pd.DataFrame:
    """Price the alternatives that were found, find each break-even, and make the table."""
    inquiry = alternatives.inquiry
    assets = range(len(quantities))
    sides = [alternatives.others(asset) for asset in assets]
    others = [None if each is None else alternatives.best(each) for each in sides]
    rows = [loss_of(inquiry, *pair) for pair in zip(others, quantities != 0, strict=True)]

    def find_break_even(asset: int) -> Figure:
        inquiry.advance(1)
        if (other := others[asset]) and other.weights is None and other.bound > -math.inf:
            return math.nan, ""
        if not alternatives.signs(asset):
            return math.inf, ""
        return in_time(functools.partial(break_even, alternatives, asset), "break-even")

    with TimeBudget(2).spend():
        break_evens = in_turn(find_break_even, assets, len(assets), SHARES)
    objectives = np.unique([x.objective for x in others if x and x.weights is not None])
    costs = marginal_costs_of(inquiry, objectives) if objectives.size else {}
    for row, other, (change, on_change) in zip(rows, others, break_evens, strict=True):
        cost, on_cost = costs.get(other.objective if other else math.nan, (math.nan, ""))
        note = " ".join(filter(None, [row["note"], on_cost, on_change]))
        row.update(marginal_cost=cost, break_even=change, note=note)
    columns = ["objective_lost", "marginal_cost", "changes", "break_even", "gap", "note"]
    table = pd.DataFrame(rows, quantities.index)[columns]
    table.insert(0, "quantity", quantities)
    return table
