"""Lay points out in chunks, run them on the devices, and retry the few that need a surer plan."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpo.core.solver.chunks import (
    FOLLOWS,
    FRESH,
    LANES,
    VACANT,
    Answer,
    Figures,
    Point,
    Shared,
    guess_chunk,
    joined,
    judge_portfolios,
    solve_chunk,
)
from jaxpo.core.solver.plans import SMOOTHING_STEPS, Plan, guess_steps, plans_for
from jaxpo.core.status import Status

T = TypeVar("T")

# The points of a lane in one call. One compiled program serves any number up to this.
STEPS = 32
# What the lanes of one device may take together, in bytes.
MEMORY_BOUND = 2**30
WIDEST = 1024
# Up to this many steps, the first-order stage is quicker one step at a time than padded.
FEW_STEPS = 6


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 in this thread, whatever the global setting."""
    with jax.enable_x64(True):
        yield


def pick(tree: T, index: Any) -> T:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: list[T]) -> T:
    """Join trees along their leaves' first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def overwrite(tree: T, index: Any, part: T) -> None:
    """Write ``part`` into the leaves of ``tree``."""
    for leaf, entries in zip(jax.tree.leaves(tree), jax.tree.leaves(part), strict=True):
        leaf[index] = entries


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Batcher:
    """Solves lists of points of one problem. Call it inside ``double_precision``."""

    def __init__(
        self,
        shared: Shared,
        example: Point,
        *,
        points: int = 1,
        width: int | None = None,
        spread: bool = False,
    ) -> None:
        """``width`` is the ``vmap`` width on each device; ``spread`` uses all devices."""
        problem = joined(shared, example)
        self.plans, self.guess_steps = plans_for(problem), guess_steps(problem)
        self.is_convex, (scenarios, assets) = problem.is_convex, problem.shape
        devices = jax.devices() if spread else jax.local_devices()[:1]
        self.mesh = Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None
        on_cpu = devices[0].platform == "cpu"
        lane_bytes = 8 * (6 * (self.plans[0].working_size + assets) * assets + 24 * scenarios)
        fitting = max(1, MEMORY_BOUND // lane_bytes)
        # On the CPU every lane waits for the slowest, so threads do better than vmap.
        wanted = 2 ** math.ceil(math.log2(max(1, points / len(devices))))
        self.width = width or (1 if on_cpu else min(WIDEST, fitting, wanted))
        self.lanes = self.width * len(devices)
        self.threads = min(usable_cores(), fitting) if on_cpu and self.mesh is None else 1
        self.guess_rows = max(1, min(STEPS, MEMORY_BOUND // (48 * scenarios * self.width)))
        self.local = shared if points == 1 else jax.device_put(shared)
        self.shared = self._placed(self.local, PartitionSpec())

    def _placed(self, tree: T, spec: PartitionSpec = LANES) -> T:
        if self.mesh is None:
            return tree
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(
                leaf.shape, sharding, np.asarray(leaf).__getitem__
            ),
            tree,
        )

    def _fetched(self, tree: T) -> T:
        if self.mesh is None or jax.process_count() == 1:
            return jax.tree.map(np.asarray, tree)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(tree, tiled=True)

    def _each(self, function: Callable[[Any], T], items: list[Any]) -> list[T]:
        if self.threads == 1 or len(items) == 1:
            return list(map(function, items))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(double_precision()(function), items))

    def _layout(self, count: int, run: int) -> list[np.ndarray]:
        """For each chunk, the point at each (step, lane). Lanes hold ``run`` points; -1 is none."""
        places = np.arange(count + -count % (run * self.lanes))
        places[count:] = -1
        return list(places.reshape(-1, self.lanes, run).transpose(0, 2, 1))

    def _even_run(self, count: int, most: int) -> int:
        return min(most, math.ceil(count / (self.lanes * self.threads)))

    def _over_chunks(
        self, function: Callable[[np.ndarray], T], count: int, run: int, rows: int
    ) -> T:
        """Call ``function`` on layouts padded to ``rows`` steps; return results in point order."""

        def call(places: np.ndarray) -> T:
            result = self._fetched(
                function(np.pad(places, ((0, rows - run), (0, 0)), constant_values=-1))
            )
            lanes, steps = np.nonzero(places.T >= 0)
            return pick(result, (steps, lanes))

        return stack(self._each(call, self._layout(count, run)))

    def guess(self, points: Point, starts: np.ndarray) -> np.ndarray:
        """Better starts from the first-order stage."""
        steps = self.guess_steps or SMOOTHING_STEPS
        rows = max(1, self.guess_rows // min(self.threads, 2))
        rows = 1 if self._even_run(len(starts), rows) <= FEW_STEPS else rows

        def call(places: np.ndarray) -> Any:
            return guess_chunk(
                self.shared,
                *self._placed(pick((points, starts), places)),
                steps,
                self.mesh,
            )

        return self._over_chunks(call, len(starts), rows, rows)

    def _by_plan(self, plan: Plan, points: Point, starts: np.ndarray, chained: bool) -> Answer:
        run = self._even_run(len(starts), STEPS)

        def call(places: np.ndarray) -> Answer:
            roles = np.where(chained & (places % run > 0), FOLLOWS, FRESH)
            roles = np.where(places < 0, VACANT, roles).astype(np.int32)
            return solve_chunk(
                self.shared,
                *self._placed((*pick((points, starts), places), roles)),
                plan,
                self.mesh,
            )

        return self._over_chunks(call, len(starts), run, STEPS)

    def solve(self, points: Point, starts: np.ndarray, *, chained: bool = False) -> Answer:
        """Solve each point. If ``chained``, each in a lane starts from the one before."""
        answers = self._by_plan(self.plans[0], points, starts, chained)
        for plan in self.plans[1:]:
            again = np.flatnonzero(answers.status == Status.MAX_STEPS)
            if again.size:
                overwrite(
                    answers,
                    again,
                    self._by_plan(plan, pick(points, again), answers.weights[again], False),
                )
        return answers

    def solve_afresh(self, points: Point, *, neighbours: bool = False) -> Answer:
        """Solve from the default start; ``neighbours`` says that points in a row are alike."""
        count, assets = points.limits.lower.shape
        starts = np.full((count, assets), 1 / assets)
        starts = self.guess(points, starts) if self.guess_steps else starts
        chained = neighbours and not self.guess_steps and self.is_convex
        return self.solve(points, starts, chained=chained)

    def judge(self, points: Point, shares: np.ndarray) -> tuple[Figures, np.ndarray]:
        """The figures and the violation of one portfolio at each point."""
        count = len(shares)
        size = 1 if count == 1 else max(1, min(256, 2**22 // self.local.probabilities.size))
        blocks = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
        parts = self._each(
            lambda block: judge_portfolios(self.local, *pick((points, shares), block)), list(blocks)
        )
        return pick(stack(parts), slice(count))
