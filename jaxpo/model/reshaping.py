"""Targets made by moving probability within a portfolio's own gain PDF."""

import dataclasses
import functools
import operator
from typing import Any

import numpy as np

from jaxpo.core.study.reshaping import (
    SOFTNESS,
    Bumps,
    bump_above,
    bump_between,
    gain_scale,
    trim_tail,
)
from jaxpo.errors import InputError, expect
from jaxpo.model.numbers import finite_list, number
from jaxpo.model.pdf import GainPDF, density_on, even_grid
from jaxpo.model.target import Region, Target
from jaxpo.model.tracing import traceable_as


def check_pdf(pdf: GainPDF) -> GainPDF:
    """Refuse anything but the result of ``gain_pdf``."""
    expect(pdf, GainPDF, "pdf", "the result of gain_pdf")
    return pdf


def mix_normals(pdf: GainPDF, bumps: Bumps, fraction: float, region: Region) -> Target:
    """The target with this fraction of bumps, on the PDF's grid or a wider one if they need it."""
    low, high = bumps.ends
    if low < pdf.grid[0] or high > pdf.grid[-1]:
        # A grid that the user chose may be coarse on purpose.
        resolved = max(min(pdf.bandwidth, bumps.width), np.diff(pdf.grid).max())
        grid = even_grid(min(pdf.grid[0], low), max(pdf.grid[-1], high), resolved, pdf.grid.size)
        density = density_on(grid, pdf.gains, pdf.probabilities, pdf.bandwidth, pdf.kernel)
        pdf = dataclasses.replace(pdf, grid=grid, density=density)
    density = bumps.mixed_into(pdf, fraction)
    return Target(pdf.grid, density, weight=region, bandwidth=pdf.bandwidth, kernel=pdf.kernel)


def boost(pdf: GainPDF, bumps: Bumps, extra: Any, region: Region, where: str) -> Target:
    """The target with ``extra`` more probability in the region, if the bumps can add that much."""
    extra = number(extra, "extra, a probability,", low=0, high=1)
    if np.isnan(fraction := bumps.fraction_for(extra)):
        raise InputError(
            f"the probability {where} is {bumps.now:.3f}, and this target can raise it to "
            f"{bumps.within:.3f} at most, not by {extra:g}. Ask for less, or choose gains that are "
            "rarer now."
        )
    return mix_normals(pdf, bumps, fraction, region)


@traceable_as("boost_high_gains")
def boost_high_gains(pdf: GainPDF, *, above: float, extra: float) -> Target:
    """A target with ``extra`` more probability of a gain above ``above``.

    The PDF is mixed with Normal(above + s, s^2), where s is the gains' standard deviation. The
    target's weight is ``Region(above=above)``, so a match looks at the high gains alone.

    Args:
        pdf: The PDF to reshape, from ``gain_pdf``.
        above: The gain from which outcomes count as high.
        extra: The probability to add there.

    Returns:
        A target with the bandwidth and the kernel of ``pdf``.

    Raises:
        InputError: If the mixture cannot add that much.

    Example:
        >>> import jaxpo
        >>> pdf = jaxpo.gain_pdf(jaxpo.Problem(jaxpo.datasets.energy().scenarios), 1 / 40)
        >>> print(jaxpo.boost_high_gains(pdf, above=1.2, extra=0.1).region)
        above 1.2
    """
    above = number(above, "above")
    bumps = bump_above(check_pdf(pdf), above)
    return boost(
        pdf, bumps, extra, Region(above=above, softness=bumps.softness), f"above {above:g}"
    )


