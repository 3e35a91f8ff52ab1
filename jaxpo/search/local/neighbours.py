"""On a grid of local optima, start each point from the portfolios of the others."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpo.core.feasible.blocks import Total
from jaxpo.core.status import Status
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import LocalMethod
from jaxpo.search.discrete.domain import Domain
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


def is_open(answers: Answer) -> np.ndarray:
    """Whether each point may have a better portfolio."""
    return ~answers.is_proved & np.isin(answers.status, (Status.CONVERGED, Status.MAX_STEPS))


def carry_over(
    search: LocalSearch, rows: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take each source's portfolio to a point: its shares, and with cash its quantities too.

    Returns:
        The number of a point for each portfolio, and the shares there.
    """
    shares = search.best.weights[sources]
    if not rows.size or Total.name in search.points.take(rows[:1]).blocks:
        return rows, shares
    ratios = search.points.take(sources).budget / search.points.take(rows).budget
    rescaled = (ratios[:, None] * shares)[ratios != 1]
    return np.append(rows, rows[ratios != 1]), np.vstack([shares, rescaled])


def try_if_better(
    search: LocalSearch, rows: np.ndarray, starts: np.ndarray, method: LocalMethod, wide: bool
) -> np.ndarray:
    """Solve each point from the best of its starts, if that beats it. Return those that improve."""
    improved = [rows[:0]]
    for first in range(0, rows.size, COMPARED_TOGETHER):
        block = slice(first, first + COMPARED_TOGETHER)
        theirs = search.solver.evaluate(search.points.take(rows[block]), starts[block], wide=wide)
        theirs = theirs.best_of_each(rows[block])
        own = np.unique(rows[block])
        wins = theirs.beats(search.best[own], 2 * search.best[own].resolution)
        improved.append(search.try_starts(own[wins], theirs.weights[wins], method)[1])
    return np.concatenate(improved)


def share_portfolios(search: LocalSearch, method: LocalMethod, most_pairs: int = 2**15) -> None:
    """Try every point's portfolio at each other where discrete limits allow it.

    Beyond ``most_pairs``, the portfolios come from some points that are spread over all.
    """
    rows = np.flatnonzero(is_open(search.best))
    sources = np.flatnonzero(search.best.is_converged)
    if not rows.size or not sources.size:
        return
    sources = sources[:: -(-rows.size * sources.size // most_pairs)]
    rows, starts = carry_over(search, np.repeat(rows, sources.size), np.tile(sources, rows.size))
    is_allowed = Domain(search.points.take(rows)).nearly_allows(starts)
    try_if_better(search, rows[is_allowed], starts[is_allowed], method, wide=True)


def repair_grid(
    search: LocalSearch, axes: Sequence[np.ndarray], method: LocalMethod, *, wide: bool
) -> None:
    """Solve again each point that a neighbour's portfolio beats, from that, until none does."""
    changed = np.ones(len(search.best), bool)
    while changed.any() and is_open(search.best).any():
        sources = changed
        changed = np.zeros_like(changed)
        for rows, neighbours in neighbour_pairs(axes):
            useful = sources[neighbours] & search.best.is_converged[neighbours]
            useful &= is_open(search.best)[rows]
            own, starts = carry_over(search, rows[useful], neighbours[useful])
            changed[try_if_better(search, own, starts, method, wide)] = True
