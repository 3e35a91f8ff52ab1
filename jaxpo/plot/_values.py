"""Figures of the optimal value: over a grid, along the budget and along the frontier."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpo.analysis.costs import HoldingsCurve, MarginalCost
from jaxpo.analysis.sweeps.result import Sweep
from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.model.numbers import expect, number
from jaxpo.plot._style import BLUE, GREY, ORANGE, VERMILION, labelled_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXIS_LABELS = {"risk_aversion": "Risk aversion a (0 to 1)", "level": "Confidence level"}
OBJECTIVE = "Optimal value (units of the gain)"
MASKED = "#d0d0d0"


def relative(values: np.ndarray, budgets: np.ndarray, reference: float) -> np.ndarray:
    """Each column less its value at the reference budget, interpolated if need be."""
    columns = [(budgets[np.isfinite(column)], column[np.isfinite(column)]) for column in values.T]
    base = np.array(
        [
            np.interp(reference, *column, left=np.nan, right=np.nan) if column[0].size else np.nan
            for column in columns
        ]
    )
    return values - base


def landscape(
    sweep: Sweep,
    *,
    relative_to: float | None = None,
    unit: str = "budget units",
    ax: "Axes | None" = None,
) -> "Axes":
    """The optimal value over two axes, with iso-value lines. Points without an answer are grey.

    Args:
        sweep: A landscape, or any sweep with two axes.
        relative_to: A budget. The colours then show the change from the value there, which
            brings out the budget's effect where risk aversion swamps it.
        unit: Of the budget.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        InputError: If the sweep has not two axes, or no budgets for ``relative_to``.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> land = jaxpo.landscape(problem, budgets=[100, 200], risk_aversions=[0, 0.5, 1])
        >>> jaxpo.plot.landscape(land, unit="GW").get_xlabel()
        'Budget B (GW)'
    """
    from matplotlib.colors import CenteredNorm
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.patheffects import withStroke

    expect(sweep, Sweep, "the first argument", "the result of landscape or sweep")
    if sweep.status.ndim != 2 or min(np.unique(axis).size for axis in sweep.axes.values()) < 2:
        raise InputError(
            "a landscape needs two axes of at least two values, but this sweep has shape "
            f"{sweep.status.shape}."
        )
    (x, rows), (y, columns) = (np.unique(axis, return_index=True) for axis in sweep.axes.values())
    keep = np.ix_(rows[np.isfinite(x)], columns[np.isfinite(y)])
    x, y, values = x[np.isfinite(x)], y[np.isfinite(y)], sweep.objective[keep]
    names = [
        (AXIS_LABELS | {"budget": f"Budget B ({unit})"}).get(name, f"Limit: {name}")
        for name in sweep.axes
    ]
    ax = labelled_axes(ax, names[0], names[1])
    shown, label, colours, norm = values, OBJECTIVE, "viridis", None
    if relative_to is not None:
        if "budget" not in sweep.axes:
            raise InputError("relative_to is a budget, but this sweep has no budgets.")
        shown = relative(values, x, number(relative_to, "relative_to", low=x[0], high=x[-1]))
        label = f"Optimal value less that at {relative_to:g} {unit}\n(units of the gain)"
        colours = "PuOr"
        norm = CenteredNorm()
        ax.axvline(relative_to, color=GREY, linewidth=0.8)

    ax.set_facecolor(MASKED)
    mesh = ax.pcolormesh(
        x, y, np.ma.masked_invalid(shown.T), cmap=colours, norm=norm, shading="nearest"
    )
    ax.figure.colorbar(mesh, ax=ax, label=literal(label))
    key: list[Line2D | Patch] = []
    if np.isfinite(values).any() and np.nanmax(values) > np.nanmin(values):
        lines = ax.contour(
            x,
            y,
            np.ma.masked_invalid(values.T),
            levels=8,
            colors="black",
            linewidths=0.8,
            linestyles="dashed",
        )
        for artist in lines, *ax.clabel(lines, fontsize=8, fmt="%.4g"):
            # The halo keeps lines and labels legible on the dark end of the colours.
            artist.set_path_effects([withStroke(linewidth=2, foreground="white", alpha=0.7)])
        key.append(
            Line2D(
                [],
                [],
                color="black",
                linewidth=0.8,
                linestyle="dashed",
                label="Equal optimal value",
            )
        )
    if failed := [
        each.name.lower().replace("_", " ")
        for each in Status
        if each and (sweep.status == each).any()
    ]:
        key.append(Patch(color=MASKED, label=" or ".join(failed).capitalize()))
    if key:
        ax.legend(handles=key, frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def marginal_cost(
    cost: MarginalCost, *, unit: str = "budget units", ax: "Axes | None" = None
) -> "Axes":
    """The optimal value against the budget, with the marginal cost as the step to equal value.

    Args:
        cost: From ``marginal_cost``.
        unit: Of the budget, for the labels.
        ax: Where to draw; on new axes by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> cost = jaxpo.marginal_cost(problem, [0.5, 0.5], risk_aversion=0)
        >>> jaxpo.plot.marginal_cost(cost, unit="GW").get_xlabel()
        'Budget B (GW)'
    """
    expect(cost, MarginalCost, "the first argument", "the result of marginal_cost")
    ax = labelled_axes(ax, f"Budget B ({unit})", OBJECTIVE)
    ends = [cost.budget, cost.equivalent_budget or cost.budget]
    curve = cost.curve[
        (cost.curve.index >= 0.45 * min(ends)) & (cost.curve.index <= 1.4 * max(ends))
    ].dropna()
    if len(curve) == 1 and len(cost.curve) == 1 and "flat" in cost.reason:
        ax.axhline(curve.iloc[0], color=BLUE, label="Optimal value")
    else:
        ax.plot(curve.index, curve.to_numpy(), color=BLUE, label="Optimal value")
    ax.plot(cost.budget, cost.curve[cost.budget], "o", color=BLUE, label="At this budget")
    ax.plot(cost.budget, cost.value, "s", color=ORANGE, label="The value to price")
    ax.axhline(cost.value, color=GREY, linestyle=":", linewidth=0.8)
    if cost.delta_budget:
        ax.annotate(
            "",
            (ends[1], cost.value),
            (ends[0], cost.value),
            arrowprops={"arrowstyle": "->", "color": VERMILION, "linewidth": 2, "shrinkB": 0},
        )
        text = literal(f"\u0394B = {cost.delta_budget:.4g} {unit}")
        ax.annotate(
            text, (sum(ends) / 2, cost.value), (0, -14), textcoords="offset points", ha="center"
        )
    ax.legend(frameon=False)
    return ax


def holdings_curve(
    curve: HoldingsCurve, *, unit: str = "budget units", ax: "Axes | None" = None
) -> "Axes":
    """The size of the marginal cost against the limit on holdings.

    Where no limit has a marginal cost, as when V is flat in the budget, the figure shows the
    objective given up. A hollow point is not proved, so its true price may be lower.

    Args:
        curve: From ``holdings_curve``.
        unit: Of the budget, for the labels.
        ax: Where to draw; on new axes by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.0, 0.1]})
        >>> jaxpo.plot.holdings_curve(jaxpo.holdings_curve(jaxpo.Problem(scenarios))).get_xlabel()
        'Largest number of holdings'
    """
    from matplotlib.ticker import MaxNLocator

    expect(curve, HoldingsCurve, "the first argument", "the result of holdings_curve")
    table = curve.to_pandas().sort_index()
    is_priced = (table["delta_budget"].abs() > 0).any()
    values = table["delta_budget"].abs() if is_priced else table["objective_given_up"]
    ax = labelled_axes(
        ax,
        "Largest number of holdings",
        f"Size of the marginal cost ({unit})" if is_priced else "Objective given up",
    )
    ax.plot(values.index, values.to_numpy(), color=BLUE)
    solved, proved, edge = table["objective"].notna(), table["gap"] == 0, 0 * values.index
    marks: list[tuple[Any, Any, str, dict[str, Any]]] = [
        (proved & values.notna(), values, "Proved", {"marker": "o", "color": BLUE}),
        (~proved & values.notna(), values, "Best found", {"marker": "o", "mec": BLUE, "mfc": "w"}),
        (solved & values.isna(), edge + 1, "No budget gives up as much", {"marker": "^"}),
        (~solved, edge, "No portfolio", {"marker": "x", "color": GREY}),
    ]
    for shown, heights, label, style in marks:
        if shown.any():
            place = ax.transData if heights is values else ax.get_xaxis_transform()
            options: Any = {"color": VERMILION, "transform": place, "clip_on": False} | style
            ax.plot(values.index[shown], heights[shown], linestyle="", label=label, **options)
    ax.set_xlim(values.index.min() - 0.5, values.index.max() + 0.5)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(frameon=False)
    return ax


def frontier(sweep: Sweep, *, ax: "Axes | None" = None) -> "Axes":
    """Mean against risk: one line along the sweep's last axis, for each value of the others.

    Args:
        sweep: From ``frontier`` or ``sweep``.
        ax: Where to draw; on new axes by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> len(jaxpo.plot.frontier(jaxpo.frontier(jaxpo.Problem(scenarios), points=3)).lines)
        1
    """
    expect(sweep, Sweep, "the first argument", "the result of frontier or sweep")
    ax = labelled_axes(ax, f"Risk: {sweep.settings['risk']}", f"Mean of: {sweep.settings['gain']}")
    *others, last = sweep.axes.values()
    order = np.argsort(last)
    for place in np.ndindex(*sweep.status.shape[:-1]):
        label = ", ".join(
            f"{name} {axis[at]:g}"
            for name, axis, at in zip(sweep.axes, others, place, strict=False)
        )
        count = len(ax.lines)
        ax.plot(
            sweep.risk[place][order],
            sweep.mean[place][order],
            marker="os^D"[count % 4],
            markersize=4,
            color=(BLUE, ORANGE, GREY)[count % 3],
            label=literal(label),
        )
    if 1 < sweep.status.size // last.size <= 12:
        ax.legend(frameon=False)
    return ax
