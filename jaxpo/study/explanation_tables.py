"""The report's tables that question the optimum: by asset, by limit and by scenario."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpo.analysis.explanation.limits import stated_limits
from jaxpo.analysis.explanation.questions import closest_first
from jaxpo.core.feasible.blocks import NetExposure
from jaxpo.model.feasible_set import Entry
from jaxpo.model.numbers import round_toward
from jaxpo.model.parts import MET, Part
from jaxpo.study.file import Study
from jaxpo.study.findings import Findings, gains_table
from jaxpo.study.requests import OPTIMUM
from jaxpo.study.text_table import Cell, Remarked, TextTable, in_brackets
from jaxpo.study.units import Unit, gain_unit, objective_unit, probability_words, quantity_unit

MOST_ASSETS = 100
MOST_CHANGES = 5  # of one kind, in words
# So many of the optimum's worst scenarios are shown, and of each other option's.
WORST = 5
WORST_OF_OTHERS = 2
NOT_FOUND = "not found"


def changes_in_words(found: Findings, asset: Any, changes: dict[Any, float]) -> str:
    """What else changes with the other decision on an asset."""
    quantities = found.optimum.quantities
    kinds: dict[str, list[str]] = {"displaces": [], "brings in": [], "resizes": []}
    for other, change in sorted(changes.items(), key=lambda pair: -abs(pair[1])):
        is_dropped = math.isclose(-change, quantities[other])
        kind = "displaces" if is_dropped else "resizes" if quantities[other] else "brings in"
        kinds[kind] += [] if other == asset else [str(other)]
    sentences = []
    for kind, names in kinds.items():
        more = f" and {len(names) - MOST_CHANGES} more" if names[MOST_CHANGES:] else ""
        sentences += [f"{kind} {', '.join(names[:MOST_CHANGES])}{more}"] if names else []
    if not changes:
        return ""
    decision = "To drop it" if quantities[asset] else "To take it"
    return f"{decision} {'; '.join(sentences) or 'changes nothing else'}."


def break_even_cell(found: Findings, asset: Any, row: Any, typical: float) -> Cell:
    """The break-even as a part of what is spent on the asset, and in money for a whole project."""
    if not math.isfinite(row.break_even):
        return NOT_FOUND if math.isnan(row.break_even) else "never"
    study = found.study
    unit = Unit("", 100, "%")
    text = ("+" if row.break_even > 0 else "") + unit.column([row.break_even, typical])[0]
    if not study.has_projects or asset not in row.changes:
        return text
    amount = row.break_even * abs(row.changes[asset]) * study.problem.unit_prices[asset]
    return Remarked(text, ("+" if amount > 0 else "") + Unit(study.budget_unit)(amount))


def assets_table(found: Findings) -> TextTable | None:
    """Each asset that can be bought, in or out, the closest calls first."""
    if found.explanation is None:
        return None
    study = found.study
    problem = study.problem
    lower, upper, _ = problem.feasible_set.polytope(problem.budget).box
    every = closest_first(found.explanation.assets[(lower < 0) | (upper > 0)])
    table = every.head(MOST_ASSETS)
    unit = objective_unit(study)
    money = Unit(study.budget_unit)
    losses = unit.column(table["objective_lost"])
    costs = money.column(table["marginal_cost"])
    has_costs = table["marginal_cost"].notna().any()
    sizes = table["break_even"].abs()
    typical = sizes[np.isfinite(sizes)].median()  # sets the decimals
    rows: list[list[Cell]] = []
    for (asset, row), loss, cost in zip(table.iterrows(), losses, costs, strict=True):
        lost: Cell = loss
        if not math.isfinite(row.objective_lost):
            lost = "impossible" if math.isinf(row.objective_lost) else ""
        elif row.gap > 0:
            lost = Remarked(loss, f"± {unit.column([row.gap], 2)[0]}")
        if math.isnan(row.marginal_cost):
            cost = "not defined" if has_costs and row.changes else ""
        name = Remarked(str(asset), changes_in_words(found, asset, row.changes) or row.note)
        rows.append(
            [
                name,
                "In" if row.quantity else "Out",
                lost,
                cost,
                break_even_cell(found, asset, row, typical),
            ]
        )
    if len(every) > len(table):
        rows.append([f"The other {len(every) - len(table):,} are in explained_assets.csv."])
    head = ["Project" if study.has_projects else "Asset", "", f"Objective lost{in_brackets(unit)}"]
    head += [f"Marginal cost{in_brackets(money)}", "Break-even"]
    return TextTable(head, rows, 2).without_empty_columns()


def limit_in_words(study: Study, part: Part, value: float, way: float = 0.0) -> str:
    """A value of a limit, with its unit. It is rounded in the ``way`` of that sign, if any."""
    unit = Unit(quantity_unit(study).words if part.is_quantity else "")
    if study.has_projects and isinstance(part.block, NetExposure):
        unit = Unit(study.budget_unit, study.problem.budget)
    elif part.is_share:
        unit = Unit("", 100, "%")
    value = 0.0 if abs(value) < 1e-12 else unit.factor * value
    digits = 4 if unit.sign and not way else 6
    text = f"{round_toward(value, way) if way else value:,.{digits}g}"
    return f"{text}{unit.sign} {unit.words}".strip()


def usual_step(study: Study, entry: Entry) -> tuple[float, str]:
    """A natural step by which to raise a limit, and that as text."""
    if entry.part.is_share:
        return 0.01, "+1 point"
    if entry.part.is_quantity:
        return 1.0, f"+1 {quantity_unit(study).words.removesuffix('s')}"
    return 0.01 * abs(entry.limit) or 1.0, "+1% of it" if entry.limit else "+1"


class LimitStep(NamedTuple):
    """A change of a limit in words, the objective that it gains, and its marginal cost."""

    words: str = ""
    gained: float = math.nan
    cost: float = math.nan


def priced_step(found: Findings, entry: Entry, price: float) -> LimitStep:
    """The usual step at a shadow price, with the signs of ``Solution.binding``."""
    if not abs(price) > 0:
        return LimitStep()
    step, words = usual_step(found.study, entry)
    slope = found.optimum.budget_slope
    return LimitStep(words, step * price, -step * price / slope if abs(slope) > 0 else math.nan)


def next_step(found: Findings, entry: Entry, row: Any) -> LimitStep:
    """The step of an explanation's row."""
    if not math.isnan(row.shadow_price):
        return priced_step(found, entry, row.shadow_price)
    if not math.isfinite(row.next_limit):
        return LimitStep(NOT_FOUND if math.isnan(row.next_limit) else "no step helps")
    words = limit_in_words(found.study, entry.part, row.next_limit, entry.rate)
    if not row.objective_gained:
        return LimitStep(f"gains by degrees from {words}")
    return LimitStep("drop the rule" if entry.part.rule else f"to {words}", row.objective_gained)


