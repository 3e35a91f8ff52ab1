"""The report's tables that question the optimum: by asset and by scenario."""

import math
from typing import Any

import numpy as np

from jaxpo.analysis.explanation.inquiry import OUT_OF_TIME
from jaxpo.analysis.explanation.questions import Explanation, closest_first
from jaxpo.study.file import Study
from jaxpo.study.findings import Findings, gains_table
from jaxpo.study.requests import OPTIMUM
from jaxpo.study.text_table import Cell, Remarked, TextTable, in_brackets
from jaxpo.study.units import Unit, gain_unit, objective_unit, probability_words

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
    decision = "Dropping it" if quantities[asset] else "Taking it"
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


def notes_on_assets(study: Study, explanation: Explanation) -> list[str]:
    """How to read the table of assets, and why it lacks any marginal costs."""
    table = explanation.assets
    notes = ["Each row takes the other decision, and chooses the rest again."]
    if table["marginal_cost"].notna().any() and study.problem.feasible_set.has_lots:
        notes.append(
            "The marginal cost is the largest cut of the budget that would lose no more, so it "
            "includes what the optimum leaves unspent."
        )
    elif table["marginal_cost"].notna().any():
        notes.append("The marginal cost is the cut of the budget that would lose as much.")
    elif len(reasons := table["note"][table["changes"].map(bool)]):
        notes.append(reasons.iloc[0].partition(". ")[0].rstrip(".") + ".")
    notes.append(
        "The break-even is the change of its return, in every scenario, at which the decision "
        "turns, as a part of what is spent on it."
    )
    if not explanation.solution.is_global:
        notes.append("The optimum has no proof, so all figures rest on the best portfolios found.")
    return notes


def assets_table(found: Findings) -> TextTable | None:
    """Each asset that can be bought, in or out, the closest calls first."""
    if found.explanation is None:
        return None
    study = found.study
    every = closest_first(found.explanation.assets[study.problem.feasible_set.can_be_bought])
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
            is_late = OUT_OF_TIME.format("marginal cost") in row.note
            cost = (NOT_FOUND if is_late else "not defined") if has_costs and row.changes else ""
        name = Remarked(str(asset), changes_in_words(found, asset, row.changes) or row.note)
        turning = break_even_cell(found, asset, row, typical)
        rows.append([name, "In" if row.quantity else "Out", lost, cost, turning])
    if len(every) > len(table):
        rows.append([f"The other {len(every) - len(table):,} are in explained_assets.csv."])
    head = ["Project" if study.has_projects else "Asset", "", f"Objective lost{in_brackets(unit)}"]
    head += [f"Marginal cost{in_brackets(money)}", "Break-even"]
    notes = notes_on_assets(study, found.explanation)
    return TextTable(head, rows, 2, notes).without_empty_columns()


def range_in_words(found: Findings, label: Any) -> str:
    """The probabilities of a scenario at which the choice changes."""
    if found.explanation is None or "lowest_probability" not in found.explanation.scenarios:
        return ""
    row: Any = found.explanation.scenarios.loc[label]
    if math.isnan(row.lowest_probability):
        return NOT_FOUND if row.note else ""
    words = []
    if row.lowest_probability > 0:
        words.append(f"below {probability_words(row.lowest_probability, 2)}")
    if row.highest_probability < 1:
        words.append(f"above {probability_words(row.highest_probability, 2)}")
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
    notes = ["The gain in each."]
    if any(range_in_words(found, table.index[row]) for row in named):
        notes.append(
            "The last column has the probability of that scenario at which another choice is "
            "better, if the other scenarios keep their proportions."
        )
    return TextTable([*head, "The choice changes"], rows, 1, notes).without_empty_columns()
