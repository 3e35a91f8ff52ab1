"""The optimum on each window of a history, where each may depend on the one before."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxpo.core.pytree import pick
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.rebalancing import Growth
from jaxpo.core.solver.starts import sparse_starts
from jaxpo.core.status import Status
from jaxpo.runtime.process import map_in_threads, usable_cores
from jaxpo.runtime.windows import Windows
from jaxpo.search.answer import Answer
from jaxpo.search.certificates import is_unresolved

Decision = tuple[np.ndarray, Status]
"""The shares to hold, and how their solve ended."""


class RollingSearch:
    """Decides one rebalance after another.

    A convex problem's windows run in compiled loops of many, by the quickest method. One that this
    leaves unsettled gets the whole search of a single problem, as does any window of a problem that
    is not convex or has discrete limits.
    """

    def __init__(
        self,
        history: ArrayProblem,
        length: int,
        search: Callable[[ArrayProblem], Answer],
        *,
        is_plain: bool,
    ) -> None:
        """Plan the solves.

        Args:
            history: One point, on all rows and without padding.
            length: The rows of a window.
            search: Answers a batch of points.
            is_plain: Whether the problem is convex, and has no discrete limits.
        """
        self._history = history
        self._windows = Windows(history, length)
        self._search = search
        self._is_plain = is_plain

    def _point(self, end: int, held: np.ndarray | None) -> ArrayProblem:
        """The window before a row, as a batch of one point."""
        window = self._windows.ending_at(np.array([end])).trading_from(held)
        return window.at(window.risk_aversion)

    def _attempt(
        self, ends: np.ndarray, growth: Growth, held: np.ndarray | None
    ) -> list[np.ndarray | None]:
        """Solve the next windows in compiled loops: the shares of each, or None if not settled."""
        if not self._is_plain:
            return [None]
        history = self._history
        steps = self._windows.steps
        # A loop that needs nothing of the one before can run beside it.
        threads = 1 if history.counts_trades else usable_cores()
        loops = [slice(at, at + steps) for at in range(0, len(ends), steps)][:threads]

        def run_loop(own: slice) -> tuple[np.ndarray, np.ndarray]:
            if history.counts_trades and held is not None:
                return self._windows.solve(ends[own], pick(growth, own), held, held)
            (start,) = sparse_starts(self._point(ends[own][0], None))
            return self._windows.solve(ends[own], pick(growth, own), start, np.nan * start)

        parts = map_in_threads(run_loop, loops, threads)
        weights, settled = map(np.concatenate, zip(*parts, strict=True))
        settled = settled & ~is_unresolved(history.at(np.ones(len(settled))), weights)
        found = [x if is_settled else None for x, is_settled in zip(weights, settled, strict=True)]
        if history.counts_trades and not settled.all():  # the loop ended at that window
            return found[: np.argmin(settled) + 1]
        return found

    def decide(self, ends: np.ndarray, growth: Growth, held: np.ndarray) -> Iterator[Decision]:
        """Solve on the window before each of some rows.

        Args:
            ends: Those rows, in rising order.
            growth: From each of them to the next.
            held: The shares before the first. Its trades count from the problem's own.

        Yields:
            Each decision. Where a solve fails, the shares stay as they have drifted. The decisions
            end early if no wealth is left.
        """
        done = 0
        while done < len(ends):
            rest = slice(done, None)
            for shares in self._attempt(ends[rest], pick(growth, rest), held if done else None):
                status = Status.CONVERGED
                if shares is None:
                    found = self._search(self._point(ends[done], held if done else None))[0]
                    status = Status(int(found.status))
                    shares = found.weights if found.is_converged else held
                yield shares, status
                held = pick(growth, done).drift(shares)
                done += 1
                if np.isnan(held[0]):
                    return
