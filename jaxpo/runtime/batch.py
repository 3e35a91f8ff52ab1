"""Run many points from the host: pad them, lay them out in chunks, and run those where placed."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpo.core.feasible.blocks import Block
from jaxpo.core.hardware import CPU, LARGEST_CPU_BATCH
from jaxpo.core.pytree import pick
from jaxpo.core.solver.footprint import Sharing, guess_bytes, lane_bytes
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import SMOOTHING_STEPS, Aim, Schedule, Setting, Stage, schedule
from jaxpo.runtime.chunks import FOLLOWS, FRESH, LANES, VACANT, guess_chunk, solve_chunk
from jaxpo.runtime.host import outline_of
from jaxpo.runtime.memory import host_batch_memory
from jaxpo.runtime.padding import Padding, is_small
from jaxpo.runtime.placement import Devices, Placement
from jaxpo.runtime.process import double_precision, usable_cores
from jaxpo.runtime.programs import run

T = TypeVar("T")

# The points of a narrow lane in one call. One compiled program serves any number up to this.
STEPS = 32


def _mesh_of(devices: Devices) -> Mesh | None:
    """The mesh over which lanes are divided; None for a single device."""
    return Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None


def _shard(tree: T, mesh: Mesh | None, spec: PartitionSpec = LANES) -> T:
    """Give each device of a mesh its part of every leaf."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(
            np.shape(leaf), sharding, np.asarray(leaf).__getitem__
        ),
        tree,
    )


