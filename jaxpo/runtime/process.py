"""The process that JAX runs in: its precision, its threads, and forks of it."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax._src import xla_bridge

from jaxpo.errors import JaxpoError
from jaxpo.runtime.clock import check_wait

T = TypeVar("T")

# Windows does not deliver Ctrl-C during a wait, so waits end this often, in seconds.
WAKE = 0.2
# Set in a child that was forked while JAX's threads ran: it has their locks, but not the threads.
FORKED = threading.Event()


def has_started() -> bool:
    """Whether JAX runs. Its own function for this takes a lock, which a fork may have copied."""
    return bool(xla_bridge._backends)  # noqa: SLF001


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: FORKED.set() if has_started() else None)


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 in this thread, whatever the global settings.

    Programs mark what is absent with NaN or infinity and report faults by status, so JAX's own
    checks for those values are off.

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


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_device() -> Any:
    """The device or platform of this thread's ``jax.default_device``, if there is one."""
    config: Any = jax.config
    return config.jax_default_device


def in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int = 1) -> list[T]:
    """Map ``function`` over ``items`` in other threads, in double precision.

    Python hears Ctrl-C only outside XLA, so the caller just waits. If it is interrupted, or an item
    fails, the items that have not begun are dropped and those that have are left to end unseen.

    Returns:
        The results, in the order of the items.
    """
    results: dict[int, T] = {}
    errors: list[BaseException] = []
    queue, stop, device = enumerate(items), threading.Event(), chosen_device()

    def work() -> None:
        try:
            with double_precision(), jax.default_device(device):
                for number, item in queue:
                    if stop.is_set():
                        return
                    results[number] = function(item)
                    if len(results) == len(items):
                        stop.set()
        except BaseException as error:
            errors.append(error)
            stop.set()

    try:
        for _ in range(min(threads, len(items))):
            threading.Thread(target=work, name="jaxpo", daemon=True).start()
        while items and not stop.wait(WAKE):
            check_wait()
    finally:
        stop.set()
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(items))]
