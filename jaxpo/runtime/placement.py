"""Where work runs, and how wide: wide work on the default device, narrow work on the host's CPU.

An accelerator tests a loop's condition on the host, so each step costs tens of microseconds however
few lanes it has. A single solve takes hundreds of steps, which a CPU does far sooner.
"""

import contextlib
import copy
import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpo.core.hardware import (
    CPU,
    PLANNED_FOR,
    Hardware,
    chosen_device,
    default_device,
    device_memory,
    kind_of,
)
from jaxpo.core.pytree import pick
from jaxpo.errors import warn
from jaxpo.runtime.memory import cpu_batch_memory, host_batch_memory
from jaxpo.runtime.process import double_precision, from_first_process, host_device, map_in_threads

T = TypeVar("T")
Devices = tuple[Any, ...]
RunChunk = Callable[[np.ndarray, Devices], T]
"""From the number of the point at each (step, lane), or -1 for none, to results on those axes."""

# Fewer points than this are narrow work, unless the caller has asked for batches that small.
FEWEST_POINTS = 8
# An accelerator compiles a program for each width, so its widths are this times a power of 4.
NARROWEST = 16
# The most lanes on an accelerator, unless the caller asks for more.
WIDEST = 1024
# In JAX 0.10 a batched Cholesky factor on the CPU waits for XLA's own threads, so two at a time can
# wait for each other for ever. XLA spreads a wide batch over the cores anyway.
ONE_WIDE_BATCH = threading.Lock()


