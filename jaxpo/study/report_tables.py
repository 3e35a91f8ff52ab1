"""The tables of the report, formatted as text for a reader who is no specialist."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError
from jaxpo.model.parts import SIDE_WORDS, Part
from jaxpo.study.decision import Option
from jaxpo.study.findings import Findings
from jaxpo.study.prose import region_words
from jaxpo.study.requests import OPTIMUM
from jaxpo.study.units import Unit, gain_unit, measure_unit, quantity_unit

# Positions and trades below this share of the budget are summed into one row.
SMALL_SHARE = 0.005
# Among many assets all are small, so this many of the largest get their own rows regardless.
MIN_ROWS = 3
MAX_TRADES = 30
DASH = "\u2013"


class Estimate(NamedTuple):
    """A cell with a value, and its interval in smaller print."""

    value: str
    interval: str


Cell = str | Estimate


class TextTable(NamedTuple):
    """A formatted table. A row of one cell is a heading."""

    head: list[str]
    rows: Sequence[Sequence[Cell]]
    text_columns: int = 1  # the number of leading columns that are aligned left


def in_brackets(unit: Unit) -> str:
    """A unit, as it follows a column's title."""
    return f" ({f'{unit.sign} {unit.words}'.strip()})" if unit.words else ""


def starred(text: str, is_cut_short: bool) -> str:
    """A cell, with a star if it rests on a search that was cut short."""
    return f"{text}*" if is_cut_short else text


def optional_row(title: str, cells: Sequence[Cell | None]) -> list[list[Cell]]:
    """A list of one row, with dashes in its empty cells; or of no row, if all are empty."""
    return [[title, *(cell or DASH for cell in cells)]] if any(cells) else []


def cost_rows(found: Findings) -> list[list[Cell]]:
    """For each option: its marginal cost, the purchases that it takes, and its broken limits."""
    options = found.decision.options
    unit = Unit(found.study.budget_unit)
    costs = [abs(each.statistics["marginal_cost"]) for each in options.values()]
    cells = []
    for cost, text, option in zip(costs, unit.column(costs), options.values(), strict=True):
        # Only an option that breaks a limit can beat the optimum.
        is_gain = (
            cost > 0 and option.statistics["objective"] > options[OPTIMUM].statistics["objective"]
        )
        text = "none" if math.isnan(cost) else text
        cells.append(f"gain of {text}" if is_gain else text)
    cells = [starred(cell, found.decision.are_costs_cut_short) for cell in cells]
    rows: list[list[Cell]] = [[f"Marginal cost{in_brackets(unit)}", *cells]]
    if len(options) > 1:
        first, start = next(iter(options.items()))
        bought = [(each.weights - start.weights).clip(lower=0).sum() for each in options.values()]
        amounts = unit.column(np.multiply(bought, found.study.problem.budget))
        rows.append([f"To buy, from {first}{in_brackets(unit)}", *amounts])
    broken = [str(len(each.statistics["violations"]) or "") for each in options.values()]
    return rows + optional_row("Limits broken", broken)


def statistic_cells(
    options: list[Option], name: str, unit: Unit, digits: int
) -> tuple[list[str], list[Estimate | None]]:
    """Format the statistic ``name``, the mean or the risk, of each option.

    Returns:
        The in-sample values, and the out-of-sample estimates with their 90% intervals. An option
        that was not validated has None for its estimate.
    """
    in_sample = [each.statistics[name] for each in options]

    def estimate(option: Option) -> Estimate | None:
        if option.outlook is None:
            return None
        _, *values = getattr(option.outlook, name)
        middle, low, high = (unit.column([value, *in_sample], digits)[0] for value in values)
        return Estimate(starred(middle, option.outlook.is_cut_short), f"({low} to {high})")

    return unit.column(in_sample, digits), [estimate(each) for each in options]


def decision_table(found: Findings) -> TextTable:
    """A column for each option: its cost, and its statistics in sample and out of sample.

    Returns:
        The table. Its probabilities are counted on the scenarios, not smoothed. A star marks each
        option, cost or estimate whose search was cut short.
    """
    study = found.study
    options = list(found.decision.options.values())
    rows: list[list[Cell]] = [["What it costs"], *cost_rows(found)]
    basis = "on the given moments" if study.problem.has_means_alone else "on the scenarios in hand"
    rows.append([f"What it buys, {basis}"])
    fresh = []

    def percent(value: float | None) -> str | None:
        if value is None:
            return None
        text = f"{value:.0%}"
        is_certain = min(value, 1 - value) < 1e-12  # else rounding must not make it seem so
        return text if is_certain else {"0%": "under 1%", "100%": "over 99%"}.get(text, text)

    def fresh_percent(option: Option) -> str | None:
        text = percent(option.fresh_probability)
        return starred(text, option.outlook.is_cut_short) if text and option.outlook else None

    if (region := found.decision.region) is not None:
        title = f"Chance of a gain {region_words(study, region)}"
        rows += optional_row(title, [percent(each.probability) for each in options])
        fresh += optional_row(title, [fresh_percent(each) for each in options])
    for name, title, unit, digits in (
        ("mean", "Mean gain", gain_unit(study), 4),
        ("risk", "Risk", measure_unit(study, study.problem.risk.traits), 3),
    ):
        in_sample, out_of_sample = statistic_cells(options, name, unit, digits)
        rows += optional_row(title + in_brackets(unit), in_sample)
        fresh += optional_row(title + in_brackets(unit), out_of_sample)
    beaten_by = [", ".join(each.statistics["dominated_by"]) for each in options]
    rows += optional_row("Beaten on mean and risk by", beaten_by)
    if fresh:
        rows += [["What to expect on fresh scenarios (90% interval)"], *fresh]
    names = [starred(name, each.is_cut_short) for name, each in found.decision.options.items()]
    return TextTable(["", *names], rows)


