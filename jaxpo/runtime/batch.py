"""Run a schedule from the host: lay points out in chunks, and give them to threads and devices."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpo.core.feasible.blocks import Block
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer, Statistics, noticeable
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import SMOOTHING_STEPS, Aim, Setting, Stage, lane_bytes, schedule
from jaxpo.core.status import UNPROVED, Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.runtime.chunks import (
    FOLLOWS,
    FRESH,
    LANES,
    VACANT,
    guess_chunk,
    judge_portfolios,
    project_portfolios,
    solve_chunk,
)
from jaxpo.runtime.host import outline_of
from jaxpo.runtime.memory import batch_memory
from jaxpo.runtime.padding import Padding, is_small
from jaxpo.runtime.process import double_precision, in_threads, usable_cores
from jaxpo.runtime.programs import run

T = TypeVar("T")

# The points of a lane in one call. One compiled program serves any number up to this.
STEPS = 32
WIDEST = 1024
# Up to this many steps, the first-order stage is quicker one step at a time than padded.
FEW_STEPS = 6
# In JAX 0.10 a batched Cholesky factor on the CPU waits for XLA's own threads, so two at a time can
# wait for each other for ever. XLA spreads a wide batch over the cores anyway.
ONE_WIDE_BATCH = threading.Lock()


def stack(trees: list[T]) -> T:
    """Join trees along their leaves' first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def best_first(answers: Answer) -> np.ndarray:
    """The rows by falling objective, and then those that did not converge."""
    solved = answers.status == Status.CONVERGED
    return np.argsort(-np.where(solved, answers.objective, -np.inf), kind="stable")


def best_of_each(answers: Answer, index: np.ndarray) -> np.ndarray:
    """The row of the best answer to each point, where ``index`` has the point of each row."""
    order = best_first(answers)
    return order[np.unique(index[order], return_index=True)[1]]


def overwrite(tree: T, index: Any, part: T) -> None:
    """Write ``part`` into the leaves of ``tree``, but for the fields that are None there."""

    def write(leaf: Any, entries: Any) -> None:
        if leaf is not None:
            leaf[index] = entries

    jax.tree.map(write, tree, part, is_leaf=lambda node: node is None)