def stack(trees: list[T]) -> T:
    """Join trees along their leaves' first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def run_points(
    function: RunChunk[T], numbers: np.ndarray, devices: Devices, lanes: int, length: int
) -> T:
    """Run one chunk, with ``length`` consecutive points to a lane. Return a row for each point."""
    places = np.append(numbers, np.full(lanes * length - numbers.size, -1)).reshape(lanes, length)
    lane, step = np.nonzero(places >= 0)
    return pick(function(places.T, devices), (step, lane))


def usable_devices() -> Devices:
    """All devices of the default platform, or just the one that ``jax.default_device`` names."""
    chosen = chosen_device()
    if isinstance(chosen, str | None):
        return tuple(jax.devices(chosen))
    # Processes that solve together need all their devices in one mesh.
    return tuple(jax.devices(chosen.platform)) if jax.process_count() > 1 else (chosen,)


class Placement:
    """Chooses the device and the width of every batch of one call, and runs its chunks there.

    Attributes:
        devices: Those that share wide work.
        narrow_devices: Those that share narrow work: the host's CPU, or several CPU devices.
        hardware: That of each of ``devices``.
        expected_points: About how many a batch will have.
        is_joint: Whether other processes take part, which must then take the same steps.
    """

    @double_precision()
    def __init__(
        self,
        points: int = 1,
        batch_size: int | None = None,
        *,
        all_devices: bool = False,
        is_serial: bool = False,
    ) -> None:
        """Look at the devices.

        Args:
            points: About how many a batch will have.
            batch_size: The most lanes on each device.
            all_devices: Whether to divide a batch among all devices.
            is_serial: Whether each batch depends on the last, as in branch and bound. Such work
                stays on the host, however many points it has.
        """
        device = host_device() if is_serial else default_device()
        self.devices = usable_devices() if all_devices and not is_serial else (device,)
        kind = CPU if is_serial else kind_of(device)
        if kind != CPU and device.platform == "cpu" and jax.process_count() == 1:
            self.devices = (device,)  # a rehearsal is wide, and could deadlock; see ONE_WIDE_BATCH
        is_host = kind == CPU and device.platform == "cpu"
        self.narrow_devices = self.devices if is_host else (host_device(),)
        of_host = cpu_batch_memory if is_host and batch_size is None else host_batch_memory
        memory = device_memory(device) or of_host()
        self.expected_points = points
        self.is_serial = is_serial
        self.is_joint = all_devices and not is_serial and jax.process_count() > 1
        self.hardware = Hardware(kind, float(self.agree_on(np.float64(memory))))
        self._batch_size = batch_size
        self._widest_count = points
        self._most_lanes = math.inf

    def agree_on(self, values: T) -> T:
        """The first process's values, if others take part. Other CPUs may round differently."""
        return from_first_process(values) if self.is_joint else values

    def in_this_process(self) -> "Placement":
        """A copy with one device of each kind, so that no process waits for another."""
        alone = copy.copy(self)
        if len(self.devices) > 1:
            alone.devices = (default_device(),)
            alone.narrow_devices = (host_device(),)
            alone.is_joint = False
        return alone

    def choose_width(self, count: int) -> int:
        """Choose how many of ``count`` points each device may take side by side.

        A CPU takes the batch size, which is 1 by default. An accelerator takes no narrow work. For
        wide work it remembers its widest choice and keeps to it, so that one program serves again.

        Returns:
            The width; 1 for narrow work.
        """
        if self.hardware.kind == CPU:
            width = min(self._batch_size or 1, self.expected_points)
            # Several CPU devices share XLA's threads, and could deadlock; see ONE_WIDE_BATCH.
            return 1 if len(self.narrow_devices) > 1 else width
        if count < max(2, min(FEWEST_POINTS, self._batch_size or FEWEST_POINTS)):
            return 1
        self._widest_count = max(self._widest_count, count)
        width = NARROWEST
        while width * len(self.devices) < self._widest_count:
            width *= 4
        return min(width, self._batch_size or WIDEST)

    @double_precision()
    def run_here(self, function: RunChunk[T]) -> T:
        """Run one quick solve in this thread, since a hand-over would take as long."""
        devices = self.narrow_devices
        result = run_points(function, np.zeros(1, int), devices, len(devices), 1)
        return self.agree_on(result) if len(devices) == 1 else result

    def map_narrow(self, function: RunChunk[T], count: int, threads: int, length: int = 1) -> T:
        """Run ``count`` points with one lane on each device, ``length`` points to a chunk."""
        devices = self.narrow_devices
        size = length * len(devices)
        chunks = np.split(np.arange(count), range(size, count, size))

        def run_chunk(numbers: np.ndarray) -> T:
            return run_points(function, numbers, devices, len(devices), length)

        results = stack(map_in_threads(run_chunk, chunks, threads))
        return self.agree_on(results) if len(devices) == 1 else results

    def map_wide(self, function: RunChunk[T], count: int, width: int) -> T:
        """Run ``count`` points in chunks of ``width`` lanes on each device, one chunk at a time.

        If a chunk runs out of memory, it and all later ones get half the width.

        Returns:
            The results, with one row for each point.

        Raises:
            jax.errors.JaxRuntimeError: If no narrower chunk is possible, or for any other cause.
            ValueError: Likewise; JAX raises this one from a program that has run before.
        """
        results: list[T] = []
        left = np.arange(count)
        while left.size:
            width = int(min(width, self._most_lanes))
            devices = self.devices if width > 1 else self.narrow_devices
            lanes = width * len(devices)

            def run_chunk(numbers: np.ndarray, devices: Devices = devices, lanes: int = lanes) -> T:
                turn = ONE_WIDE_BATCH if devices[0].platform == "cpu" else contextlib.nullcontext()
                with turn, PLANNED_FOR(self.hardware.kind if lanes > len(devices) else CPU):
                    return run_points(function, numbers, devices, lanes, 1)

            try:
                results += map_in_threads(run_chunk, [left[:lanes]])
                left = left[lanes:]
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                # One process alone must not change its width, as the others would wait for ever.
                if "RESOURCE_EXHAUSTED" not in str(error) or width == 1 or self.is_joint:
                    raise
                self._halve(width)
        return stack(results)

    def _halve(self, width: int) -> None:
        self._most_lanes = width // 2
        if self._most_lanes == 1 and self.devices != self.narrow_devices:
            warn(
                f"{self.devices[0].device_kind} has no memory for {width} points side by side, so "
                "they are solved on the CPU. Another process may hold that memory."
            )
