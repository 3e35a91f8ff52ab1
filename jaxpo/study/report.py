"""A study's figures, and one self-contained page that holds them."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxpo.plot as plot
from jaxpo.study.asked import MATCH, OPTIMUM
from jaxpo.study.findings import Findings
from jaxpo.study.prose import sentences
from jaxpo.study.report_tables import (
    SLIVER,
    decision_table,
    holdings_table,
    limits_table,
    trade_tables,
)

PICTURES = (
    "options",
    "chance",
    "pdf",
    "allocation",
    "groups",
    "marginal_cost",
    "holdings",
    "landscape",
    "frontier",
)
NAMES = OPTIMUM, MATCH
FEWEST_ROWS, MOST_ROWS = 10, 40
WIDTH, DOTS_PER_INCH = 8.0, 110


class Picture(NamedTuple):
    """A figure and what it shows."""

    png: bytes
    caption: str


def rendered(draw: Callable[[Any], Any], caption: str, height: float = 4.2) -> Picture:
    """Draw on a figure of its own, which needs no display and leaves pyplot alone."""
    from matplotlib.figure import Figure

    figure, png = Figure(figsize=(WIDTH, height), layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # the page's tables still have the name
        figure.savefig(png, dpi=DOTS_PER_INCH)
    return Picture(png.getvalue(), caption)


def decision_pictures(found: Findings) -> dict[str, Picture]:
    """The options' densities, and the chance against its price, where there are several."""
    study, decision, shown = found.study, found.decision, {}
    if len(shares := {name: each.weights for name, each in decision.options.items()}) > 1:
        edge = decision.region.edges[0] if decision.region else None
        shown["options"] = rendered(
            lambda ax: plot.compare(study.problem, shares, above=edge, ax=ax),
            "How likely each gain is under each option, on the scenarios in hand.",
        )
    if (chances := decision.chances) is not None and len(chances) > 1:
        shown["chance"] = rendered(
            lambda ax: plot.chance_curve(chances, unit=study.budget_unit, ax=ax),
            "The best chance that each price buys, on the scenarios in hand.",
        )
    return shown


def pictures(found: Findings) -> dict[str, Picture]:
    """The figures that this study has, by their names in ``PICTURES``."""
    study, reshaped, swept, unit = found.study, found.reshaped, found.sweep, found.study.budget_unit
    matched, target = (None, None) if reshaped is None else (reshaped.match, reshaped.target)
    sizes = np.abs([each.weights for each in (found.optimum, matched or found.optimum)]).max(axis=0)
    held = max(int((sizes >= SLIVER).sum()), min(int((sizes > 0).sum()), FEWEST_ROWS), 1)
    held = min(held, MOST_ROWS)
    shown = decision_pictures(found) | {
        "pdf": rendered(
            lambda ax: plot.pdf(found.pdf, target=target, matched=matched, ax=ax),
            "How likely each gain is. The band shows how much the estimate owes to the scenarios "
            "drawn.",
        ),
        "allocation": rendered(
            lambda ax: plot.allocation(found.optimum, matched, most=held, labels=NAMES, ax=ax),
            "The share of the budget in each asset.",
            1.6 + 0.2 * held,
        ),
    }
    if (groups := study.groups) is not None:
        shown["groups"] = rendered(
            lambda ax: plot.allocation(found.optimum, matched, groups=groups, labels=NAMES, ax=ax),
            f"The shares by {groups.name}.",
            1.6 + 0.3 * min(groups.nunique(), 40),
        )
    if reshaped is not None and len(reshaped.cost.curve) > 1:
        shown["marginal_cost"] = rendered(
            lambda ax: plot.marginal_cost(reshaped.cost, unit=unit, ax=ax),
            "The best objective at each budget. The marginal cost is the change of budget that "
            "gives up as much as the match.",
        )
    if (holdings := found.holdings) is not None:
        shown["holdings"] = rendered(
            lambda ax: plot.holdings_curve(holdings, unit=unit, ax=ax),
            "What each limit on the number of assets costs, against having none.",
        )
    if (
        swept is not None
        and swept.status.ndim == 2
        and min(np.unique(axis).size for axis in (swept.budgets, swept.risk_aversions)) > 1
    ):
        solved = swept.budgets[np.isfinite(swept.objective).any(axis=1)]
        reference = (
            float(np.clip(study.problem.budget, solved.min(), solved.max()))
            if solved.size
            else None
        )
        shown["landscape"] = rendered(
            lambda ax: plot.landscape(swept, relative_to=reference, unit=unit, ax=ax),
            "What a change of budget does to the best objective, at each risk aversion. The "
            "dashed lines join points of equal objective.",
        )
    elif swept is not None:
        shown["frontier"] = rendered(
            lambda ax: plot.frontier(swept, ax=ax), "The best mean for each level of risk."
        )
    return shown


def page(found: Findings, shown: dict[str, Picture], notes: list[str]) -> str:
    """The report as HTML. Every name from the user's files is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpo.study"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        title=found.study.title,
        unit=found.study.budget_unit,
        sentences=sentences(found),
        notes=notes,
        accounts=found.study.accounts,
        pictures={
            name: {"data": base64.b64encode(png).decode(), "caption": caption}
            for name, (png, caption) in shown.items()
        },
        decision=found.decision,
        options=decision_table(found),
        trades=trade_tables(found),
        holdings=holdings_table(found),
        limits=limits_table(found),
        priced=found.is_priced,
        stepped=found.binding["shadow_price"].isna().any(),
        check=None if found.reshaped is None else found.reshaped.check,
    )
