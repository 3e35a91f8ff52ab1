"""The scalar root search: narrow one bracket, or find all roots of several costly curves."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxpo.core.study.roots import Widths, is_wider, next_places, runs_of_zeros
from jaxpo.runtime.clock import seconds_left

Trials = Callable[[float, float], Sequence[float]]
"""Where to look next between the ends of a bracket, from the first end on; nowhere if done."""

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the numbers of some curves, and a place on each, to their values there.

It may return two rows instead: the values, and the slopes.
"""


def bisect(
    holds: Callable[[np.ndarray], Iterable[object]], inside: float, outside: float, trials: Trials
) -> tuple[float, float]:
    """Narrow a bracket on the place at which a condition stops holding.

    Args:
        holds: Tests the condition at a batch of places.
        inside: An end at which it holds.
        outside: The other end, at which it does not. It may be the smaller.
        trials: Splits the bracket.

    Returns:
        The last ends, in the same order.
    """
    while len(places := trials(inside, outside)):
        last = np.flatnonzero([True, *map(bool, holds(np.array(places)))])[-1]
        inside, outside = [inside, *places, outside][last : last + 2]
    return inside, outside


def geometric(tolerance: float, count: int = 1) -> Trials:
    """So many trials, even in the logarithm, until the ends agree to a relative tolerance."""
    powers = np.arange(1, count + 1) / (count + 1)
    return lambda a, b: (a * (b / a) ** powers).tolist() if abs(np.log(b / a)) > tolerance else []


