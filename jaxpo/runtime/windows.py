"""Cut the windows of a backtest from a history, and run many of them in one compiled call."""

import numpy as np

from jaxpo.core.hardware import CPU, Hardware
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.rebalancing import Growth, Rebalances, map_scenarios, solve_in_turn
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.runtime.batch import STEPS
from jaxpo.runtime.host import outline_of
from jaxpo.runtime.memory import cpu_batch_memory
from jaxpo.runtime.padding import LARGEST_COPY, Padding, pad_array
from jaxpo.runtime.programs import run


class Windows:
    """The problems on each run of ``length`` consecutive rows.

    A solve gets a copy of its own rows and no others, so that no later row can reach it.

    Attributes:
        steps: The most windows in one call.
    """

    def __init__(self, history: ArrayProblem, length: int) -> None:
        """Plan the solves. ``history`` is one point, on all rows and without padding."""
        self._history = history
        self._length = length
        self.steps = int(np.clip(LARGEST_COPY // (length * history.shape[1]), 1, STEPS))
        first = self.ending_at(np.array([length]))
        outline = outline_of(Padding(first).points(first))
        setting = Setting(Hardware(CPU, cpu_batch_memory()), width=1)
        self._method = schedule(outline, setting).stages[0].method

    def ending_at(self, ends: np.ndarray) -> ArrayProblem:
        """The problem on the windows before some rows, one after another, each of mass 1."""
        rows = (ends[:, None] + np.arange(-self._length, 0)).ravel()
        cut = map_scenarios(self._history, lambda each: each[rows])
        probabilities = cut.probabilities.reshape(len(ends), -1)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        return cut._replace(probabilities=probabilities.ravel())

    def solve(
        self, ends: np.ndarray, growth: Growth, start: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``solve_in_turn`` for up to ``steps`` windows. The arguments are as in ``Rebalances``."""
        count = len(ends)
        windows = self.ending_at(np.resize(ends, self.steps))
        padding = Padding(windows)
        growth = Growth(
            pad_array(growth.assets, self.steps, padding.width), pad_array(growth.cash, self.steps)
        )
        shares = map(padding.shares, (start, held))
        rebalances = Rebalances(padding.points(windows), growth, count, *shares)
        weights, settled = run(solve_in_turn, rebalances, self._method)
        return weights[:count, : padding.assets], settled[:count]