@traceable_as("boost_band")
def boost_band(pdf: GainPDF, *, above: float, below: float, extra: float) -> Target:
    """A target with ``extra`` more probability between two gains.

    The PDF is mixed with a normal that is centred in the band, and whose standard deviation is a
    quarter of the band's width. The target's weight is the band, so a match looks there alone.

    Args:
        pdf: The PDF to reshape, from ``gain_pdf``.
        above: The lower end of the band.
        below: The upper end.
        extra: The probability to add there.

    Returns:
        A target with the bandwidth and the kernel of ``pdf``.

    Raises:
        InputError: If the band is empty, or the mixture cannot add that much.

    Example:
        >>> import jaxpo
        >>> pdf = jaxpo.gain_pdf(jaxpo.Problem(jaxpo.datasets.energy().scenarios), 1 / 40)
        >>> print(jaxpo.boost_band(pdf, above=1.1, below=1.2, extra=0.1).region)
        above 1.1 and below 1.2
    """
    above = number(above, "above")
    below = number(below, "below")
    bumps = bump_between(check_pdf(pdf), above, below)
    region = Region(above=above, below=below, softness=bumps.softness)
    return boost(pdf, bumps, extra, region, f"from {above:g} to {below:g}")


def add_modes(pdf: GainPDF, *, at: Any, share: float, width: float | None = None) -> Target:
    """A target with extra peaks at some gains.

    The PDF is mixed with a normal at each. The target's weight covers two ``width`` to either side
    of each peak, so a match looks there alone.

    Args:
        pdf: The PDF to reshape, from ``gain_pdf``.
        at: The gain at each peak.
        share: The probability that the peaks hold together.
        width: The standard deviation of each peak. It is 1.5 bandwidths by default, since no gain
            PDF has a peak narrower than one bandwidth.

    Returns:
        A target with the bandwidth and the kernel of ``pdf``.

    Raises:
        InputError: If the share is not from 0 to 1, or the width is not positive.

    Example:
        >>> import jaxpo
        >>> pdf = jaxpo.gain_pdf(jaxpo.Problem(jaxpo.datasets.energy().scenarios), 1 / 40)
        >>> print(jaxpo.add_modes(pdf, at=[1.0, 1.3], share=0.2, width=0.05).region)
        above 0.9 and below 1.1, or above 1.2 and below 1.4
    """
    softness = SOFTNESS * gain_scale(check_pdf(pdf))
    centres = finite_list(at, "at")
    width = 1.5 * pdf.bandwidth if width is None else number(width, "width", positive=True)
    bands = [Region(above=x - 2 * width, below=x + 2 * width, softness=softness) for x in centres]
    fraction = number(share, "share", low=0, high=1)
    region = functools.reduce(operator.or_, bands)
    return mix_normals(pdf, Bumps(centres, width, softness), fraction, region)


@traceable_as("trim_losses")
def trim_losses(pdf: GainPDF, *, below: float, remove: float) -> Target:
    """A target with ``remove`` less probability of a gain below ``below``.

    That tail is scaled down, and the rest of the PDF up by as much. The target's weight is
    ``Region(below=below)``, so a match looks at the losses alone.

    Args:
        pdf: The PDF to reshape, from ``gain_pdf``.
        below: The gain under which outcomes count as losses.
        remove: The probability to take away there.

    Returns:
        A target with the bandwidth and the kernel of ``pdf``.

    Raises:
        InputError: If there is not that much to remove.

    Example:
        >>> import jaxpo
        >>> pdf = jaxpo.gain_pdf(jaxpo.Problem(jaxpo.datasets.energy().scenarios), 1 / 40)
        >>> print(jaxpo.trim_losses(pdf, below=1.05, remove=0.05).region)
        below 1.05
    """
    below = number(below, "below")
    remove = number(remove, "remove, a probability,", low=0, high=1)
    region = Region(below=below, softness=SOFTNESS * gain_scale(check_pdf(pdf)))
    trimmed = trim_tail(pdf, below, region(pdf.grid))
    if remove > max(trimmed.removed, 0):
        raise InputError(
            f"the probability below {below:g} is {trimmed.now:.4f}, of which this target can "
            f"remove {max(trimmed.removed, 0):.4f} at most, not {remove:g}. Ask for less, or "
            "choose a higher gain."
        )
    density = trimmed.mixed_into(pdf, remove)
    return Target(pdf.grid, density, weight=region, bandwidth=pdf.bandwidth, kernel=pdf.kernel)