class Batcher:
    """Solves lists of points of one problem."""

    @double_precision()
    def __init__(
        self,
        problem: ArrayProblem,
        *,
        points: int = 1,
        width: int | None = None,
        spread: bool = False,
        spare: dict[str, Block] | None = None,
    ) -> None:
        """Plan the work.

        Args:
            problem: At any one point. Those solved may differ from it in their settings alone.
            points: About how many there will be.
            width: The most lanes on each device.
            spread: Whether to use all devices.
            spare: For a problem that is solved once, the blocks that the next one may add. If it is
                small, it then gets a program that is quick to compile and serves that one too.
        """
        statement = outline_of(problem)
        self.finely_padded = functools.cache(functools.partial(Batcher, problem))
        self.padding = Padding(problem, statement, spare if is_small(statement) else None)
        self.optimised = not self.padding.is_coarse
        statement = outline_of(self.padding.points(problem))
        devices, platform = jax.devices() if spread else [None], jax.default_backend()
        self.mesh = Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None
        self.devices, self.is_convex = len(devices), statement.is_convex
        wanted = 2 ** math.ceil(math.log2(max(1, points / len(devices))))
        width = width or (1 if platform == "cpu" else min(WIDEST, wanted))
        # CPU devices share those threads too.
        width = 1 if platform == "cpu" and self.mesh is not None else width
        memory = batch_memory()
        setting = Setting(platform, width, memory)
        self.schedule = functools.cache(functools.partial(schedule, statement, setting))
        self.guess_steps, guess_width, (first, *_) = self.schedule(Aim.OPTIMUM)
        fitting = max(1, int(memory // lane_bytes(statement, first.method)))
        self.threads = (
            min(usable_cores(), fitting) if platform == "cpu" and self.mesh is None else 1
        )
        self.guess_lanes = min(guess_width, 1 if platform == "cpu" else width)
        self.guess_rows = max(
            1, min(STEPS, guess_width // self.guess_lanes) // min(self.threads, 2)
        )
        # The points that keep every lane of every thread busy for one call.
        self.chunk_size = self.devices * (STEPS * self.threads if first.width == 1 else first.width)
        common = self.padding.common
        self.local = common._replace(tables=jax.device_put(common.tables))
        self.local = self.local if points == 1 else jax.device_put(self.local)
        self.common = self._placed(self.local, PartitionSpec())

    def _placed(self, tree: T, spec: PartitionSpec = LANES) -> T:
        if self.mesh is None:
            return tree
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(
                np.shape(leaf), sharding, np.asarray(leaf).__getitem__
            ),
            tree,
        )

    def _fetched(self, tree: T) -> T:
        if self.mesh is None or jax.process_count() == 1:
            return tree
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(tree, tiled=True)

    def _each(self, function: Callable[[Any], T], items: list[Any], width: int = 1) -> list[T]:
        if width == 1:
            return in_threads(function, items, self.threads)

        def in_turn(item: Any) -> T:
            with ONE_WIDE_BATCH:
                return function(item)

        return in_threads(in_turn, items)

    def _chunk(
        self, function: Callable[..., T], lanes: tuple[Any, ...], *common: Any, **static: Any
    ) -> T:
        """Run a chunk. ``lanes`` are the settings of its points, then other arrays like them."""
        settings, *arrays = self._placed(lanes)
        data = self.common.with_settings(settings), *arrays, *self._placed(common, PartitionSpec())
        found = run(function, *data, optimised=self.optimised, mesh=self.mesh, **static)
        return self._fetched(found)

    def _padded(self, points: ArrayProblem, shares: np.ndarray) -> tuple[Any, np.ndarray]:
        return self.padding.points(points).settings, self.padding.shares(shares)

    def _even_run(self, count: int, width: int, most: int) -> int:
        return min(most, math.ceil(count / (width * self.devices * self.threads)))

    def _over_chunks(
        self, function: Callable[[np.ndarray], T], count: int, width: int, length: int, rows: int
    ) -> T:
        """Call ``function`` with the point at each (step, lane); return results in point order.

        A lane holds ``length`` points, padded to ``rows`` steps with -1.

        Returns:
            The results of all chunks, one for each point.
        """
        lanes = width * self.devices
        places = np.arange(count + -count % (length * lanes))
        places[count:] = -1

        def call(places: np.ndarray) -> T:
            result = function(np.pad(places, ((0, rows - length), (0, 0)), constant_values=-1))
            lanes, steps = np.nonzero(places.T >= 0)
            return pick(result, (steps, lanes))

        return stack(
            self._each(call, list(places.reshape(-1, lanes, length).transpose(0, 2, 1)), width)
        )

    def guess(self, points: ArrayProblem, starts: np.ndarray) -> np.ndarray:
        """Better starts from the first-order stage."""
        steps, count, rows = self.guess_steps or SMOOTHING_STEPS, len(starts), self.guess_rows
        rows = 1 if self._even_run(count, self.guess_lanes, rows) <= FEW_STEPS else rows
        padded = self._padded(points, starts)

        def call(places: np.ndarray) -> Any:
            return self._chunk(guess_chunk, pick(padded, places), steps=steps)

        return self._over_chunks(call, count, self.guess_lanes, rows, rows)[:, : starts.shape[1]]

    def by_stage(
        self, stage: Stage, points: ArrayProblem, starts: np.ndarray, chained: bool
    ) -> Answer:
        """Give each point to one method."""
        # A wide batch is enough work for a call without further points in each lane.
        rows = STEPS if stage.width == 1 else 1
        length = self._even_run(len(starts), stage.width, rows)
        padded = self._padded(points, starts)

        def call(places: np.ndarray) -> Answer:
            roles = np.where(chained & (places % length > 0), FOLLOWS, FRESH)
            roles = np.where(places < 0, VACANT, roles).astype(np.int32)
            return self._chunk(solve_chunk, (*pick(padded, places), roles), stage.method)

        return self.padding.answers(self._over_chunks(call, len(starts), stage.width, length, rows))

    def solve(
        self,
        points: ArrayProblem,
        starts: np.ndarray,
        aim: Aim = Aim.OPTIMUM,
        *,
        chained: bool = False,
    ) -> Answer:
        """Solve each point. If ``chained``, each in a lane starts from the one before."""
        first = self.schedule(aim).stages[0]
        answers = self.by_stage(first, points, starts, chained)
        if aim is Aim.DESCENT and not first.method.descends:
            # An interior path may end below its start, from which the next method goes on.
            before, violation = self.judge(points, starts)
            worse = (violation <= DOUBLE.feasible) & (
                before.objective > answers.objective + noticeable(answers)
            )
            answers.status[worse], answers.weights[worse] = UNPROVED, starts[worse]
        if not np.any(answers.status == UNPROVED):
            return answers
        # Later stages are rare and take many rounds, which coarse sizes would make very slow.
        batcher = self.finely_padded() if self.padding.is_coarse else self
        for stage in batcher.schedule(aim).stages[1:]:
            again = np.flatnonzero(answers.status == UNPROVED)
            if again.size:
                found = batcher.by_stage(stage, points.take(again), answers.weights[again], False)
                overwrite(answers, again, found)
        answers.status[answers.status == UNPROVED] = Status.MAX_STEPS
        return answers

    def solve_afresh(self, points: ArrayProblem, *, neighbours: bool = False) -> Answer:
        """Solve from the default start; ``neighbours`` says that points in a row are alike."""
        count, assets = points.limits["lower"].shape
        starts = np.full((count, assets), 1 / assets)
        starts = self.guess(points, starts) if self.guess_steps else starts
        chained = neighbours and not self.guess_steps and self.is_convex
        return self.solve(points, starts, chained=chained)

    def _for_portfolios(
        self, function: Callable[..., Any], points: ArrayProblem, shares: np.ndarray
    ) -> Any:
        count = len(shares)
        size = 1 if count == 1 else max(1, min(256, 2**22 // self.local.probabilities.size))
        blocks = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
        padded = self._padded(points, shares)

        def call(block: np.ndarray) -> Any:
            settings, own = pick(padded, block)
            return run(function, self.local.with_settings(settings), own, optimised=self.optimised)

        parts = self._each(call, list(blocks))
        return pick(stack(parts), slice(count))

    def judge(self, points: ArrayProblem, shares: np.ndarray) -> tuple[Statistics, np.ndarray]:
        """The figures and the violation of one portfolio at each point."""
        return self._for_portfolios(judge_portfolios, points, shares)

    def project(self, points: ArrayProblem, shares: np.ndarray) -> np.ndarray:
        """One portfolio for each point, moved into its polytope."""
        return self._for_portfolios(project_portfolios, points, shares)[:, : shares.shape[1]]
