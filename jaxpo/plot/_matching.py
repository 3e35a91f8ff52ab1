"""Figures of a match: the densities, the descent and the price."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpo.analysis.matching.priced import MatchCurve
from jaxpo.analysis.matching.result import Match
from jaxpo.model.numbers import expect
from jaxpo.model.pdf import GainPDF
from jaxpo.model.target import Target
from jaxpo.plot._style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    frame_densities,
    in_percent,
    labelled_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pdf(
    original: GainPDF,
    *,
    target: Target | None = None,
    matched: Match | GainPDF | None = None,
    band: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """The gain PDF, and beside it a target and a match.

    Args:
        original: From ``gain_pdf``.
        target: Drawn with its weighted region.
        matched: A match, or another PDF.
        band: Whether to show the 90% bootstrap band.
        ax: Where to draw; on new axes by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> pdf = jaxpo.gain_pdf(jaxpo.Problem(jaxpo.datasets.energy().scenarios), 1 / 40)
        >>> jaxpo.plot.pdf(pdf).get_xlabel()
        'ROI (return per unit of cost)'
    """
    expect(original, GainPDF, "the first argument", "the result of gain_pdf")
    ax = labelled_axes(ax, original.label, "Probability density (per unit of gain)")
    curves = [(original.grid, original.density)]
    ax.plot(*curves[0], color=BLUE, label="Original")
    if band:
        ax.fill_between(
            original.grid,
            *original.band(),
            color=BLUE,
            alpha=0.13,
            linewidth=0,
            label="90% bootstrap band",
        )
    if target is not None:
        curves.append((target.grid, target.density))
        ax.plot(*curves[-1], color=GREEN, linestyle="--", label="Target", zorder=3)
        weighted = target.density * target.weight / target.weight.max()
        ax.fill_between(
            target.grid, weighted, color=GREEN, alpha=0.25, linewidth=0, label="Weighted region"
        )
        for number, edge in enumerate(target.region.edges if target.region else []):
            ax.axvline(
                edge,
                color=VERMILION,
                linestyle=":",
                label=None if number else "Centre of the sigmoid",
            )
    if matched is not None:
        after = matched.pdf if isinstance(matched, Match) else matched
        curves.append((after.grid, after.density))
        ax.plot(*curves[-1], color=ORANGE, linewidth=2.5, label="Matched")
    frame_densities(ax, curves)
    ax.legend(frameon=False)
    return ax


def convergence(matched: Match, *, ax: "Axes | None" = None) -> "Axes":
    """The discrepancy at each step of a match, and the best so far.

    Args:
        matched: From ``match``.
        ax: Where to draw; on new axes by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> jaxpo.plot.convergence(jaxpo.match(problem, target, start=1 / 40)).get_yscale()
        'log'
    """
    expect(matched, Match, "the first argument", "the result of match")
    ax = labelled_axes(ax, "Step", "Discrepancy (part of the initial one)")
    left = matched.history / (matched.initial_discrepancy or 1)
    ax.plot(left, color=GREY, marker=".", linewidth=0.6, label="Each step")
    ax.plot(
        np.minimum.accumulate(left),
        color=ORANGE,
        linewidth=2.5,
        drawstyle="steps-post",
        label="Best so far",
    )
    ax.set_yscale("log" if left.min() > 0 else "linear")
    ax.legend(frameon=False)
    return ax


def match_curve(
    curve: MatchCurve, *, unit: str = "budget units", ax: "Axes | None" = None
) -> "Axes":
    """The mismatch that is left at each price.

    Args:
        curve: From ``match_curve``.
        unit: Of the budget, for the labels.
        ax: Where to draw; on new axes by default.

    Returns:
        The axes.

    Raises:
        InputError: If the first argument is not the result that it draws.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> curve = jaxpo.match_curve(problem, target, start=1 / 40, points=2)
        >>> jaxpo.plot.match_curve(curve).get_xlabel()
        'Objective given up (units of the gain)'
    """
    expect(curve, MatchCurve, "the first argument", "the result of match_curve")
    in_budget = not np.isnan(curve.costs).any()
    price = (
        f"Largest marginal cost allowed ({unit})"
        if in_budget
        else "Objective given up (units of the gain)"
    )
    ax = labelled_axes(ax, price, "Mismatch left (part of the initial one)")
    prices = curve.costs if in_budget else curve.objective_given_up
    order = np.argsort(prices)
    ax.plot(
        prices[order],
        curve.discrepancy[order] / (curve.initial_discrepancy or 1),
        color=ORANGE,
        marker="o",
        clip_on=False,
    )
    ax.set_ylim(bottom=0)
    in_percent(ax.yaxis)
    return ax
