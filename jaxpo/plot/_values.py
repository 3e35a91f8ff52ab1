"""Plots of the optimal value: over a grid, along the budget and along the frontier."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpo.analysis.costs import MarginalCost
from jaxpo.analysis.sweeps.result import Sweep
from jaxpo.core.status import Status
from jaxpo.errors import InputError, expect
from jaxpo.model.numbers import number
from jaxpo.plot._style import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    escape_math,
    note_if_cut_short,
    prepare_axes,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

AXIS_LABELS = {"risk_aversion": "Risk aversion a (0 to 1)", "level": "Confidence level"}
OBJECTIVE = "Optimal value (units of the gain)"
MASKED = "#d0d0d0"


def subtract_reference(values: np.ndarray, budgets: np.ndarray, reference: float) -> np.ndarray:
    """Subtract from each column its value at the reference budget, interpolated if need be."""
    base = np.full(values.shape[1], np.nan)
    for place, column in enumerate(values.T):
        if (known := np.isfinite(column)).any():
            base[place] = np.interp(reference, budgets[known], column[known], np.nan, np.nan)
    return values - base


def draw_iso_lines(ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray) -> "Artist":
    """Draw labelled contours of ``values``, and return their entry for the legend."""
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import withStroke

    masked = np.ma.masked_invalid(values.T)
    lines = ax.contour(x, y, masked, levels=8, colors="black", linewidths=0.8, linestyles="dashed")
    for artist in lines, *ax.clabel(lines, fontsize=8, fmt="%.4g"):
        # The halo keeps lines and labels legible on the dark end of the colours.
        artist.set_path_effects([withStroke(linewidth=2, foreground="white", alpha=0.7)])
    return Line2D([], [], color="black", linewidth=0.8, linestyle="--", label="Equal optimal value")


def landscape(
    sweep: Sweep,
    *,
    relative_to: float | None = None,
    unit: str = "budget units",
    ax: "Axes | None" = None,
) -> "Axes":
    """A heat map of the optimal value over two axes, with contours. Unsolved points are grey.

    Args:
        sweep: A landscape, or any sweep with two axes.
        relative_to: A budget. The colours then show the change from the value there, which
            brings out the budget's effect where risk aversion swamps it.
        unit: The unit of the budget, for the labels.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Raises:
        InputError: If the sweep does not have two axes, or has no budgets for ``relative_to``.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> land = jaxpo.landscape(problem, budgets=[100, 200], risk_aversions=[0, 0.5, 1])
        >>> jaxpo.plot.landscape(land, unit="GW").get_xlabel()
        'Budget B (GW)'
    """
    from matplotlib.colors import CenteredNorm
    from matplotlib.patches import Patch

    expect(sweep, Sweep, "the first argument", "the result of landscape or sweep")
    if sweep.status.ndim != 2 or min(np.unique(axis).size for axis in sweep.axes.values()) < 2:
        raise InputError(
            "a landscape needs two axes of at least two values, but this sweep has shape "
            f"{sweep.status.shape}."
        )
    (x, rows), (y, columns) = (np.unique(axis, return_index=True) for axis in sweep.axes.values())
    values = sweep.objective[np.ix_(rows[np.isfinite(x)], columns[np.isfinite(y)])]
    x = x[np.isfinite(x)]
    y = y[np.isfinite(y)]
    known = AXIS_LABELS | {"budget": f"Budget B ({unit})"}
    x_label, y_label = (known.get(name, f"Limit: {name}") for name in sweep.axes)
    ax = prepare_axes(ax, x_label, y_label)
    note_if_cut_short(ax, sweep, pad=28)  # above the legend
    if relative_to is None:
        shown = values
        label = OBJECTIVE
        colours: dict[str, Any] = {"cmap": "viridis"}
    else:
        if "budget" not in sweep.axes:
            raise InputError("relative_to is a budget, but this sweep has no budgets.")
        reference = number(relative_to, "relative_to", low=x[0], high=x[-1])
        shown = subtract_reference(values, x, reference)
        label = f"Optimal value less that at {relative_to:g} {unit}\n(units of the gain)"
        colours = {"cmap": "PuOr", "norm": CenteredNorm()}
        ax.axvline(relative_to, color=GREY, linewidth=0.8)

    ax.set_facecolor(MASKED)
    mesh = ax.pcolormesh(x, y, np.ma.masked_invalid(shown.T), shading="nearest", **colours)
    ax.figure.colorbar(mesh, ax=ax, label=escape_math(label))
    key = []
    if np.isfinite(values).any() and np.nanmax(values) > np.nanmin(values):
        key.append(draw_iso_lines(ax, x, y, values))
    if failures := [each for each in Status if each != Status.CONVERGED and each in sweep.status]:
        label = " or ".join(each.name.replace("_", " ") for each in failures)
        key.append(Patch(color=MASKED, label=label.capitalize()))
    if key:
        ax.legend(handles=key, frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def marginal_cost(
    cost: MarginalCost, *, unit: str = "budget units", ax: "Axes | None" = None
) -> "Axes":
    """The optimal value against the budget, with the marginal cost as a horizontal arrow.

    Args:
        cost: The result of ``marginal_cost``.
        unit: The unit of the budget, for the labels.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument has the wrong type.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> cost = jaxpo.marginal_cost(problem, [0.5, 0.5], risk_aversion=0)
        >>> jaxpo.plot.marginal_cost(cost, unit="GW").get_xlabel()
        'Budget B (GW)'
    """
    expect(cost, MarginalCost, "the first argument", "the result of marginal_cost")
    ax = prepare_axes(ax, f"Budget B ({unit})", OBJECTIVE)
    note_if_cut_short(ax, cost)
    ends = [cost.budget, cost.equivalent_budget or cost.budget]
    in_view = (cost.curve.index >= 0.45 * min(ends)) & (cost.curve.index <= 1.4 * max(ends))
    curve = cost.curve[in_view].dropna()
    if cost.is_flat and len(curve):
        ax.axhline(curve.iloc[0], color=BLUE, label="Optimal value")
    else:
        ax.plot(curve.index, curve.to_numpy(), color=BLUE, label="Optimal value")
    ax.plot(cost.budget, cost.curve[cost.budget], "o", color=BLUE, label="At this budget")
    ax.plot(cost.budget, cost.value, "s", color=ORANGE, label="The value to price")
    ax.axhline(cost.value, color=GREY, linestyle=":", linewidth=0.8)
    if cost.delta_budget:
        arrow = {"arrowstyle": "->", "color": VERMILION, "linewidth": 2, "shrinkB": 0}
        ax.annotate("", (ends[1], cost.value), (ends[0], cost.value), arrowprops=arrow)
        text = escape_math(f"\u0394B = {cost.delta_budget:.4g} {unit}")
        ax.annotate(
            text, (sum(ends) / 2, cost.value), (0, -14), textcoords="offset points", ha="center"
        )
    ax.legend(frameon=False)
    return ax


def frontier(sweep: Sweep, *, ax: "Axes | None" = None) -> "Axes":
    """Mean against risk: a line along the sweep's last axis for each value of the other axes.

    Args:
        sweep: The result of ``frontier`` or ``sweep``.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument has the wrong type.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> len(jaxpo.plot.frontier(jaxpo.frontier(jaxpo.Problem(scenarios), points=3)).lines)
        1
    """
    expect(sweep, Sweep, "the first argument", "the result of frontier or sweep")
    ax = prepare_axes(ax, f"Risk: {sweep.settings['risk']}", f"Mean of: {sweep.settings['gain']}")
    note_if_cut_short(ax, sweep)
    *others, last = sweep.axes.values()
    order = np.argsort(last)
    for place in np.ndindex(*sweep.status.shape[:-1]):
        label = ", ".join(
            f"{name} {axis[at]:g}"
            for name, axis, at in zip(sweep.axes, others, place, strict=False)
        )
        count = len(ax.lines)
        marker = "os^D"[count % 4]
        colour = (BLUE, ORANGE, GREY)[count % 3]
        points = sweep.risk[place][order], sweep.mean[place][order]
        ax.plot(*points, marker=marker, markersize=4, color=colour, label=escape_math(label))
    if 1 < sweep.status.size // last.size <= 12:
        ax.legend(frameon=False)
    return ax
