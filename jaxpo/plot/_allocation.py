"""The figure of who holds what."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpo.analysis.optimum.portfolio import Allocation
from jaxpo.analysis.optimum.readings import shares_of
from jaxpo.model.labels import as_series, order_of
from jaxpo.model.numbers import expect, whole
from jaxpo.plot._style import BLUE, ORANGE, in_percent, labelled_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LONGEST_NAME = 36


def allocation(
    before: Allocation,
    after: Allocation | None = None,
    *,
    groups: Any = None,
    most: int = 40,
    labels: tuple[str, str] = ("Original", "Matched"),
    ax: "Axes | None" = None,
) -> "Axes":
    """Shares before and after, with the capacities and caps that are in view.

    Args:
        before: A result of ``optimize``, ``evaluate`` or ``match``.
        after: Another, to compare.
        groups: The group of each asset, to show groups instead of assets.
        most: The most rows. Assets that are not held are left out, and the smallest are summed.
        labels: Of the two portfolios.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.plot.allocation(jaxpo.optimize(problem)).get_xlabel()
        'Share of the budget'
    """
    expect(before, Allocation, "the first argument", "a result of optimize, evaluate or match")
    problem, held = before.problem, [before] if after is None else [before, after]
    table = pd.DataFrame(
        {number: shares_of(problem, each.weights) for number, each in enumerate(held)},
        problem.assets.to_flat_index(),
    )
    table["cap"] = problem.feasible_set.polytope(problem.budget).upper
    if groups is not None:
        series = as_series(groups)
        series = (
            pd.Series(list(groups))
            if series is None
            else series.iloc[order_of(series.index, problem.assets, "groups", "asset")]
        )
        table = table.groupby(series.to_numpy(), sort=False, dropna=False).sum()
    size = table.drop(columns="cap").abs().max(axis=1).to_numpy()
    table = table.iloc[np.argsort(-size, kind="stable")[: max(1, np.count_nonzero(size))]]
    names = [
        name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "\u2026"
        for name in map(str, table.index)
    ]
    values, others = table.to_numpy()[: whole(most, "most")], table.iloc[most:]

    # The sum of the small holdings goes in the label, since a bar for it would dwarf the rest.
    rest = " and ".join(f"{others[number].sum():.0%}" for number in range(len(held)))
    note = f"\nNot shown: {len(others)} smaller holdings, {rest} together" if len(others) else ""
    ax = labelled_axes(
        ax,
        f"Share of the budget{note}",
        "Asset" if groups is None else "Group",
        1.6 + 0.2 * len(values),
    )
    rows, thickness = np.arange(len(values)), 0.8 / len(held)
    for number in range(len(held)):
        ax.barh(
            rows - 0.4 + thickness * (number + 0.5),
            values[:, number],
            thickness,
            color=(BLUE, ORANGE)[number],
            label=literal(labels[number]),
        )
    in_view = values[:, -1] <= 1.5 * values[:, :-1].max()
    if in_view.any():
        ax.vlines(
            values[in_view, -1],
            rows[in_view] - 0.45,
            rows[in_view] + 0.45,
            color="black",
            label="Capacity or cap",
        )
    ax.set_yticks(rows, [literal(name) for name in names[:most]], fontsize=9)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    in_percent(ax.xaxis)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
