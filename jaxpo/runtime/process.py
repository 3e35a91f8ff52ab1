"""The process that JAX runs in: its precision, its CPU, its threads, and forks of it."""

import atexit
import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax._src import xla_bridge

from jaxpo.core.hardware import CPU, chosen_device, default_device, kind_of
from jaxpo.errors import JaxpoError
from jaxpo.runtime.clock import check_wait

T = TypeVar("T")

# Windows does not deliver Ctrl-C during a wait, so waits end this often, in seconds.
POLL_SECONDS = 0.2
# Set in a child that was forked while JAX's threads ran: it has their locks, but not the threads.
FORKED = threading.Event()
# The digest of each program that runs a user's code, kept until the outermost call ends.
TRACED = contextvars.ContextVar[dict[Any, str]]("traced")


def note_fork() -> None:
    """In a forked child, record whether JAX had started in the parent."""
    # JAX's own function for this takes a lock, which the fork may have copied while it was held.
    if xla_bridge._backends:  # noqa: SLF001
        FORKED.set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=note_fork)


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 in this thread, whatever the global settings.

    Programs use NaN and infinity for absent values and report failures by status, so JAX's own
    checks for those values are switched off.

    Raises:
        JaxpoError: In a process that was forked while JAX ran.
    """
    if FORKED.is_set():
        raise JaxpoError(
            "this process was forked after JAX had started, so a solve here would hang for ever. "
            "Start workers afresh instead: multiprocessing.get_context('spawn').Pool(), or "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


@contextlib.contextmanager
def tracing_once() -> Iterator[None]:
    """In here, a program that runs a user's class is checked against that class only once."""
    token = TRACED.set(TRACED.get({}))
    try:
        yield
    finally:
        TRACED.reset(token)


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_device() -> Any:
    """The CPU that takes narrow work; the default device if ``JAX_PLATFORMS`` has no CPU."""
    device = default_device()
    if device.platform == "cpu" and kind_of(device) == CPU:
        return device
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return device


def from_first_process(values: T) -> T:
    """What the first process holds, on every process."""
    if jax.process_count() == 1:
        return values
    from jax.experimental.multihost_utils import broadcast_one_to_all

    with double_precision():
        return jax.tree.map(np.array, broadcast_one_to_all(values))


def new_thread(function: Callable[[], object], *, daemon: bool) -> threading.Thread:
    """A thread, not yet started, with this one's default device and digests of users' code."""
    traced = TRACED.get({})
    device = chosen_device()

    def work() -> None:
        TRACED.set(traced)
        with jax.default_device(device):
            function()

    return threading.Thread(target=work, name="jaxpo", daemon=daemon)


def map_in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int = 1) -> list[T]:
    """Map ``function`` over ``items`` in other threads, in double precision.

    Python handles Ctrl-C only outside XLA, so the calling thread does nothing but wait. If it is
    interrupted, or an item raises, the items that have not begun are dropped. Those that have
    begun finish in the background, and their results are discarded.

    Returns:
        The results, in the order of the items.

    Raises:
        OverdueError: If the wait outlasts ``waiting_at_most``.
    """
    results: dict[int, T] = {}
    errors: list[BaseException] = []
    queue = enumerate(items)  # shared, so that each item goes to one thread
    stop = threading.Event()

    def work() -> None:
        try:
            with double_precision():
                for number, item in queue:
                    if stop.is_set():
                        return
                    results[number] = function(item)
                    if len(results) == len(items):
                        stop.set()
        except BaseException as error:
            errors.append(error)
            stop.set()

    workers = [new_thread(work, daemon=True) for _ in range(min(threads, len(items)))]
    try:
        for worker in workers:
            worker.start()
        while items and not stop.wait(POLL_SECONDS):
            check_wait()
        if errors:
            raise errors[0]
    except Exception:
        # Python aborts if a daemon comes back from XLA while it shuts down. After Ctrl-C it does
        # not wait, since the program may be endless.
        for worker in filter(threading.Thread.is_alive, workers):
            atexit.register(worker.join)
        raise
    finally:
        stop.set()
    return [results[number] for number in range(len(items))]


def compile_ahead(rehearse: Callable[[], object]) -> None:
    """Call a function in another thread, only to have its programs compiled, and do not wait."""

    def work() -> None:
        # Whoever needs those programs meets the same error, and can explain it.
        with contextlib.suppress(Exception):
            rehearse()

    # No daemon, since Python aborts if one comes back from XLA while it shuts down.
    new_thread(work, daemon=False).start()
