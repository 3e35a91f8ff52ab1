"""The bar chart of a portfolio's shares."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpo.analysis.optimum.portfolio import Allocation
from jaxpo.analysis.optimum.readings import shares_of
from jaxpo.errors import expect
from jaxpo.model.labels import as_series
from jaxpo.model.numbers import whole
from jaxpo.plot._style import BLUE, ORANGE, escape_math, format_as_percent, prepare_axes
from jaxpo.tables.labels import look_up_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def shorten(name: str, width: int = 36) -> str:
    """Cut a name to ``width`` characters, with an ellipsis."""
    return name if len(name) <= width else name[: width - 1] + "\u2026"


def tabulate_shares(portfolios: list[Allocation], groups: Any) -> pd.DataFrame:
    """A row for each asset or group that is held, largest first: its shares, and last its cap."""
    problem = portfolios[0].problem
    shares = np.column_stack([shares_of(problem, each.weights) for each in portfolios])
    table = pd.DataFrame(shares, problem.assets.to_flat_index())
    table["cap"] = problem.feasible_set.polytope(problem.budget).upper
    if groups is not None:
        if (series := as_series(groups)) is None:
            series = pd.Series(list(groups))
        else:
            series = series.iloc[look_up_labels(series.index, problem.assets, "groups", "asset")]
        table = table.groupby(series.to_numpy(), sort=False, dropna=False).sum()
    size = table.drop(columns="cap").abs().max(axis=1).to_numpy()
    return table.iloc[np.argsort(-size, kind="stable")[: max(1, np.count_nonzero(size))]]


def allocation(
    before: Allocation,
    after: Allocation | None = None,
    *,
    groups: Any = None,
    most: int = 40,
    labels: tuple[str, str] = ("Original", "Matched"),
    ax: "Axes | None" = None,
) -> "Axes":
    """A bar chart of the shares of one or two portfolios.

    A mark shows an asset's capacity or upper bound, if that is within range of the bars.

    Args:
        before: A result of ``optimize``, ``evaluate`` or ``match``.
        after: A second such result, to draw beside the first.
        groups: The group of each asset, to show totals by group instead of assets.
        most: The largest number of rows. Assets that are not held are left out. The total of
            any that do not fit is given in the axis label.
        labels: The names of the two portfolios in the legend.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument has the wrong type.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.plot.allocation(jaxpo.optimize(problem)).get_xlabel()
        'Share of the budget'
    """
    expect(before, Allocation, "the first argument", "a result of optimize, evaluate or match")
    portfolios = [before] if after is None else [before, after]
    table = tabulate_shares(portfolios, groups)
    *shares, caps = table.to_numpy()[: whole(most, "most")].T
    x_label = "Share of the budget"
    if len(others := table.iloc[most:]):
        # Their total goes in the label, since a bar for it would dwarf the rest.
        totals = " and ".join(f"{total:.0%}" for total in others.drop(columns="cap").sum())
        x_label += f"\nNot shown: {len(others)} smaller holdings,\n{totals} together"
    ax = prepare_axes(ax, x_label, "Asset" if groups is None else "Group", 1.6 + 0.2 * caps.size)
    rows = np.arange(caps.size)
    thickness = 0.8 / len(portfolios)
    for number, widths in enumerate(shares):
        centres = rows - 0.4 + thickness * (number + 0.5)
        label = escape_math(labels[number])
        ax.barh(centres, widths, thickness, color=(BLUE, ORANGE)[number], label=label)
    in_view = caps <= 1.5 * np.max(shares)
    if in_view.any():
        at = rows[in_view]
        ax.vlines(caps[at], at - 0.45, at + 0.45, color="black", label="Capacity or cap")
    names = [escape_math(shorten(str(name))) for name in table.index[:most]]
    ax.set_yticks(rows, names, fontsize=9)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    format_as_percent(ax.xaxis)
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return ax
