"""On a grid of local optima, start each point from the portfolios next to it."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpo.core.status import Status
from jaxpo.search.continuous import LocalMethod
from jaxpo.search.local.improve import COMPARED_TOGETHER, LocalSearch


def neighbour_pairs(axes: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each axis and direction, the points of a grid and those next to them in value."""
    grid = np.arange(np.prod([axis.size for axis in axes])).reshape([axis.size for axis in axes])
    for number, axis in enumerate(axes):
        order = np.argsort(axis, kind="stable")
        low = grid.take(order[:-1], number).ravel()
        high = grid.take(order[1:], number).ravel()
        yield low, high
        yield high, low


def is_beaten(
    search: LocalSearch, rows: np.ndarray, neighbours: np.ndarray, wide: bool
) -> np.ndarray:
    """Whether each neighbour's portfolio is feasible at the point of a row, and better there."""
    beaten = np.zeros(rows.size, bool)
    for first in range(0, rows.size, COMPARED_TOGETHER):
        block = slice(first, first + COMPARED_TOGETHER)
        own = search.best[rows[block]]
        points = search.points.take(rows[block])
        theirs = search.solver.evaluate(points, search.best.weights[neighbours[block]], wide=wide)
        beaten[block] = theirs.beats(own, 2 * own.resolution)
    return beaten


def repair_grid(
    search: LocalSearch, axes: Sequence[np.ndarray], method: LocalMethod, *, wide: bool
) -> None:
    """Solve again each point that a neighbour's portfolio beats, from that, until none does."""
    changed = np.ones(len(search.best), bool)
    while changed.any() and not search.best.is_proved[search.best.is_converged].all():
        sources = changed
        changed = np.zeros_like(changed)
        for rows, neighbours in neighbour_pairs(axes):
            useful = sources[neighbours] & search.best.is_converged[neighbours]
            useful &= np.isin(search.best.status[rows], (Status.CONVERGED, Status.MAX_STEPS))
            useful[useful] = is_beaten(search, rows[useful], neighbours[useful], wide)
            starts = search.best.weights[neighbours[useful]]
            changed[search.try_starts(rows[useful], starts, method)[1]] = True
