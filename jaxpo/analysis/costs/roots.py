"""Find all roots of several costly curves at once, by sampling them in batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxpo.runtime.clock import seconds_left

MAX_PASSES, MAX_CHECKS = 60, 8
# A bracket this narrow, relative to its place, holds a root or a jump.
NARROW = 1e-13
# A root is refined to this part of the tolerance within which a value counts as zero.
REFINED = 1e-4
# A search is exact to within so many of those tolerances.
CONFIRMED = 100
# On a jump itself, rounding decides what is feasible.
BESIDE_A_JUMP = (1 - 1e-6, 1 + 1e-6)

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The values for some curve numbers and places."""


@dataclass
class Curve:
    """The samples of one function so far, in order. NaN marks a point without a value."""

    x: np.ndarray
    y: np.ndarray
    tolerance: float

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        """Take in more samples."""
        self.x, order = np.unique(np.concatenate([x, self.x]), return_index=True)
        self.y = np.concatenate([y, self.y])[order]

    def _narrow(self, left: int) -> bool:
        return bool(
            self.x[left + 1] - self.x[left] <= NARROW * np.abs(self.x[left : left + 2]).max()
        )

    def _stretches(self) -> list[tuple[int, int]]:
        """The first and last sample of each run of zeros."""
        edges = np.diff(np.abs(self.y) <= self.tolerance, prepend=False, append=False)
        starts, stops = np.flatnonzero(edges).reshape(-1, 2).T
        return list(zip(starts.tolist(), (stops - 1).tolist(), strict=True))

    def _is_plateau(self, first: int, last: int) -> bool:
        return bool(self.x[last] - self.x[first] > 1e-3 * np.abs(self.x[[first, last]]).max())

    def wanted(self) -> list[float]:
        """Where to sample next: nowhere once all is known."""
        x, y, proposals = self.x, self.y, []
        plateau = np.zeros(x.size, bool)
        for first, last in self._stretches():
            plateau[first : last + 1] = self._is_plateau(first, last)
        for left in range(x.size - 1):
            pair, width = y[left : left + 2], x[left + 1] - x[left]
            if np.isnan(pair).any() or self._narrow(left) or plateau[left : left + 2].all():
                continue
            if plateau[left : left + 2].any() or self._may_start_plateau(left):
                if width > 1e-9 * abs(x[left]):
                    proposals += [x[left] + width * part for part in (0.25, 0.5, 0.75)]
            elif pair[0] * pair[1] < 0 and np.abs(pair).min() > REFINED * self.tolerance:
                # The secant's root, a guard on its far side, and the middle in case of a kink.
                part = pair[0] / (pair[0] - pair[1])
                guard = 1.2 * part if part < 0.5 else 1 - 1.2 * (1 - part)
                proposals += [x[left] + width * each for each in (part, guard, 0.5)]
        for middle in range(1, x.size - 1):
            # A turn toward zero may cross it twice between samples.
            rise = np.sign(y[middle]) * (y[[middle - 1, middle + 1]] - y[middle])
            widths = np.diff(x[middle - 1 : middle + 2])
            turns = (
                rise.min() >= 0
                and rise.max() > self.tolerance
                and widths.sum() > 1e-9 * abs(x[middle])
            )
            if turns and self.tolerance < abs(y[middle]) < 2 * (rise / widths * widths[::-1]).max():
                proposals += [x[middle] - widths[0] / 2, x[middle] + widths[1] / 2]
        return sorted(set(proposals) - set(x.tolist()))

    def _may_start_plateau(self, left: int) -> bool:
        """Whether a lone zero is too far from its neighbour to tell that it is alone."""
        zero = np.abs(self.y[left : left + 2]) <= self.tolerance
        at_end = (zero[0] and left == 0) or (zero[1] and left == self.x.size - 2)
        return bool(zero.sum() == 1 and at_end and self._is_plateau(left, left + 1))

    def roots(self, near: float) -> list[float]:
        """The roots, nearest to ``near`` first. A stretch of zeros counts by its nearest point."""
        found = []
        for first, last in self._stretches():
            x, y = self.x[first : last + 1], self.y[first : last + 1]
            found.append(
                float(
                    np.clip(near, x[0], x[-1])
                    if self._is_plateau(first, last)
                    else x[np.abs(y).argmin()]
                )
            )
        return sorted(found, key=lambda root: abs(root - near))

    def jumps(self) -> list[float]:
        """Where the curve passes zero without taking that value."""
        large = np.abs(self.y) > self.tolerance
        return self.x[:-1][(self.y[:-1] * self.y[1:] < 0) & large[:-1] & large[1:]].tolist()


def refine(curves: list[Curve], evaluate: Evaluate) -> None:
    """Sample until no curve wants more."""
    open_curves = list(range(len(curves)))
    for _ in range(MAX_PASSES):
        wishes = {number: wish for number in open_curves if (wish := curves[number].wanted())}
        if not wishes:
            return
        open_curves = list(wishes)
        which = np.repeat(open_curves, [len(wish) for wish in wishes.values()])
        places = np.concatenate(list(wishes.values()))
        values = evaluate(which, places)
        for number in open_curves:
            curves[number].add(places[which == number], values[which == number])


def refined_by_guesses(
    known: Callable[[], list[Curve]], guess: Evaluate, evaluate: Evaluate, near: float
) -> tuple[list[Curve], bool]:
    """Refine with cheap guesses, and evaluate only where they put a root or a jump.

    If a guess was wrong there, begin again from what is ``known`` by then.

    Returns:
        The curves, and whether their roots and jumps were confirmed in time.
    """

    def estimate(which: np.ndarray, places: np.ndarray) -> np.ndarray:
        values = guess(which, places)
        if (unknown := np.isnan(values)).any() and seconds_left():
            values[unknown] = evaluate(which[unknown], places[unknown])
        return values

    for _ in range(MAX_CHECKS):
        curves = known()
        exact = [curve.x for curve in curves]
        refine(curves, estimate)
        checks = [
            (number, place, curve.tolerance)
            for number, curve in enumerate(curves)
            for place in [*curve.roots(near), *np.outer(curve.jumps(), BESIDE_A_JUMP).flat]
            if place not in exact[number]
        ]
        if not checks or not seconds_left():
            return curves, not checks
        which, places, tolerances = map(np.array, zip(*checks, strict=True))
        errors = np.abs(estimate(which, places) - evaluate(which, places))
        if not (errors > CONFIRMED * tolerances).any():
            return curves, True
    return curves, False
