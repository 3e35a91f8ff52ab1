"""Wealth and holdings through a backtest."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpo.analysis.backtests import Backtest
from jaxpo.core.status import Status
from jaxpo.errors import InputError, expect
from jaxpo.model.numbers import whole
from jaxpo.plot._allocation import shorten
from jaxpo.plot._style import BLUE, VERMILION, escape_math, format_as_percent, prepare_axes
from jaxpo.tables.frames import is_unlabelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OTHERS = "#CCCCCC"


def positions_in_time(index: pd.Index) -> tuple[Any, str]:
    """The place of each row on the axis of time, and the name of that axis."""
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(dates, pd.DatetimeIndex):
        return dates.tz_localize(None).to_numpy(), "Date"
    if index.dtype.kind in "iuf" and not is_unlabelled(index) and index.is_monotonic_increasing:
        return index.to_numpy(), str(index.name or "Time")
    return np.arange(len(index)), "Row of the history"


def stack_holdings(ax: "Axes", edges: Any, weights: pd.DataFrame, most: int) -> None:
    """Stack the largest holdings and the sum of the others: longs upward and shorts downward."""
    from matplotlib import colormaps

    sizes = weights.abs().sum().to_numpy()
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    shares = weights.to_numpy()[np.minimum(np.arange(len(edges)), len(weights) - 1)]
    colours = [colormaps["tab20"](each) for each in (*range(0, 20, 2), *range(1, 20, 2))]
    colours = [each for each in colours if len(set(each[:3])) > 1]  # grey is for the others
    bands = [
        (escape_math(shorten(str(weights.columns[asset]), 20)), [asset], colours[at % len(colours)])
        for at, asset in enumerate(order[:most])
    ]
    if len(order) > most:
        bands.append((f"{len(order) - most} others", list(order[most:]), OTHERS))
    handles: list[Any] = []
    for side in np.minimum, np.maximum:
        base = np.zeros(len(edges))
        handles.clear()
        for _, assets, colour in bands:
            top = base + side(shares[:, assets], 0).sum(axis=1)
            handles.append(ax.fill_between(edges, base, top, step="post", color=colour, lw=0))
            base = top
    if bands:
        names = [name for name, *_ in bands]
        options: dict[str, Any] = {"frameon": False, "fontsize": "small", "labelspacing": 0.25}
        ax.legend(handles[::-1], names[::-1], loc="center left", bbox_to_anchor=(1, 0.5), **options)
    format_as_percent(ax.yaxis)
    ax.margins(0)


def walk_forward(backtest: Backtest, *, most: int = 9, ax: "Axes | None" = None) -> "Axes":
    """The wealth through a backtest, and below it the shares set at each rebalance.

    A cross marks a solve that failed.

    Args:
        backtest: From ``jaxpo.walk_forward``.
        most: How many assets to show by name: those with the largest shares on average.
        ax: The axes of a subplot, whose place the two panels share; new ones by default.

    Returns:
        The axes of the wealth.

    Raises:
        InputError: If the first argument has the wrong type, or ``ax`` is no subplot.

    Example:
        >>> import jaxpo
        >>> history = jaxpo.Scenarios({"wind": [0.1, -0.1, 0.2], "gas": [0.0, 0.0, 0.1]})
        >>> tested = jaxpo.walk_forward(jaxpo.Problem(history), window=1)
        >>> jaxpo.plot.walk_forward(tested).get_ylabel()
        'Wealth, from 1'
    """
    expect(backtest, Backtest, "the first argument", "a result of walk_forward")
    most = whole(most, "most")
    times, name = positions_in_time(backtest.problem.scenarios.index)
    ax = prepare_axes(ax, name, "Wealth, from 1", 5.6)
    if (place := ax.get_subplotspec()) is None:
        raise InputError("ax must be a subplot, so that it can be divided into two panels.")
    panels = place.subgridspec(2, 1)
    ax.set_subplotspec(panels[0])
    ax.tick_params(labelbottom=False)
    ax.xaxis.label.set_visible(False)

    # A row's label is when its return ends, so what is held in it was bought at the label before.
    times = times[-len(backtest.returns) - 1 :]
    wealth = np.append(1, backtest.wealth)
    ax.plot(times, wealth, color=BLUE)
    rows = np.arange(len(backtest.weights)) * backtest.every
    if (failed := rows[backtest.status.to_numpy() != Status.CONVERGED]).size:
        ax.plot(times[failed], wealth[failed], "x", color=VERMILION, label="Solve failed")
        ax.legend(frameon=False)
    lower = prepare_axes(ax.figure.add_subplot(panels[1], sharex=ax), name, "Share of the wealth")
    stack_holdings(lower, times[np.append(rows, -1)], backtest.weights, most)
    return ax
