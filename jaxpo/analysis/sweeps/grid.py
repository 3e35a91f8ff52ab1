"""Work through the points of a sweep block by block, with a checkpoint and a progress bar."""

import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpo.analysis.discrete.points import FEW_SEARCHES
from jaxpo.analysis.optimum.frontier_limits import MEAN_FLOOR
from jaxpo.analysis.optimum.neighbours import repair_grid
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.analysis.sweeps.fingerprint import fingerprint, probe
from jaxpo.analysis.sweeps.result import FIGURES, Sweep
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.io.checkpoints import Checkpoint, write_points
from jaxpo.model.constraints import Limit
from jaxpo.model.problem import Problem
from jaxpo.runtime.clock import part_of_the_time, seconds_left
from jaxpo.runtime.process import double_precision
from jaxpo.runtime.progress import progress_bar

KEPT = (*FIGURES, "weights")
# Without a checkpoint each thread gets up to this many chunks at a time, to even out their work.
MOST_CHUNKS = 16
# Searches learn from the others of their block. A sweep has at most so many blocks of them.
MOST_BLOCKS = 16


def from_first_process(values: Any) -> Any:
    """What the first process holds, on every process."""
    if jax.process_count() == 1:
        return values
    from jax.experimental.multihost_utils import broadcast_one_to_all

    with double_precision():
        return jax.tree.map(np.array, broadcast_one_to_all(values))


@dataclass(frozen=True)
class Grid:
    """All combinations of some values of a problem's settings."""

    solver: Solver
    axes: dict[str, np.ndarray]
    moved: dict[str, Limit | str]  # the limit behind each axis that is one
    risk_aversion: float  # where it is not an axis

    @property
    def problem(self) -> Problem:
        """What is swept."""
        return self.solver.problem

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(axis.size for axis in self.axes.values())

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def held(self) -> dict[str, float]:
        """The settings that are not swept."""
        both = {"budget": self.problem.budget, "risk_aversion": self.risk_aversion}
        return {name: value for name, value in both.items() if name not in self.axes}

    def points(self, numbers: np.ndarray) -> ArrayProblem:
        """The points with these numbers, counted with the last axis fastest."""
        places = np.unravel_index(numbers, self.shape)
        at: dict[str, Any] = self.held | {
            name: axis[place] for (name, axis), place in zip(self.axes.items(), places, strict=True)
        }
        moves = {limit: at[name] for name, limit in self.moved.items()}
        points = self.solver.arrays.at(np.full(numbers.size, at["risk_aversion"]), at["budget"])
        points = points._replace(
            risk=points.risk.at_level(at["level"]) if "level" in at else points.risk,
            limits=self.problem.feasible_set.limits(numbers.size, moves),
        )
        return MEAN_FLOOR.at(points, at[MEAN_FLOOR.name]) if MEAN_FLOOR.name in at else points

    def _resume(
        self, path: str | os.PathLike[str], arrays: dict[str, np.ndarray]
    ) -> tuple[Checkpoint | None, int]:
        """Fill ``arrays`` from the checkpoint, which only the first process touches."""
        checkpoint, done, refusal = None, 0, None
        if jax.process_index() == 0:
            # The means of a frontier are computed, so they may differ in their last digits.
            stated = {
                name: np.array([axis.size]) if name == MEAN_FLOOR.name else axis
                for name, axis in self.axes.items()
            }
            options = [len(self.solver.other_starts), self.solver.seed, *self.held.values()]
            try:
                checkpoint = Checkpoint(
                    path, fingerprint(self.problem, stated, options), probe(self.problem)
                )
                done = checkpoint.restore(arrays)
            except InputError as error:
                refusal, done = error, -1
        done = int(from_first_process(np.int64(done)))
        if done < 0:
            raise refusal or InputError(
                f"the first process refused the checkpoint {path}; see its message."
            )
        arrays.update(from_first_process(arrays) if done else {})
        return checkpoint, done

    def _block_size(self, *, is_saved: bool) -> int:
        """How many points to solve next. With a checkpoint, little work is left at risk."""
        if self.solver.is_discrete:
            is_long = is_saved and seconds_left() > 0
            return 1 if is_long else max(FEW_SEARCHES, self.size // MOST_BLOCKS)
        fitting = 2**17 // self.problem.scenarios.tables["returns"].size
        chunks = 1 if is_saved else max(1, min(MOST_CHUNKS, fitting))
        return self.solver.batcher.chunk_size * chunks

    def solve(
        self,
        path: str | os.PathLike[str] | None,
        progress: bool | None,
        solve: Callable[[ArrayProblem], Answer] | None = None,
    ) -> Sweep:
        """Solve every point."""
        problem, solver = self.problem, self.solver
        kept = [*KEPT, "gap"] if solver.is_discrete else KEPT
        arrays = {name: np.zeros(self.size) for name in kept}
        arrays |= {
            "status": np.zeros(self.size, np.int32),
            "weights": np.zeros((self.size, len(problem.assets))),
        }
        checkpoint, done = (None, 0) if path is None else self._resume(path, arrays)
        with progress_bar(self.size, done, progress) as bar:
            while done < self.size:
                end = min(done + self._block_size(is_saved=path is not None), self.size)
                points = self.points(np.arange(done, end))
                with part_of_the_time(points.budget.size / (self.size - done)):
                    answers = (solve or functools.partial(solver.solve, neighbours=True))(points)
                block = {name: getattr(answers, name) for name in kept}
                if checkpoint is not None:
                    checkpoint.add(done, block)
                done = write_points(arrays, done, block)
                bar.update(points.budget.size)
        repair_grid(solver, self.points, Answer(**arrays), list(self.axes.values()))
        is_global = solver.is_proved(Answer(**arrays))

        for name in set(kept) - {"status"}:
            arrays[name][arrays["status"] != Status.CONVERGED] = np.nan
        shaped = {
            name: array.reshape(self.shape + array.shape[1:]) for name, array in arrays.items()
        }
        settings = self.held | {"gain": problem.gain.label, "risk": str(problem.risk)}
        gaps = shaped.pop("gap", None)
        return Sweep(
            self.axes, problem.assets, is_global=is_global, settings=settings, _gaps=gaps, **shaped
        )