class Batcher:
    """Runs compiled programs on lists of points that share their data and their kind of measures.

    Attributes:
        guess_steps: The first-order steps that come before a solve from the default start.
        threads: How many narrow chunks run at a time.
    """

    @double_precision()
    def __init__(
        self,
        problem: ArrayProblem,
        placement: Placement | None = None,
        spare: dict[str, Block] | None = None,
    ) -> None:
        """Pad the data, and choose the number of threads.

        Args:
            problem: At any one point. Those solved may differ from it in their settings alone.
            placement: By default that of a single point.
            spare: For a problem that is solved once, the blocks that the next one may add. If it is
                small, it then gets a program that is quick to compile and serves that one too.
        """
        self.placement = placement = placement or Placement()
        outline = outline_of(problem)
        self.padding = Padding(problem, outline, spare if is_small(outline) else None)
        outline = outline_of(self.padding.points(problem))
        sharing = Sharing(probabilities=problem.own_probabilities is None)

        @functools.cache
        def plan(aim: Aim, width: int) -> Schedule:
            return schedule(outline, Setting(placement.hardware, width, sharing), aim)

        self._plan = plan
        self.guess_steps, _, (first, *_) = plan(Aim.OPTIMUM, 1)
        memory = min(host_batch_memory(), LARGEST_CPU_BATCH)
        fitting = max(1, int(memory // lane_bytes(outline, first.method, sharing)))
        # Processes that solve together must chain their points alike, whatever their cores.
        has_threads = len(placement.narrow_devices) == 1 and not placement.is_joint
        self.threads = min(usable_cores(), fitting) if has_threads else 1
        guesses = min(STEPS, int(memory // guess_bytes(outline, CPU)))
        self._guess_length = max(1, guesses // min(self.threads, 2))
        self._copies: dict[Devices, ArrayProblem] = {}

    def schedule(self, aim: Aim, count: int) -> Schedule:
        """The methods and their widths for so many points."""
        return self._plan(aim, self.placement.choose_width(count))

    def chunk_size(self, count: int) -> int:
        """How many of ``count`` points keep every lane of every thread busy for one call."""
        width = self.schedule(Aim.OPTIMUM, count).stages[0].width
        if width > 1:
            return width * len(self.placement.devices)
        return STEPS * self.threads * len(self.placement.narrow_devices)

    def _common_on(self, devices: Devices) -> ArrayProblem:
        """What all points have in common. It is copied to any devices once, when they need it."""
        if devices not in self._copies:
            common = self.padding.common
            if len(devices) > 1:
                common = _shard(common, _mesh_of(devices), PartitionSpec())
            elif self.placement.expected_points == 1:  # small arrays are quicker passed than placed
                common = common._replace(tables=jax.device_put(common.tables, *devices))
            else:
                common = jax.device_put(common, *devices)
            self._copies[devices] = common
        return self._copies[devices]

    def _run_chunk(
        self,
        function: Callable[..., T],
        devices: Devices,
        lanes: tuple[Any, ...],
        *common: Any,
        **static: Any,
    ) -> T:
        """Run a chunk. ``lanes`` are the settings of its points, then other arrays like them."""
        mesh = _mesh_of(devices)
        settings, *arrays = _shard(lanes, mesh)
        points = self._common_on(devices).with_settings(settings)
        data = points, *arrays, *_shard(common, mesh, PartitionSpec())
        device = devices[0] if mesh is None else mesh.local_devices[0]
        optimised = not self.padding.is_coarse
        found = run(function, *data, device=device, optimised=optimised, mesh=mesh, **static)
        if mesh is None or jax.process_count() == 1:
            return found
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(found, tiled=True)

    def _pad(self, points: ArrayProblem, shares: np.ndarray) -> tuple[Any, np.ndarray]:
        return self.padding.points(points).settings, self.padding.shares(shares)

    def _lane_length(self, count: int, most: int) -> int:
        """How many points a narrow lane gets, if all threads and devices are to have as many."""
        return min(most, math.ceil(count / (len(self.placement.narrow_devices) * self.threads)))

    def guess(self, points: ArrayProblem, starts: np.ndarray) -> np.ndarray:
        """Improve the starts by the first-order stage."""
        count = len(starts)
        padded = self._pad(points, starts)
        steps = self.guess_steps or SMOOTHING_STEPS

        def call(places: np.ndarray, devices: Devices) -> Any:
            return self._run_chunk(guess_chunk, devices, pick(padded, places), steps=steps)

        if (width := self.schedule(Aim.OPTIMUM, count).guess_width) > 1:
            guesses = self.placement.map_wide(call, count, width)
        else:
            # So few points are quicker one at a time than padded.
            length = self._guess_length if self._lane_length(count, self._guess_length) > 6 else 1
            guesses = self.placement.map_narrow(call, count, self.threads, length)
        return guesses[:, : starts.shape[1]]

    def by_stage(
        self, stage: Stage, points: ArrayProblem, starts: np.ndarray, chained: bool
    ) -> Any:
        """Each point's ``PointResult`` by one method. If ``chained``, it starts from the last."""
        count = len(starts)
        padded = self._pad(points, starts)

        def call(places: np.ndarray, devices: Devices) -> Any:
            if stage.width == 1:  # a wide batch is enough work without further points in each lane
                places = np.pad(places, ((0, STEPS - len(places)), (0, 0)), constant_values=-1)
            roles = np.where(chained & (np.arange(len(places))[:, None] > 0), FOLLOWS, FRESH)
            roles = np.where(places < 0, VACANT, roles).astype(np.int32)
            lanes = (*pick(padded, places), roles)
            return self._run_chunk(solve_chunk, devices, lanes, stage.method)

        if stage.width > 1:
            return self.padding.trim(self.placement.map_wide(call, count, stage.width))
        length = self._lane_length(count, STEPS)
        return self.padding.trim(self.placement.map_narrow(call, count, self.threads, length))

    def for_portfolios(
        self, function: Callable[..., Any], points: ArrayProblem, shares: np.ndarray, *, wide: bool
    ) -> Any:
        """Call a function of points and one portfolio at each, on a single device."""
        count = len(shares)
        padded = self._pad(points, shares)
        placement = self.placement.in_this_process()

        def call(places: np.ndarray, devices: Devices) -> Any:
            settings, own = pick(padded, places.ravel())
            data = self._common_on(devices).with_settings(settings), own
            found = run(function, *data, device=devices[0], optimised=not self.padding.is_coarse)
            return jax.tree.map(lambda leaf: leaf.reshape(*places.shape, *leaf.shape[1:]), found)

        scenarios = self.padding.shape[0]
        width = self._plan(Aim.OPTIMUM, placement.choose_width(count)).guess_width if wide else 1
        if width > 1:
            results = placement.map_wide(call, count, width)
        else:
            length = max(1, min(256, 2**22 // scenarios)) if wide else 1
            results = placement.map_narrow(call, count, self.threads, length)
        return self.placement.agree_on(results)
