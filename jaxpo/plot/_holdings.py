"""The plot of what a limit on the number of holdings costs."""

from typing import TYPE_CHECKING, Any

from jaxpo.analysis.costs import HoldingsCurve
from jaxpo.errors import expect
from jaxpo.plot._style import BLUE, GREY, VERMILION, note_if_cut_short, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def holdings_curve(
    curve: HoldingsCurve, *, unit: str = "budget units", ax: "Axes | None" = None
) -> "Axes":
    """The absolute marginal cost against the limit on the number of holdings.

    If no limit has a marginal cost, as when the optimal value does not depend on the budget, the
    plot shows the objective given up instead. A hollow point is not proved optimal, so its true
    cost may be lower.

    Args:
        curve: The result of ``holdings_curve``.
        unit: The unit of the budget, for the labels.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument has the wrong type.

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
    y_label = f"Size of the marginal cost ({unit})" if is_priced else "Objective given up"
    ax = prepare_axes(ax, "Largest number of holdings", y_label)
    note_if_cut_short(ax, curve)
    ax.plot(values.index, values.to_numpy(), color=BLUE)

    def mark(heights: Any, label: str, **style: Any) -> None:
        if len(heights):
            ax.plot(heights.index, heights.to_numpy(), ls="", label=label, clip_on=False, **style)

    proved = table["gap"] == 0
    mark(values[proved].dropna(), "Proved", marker="o", color=BLUE)
    mark(values[~proved].dropna(), "Best found", marker="o", color=VERMILION, mec=BLUE, mfc="w")
    # A limit without a cost goes on the frame: at the top if it was solved, else at the bottom.
    solved = table["objective"].notna()
    heights = solved.astype(int)
    frame = ax.get_xaxis_transform()
    unpriced = heights[solved & values.isna()]
    mark(unpriced, "No budget gives up as much", marker="^", color=VERMILION, transform=frame)
    mark(heights[~solved], "No portfolio", marker="x", color=GREY, transform=frame)
    ax.set_xlim(values.index.min() - 0.5, values.index.max() + 0.5)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(frameon=False)
    return ax
