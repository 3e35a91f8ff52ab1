"""The tables of the report, as text that a manager can read unaided."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError
from jaxpo.model.constraints import SIDE_WORDS
from jaxpo.model.discrete import Count
from jaxpo.study.asked import OPTIMUM
from jaxpo.study.decision import Option
from jaxpo.study.findings import Findings
from jaxpo.study.prose import region_words
from jaxpo.study.units import Unit, gain_unit, measure_unit, quantity_unit

# Holdings and trades below this share of the budget, or beyond so many, are folded into one line.
SLIVER, MOST_TRADES = 0.005, 30
# Among many assets each is small, and the largest are shown all the same.
FEWEST_ROWS = 3
POINT = 0.01


class TextTable(NamedTuple):
    """A table. A row of one cell is a heading."""

    head: list[str]
    rows: list[list[str]]
    names: int = 1  # how many leading columns hold text


def in_brackets(unit: Unit) -> str:
    """A unit for a heading."""
    return f" ({f'{unit.sign} {unit.words}'.strip()})" if unit.words else ""


def cost_cells(options: list[Option], best: float, unit: Unit) -> list[str]:
    """The size of each marginal cost. To beat the optimum, by breaking a limit, is a gain."""
    costs = [abs(each.figures["marginal_cost"]) for each in options]
    return [
        "none"
        if math.isnan(cost)
        else "gain of " * bool(cost and each.figures["objective"] > best) + text
        for cost, text, each in zip(costs, unit.column(costs), options, strict=True)
    ]


def decision_table(found: Findings) -> TextTable:
    """The options side by side."""
    study, decision = found.study, found.decision
    options, budget = list(decision.options.values()), Unit(study.budget_unit)
    units = {"mean": gain_unit(study), "risk": measure_unit(study, study.problem.risk.traits)}
    titles = {"mean": "Mean gain", "risk": "Risk"}
    chance = decision.region and f"Chance of a gain {region_words(study, decision.region)}"

    def row(title: str, cell: Callable[[Option], str | None]) -> list[list[str]]:
        cells = list(map(cell, options))
        return [[title, *(each or "\u2013" for each in cells)]] if any(cells) else []

    def written(name: str, value: float) -> str:
        every = [each.figures[name] for each in options]
        return units[name].column([value, *every], 4 if name == "mean" else 3)[0]

    def expected(name: str, option: Option) -> str | None:
        if option.outlook is None:
            return None
        _, middle, low, high = getattr(option.outlook, name)
        return f"{written(name, middle)}\n({written(name, low)} to {written(name, high)})"

    def percent(value: float | None) -> str | None:
        return None if value is None else f"{value:.0%}"

    best = decision.options[OPTIMUM].figures["objective"]
    bought = [(each.weights - options[0].weights).clip(lower=0).sum() for each in options]
    rows = [
        ["What it costs"],
        [f"Marginal cost{in_brackets(budget)}", *cost_cells(options, best, budget)],
    ]
    if len(options) > 1:
        amounts = budget.column(np.multiply(bought, study.problem.budget))
        rows += [[f"To buy, from {next(iter(decision.options))}{in_brackets(budget)}", *amounts]]
    rows += row("Limits broken", lambda x: str(len(x.figures["violations"]) or ""))
    rows += [["What it buys, on the scenarios in hand"]]
    rows += row(str(chance), lambda x: percent(x.probability))
    fresh = row(str(chance), lambda x: percent(x.fresh_probability))
    for name, title in titles.items():
        title += in_brackets(units[name])
        rows += [[title, *(written(name, each.figures[name]) for each in options)]]
        fresh += row(title, functools.partial(expected, name))
    rows += row("Beaten on mean and risk by", lambda x: ", ".join(x.figures["dominated_by"]))
    rows += [["What to expect on fresh scenarios (90% interval)"], *fresh] if fresh else []
    return TextTable(["", *decision.options], rows)


def folded_trades(
    amounts: pd.Series, shares: pd.Series, verb: str
) -> list[tuple[str, str, float, float]]:
    """Purchases or sales, the largest first, with the small ones as one."""
    order = shares[shares > 1e-9].sort_values(ascending=False, kind="stable")
    count = min(max(int((order >= SLIVER).sum()), FEWEST_ROWS), MOST_TRADES)
    count += len(order) == count + 1
    rows = [(verb, str(name), amounts[name], share) for name, share in order[:count].items()]
    rest = order.index[count:]
    return rows + [
        (verb, f"{len(rest)} smaller ones", amounts[rest].sum(), order[rest].sum())
    ] * bool(len(rest))


def trade_tables(found: Findings) -> dict[str, TextTable]:
    """What to buy and sell to get from the first option to each that the study found."""
    problem, unit, grids = found.study.problem, quantity_unit(found.study), {}
    (first, start), *others = found.decision.options.items()
    for name, option in others:
        change = option.weights - start.weights
        amounts = change * problem.budget / problem.unit_prices
        trades = folded_trades(amounts, change, "Buy") + folded_trades(-amounts, -change, "Sell")
        if trades and name not in found.study.portfolios:
            texts = unit.column([trade[2] for trade in trades])
            grids[f"From {first} to {name}"] = TextTable(
                ["", "Asset", f"Quantity{in_brackets(unit)}", "Share of the budget"],
                [[*x[:2], text, f"{x[3]:.1%}"] for x, text in zip(trades, texts, strict=True)],
                2,
            )
    return grids


def contributions(found: Findings) -> pd.Series | None:
    """Each asset's part of the optimum's risk, where that has a meaning."""
    best = found.optimum
    if not best.problem.gain.linear or not best.risk:
        return None
    try:
        return best.risk_contributions / best.risk
    except InputError:
        return None


def holdings_table(found: Findings) -> TextTable:
    """The optimum's holdings, the largest first, with the slivers as one."""
    best, unit, parts = found.optimum, quantity_unit(found.study), contributions(found)
    table = pd.concat([best.weights, best.quantities, *([] if parts is None else [parts])], axis=1)
    table = table[best.weights != 0].sort_values("weight", key=abs, ascending=False, kind="stable")
    small = (table["weight"].abs() < SLIVER) & (np.arange(len(table)) >= FEWEST_ROWS)
    names, values = list(map(str, table.index[~small])), table[~small].to_numpy()
    if small.any():
        names.append(f"{small.sum()} smaller holding{'s' * int(small.sum() > 1)}")
        values = np.vstack([values, table[small].sum()])
    head = ["Asset", "Share of the budget", f"Quantity{in_brackets(unit)}", "Part of the risk"]
    rows = zip(names, values, unit.column(values[:, 1]), strict=True)
    return TextTable(
        head[: 1 + table.shape[1]],
        [
            [name, f"{row[0]:.1%}", text, *(f"{x:z.1%}" for x in row[2:])]
            for name, row, text in rows
        ],
    )


