"""Run many points from the host: pad them, lay them out in chunks, and run those where placed."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpo.core.feasible.blocks import Block
from jaxpo.core.hardware import CPU
from jaxpo.core.pytree import mark_own, pick
from jaxpo.core.solver.footprint import Sharing, guess_bytes, lane_bytes
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import SMOOTHING_STEPS, Aim, Schedule, Setting, Stage, schedule
from jaxpo.core.solver.sequential.method import Sequential
from jaxpo.core.solver.sequential.subsolvers import PIVOTS
from jaxpo.core.solver.statement import Statement
from jaxpo.runtime.chunks import FOLLOWS, FRESH, LANES, VACANT, guess_chunk, solve_chunk
from jaxpo.runtime.host import outline_of
from jaxpo.runtime.memory import cpu_batch_memory
from jaxpo.runtime.moments import Moments
from jaxpo.runtime.padding import Padding, is_small, pad_array
from jaxpo.runtime.placement import Devices, Placement
from jaxpo.runtime.process import usable_cores
from jaxpo.runtime.programs import run

T = TypeVar("T")

# The points of a narrow lane in one call. One compiled program serves any number up to this.
STEPS = 32
# The schedules that were planned, since planning takes as long as a small solve.
SCHEDULES: dict[Hashable, Schedule] = {}
MOST_SCHEDULES = 256
# The pivots solve a quadratic program with a table up to this size in a fraction of a second.
QUICK_SIZE = 2**17


def _mesh_of(devices: Devices) -> Mesh | None:
    """The mesh over which lanes are divided; None for a single device."""
    return Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None


def _shard(tree: T, mesh: Mesh | None, spec: PartitionSpec = LANES) -> T:
    """Give each device of a mesh its part of every leaf, and all of a common one."""
    if mesh is None:
        return tree
    return jax.tree.map(
        lambda leaf, spec: jax.make_array_from_callback(
            np.shape(leaf), NamedSharding(mesh, spec), np.asarray(leaf).__getitem__
        ),
        tree,
        mark_own(tree, spec, PartitionSpec()),
    )


class Batcher:
    """Runs compiled programs on lists of points that share their data and their kind of measures.

    Attributes:
        restate: Gives the points as they are solved, before padding.
        guess_steps: The first-order steps that come before a solve from the default start.
    """

    def __init__(
        self,
        problem: ArrayProblem,
        placement: Placement | None = None,
        spare: dict[str, Block] | None = None,
        moments: Moments | None = None,
    ) -> None:
        """Pad the data.

        Args:
            problem: At any one point. Those solved may differ from it in their settings alone.
            placement: By default that of a single point.
            spare: For a problem that is small and solved once, the blocks that the next one may
                add. It then gets a program that is quick to compile and serves that one too.
            moments: If given, the points are restated by them.
        """
        self.restate = moments.restate if moments else lambda points: points
        problem = self.restate(problem)
        self.placement = placement or Placement()
        self.padding = Padding(problem, spare)
        self._point = self.padding.points(problem)
        self._sharing = Sharing(probabilities=problem.own_probabilities is None)
        leaves, tree = jax.tree.flatten(self._point)
        self._kind = tree, problem.traits, *map(np.shape, leaves)
        self.guess_steps = self._plan(Aim.OPTIMUM, 1).guess_steps
        self._copies: dict[Devices, ArrayProblem] = {}
        fits = is_small(problem) and math.prod(self.padding.shape) <= QUICK_SIZE
        self._is_quick = fits and problem.traits.exact

    def _plan(self, aim: Aim, width: int) -> Schedule:
        setting = Setting(self.placement.hardware, width, self._sharing)
        key = self._kind, setting, aim
        if (found := SCHEDULES.get(key)) is None:
            if len(SCHEDULES) >= MOST_SCHEDULES:
                SCHEDULES.clear()
            found = SCHEDULES[key] = schedule(self._outline, setting, aim)
        return found

    @functools.cached_property
    def _outline(self) -> Statement:
        return outline_of(self._point)

    @functools.cached_property
    def threads(self) -> int:
        """How many narrow chunks run at a time."""
        # Processes that solve together must chain their points alike, whatever their cores.
        if len(self.placement.narrow_devices) > 1 or self.placement.is_joint:
            return 1
        method = self._plan(Aim.OPTIMUM, 1).stages[0].method
        fitting = cpu_batch_memory() // lane_bytes(self._outline, method, self._sharing)
        return min(usable_cores(), max(1, int(fitting)))

    @functools.cached_property
    def _guess_length(self) -> int:
        guesses = min(STEPS, int(cpu_batch_memory() // guess_bytes(self._outline, CPU)))
        return max(1, guesses // min(self.threads, 2))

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
        """What all points have in common. It is placed once, unless a call is quicker without."""
        if devices not in self._copies:
            common = self.padding.common
            if len(devices) > 1:
                common = _shard(common, _mesh_of(devices), PartitionSpec())
            elif self.placement.expected_points > 1 or not self._is_quick:
                common = jax.device_put(common, *devices, may_alias=True)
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
        return self.padding.points(self.restate(points)).settings, self.padding.shares(shares)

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
                places = pad_array(places, STEPS, places.shape[1], fill=-1)
            roles = np.where(chained & (np.arange(len(places))[:, None] > 0), FOLLOWS, FRESH)
            roles = np.where(places < 0, VACANT, roles).astype(np.int32)
            lanes = (*pick(padded, places), roles)
            return self._run_chunk(solve_chunk, devices, lanes, stage.method)

        if stage.width > 1:
            return self.padding.trim(self.placement.map_wide(call, count, stage.width))
        by_pivots = isinstance(stage.method, Sequential) and stage.method.subsolver is PIVOTS
        if count == 1 and by_pivots and self._is_quick:
            return self.padding.trim(self.placement.run_here(call))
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
