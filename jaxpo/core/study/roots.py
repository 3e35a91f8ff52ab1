"""Where to sample a costly function of one variable next, so as to find its roots.

The rules work on NumPy arrays on the host, and on JAX arrays in a trace.
"""

import math
from typing import Any, NamedTuple

from jaxpo.core.precision import namespace
from jaxpo.core.tolerances import tolerances


class Widths(NamedTuple):
    """Widths of an interval, relative to its place."""

    narrowest: float  # a bracket below this holds a root or a jump
    narrow: float  # turning points and the ends of a plateau are found to this
    wide: float  # zeros over more than this are a plateau

    @classmethod
    def of(cls, places: Any) -> "Widths":
        """Those for the precision of ``places``: in float64, 1e-13, 1e-9 and 1e-3."""
        tolerance = tolerances(places)
        return cls(
            10 * tolerance.rounding, 10 * tolerance.feasible, math.sqrt(tolerance.stationary)
        )


def is_wider(low: Any, high: Any, relative: float) -> Any:
    """Whether intervals are wider than a part of their place."""
    return high - low > relative * namespace(low).maximum(abs(low), abs(high))


def runs_of_zeros(is_zero: Any) -> tuple[Any, Any]:
    """For each sample that is zero, the first and the last of the adjacent ones that are."""
    xp = namespace(is_zero)
    count = xp.cumsum(~is_zero)  # it is constant on a run, and on the sample before it
    first = xp.searchsorted(count, count) + xp.where(count > 0, 1, 0)
    return xp.minimum(first, count.size - 1), xp.searchsorted(count, count, side="right") - 1


def beside_plateau(x: Any, slopes: Any, is_zero: Any, plateau: Any) -> Any:
    """Which intervals hold the end of a plateau of zeros, or may."""
    xp = namespace(x)
    widths = Widths.of(x)
    # A lone zero may be the start of one if it is flat or, where that is unknown, the outermost.
    is_flat = is_zero & xp.where(xp.isnan(slopes), (x == x[0]) | (x == x[-1]), slopes == 0)
    may_start = (is_zero[:-1] != is_zero[1:]) & (is_flat[:-1] | is_flat[1:])
    may_start &= is_wider(x[:-1], x[1:], widths.wide)
    return ((plateau[:-1] != plateau[1:]) | may_start) & is_wider(x[:-1], x[1:], widths.narrow)


def within_bracket(x: Any, y: Any, slopes: Any, short: float = 0.1) -> Any:
    """Choose up to three parts of each interval, taken as a bracket on a root.

    The first is Newton's step from the end that is nearer to zero. If that is ``short``, it needs
    no other. If it is unknown or leaves the bracket, the secant's root takes its place. The second
    is a guard just beyond the first, so that the bracket shrinks from both sides, and the third is
    the middle, in case of a kink.

    Returns:
        A row for each interval, with NaN for no part.
    """
    xp = namespace(x)
    from_left = abs(y[:-1]) <= abs(y[1:])
    steps = -y / slopes
    newton = xp.where(from_left, steps[:-1], -steps[1:]) / xp.diff(x)
    secant = xp.minimum(abs(y[:-1]), abs(y[1:])) / abs(xp.diff(y))
    is_inside = (newton > 0) & (newton < 0.8)
    step = xp.where(is_inside, newton, secant)
    is_alone = is_inside & (newton < short)
    parts = [step, xp.where(is_alone, xp.nan, 1.2 * step)]
    parts = [xp.where(from_left, part, 1 - part) for part in parts]
    return xp.stack([*parts, xp.where(is_alone, xp.nan, xp.full_like(step, 0.5))], axis=1)


def may_hide_roots(x: Any, y: Any, tolerance: Any) -> Any:
    """Find the intervals in which the function may cross zero twice unseen.

    Those are both intervals around a sample at which it turns toward zero steeply enough. And one
    in which the line through the two samples on its left, or on its right, reaches zero, although
    the function has not at its far end.

    Returns:
        A flag for each interval.
    """
    xp = namespace(x)
    widths = Widths.of(x)
    height = abs(y[1:-1])
    # For each inner sample, a row for its left interval and one for its right.
    rises = xp.sign(y[1:-1])[None] * (xp.stack([y[:-2], y[2:]]) - y[1:-1][None])
    spans = xp.stack([xp.diff(x)[:-1], xp.diff(x)[1:]])
    falls = rises[::-1] / spans[::-1] * spans  # along the line through the other interval
    turns = (rises.min(axis=0) >= 0) & (rises.max(axis=0) > tolerance)
    turns &= (tolerance < height) & (height < 2 * falls.max(axis=0))
    turns &= is_wider(x[:-2], x[2:], widths.narrow)
    falls_short = (tolerance - height[None] < rises) & (rises < 0) & (falls > height[None])
    left, right = turns[None] | (falls_short & (spans > widths.wide * abs(x[1:-1])[None]))
    return xp.pad(left, (0, 1)) | xp.pad(right, (1, 0))


def next_places(x: Any, y: Any, slopes: Any, tolerance: Any, resolution: Any) -> Any:
    """Choose where to sample next.

    An interval beside a plateau of zeros is quartered, to find the plateau's end. One with values
    of opposite signs is narrowed by ``within_bracket``. One that ``may_hide_roots`` is halved.

    Args:
        x: The places of two samples or more, in rising order. NaN may follow them.
        y: Their values; NaN where the function has none.
        slopes: Its derivatives there; NaN where they are unknown.
        tolerance: A smaller value counts as zero.
        resolution: A bracket is narrowed until one end has a smaller value than this.

    Returns:
        Three places for each interval, with NaN for none. All are NaN once the roots are known.
    """
    xp = namespace(x)
    is_open = ~xp.isnan(xp.diff(y)) & is_wider(x[:-1], x[1:], Widths.of(x).narrowest)
    is_zero = abs(y) <= tolerance
    first, last = runs_of_zeros(is_zero)
    on_plateau = is_zero & is_wider(x[first], x[last], Widths.of(x).wide)
    is_bracket = (xp.sign(y[:-1]) == -xp.sign(y[1:])) & ~(on_plateau[:-1] | on_plateau[1:])
    is_bracket &= xp.minimum(abs(y[:-1]), abs(y[1:])) > resolution
    middle = xp.asarray([[xp.nan, 0.5, xp.nan]], x.dtype)
    parts = xp.where(may_hide_roots(x, y, tolerance)[:, None], middle, xp.nan)
    parts = xp.where(is_bracket[:, None], within_bracket(x, y, slopes), parts)
    parts = xp.where(beside_plateau(x, slopes, is_zero, on_plateau)[:, None], quarters(x), parts)
    return places_at(x, xp.where(is_open[:, None], parts, xp.nan))


def quarters(x: Any) -> Any:
    """The three parts that quarter an interval, as a row."""
    return namespace(x).asarray([[0.25, 0.5, 0.75]], x.dtype)


def places_at(x: Any, parts: Any) -> Any:
    """The places at these parts of each interval; NaN for any that rounds to one of its ends."""
    low = x[:-1, None]
    high = x[1:, None]
    places = low + (high - low) * parts
    return namespace(x).where((low < places) & (places < high), places, math.nan)
