"""How the built-in targets move probability within a gain PDF.

The formulas take the PDF of ``core.gain_pdf``, or that of ``jaxpo.gain_pdf`` in NumPy.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from jaxpo.core.distribution.moments import deviation
from jaxpo.core.precision import namespace
from jaxpo.core.tolerances import tolerances

# The weight's edges are this soft, in standard deviations of the gains.
SOFTNESS = 0.1
# The grid covers each added normal to this many of its standard deviations.
REACH = 5


class KernelEstimate(Protocol):
    """A kernel density estimate."""

    @property
    def grid(self) -> Any: ...

    @property
    def density(self) -> Any: ...

    @property
    def bandwidth(self) -> Any: ...

    @property
    def gains(self) -> Any: ...

    @property
    def probabilities(self) -> Any: ...

    def cdf(self, values: Any) -> Any: ...

    def probability_above(self, values: Any) -> Any: ...


class Bumps(NamedTuple):
    """An equal mixture of normals, to be mixed into a PDF for the sake of some range of gains."""

    centres: Any
    width: Any  # the standard deviation of each
    softness: Any  # of the range's edges
    now: Any = None  # the probability of the range under the PDF
    within: Any = None  # and under the normals

    @property
    def ends(self) -> tuple[Any, Any]:
        """The gains that a grid must reach."""
        return self.centres.min() - REACH * self.width, self.centres.max() + REACH * self.width

    def fraction_for(self, extra: Any) -> Any:
        """Solve ``(1 - fraction) * now + fraction * within = now + extra``."""
        return part_of(extra, self.within - self.now)

    def mixed_into(self, pdf: KernelEstimate, fraction: Any) -> Any:
        """The density ``(1 - fraction) * pdf + fraction * normals`` on the PDF's grid."""
        scores = (pdf.grid[:, None] - self.centres[None]) / self.width
        normals = namespace(scores).exp(-(scores**2) / 2).mean(axis=1)
        return (1 - fraction) * pdf.density + fraction * normals / self.width / math.sqrt(math.tau)


class Trimmed(NamedTuple):
    """A PDF that has lost its whole weighted tail. A target lies between the two."""

    density: Any
    now: Any  # the probability of the tail before
    removed: Any  # how much of that is gone

    def mixed_into(self, pdf: KernelEstimate, remove: Any) -> Any:
        """The density that has ``remove`` less probability in the tail."""
        fraction = part_of(remove, self.removed)
        return (1 - fraction) * pdf.density + fraction * self.density


def part_of(wanted: Any, most: Any) -> Any:
    """``wanted / most``; NaN unless nothing is wanted, or no more than there is."""
    xp = namespace(wanted, most)
    is_possible = (wanted == 0) | ((wanted > 0) & (wanted <= most))
    return wanted / xp.where(is_possible, xp.where(most > 0, most, 1), xp.nan)


def region_weight(gains: Any, ranges: Iterable[tuple[Any, Any, Any]]) -> Any:
    """The weight of a union of ranges, each a low end, a high end and a softness.

    Returns:
        At each gain, the largest over the ranges of the product of their two logistic edges.
    """
    xp = namespace(gains)

    def outside(edge: Any, sign: int, softness: Any) -> Any:
        if isinstance(edge, float) and math.isinf(edge):  # dividing it would give a NaN derivative
            return xp.zeros_like(gains)
        return xp.logaddexp(0.0, sign * (gains - edge) / softness)

    distances = [outside(low, -1, soft) + outside(high, 1, soft) for low, high, soft in ranges]
    return xp.exp(-xp.min(xp.stack(distances), axis=0))


def gain_scale(pdf: KernelEstimate) -> Any:
    """The gains' standard deviation, or the bandwidth if they are constant."""
    std = deviation(pdf.gains, pdf.probabilities)
    varies = std > tolerances(pdf.gains).slope * abs(pdf.probabilities @ pdf.gains)
    return namespace(std).where(varies, std, pdf.bandwidth)[()]


def normal_mass(low: float, high: float) -> float:
    """The probability that a standard normal lies between two values."""
    return (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) / 2


def bump_above(pdf: KernelEstimate, above: Any) -> Bumps:
    """Normal(above + s, s^2), where s is the gains' standard deviation."""
    width = gain_scale(pdf)
    # A few ulps more keep the grid's end at or past above + 6 s, whatever the rounding.
    margin = 5 * namespace(width).finfo(width.dtype).eps * (abs(above) + 6 * width)
    now = pdf.probability_above(above)
    return Bumps(
        (above + width + margin)[None], width, SOFTNESS * width, now, normal_mass(-1, math.inf)
    )


def bump_between(pdf: KernelEstimate, above: Any, below: Any) -> Bumps:
    """A normal in the middle of a band, which reaches two standard deviations to either side."""
    xp = namespace(pdf.gains)
    width = xp.where(below > above, below - above, xp.nan) / 4
    softness = SOFTNESS * xp.minimum(gain_scale(pdf), width)
    now = pdf.probability_above(above) - pdf.probability_above(below)
    return Bumps((above + 2 * width)[None], width, softness, now, normal_mass(-2, 2))


def trim_tail(pdf: KernelEstimate, below: Any, weight: Any) -> Trimmed:
    """Take ``weight`` of the density away, and scale up what is left to the same probability."""
    xp = namespace(pdf.density)
    tail = weight * pdf.density
    left = xp.maximum(1 - xp.trapezoid(tail, pdf.grid), xp.finfo(tail.dtype).eps)
    density = (pdf.density - tail) / left
    inside = xp.minimum(pdf.grid, below)
    now = pdf.cdf(below)
    return Trimmed(density, now, now - xp.trapezoid(xp.interp(inside, pdf.grid, density), inside))