def limits_table(found: Findings) -> TextTable:
    """Each limit with its use and its next step, the most valuable first.

    Returns:
        The table. Of the limits on single assets or rows, it has those with a step that counts.
    """
    study = found.study
    entries = stated_limits(study.problem, found.optimum.weights.to_numpy())
    if found.explanation is None:
        prices = {
            (x.constraint, x.asset, x.side): x.shadow_price for x in found.binding.itertuples()
        }
        keys = ((each.part.name, each.label, each.part.side) for each in entries)
        own: list[Any] = [prices.get(key, 0.0) for key in keys]
        steps = [priced_step(found, *pair) for pair in zip(entries, own, strict=True)]
    else:
        pairs = zip(entries, found.explanation.limits.itertuples(), strict=True)
        steps = [next_step(found, *pair) for pair in pairs]
    shown = [
        (entry, step)
        for entry, step in zip(entries, steps, strict=True)
        if entry.label is None or not math.isnan(step.gained)
    ]
    shown.sort(key=lambda pair: (-np.nan_to_num(abs(pair[1].gained)), pair[0].slack > MET))
    unit = objective_unit(study)
    money = Unit(study.budget_unit)
    gains = unit.column(step.gained for _, step in shown)
    costs = money.column(step.cost for _, step in shown)
    rows: list[list[Cell]] = []
    for (entry, step), gained, cost in zip(shown, gains, costs, strict=True):
        part = entry.part
        limit = f"{part.side_words} {limit_in_words(study, part, entry.limit)}"
        name = Remarked(part.name, part.rule or ("" if entry.label is None else str(entry.label)))
        used = "" if part.rule else Remarked(limit_in_words(study, part, entry.used), limit)
        worth = [
            "" if math.isnan(x) else text for x, text in ((step.gained, gained), (step.cost, cost))
        ]
        rows.append([name, used, step.words, *worth])
    head = ["Limit", "Used", "Next step", f"Objective gained{in_brackets(unit)}"]
    return TextTable([*head, f"Marginal cost{in_brackets(money)}"], rows).without_empty_columns()


def range_in_words(found: Findings, label: Any) -> str:
    """The probabilities of a scenario at which the choice changes."""
    if found.explanation is None or "lowest_probability" not in found.explanation.scenarios:
        return ""
    row: Any = found.explanation.scenarios.loc[label]
    if math.isnan(row.lowest_probability):
        return NOT_FOUND if row.note else ""
    words = (
        [f"below {probability_words(row.lowest_probability, 2)}"]
        if row.lowest_probability > 0
        else []
    )
    words += (
        [f"above {probability_words(row.highest_probability, 2)}"]
        if row.highest_probability < 1
        else []
    )
    return " or ".join(words) or "never"


def scenarios_table(found: Findings) -> TextTable | None:
    """The gain of each option in the named scenarios, and in the worst of any option."""
    if found.pdf is None:
        return None
    table = gains_table(found)
    probabilities, gains = table.to_numpy()[:, 0], table.to_numpy()[:, 1:]
    options = list(found.decision.options)
    possible = np.flatnonzero(probabilities > 0)
    worst: set[int] = set()
    for name, column in zip(options, gains[possible].T, strict=True):
        count = WORST if name == OPTIMUM else WORST_OF_OTHERS
        worst.update(possible[np.argsort(column, kind="stable")[:count]].tolist())
    named = found.study.named_scenarios
    others = sorted(worst.difference(named), key=lambda row: gains[row, options.index(OPTIMUM)])
    unit = gain_unit(found.study)
    texts = iter(unit.column(gains[named + others].ravel(), 4))
    rows: list[list[Cell]] = []
    for title, group in ("Named", named), ("The worst", others):
        rows += [[title]] if named and others else []
        for row in group:
            label = table.index[row]
            switch = range_in_words(found, label) if group is named else ""
            cells = [next(texts) for _ in options]
            name = str(label).removesuffix(" 00:00:00")
            rows.append([name, probability_words(probabilities[row], 2), *cells, switch])
    head = ["Scenario", "Probability", *(name + in_brackets(unit) for name in options)]
    return TextTable([*head, "The choice changes"], rows).without_empty_columns()
