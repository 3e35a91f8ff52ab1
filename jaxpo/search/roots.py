"""The scalar root search: narrow one bracket, or find all roots of several costly curves."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxpo.runtime.clock import seconds_left

Trials = Callable[[float, float], Sequence[float]]
"""Where to look next between the ends of a bracket, from the first end on; nowhere if done."""

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the numbers of some curves, and a place on each, to their values there."""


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


@dataclass
class Curve:
    """The samples of one function so far.

    Attributes:
        x: Their places, in order.
        y: Their values; NaN where the function has none.
        tolerance: A smaller value counts as zero.
    """

    x: np.ndarray
    y: np.ndarray
    tolerance: float

    # Widths relative to their place. A bracket below the first holds a root or a jump. Turning
    # points and the ends of a plateau are found to the second. Zeros over the third are a plateau.
    narrowest: ClassVar[float] = 1e-13
    narrow: ClassVar[float] = 1e-9
    wide: ClassVar[float] = 1e-3

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        """Take in more samples."""
        self.x, order = np.unique(np.concatenate([x, self.x]), return_index=True)
        self.y = np.concatenate([y, self.y])[order]

    def _is_wider(self, first: int, last: int, relative: float) -> bool:
        return bool(self.x[last] - self.x[first] > relative * np.abs(self.x[[first, last]]).max())

    def _runs_of_zeros(self) -> list[tuple[int, int]]:
        """The first and last sample of each."""
        edges = np.diff(np.abs(self.y) <= self.tolerance, prepend=False, append=False)
        starts, stops = np.flatnonzero(edges).reshape(-1, 2).T
        return list(zip(starts.tolist(), (stops - 1).tolist(), strict=True))

    def _may_start_plateau(self, left: int) -> bool:
        """Whether a lone zero at an end is too far from its neighbour to tell that it is alone."""
        zero = np.abs(self.y[left : left + 2]) <= self.tolerance
        at_end = (zero[0] and left == 0) or (zero[1] and left == self.x.size - 2)
        return bool(zero.sum() == 1 and at_end and self._is_wider(left, left + 1, self.wide))

    def next_places(self) -> list[float]:
        """Choose where to sample next.

        There are four cases. Beside a plateau of zeros, the interval is quartered to find its end.
        Between values of opposite signs come the secant's root, a guard just beyond it, so that
        the bracket shrinks from both sides, and the middle in case of a kink. Where the curve turns
        toward zero steeply enough to cross it twice unseen, the intervals on both sides are halved.
        Lastly, an interval is halved if the line through the two samples on its left, or on its
        right, reaches zero within it although the curve has not at its far end.

        Returns:
            The places; none once all roots are known.
        """
        x = self.x
        y = self.y
        places = []
        plateau = np.zeros(x.size, bool)
        for first, last in self._runs_of_zeros():
            plateau[first : last + 1] = self._is_wider(first, last, self.wide)
        for left, width in enumerate(np.diff(x)):
            pair = y[left : left + 2]
            is_open = self._is_wider(left, left + 1, self.narrowest)
            if np.isnan(pair).any() or not is_open or plateau[left : left + 2].all():
                continue
            if plateau[left : left + 2].any() or self._may_start_plateau(left):
                if width > self.narrow * abs(x[left]):
                    places += [x[left] + width * part for part in (0.25, 0.5, 0.75)]
            elif pair[0] * pair[1] < 0 and np.abs(pair).min() > 1e-4 * self.tolerance:
                secant = pair[0] / (pair[0] - pair[1])
                guard = 1.2 * secant if secant < 0.5 else 1 - 1.2 * (1 - secant)
                places += [x[left] + width * part for part in (secant, guard, 0.5)]
        for middle in range(1, x.size - 1):
            rise = np.sign(y[middle]) * (y[[middle - 1, middle + 1]] - y[middle])
            widths = np.diff(x[middle - 1 : middle + 2])
            turns = rise.min() >= 0 and rise.max() > self.tolerance
            turns &= widths.sum() > self.narrow * abs(x[middle])
            if turns and self.tolerance < abs(y[middle]) < 2 * (rise / widths * widths[::-1]).max():
                places += [x[middle] - widths[0] / 2, x[middle] + widths[1] / 2]
            ahead = int(rise.argmin())
            # The far end is nearer to zero, and on the same side.
            falls_short = self.tolerance - abs(y[middle]) < rise[ahead] < 0
            overshoots = rise[1 - ahead] / widths[1 - ahead] * widths[ahead] > abs(y[middle])
            if falls_short and overshoots and widths[ahead] > self.wide * abs(x[middle]):
                places.append(x[middle] + (ahead - 0.5) * widths[ahead])
        return sorted(set(places) - set(x.tolist()))

    def interpolate_roots(self) -> None:
        """Take the secant's root for that of each bracket that is too wide to show a jump."""
        for left in np.searchsorted(self.x, self.jumps())[::-1]:
            if self._is_wider(left, left + 1, self.narrow):
                part = self.y[left] / (self.y[left] - self.y[left + 1])
                self.add(np.interp([part], [0, 1], self.x[left : left + 2]), np.zeros(1))

    def roots(self, near: float) -> list[float]:
        """The roots, nearest to ``near`` first. A plateau of zeros counts by its nearest point."""
        found = []
        for first, last in self._runs_of_zeros():
            if self._is_wider(first, last, self.wide):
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
        values = evaluate(numbers, places)
        for number in unfinished:
            curves[number].add(places[numbers == number], values[numbers == number])
    return not is_noisy


def refine_by_estimates(
    known: Callable[[], list[Curve]], estimate: Evaluate, evaluate: Evaluate, near: float
) -> tuple[list[Curve], bool]:
    """Refine with cheap estimates, and evaluate only where they put a root or a jump.

    If an estimate was wrong there, begin again from what is known by then, up to 8 times.

    Args:
        known: Gives new curves of all that has been evaluated so far.
        estimate: The cheap values; NaN where it has none.
        evaluate: The true values, which are exact to a hundred of a curve's tolerances.
        near: As for ``Curve.roots``.

    Returns:
        The curves, and whether there was time to find and confirm all their roots and jumps.
    """
    has_gaps = False

    def best_estimate(numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
        nonlocal has_gaps
        values = estimate(numbers, places)
        if (unknown := np.isnan(values)).any():
            if seconds_left():
                values[unknown] = evaluate(numbers[unknown], places[unknown])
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
        errors = np.abs(best_estimate(numbers, places) - evaluate(numbers, places))
        if not (errors > 100 * tolerances).any():
            return curves, is_finished and not has_gaps
    return curves, False
