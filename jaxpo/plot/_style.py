"""What all figures share. matplotlib is imported only once one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the palette of Okabe and Ito, which readers with any colour blindness can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
GREY = "#555555"
# The view ends where every curve has fallen below this part of the highest peak.
VISIBLE = 1e-3


def literal(text: Any) -> str:
    """Text that matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")


def labelled_axes(ax: "Axes | None", x: str, y: str, height: float = 4.2) -> "Axes":
    """``ax`` or new axes, with their labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, height), layout="constrained")[1]
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def in_percent(axis: Any) -> None:
    """Show fractions as percentages."""
    from matplotlib.ticker import FuncFormatter

    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.10g}%"))


def frame_densities(ax: "Axes", curves: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Show the gains at which some density, given with its grid, can be seen."""
    peak = max(density.max() for _, density in curves)
    seen = np.concatenate([grid[density >= VISIBLE * peak] for grid, density in curves])
    if np.ptp(seen) > 0:
        ax.set_xlim(seen.min(), seen.max())
    ax.set_ylim(bottom=0)
