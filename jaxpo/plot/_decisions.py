"""Figures for a decision: the options' densities, and a chance against its price."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpo.analysis.decisions import ChanceCurve
from jaxpo.analysis.decisions.comparison import named_shares
from jaxpo.analysis.optimum import gain_pdf
from jaxpo.analysis.optimum.readings import violations_of
from jaxpo.model.numbers import expect, number
from jaxpo.model.problem import Problem
from jaxpo.plot._style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    frame_densities,
    in_percent,
    labelled_axes,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def compare(
    problem: Problem,
    portfolios: Mapping[Any, Any],
    *,
    above: float | None = None,
    default: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The gain PDFs of several portfolios, each at its default bandwidth.

    Args:
        problem: What judges them. The legend flags a portfolio that breaks one of its limits.
        portfolios: As for ``jaxpo.compare``.
        above: A gain to mark.
        default: The share of assets that a mapping leaves out.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        InputError: If a portfolio does not fit the problem.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]}))
        >>> len(jaxpo.plot.compare(problem, {"wind": [1, 0], "even": 0.5}).lines)
        2
    """
    expect(problem, Problem, "the first argument", "a jaxpo.Problem")
    shares, curves, lines = named_shares(problem, portfolios, default), [], []
    ax = labelled_axes(ax, problem.gain.label, "Probability density (per unit of gain)")
    styles = itertools.product(("-", "--", "-."), (BLUE, ORANGE, GREEN, VERMILION, GREY))
    for (name, each), (dashes, colour) in zip(shares.items(), itertools.cycle(styles)):
        pdf, flag = (
            gain_pdf(problem, each),
            " (breaks a limit)" * bool(violations_of(problem, each)),
        )
        curves.append((pdf.grid, pdf.density))
        lines += ax.plot(*curves[-1], dashes, color=colour, linewidth=2, label=literal(name) + flag)
    if above is not None:
        edge = number(above, "above")
        lines.append(ax.axvline(edge, color="black", linestyle=":", label=f"A gain of {edge:.4g}"))
    frame_densities(ax, curves)
    ax.legend(lines, [str(line.get_label()) for line in lines], frameon=False)
    return ax


def chance_curve(
    curve: ChanceCurve, *, unit: str = "budget units", ax: "Axes | None" = None
) -> "Axes":
    """The best chance at each price, beside that of the optimum.

    Args:
        curve: What ``best_chance`` returns for several prices.
        unit: Of the budget.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> energy = jaxpo.datasets.energy()
        >>> limits = [jaxpo.Capacity(energy.capacities)]
        >>> problem = jaxpo.Problem(energy.scenarios, budget=250, constraints=limits)
        >>> curve = jaxpo.best_chance(problem, above=1.1, max_cost=[0, 40])
        >>> jaxpo.plot.chance_curve(curve, unit="GW").get_ylabel()
        'Probability of a gain above 1.1'
    """
    expect(curve, ChanceCurve, "the first argument", "the result of best_chance for several costs")
    price = f"Largest marginal cost allowed ({unit})"
    ax, order = (
        labelled_axes(ax, price, f"Probability of a gain {curve[0].region}"),
        np.argsort(curve.costs),
    )
    ax.plot(
        curve.costs[order],
        curve.probability[order],
        "o-",
        color=ORANGE,
        clip_on=False,
        label="Best chance",
    )
    ax.axhline(curve[0].initial_probability, color=BLUE, linestyle="--", label="Optimum")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    in_percent(ax.yaxis)
    ax.legend(frameon=False)
    return ax
