"""Work through the points of a sweep block by block, with a checkpoint and a progress bar."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpo.analysis.optimum.frontier_limits import MEAN_FLOOR
from jaxpo.analysis.sweeps.fingerprint import identify
from jaxpo.analysis.sweeps.result import STATISTICS, Sweep
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.errors import InputError
from jaxpo.io.checkpoints import Checkpoint, write_points
from jaxpo.model.constraints import Limit
from jaxpo.model.labels import with_probabilities
from jaxpo.runtime.clock import TimeBudget
from jaxpo.runtime.process import from_first_process
from jaxpo.runtime.progress import progress_bar
from jaxpo.search import Answer, Engine


@dataclass(frozen=True)
class Grid:
    """All combinations of some values of a problem's settings."""

    engine: Engine
    axes: dict[str, np.ndarray]
    moved: dict[str, Limit | str]  # the limit behind each axis that is one
    risk_aversion: float  # where it is not an axis
    # The row of the scenario behind each axis that is a probability.
    varied: dict[str, int] = dataclasses.field(default_factory=dict)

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
        both = {"budget": self.engine.problem.budget, "risk_aversion": self.risk_aversion}
        return {name: value for name, value in both.items() if name not in self.axes}

    def take(self, numbers: np.ndarray) -> ArrayProblem:
        """The points with these numbers, counted with the last axis fastest."""
        places = np.unravel_index(numbers, self.shape)
        at: dict[str, Any] = self.held | {
            name: axis[place] for (name, axis), place in zip(self.axes.items(), places, strict=True)
        }
        moves = {limit: at[name] for name, limit in self.moved.items()}
        points = self.engine.arrays.at(np.full(numbers.size, at["risk_aversion"]), at["budget"])
        points = points._replace(
            risk=points.risk.at_level(at["level"]) if "level" in at else points.risk,
            limits=self.engine.problem.feasible_set.limits(numbers.size, moves),
        )
        if self.varied:
            values = np.column_stack([at[name] for name in self.varied])
            own = with_probabilities(points.probabilities, list(self.varied.values()), values)
            points = points._replace(own_probabilities=own)
        return MEAN_FLOOR.at(points, at[MEAN_FLOOR.name]) if MEAN_FLOOR.name in at else points

    def _confirm(self, arrays: dict[str, np.ndarray], count: int) -> bool:
        """Check stored points against a user's functions that may have changed.

        Each stored portfolio must be feasible and have its stored objective. A limit may also have
        become looser, so each point is solved again from its portfolio. That takes few steps, but
        under discrete limits a whole search.

        Returns:
            False if a portfolio fails, or a proved answer is beaten. Any other that is beaten is
            replaced in ``arrays``.
        """
        engine = Engine(self.engine.problem, points=count)  # on the devices of this process alone
        points = dataclasses.replace(self, engine=engine).take(np.arange(count))
        stored = Answer.of(**{name: arrays[name][:count] for name in (*STATISTICS, "weights")})
        starts = np.where(stored.is_converged[:, None], stored.weights, 1 / points.shape[1])
        now = engine.evaluate(points, starts)
        margin = 1e-8 * (np.abs(stored.objective) + np.abs(stored.mean) + np.abs(stored.risk))
        holds = now.is_feasible & (np.abs(now.objective - stored.objective) <= margin)
        if not holds[stored.is_converged].all():
            return False
        found = engine.solve(points, starts)
        is_beaten = found.beats(stored, margin)
        if engine.is_convex and (is_beaten & ~arrays["is_cut_short"][:count]).any():
            return False
        for name, array in arrays.items():
            rows = is_beaten
            if name in ("gap", "is_cut_short"):  # a search that was cut short confirms no proof
                rows = is_beaten | found.is_cut_short
            array[:count][rows] = getattr(found, name)[rows]
        return True

    def _resume(
        self, path: str | os.PathLike[str], arrays: dict[str, np.ndarray]
    ) -> tuple[Checkpoint | None, int]:
        """Fill ``arrays`` from the checkpoint, which only the first process touches.

        The means of a frontier are computed, and can differ with the time limit. So they are left
        out of the checkpoint's hash, and the stored ones replace them in ``axes``.

        Returns:
            The checkpoint, on the first process; and the number of points that it held.

        Raises:
            InputError: If it cannot be used.
        """
        checkpoint = refusal = None
        done = 0
        if jax.process_index() == 0:
            stated = {
                name: np.array([axis.size]) if name == MEAN_FLOOR.name else axis
                for name, axis in self.axes.items()
            }
            options = [len(self.engine.further_starts), self.engine.seed, *self.held.values()]
            try:
                checkpoint = Checkpoint(path, identify(self.engine.problem, stated, options))
                if MEAN_FLOOR.name in self.axes:
                    self.axes[MEAN_FLOOR.name] = checkpoint.keep_axis(self.axes[MEAN_FLOOR.name])
                done = checkpoint.restore(arrays)
                if done and not checkpoint.has_same_functions and not self._confirm(arrays, done):
                    raise checkpoint.refusal()
            except InputError as error:
                refusal = error
                done = -1
        done = int(from_first_process(np.int64(done)))
        if done < 0:
            raise refusal or InputError(
                f"the first process refused the checkpoint {path}; see its message."
            )
        arrays.update(from_first_process(arrays) if done else {})
        if MEAN_FLOOR.name in self.axes:
            self.axes[MEAN_FLOOR.name] = from_first_process(self.axes[MEAN_FLOOR.name])
        return checkpoint, done

    def solve(
        self,
        path: str | os.PathLike[str] | None,
        progress: bool | None,
        solve: Callable[[ArrayProblem], Answer] | None = None,
    ) -> Sweep:
        """Solve every point, block by block, and then let each learn from its neighbours.

        Args:
            path: The checkpoint, if there is one.
            progress: Whether to show a bar.
            solve: Answers a block; by default ``Engine.solve``.

        Returns:
            The sweep.
        """
        engine = self.engine
        solve = solve or functools.partial(engine.solve, chained=True)
        names = (*STATISTICS, "gap") if engine.is_discrete else STATISTICS
        arrays = {name: np.zeros(self.size) for name in names}
        arrays["status"] = np.zeros(self.size, np.int32)
        arrays["is_cut_short"] = np.zeros(self.size, bool)
        arrays["weights"] = np.zeros((self.size, len(engine.problem.assets)))
        checkpoint, done = (None, 0) if path is None else self._resume(path, arrays)
        budget = TimeBudget(self.size - done)
        one = self.take(np.zeros(1, int))
        with progress_bar(self.size, done, progress) as advance:
            while done < self.size:
                count = engine.block_size(one, self.size, is_saved=path is not None)
                numbers = np.arange(done, min(done + count, self.size))
                with budget.spend(numbers.size):
                    answers = solve(self.take(numbers))
                block = {name: getattr(answers, name) for name in arrays}
                if checkpoint is not None:
                    checkpoint.add(done, block)
                done = write_points(arrays, done, block)
                advance(numbers.size)
        gap = arrays.pop("gap", 0.0 if engine.is_convex else np.nan)
        answers = Answer.of(**arrays).with_gap(gap)
        return self._to_sweep(engine.improve(self, answers, axes=list(self.axes.values())))

    def _to_sweep(self, answers: Answer) -> Sweep:
        def on_grid(name: str) -> np.ndarray:
            array = getattr(answers, name).copy()
            if name != "status":
                array[~answers.is_converged] = np.nan
            return array.reshape(self.shape + array.shape[1:])

        problem = self.engine.problem
        is_proved = answers.is_proved[answers.is_converged]
        return Sweep(
            self.axes,
            problem.assets,
            is_global=bool(is_proved.all() and (self.engine.is_convex or is_proved.size)),
            settings=self.held | {"gain": problem.gain.label, "risk": str(problem.risk)},
            _gaps=on_grid("gap") if self.engine.is_discrete else None,
            _cut_short=answers.is_cut_short.reshape(self.shape).copy(),
            **{name: on_grid(name) for name in (*STATISTICS, "weights")},
        )
