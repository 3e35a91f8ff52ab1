"""The table of assets: what the other decision on each loses, and what would bring it about."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.changes import OtherObjective
from jaxpo.analysis.costs.questions import price_changes
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.explanation.alternatives import Alternative, Alternatives
from jaxpo.analysis.explanation.break_even import break_even
from jaxpo.analysis.explanation.inquiry import OUT_OF_TIME, TIME_FACTOR, Inquiry, in_time
from jaxpo.model.parts import MET
from jaxpo.runtime.clock import TimeBudget, in_turn

Figure = tuple[float, str]
"""A number, and a note if it is NaN."""


def marginal_costs_of(inquiry: Inquiry, objectives: np.ndarray) -> dict[float, Figure]:
    """Price each of some objectives, which rise.

    Returns:
        Their costs. Roots are sought all together, but least budgets one by one, so that some are
        known if time runs out.
    """
    value = ValueCurve(
        inquiry.engine, inquiry.point.risk_aversion, inquiry.weights, inquiry.optimum
    )

    def price(group: np.ndarray) -> list[Figure]:
        inquiry.advance(group.size)
        costs = in_time(lambda: price_changes(value, list(map(OtherObjective, group))))
        if costs is None:
            return [(math.nan, OUT_OF_TIME.format("marginal cost"))] * group.size
        return [
            (math.nan, x.reason) if x.delta_budget is None else (x.delta_budget, "") for x in costs
        ]

    groups = objectives[None] if value.least_budgets is None else objectives[:, None]
    figures = itertools.chain(*in_turn(price, groups, len(groups), TIME_FACTOR))
    return dict(zip(objectives.tolist(), figures, strict=True))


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
    lost = inquiry.value.objective - other.objective
    return {
        "objective_lost": lost if lost > inquiry.value.tolerance else 0.0,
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
        change = in_time(lambda: break_even(alternatives, asset))
        return (math.nan, OUT_OF_TIME.format("break-even")) if change is None else (change, "")

    with TimeBudget(2).spend():
        break_evens = in_turn(find_break_even, assets, len(assets), TIME_FACTOR)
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