def multiples(unit: float) -> Trials:
    """The multiple of a unit in the middle, until the ends are neighbouring multiples."""
    return lambda a, b: [(a + b) // (2 * unit) * unit] if abs(b - a) > unit else []


def first_crossing(
    function: Callable[[float], float],
    origin: float,
    trials: Iterable[float],
    tolerance: float,
    max_steps: int = 100,
) -> tuple[float, float] | None:
    """Find where a function first changes its sign, on the way from an origin through some trials.

    The bracket is narrowed by the Illinois method, which is exact on a line at its first step. An
    infinite value, as on one side of a jump, makes that a bisection.

    Returns:
        The last place with the origin's sign, and the first without; the same place twice if the
        value there is within the tolerance. None if no trial has the other sign.
    """
    near = origin
    at_near = function(origin)
    if abs(at_near) <= tolerance:
        return origin, origin
    for far in trials:
        if ((at_far := function(far)) > 0) != (at_near > 0):
            break
        near = far
        at_near = at_far
    else:
        return None
    was_near = None
    for _ in range(max_steps):
        if abs(far - near) <= 1e-10 * abs(far):
            break
        is_finite = np.isfinite(at_near - at_far)
        place = near + (far - near) * (at_near / (at_near - at_far) if is_finite else 0.5)
        if abs(value := function(place)) <= tolerance:
            return place, place
        is_near = (value > 0) == (at_near > 0)
        damping = 0.5 if is_near == was_near else 1  # of an end that is kept twice
        if is_near:
            near, at_near, at_far = place, value, damping * at_far
        else:
            far, at_far, at_near = place, value, damping * at_near
        was_near = is_near
    return near, far


class Curve:
    """The samples of one function so far.

    Attributes:
        x: Their places, in order.
        y: Their values; NaN where the function has none.
        slopes: Its derivatives there; NaN where they are unknown.
        tolerance: A smaller value counts as zero.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, tolerance: float, slopes: Any = np.nan
    ) -> None:
        self.x = x
        self.y = y
        self.slopes = np.full(x.shape, slopes)
        self.tolerance = tolerance
        self.widths = Widths.of(x)

    def add(self, x: np.ndarray, y: np.ndarray, slopes: Any = np.nan) -> None:
        """Take in more samples."""
        self.x, order = np.unique(np.concatenate([x, self.x]), return_index=True)
        self.y = np.concatenate([y, self.y])[order]
        self.slopes = np.concatenate([np.full(x.shape, slopes), self.slopes])[order]

    def next_places(self) -> list[float]:
        """Where to sample next; nowhere once all roots are known."""
        if self.x.size < 2:
            return []
        with np.errstate(all="ignore"):
            places = next_places(self.x, self.y, self.slopes, self.tolerance, 1e-4 * self.tolerance)
        return np.unique(places[~np.isnan(places)]).tolist()

    def interpolate_roots(self) -> None:
        """Take the secant's root for that of each bracket that is too wide to show a jump."""
        for left in np.searchsorted(self.x, self.jumps())[::-1]:
            if is_wider(self.x[left], self.x[left + 1], self.widths.narrow):
                part = self.y[left] / (self.y[left] - self.y[left + 1])
                self.add(np.interp([part], [0, 1], self.x[left : left + 2]), np.zeros(1))

    def roots(self, near: float) -> list[float]:
        """The roots, nearest to ``near`` first. A plateau of zeros counts by its nearest point."""
        found = []
        is_zero = np.abs(self.y) <= self.tolerance
        for first, last in np.unique(np.transpose(runs_of_zeros(is_zero))[is_zero], axis=0):
            if is_wider(self.x[first], self.x[last], self.widths.wide):
                found.append(np.clip(near, self.x[first], self.x[last]))
            else:
                found.append(self.x[first + np.abs(self.y[first : last + 1]).argmin()])
        return sorted(map(float, found), key=lambda root: abs(root - near))

    def jumps(self) -> list[float]:
        """Where the curve passes zero without taking that value."""
        large = np.abs(self.y) > self.tolerance
        return self.x[:-1][(self.y[:-1] * self.y[1:] < 0) & large[:-1] & large[1:]].tolist()


def refine(
    curves: list[Curve],
    evaluate: Evaluate,
    is_late: Callable[[], bool] = lambda: False,
    max_passes: int = 60,
    late_passes: int = 3,
    most_places: int = 512,
) -> bool:
    """Sample all curves together, one batch for each pass, until their roots are known.

    There are ``max_passes`` at most, and once ``is_late`` only ``late_passes`` more. The roots
    still open are then interpolated. A curve that asks for over ``most_places`` in one pass is
    chasing noise, and is left as it is.

    Returns:
        False if any curve was left unfinished.
    """
    unfinished = list(range(len(curves)))
    is_noisy = False
    for passes in itertools.count():
        asked = {number: curves[number].next_places() for number in unfinished}
        is_noisy |= any(len(own) > most_places for own in asked.values())
        wanted = {number: own for number, own in asked.items() if 0 < len(own) <= most_places}
        if not wanted:
            break
        unfinished = list(wanted)
        late_passes -= is_late()
        if late_passes < 0 or passes == max_passes:
            for number in unfinished:
                curves[number].interpolate_roots()
            return False
        numbers = np.repeat(unfinished, list(map(len, wanted.values())))
        places = np.concatenate(list(wanted.values()))
        values = np.atleast_2d(evaluate(numbers, places))
        for number in unfinished:
            curves[number].add(places[numbers == number], *values[:, numbers == number])
    return not is_noisy


def refine_by_estimates(
    known: Callable[[], list[Curve]],
    estimate: Evaluate,
    evaluate: Evaluate,
    near: float,
    precision: float = 100.0,
) -> tuple[list[Curve], bool]:
    """Refine with cheap estimates, and evaluate only where they put a root or a jump.

    If an estimate was wrong there, begin again from what is known by then, up to 8 times.

    Args:
        known: Gives new curves of all that has been evaluated so far.
        estimate: The cheap values; NaN where it has none.
        evaluate: The true values.
        near: As for ``Curve.roots``.
        precision: How many of a curve's tolerances a true value may be off by.

    Returns:
        The curves, and whether there was time to find and confirm all their roots and jumps.
    """
    has_gaps = False

    def best_estimate(numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
        nonlocal has_gaps
        values = np.atleast_2d(estimate(numbers, places))
        if (unknown := np.isnan(values[0])).any():
            if seconds_left():
                values[:, unknown] = evaluate(numbers[unknown], places[unknown])
            else:
                has_gaps = True
        return values

    beside = 1 - 1e-6, 1 + 1e-6  # on a jump itself, rounding decides what is feasible
    for _ in range(8):
        curves = known()
        exact = [curve.x for curve in curves]
        is_finished = refine(curves, best_estimate, lambda: not seconds_left(overall=True))
        checks = [
            (number, place, curve.tolerance)
            for number, curve in enumerate(curves)
            for place in [*curve.roots(near), *np.outer(curve.jumps(), beside).flat]
            if place not in exact[number]
        ]
        if not checks or not seconds_left():
            return curves, not checks and is_finished and not has_gaps
        numbers, places, tolerances = map(np.array, zip(*checks, strict=True))
        estimates = best_estimate(numbers, places)[0]
        values = np.atleast_2d(evaluate(numbers, places))[0]
        if np.isclose(estimates, values, 0, precision * tolerances, equal_nan=True).all():
            return curves, is_finished and not has_gaps
    return curves, False
