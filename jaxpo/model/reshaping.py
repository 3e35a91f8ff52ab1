"""Targets made by moving probability within a portfolio's own gain PDF."""

import functools
import math
import operator
from typing import Any

import numpy as np

from jaxpo.errors import InputError
from jaxpo.model.numbers import expect, finite_list, number
from jaxpo.model.pdf import GainPDF, density_on, even_grid
from jaxpo.model.target import Region, Target

# The weight's edges are this soft, in standard deviations of the gains.
SOFTNESS = 0.1
# The grid covers each added normal to this many of its standard deviations.
REACH = 5


def gain_scale(pdf: GainPDF) -> float:
    """The gains' standard deviation, or the bandwidth if they are constant."""
    expect(pdf, GainPDF, "pdf", "the result of gain_pdf")
    return pdf.std if pdf.std > 1e-12 * abs(pdf.mean) else pdf.bandwidth


def normal_mass(low: float, high: float) -> float:
    """The probability that a standard normal lies between two values."""
    return (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) / 2


def mix_normals(
    pdf: GainPDF, centres: np.ndarray, width: float, fraction: float, region: Region
) -> Target:
    """The target ``(1 - fraction) * pdf + fraction * bumps``, weighted by ``region``.

    The bumps are an equal mixture of normals at ``centres``, with the standard deviation ``width``.

    Returns:
        A target on the PDF's grid, or on a wider one if the normals need it.
    """
    grid = pdf.grid
    density = pdf.density
    low = min(grid[0], centres.min() - REACH * width)
    high = max(grid[-1], centres.max() + REACH * width)
    if low < grid[0] or high > grid[-1]:
        # A grid that the user chose may be coarse on purpose.
        resolved = max(min(pdf.bandwidth, width), np.diff(grid).max())
        grid = even_grid(low, high, resolved, grid.size)
        density = density_on(grid, pdf.gains, pdf.probabilities, pdf.bandwidth, pdf.kernel)
    scores = (grid[:, None] - centres) / width
    bumps = np.exp(-(scores**2) / 2).mean(axis=1) / (width * math.sqrt(2 * math.pi))
    density = (1 - fraction) * density + fraction * bumps
    return Target(grid, density, weight=region, bandwidth=pdf.bandwidth, kernel=pdf.kernel)


def mixing_fraction(extra: Any, now: float, in_bump: float, where: str) -> float:
    """Solve ``(1 - fraction) * now + fraction * in_bump = now + extra`` for the fraction."""
    extra = number(extra, "extra, a probability,", low=0, high=1)
    if extra > in_bump - now:
        raise InputError(
            f"the probability {where} is {now:.3f}, and this target can raise it to {in_bump:.3f} "
            f"at most, not by {extra:g}. Ask for less, or choose gains that are rarer now."
        )
    return extra / (in_bump - now) if extra else 0.0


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
    width = gain_scale(pdf)
    above = number(above, "above")
    now = pdf.probability_above(above)
    fraction = mixing_fraction(extra, now, normal_mass(-1, math.inf), f"above {above:g}")
    # One ulp more keeps the grid's end at or past above + 6 s, whatever the rounding.
    centre = np.nextafter([above + width], np.inf) + 4 * np.spacing(abs(above) + 6 * width)
    return mix_normals(pdf, centre, width, fraction, Region(above=above, softness=SOFTNESS * width))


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
    width = (number(below, "below") - number(above, "above")) / 4
    softness = SOFTNESS * min(gain_scale(pdf), abs(width) or 1)
    region = Region(above=above, below=below, softness=softness)
    now = region.probability(pdf)
    fraction = mixing_fraction(extra, now, normal_mass(-2, 2), f"from {above:g} to {below:g}")
    return mix_normals(pdf, np.array([(above + below) / 2]), width, fraction, region)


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
    softness = SOFTNESS * gain_scale(pdf)
    centres = finite_list(at, "at")
    width = 1.5 * pdf.bandwidth if width is None else number(width, "width", positive=True)
    bands = [Region(above=x - 2 * width, below=x + 2 * width, softness=softness) for x in centres]
    fraction = number(share, "share", low=0, high=1)
    return mix_normals(pdf, centres, width, fraction, functools.reduce(operator.or_, bands))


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
    region = Region(below=below, softness=SOFTNESS * gain_scale(pdf))
    tail = region(pdf.grid) * pdf.density
    now = pdf.cdf(below)
    # The target lies between the PDF and this one, which has lost its whole weighted tail.
    moved = (pdf.density - tail) / max(1 - np.trapezoid(tail, pdf.grid), np.finfo(float).eps)
    inside = np.minimum(pdf.grid, below)
    most = now - float(np.trapezoid(np.interp(inside, pdf.grid, moved), inside))
    if remove > most:
        raise InputError(
            f"the probability below {below:g} is {now:.4f}, of which this target can remove "
            f"{max(most, 0):.4f} at most, not {remove:g}. Ask for less, or choose a higher gain."
        )
    fraction = remove / most if remove else 0.0
    density = (1 - fraction) * pdf.density + fraction * moved
    return Target(pdf.grid, density, weight=region, bandwidth=pdf.bandwidth, kernel=pdf.kernel)
