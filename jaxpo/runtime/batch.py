"""Run many points from the host: lay them out in chunks, and give those to threads and devices."""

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
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import SMOOTHING_STEPS, Aim, Setting, Stage, lane_bytes, schedule
from jaxpo.runtime.chunks import FOLLOWS, FRESH, LANES, VACANT, guess_chunk, solve_chunk
from jaxpo.runtime.host import outline_of
from jaxpo.runtime.memory import batch_memory
from jaxpo.runtime.padding import Padding, is_small
from jaxpo.runtime.process import double_precision, map_in_threads, usable_cores
from jaxpo.runtime.programs import run

T = TypeVar("T")

# The points of a lane in one call. One compiled program serves any number up to this.
STEPS = 32
# The most lanes on an accelerator, unless the caller asks for more.
WIDEST = 1024
# In JAX 0.10 a batched Cholesky factor on the CPU waits for XLA's own threads, so two at a time can
# wait for each other for ever. XLA spreads a wide batch over the cores anyway.
ONE_WIDE_BATCH = threading.Lock()


def stack(trees: list[T]) -> T:
    """Join trees along their leaves' first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def in_chunks(
    function: Callable[[np.ndarray], T],
    count: int,
    lanes: int,
    *,
    threads: int = 1,
    length: int = 1,
    steps: int = 1,
) -> T:
    """Divide ``count`` points among chunks of one shape, and call ``function`` on each chunk.

    Args:
        function: Takes the number of the point at each (step, lane), with -1 for a vacant place.
            Every leaf of its result starts with the same two axes.
        count: The number of points.
        lanes: How many run side by side.
        threads: How many chunks may run at a time.
        length: How many consecutive points a lane holds.
        steps: The length to which a lane is padded, so that one program serves all lengths.

    Returns:
        The results, with one row for each point.
    """
    numbers = np.arange(count + -count % (length * lanes))
    numbers[count:] = -1

    def run_chunk(places: np.ndarray) -> T:
        result = function(np.pad(places, ((0, steps - length), (0, 0)), constant_values=-1))
        lane, step = np.nonzero(places.T >= 0)
        return pick(result, (step, lane))

    chunks = list(numbers.reshape(-1, lanes, length).transpose(0, 2, 1))
    return stack(map_in_threads(run_chunk, chunks, threads))


class Batcher:
    """Runs compiled programs on lists of points that share their data and their kind of measures.

    Attributes:
        schedule: From an aim to its methods and their widths.
        guess_steps: The first-order steps that come before a solve from the default start.
        chunk_size: The number of points that keep every lane of every thread busy for one call.
    """

    @double_precision()
    def __init__(
        self,
        problem: ArrayProblem,
        *,
        points: int = 1,
        width: int | None = None,
        all_devices: bool = False,
        spare: dict[str, Block] | None = None,
    ) -> None:
        """Pad the data, put it on the devices, and choose the widths and the threads.

        Args:
            problem: At any one point. Those solved may differ from it in their settings alone.
            points: About how many there will be.
            width: The most lanes on each device.
            all_devices: Whether to divide the points among all devices.
            spare: For a problem that is solved once, the blocks that the next one may add. If it is
                small, it then gets a program that is quick to compile and serves that one too.
        """
        outline = outline_of(problem)
        self.padding = Padding(problem, outline, spare if is_small(outline) else None)
        outline = outline_of(self.padding.points(problem))
        devices = jax.devices() if all_devices else [None]
        platform = jax.default_backend()
        self.mesh = Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None
        self.devices = len(devices)
        if platform != "cpu":
            width = width or min(WIDEST, 2 ** math.ceil(math.log2(max(1, points / len(devices)))))
        elif width is None or self.mesh is not None:  # several CPU devices share XLA's threads too
            width = 1
        memory = batch_memory()
        setting = Setting(platform, width, memory)
        self.schedule = functools.cache(functools.partial(schedule, outline, setting))
        self.guess_steps, guess_width, (first, *_) = self.schedule(Aim.OPTIMUM)
        fitting = max(1, int(memory // lane_bytes(outline, first.method)))
        has_threads = platform == "cpu" and self.mesh is None
        self.threads = min(usable_cores(), fitting) if has_threads else 1
        self.guess_lanes = min(guess_width, 1 if platform == "cpu" else width)
        length = min(STEPS, guess_width // self.guess_lanes)
        self.guess_length = max(1, length // min(self.threads, 2))
        self.chunk_size = self.devices * (STEPS * self.threads if first.width == 1 else first.width)
        common = self.padding.common
        self.local = common._replace(tables=jax.device_put(common.tables))
        self.local = self.local if points == 1 else jax.device_put(self.local)
        self.common = self._shard(self.local, PartitionSpec())

    def _shard(self, tree: T, spec: PartitionSpec = LANES) -> T:
        if self.mesh is None:
            return tree
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(
                np.shape(leaf), sharding, np.asarray(leaf).__getitem__
            ),
            tree,
        )

    def _run_chunk(
        self, function: Callable[..., T], lanes: tuple[Any, ...], *common: Any, **static: Any
    ) -> T:
        """Run a chunk. ``lanes`` are the settings of its points, then other arrays like them."""
        settings, *arrays = self._shard(lanes)
        data = self.common.with_settings(settings), *arrays, *self._shard(common, PartitionSpec())
        found = run(function, *data, optimised=not self.padding.is_coarse, mesh=self.mesh, **static)
        if self.mesh is None or jax.process_count() == 1:
            return found
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(found, tiled=True)

    def _pad(self, points: ArrayProblem, shares: np.ndarray) -> tuple[Any, np.ndarray]:
        return self.padding.points(points).settings, self.padding.shares(shares)

    def _lane_length(self, count: int, width: int, most: int) -> int:
        """How many points each lane gets, if all threads and devices are to have as much work."""
        return min(most, math.ceil(count / (width * self.devices * self.threads)))

    def _in_chunks(
        self, function: Callable[[np.ndarray], T], count: int, width: int, length: int, steps: int
    ) -> T:
        """``in_chunks`` over all devices: narrow chunks on many threads, and wide ones in turn."""

        def alone(places: np.ndarray) -> T:
            with ONE_WIDE_BATCH:
                return function(places)

        layout = {"threads": self.threads if width == 1 else 1, "length": length, "steps": steps}
        return in_chunks(function if width == 1 else alone, count, width * self.devices, **layout)

    def guess(self, points: ArrayProblem, starts: np.ndarray) -> np.ndarray:
        """Improve the starts by the first-order stage."""
        steps = self.guess_steps or SMOOTHING_STEPS
        length = self.guess_length
        if self._lane_length(len(starts), self.guess_lanes, length) <= 6:
            length = 1  # so few points are quicker one at a time than padded
        padded = self._pad(points, starts)

        def call(places: np.ndarray) -> Any:
            return self._run_chunk(guess_chunk, pick(padded, places), steps=steps)

        guesses = self._in_chunks(call, len(starts), self.guess_lanes, length, length)
        return guesses[:, : starts.shape[1]]

    def by_stage(
        self, stage: Stage, points: ArrayProblem, starts: np.ndarray, chained: bool
    ) -> Any:
        """Each point's ``PointResult`` by one method. If ``chained``, it starts from the last."""
        # A wide batch is enough work for a call without further points in each lane.
        steps = STEPS if stage.width == 1 else 1
        length = self._lane_length(len(starts), stage.width, steps)
        padded = self._pad(points, starts)

        def call(places: np.ndarray) -> Any:
            roles = np.where(chained & (places % length > 0), FOLLOWS, FRESH)
            roles = np.where(places < 0, VACANT, roles).astype(np.int32)
            return self._run_chunk(solve_chunk, (*pick(padded, places), roles), stage.method)

        return self.padding.trim(self._in_chunks(call, len(starts), stage.width, length, steps))

    def for_portfolios(
        self, function: Callable[..., Any], points: ArrayProblem, shares: np.ndarray, *, wide: bool
    ) -> Any:
        """Call a function of points and one portfolio at each, on the default device."""
        lanes = max(1, min(256, 2**22 // self.local.probabilities.size)) if wide else 1
        padded = self._pad(points, shares)

        def call(places: np.ndarray) -> Any:
            settings, own = pick(padded, places[0])
            data = self.local.with_settings(settings), own
            return pick(run(function, *data, optimised=not self.padding.is_coarse), None)

        return in_chunks(call, len(shares), lanes, threads=self.threads)