def limits_table(found: Findings) -> TextTable:
    """The binding limits, with what a natural step of each is worth, the dearest first."""
    study, rows = found.study, []
    parts = {part.name: part for part in study.problem.feasible_set.parts}
    for limit in found.binding.itertuples():
        part = parts.get(limit.constraint)
        if part is not None and part.is_share:
            step, value, words = POINT, f"{100 * limit.limit:.4g}%", "1 point"
        elif part is not None and isinstance(part.block, Count):
            step, value, words = 1.0, f"{limit.limit:g} assets", "1 asset"
        elif part is not None and part.is_quantity:
            noun = quantity_unit(study).words
            step, value, words = 1.0, f"{limit.limit:,.6g} {noun}", f"1 {noun.removesuffix('s')}"
        else:
            step, value = POINT * abs(limit.limit) or 1.0, f"{limit.limit:,.6g}"
            words = "1% of it" if limit.limit else "1"
        asset = "" if limit.asset is None else str(limit.asset)
        names = [limit.constraint, asset, f"{SIDE_WORDS[limit.side]} {value}", words]
        rows.append((names, step * limit.shadow_price, step * limit.budget_price))
    rows.sort(key=lambda row: -np.nan_to_num(abs(row[1])))
    priced, gain = found.is_priced, gain_unit(study)
    unit = Unit(study.budget_unit) if priced else gain
    worth = unit.column(
        [math.copysign(cost, price) if priced else price for _, price, cost in rows]
    )
    return TextTable(
        ["Constraint", "Asset", "Limit", "Raised by", f"Is worth{in_brackets(unit)}"],
        [
            [*names, "\u2013" if math.isnan(price) else text]
            for (names, price, _), text in zip(rows, worth, strict=True)
        ],
        4,
    )