def list_trades(
    quantities: pd.Series, shares: pd.Series, verb: str
) -> list[tuple[str, str, float, float]]:
    """List the positive changes of shares, the largest first, with the small ones summed.

    Returns:
        For each row: the verb, the asset, the quantity and the share of the budget.
    """
    order = shares[shares > 1e-9].sort_values(ascending=False, kind="stable")
    count = min(max(int((order >= SMALL_SHARE).sum()), MIN_ROWS), MAX_TRADES)
    if len(order) == count + 1:  # one small trade takes no more room than a sum of it
        count += 1
    rows = [(verb, str(name), quantities[name], share) for name, share in order[:count].items()]
    if len(rest := order.index[count:]):
        rows.append((verb, f"{len(rest)} smaller ones", quantities[rest].sum(), order[rest].sum()))
    return rows


def trade_tables(found: Findings) -> dict[str, TextTable]:
    """What to buy and sell to get from the first option to each that the study found."""
    unit = quantity_unit(found.study)
    head = ["", "Asset", f"Quantity{in_brackets(unit)}", "Share of the budget"]
    (first, start), *others = found.decision.options.items()
    tables = {}
    for name, option in others:
        change = option.weights - start.weights
        amounts = change * found.study.problem.budget / found.study.problem.unit_prices
        trades = list_trades(amounts, change, "Buy") + list_trades(-amounts, -change, "Sell")
        if trades and name not in found.study.portfolios:
            verbs, assets, quantities, shares = zip(*trades, strict=True)
            columns = verbs, assets, unit.column(quantities), [f"{each:.1%}" for each in shares]
            tables[f"From {first} to {name}"] = TextTable(head, list(zip(*columns, strict=True)), 2)
    return tables


def risk_fractions(found: Findings) -> pd.Series | None:
    """Each asset's fraction of the optimum's risk; None where risk contributions are undefined."""
    best = found.optimum
    if not best.problem.gain.linear or not best.risk:
        return None
    try:
        return best.risk_contributions / best.risk
    except InputError:
        return None


def positions_table(found: Findings) -> TextTable:
    """The optimum's positions, the largest first, with the small ones summed into one row."""
    best = found.optimum
    table = pd.concat([best.weights, best.quantities, risk_fractions(found)], axis=1)  # drops None
    table = table[best.weights != 0].sort_values("weight", key=abs, ascending=False, kind="stable")
    small = (table["weight"].abs() < SMALL_SHARE) & (np.arange(len(table)) >= MIN_ROWS)
    names = list(map(str, table.index[~small]))
    values = table[~small].to_numpy()
    if small.any():
        names.append(f"{small.sum()} smaller {'holdings' if small.sum() > 1 else 'holding'}")
        values = np.vstack([values, table[small].sum()])
    unit = quantity_unit(found.study)
    head = ["Asset", "Share of the budget", f"Quantity{in_brackets(unit)}", "Part of the risk"]
    rows = [
        [name, f"{row[0]:.1%}", quantity, *(f"{fraction:z.1%}" for fraction in row[2:])]
        for name, row, quantity in zip(names, values, unit.column(values[:, 1]), strict=True)
    ]
    return TextTable(head[: 1 + table.shape[1]], rows)


def describe_limit(limit: float, part: Part | None, quantity: Unit) -> tuple[str, float, str]:
    """A limit as text, a natural step by which to raise it, and that step as text."""
    if part is not None and part.is_share:
        return f"{100 * limit:.4g}%", 0.01, "1 point"
    if part is not None and part.counts:
        return f"{limit:g} {part.counts}s", 1.0, f"1 {part.counts}"
    if part is not None and part.is_quantity:
        return f"{limit:,.6g} {quantity.words}", 1.0, f"1 {quantity.words.removesuffix('s')}"
    return f"{limit:,.6g}", 0.01 * abs(limit) or 1.0, "1% of it" if limit else "1"


def limits_table(found: Findings) -> TextTable:
    """The binding limits with the value of raising each by a step, the most valuable first."""
    study = found.study
    parts = {part.name: part for part in study.problem.feasible_set.parts}
    rows = []
    for row in found.binding.itertuples():
        part = parts.get(row.constraint)
        limit, step, step_text = describe_limit(row.limit, part, quantity_unit(study))
        asset = "" if row.asset is None else str(row.asset)
        cells = [row.constraint, asset, f"{SIDE_WORDS[row.side]} {limit}", step_text]
        gain = step * row.shadow_price
        # In budget units where possible, signed like the change in the objective.
        worth = math.copysign(step * row.budget_price, gain) if found.is_priced else gain
        rows.append((cells, gain, worth))
    rows.sort(key=lambda row: -np.nan_to_num(abs(row[1])))
    unit = Unit(study.budget_unit) if found.is_priced else gain_unit(study)
    texts = unit.column(worth for _, _, worth in rows)
    head = ["Constraint", "Asset", "Limit", "Raised by", f"Is worth{in_brackets(unit)}"]
    body = [
        [*cells, DASH if math.isnan(gain) else text]
        for (cells, gain, _), text in zip(rows, texts, strict=True)
    ]
    return TextTable(head, body, 4)
