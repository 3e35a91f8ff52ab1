"""The time that a call may still spend on searches, and how its steps divide that."""

import contextlib
import contextvars
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

# The deadline of the whole call first, and that of the step under way last.
DEADLINES = contextvars.ContextVar[tuple[float, ...]]("deadlines", default=())
# When a wait for work in other threads is given up.
LAST_WAIT = contextvars.ContextVar("last wait", default=math.inf)


class OverdueError(Exception):
    """Ends a wait within ``waiting_at_most``."""


def is_timed() -> bool:
    """Whether the caller gave a time limit, even an infinite one."""
    return bool(DEADLINES.get())


def seconds_left(*, overall: bool = False) -> float:
    """Of this step, or of the whole call. Never negative, and infinite without a limit."""
    deadlines = DEADLINES.get() or (math.inf,)
    return max(0.0, deadlines[0 if overall else -1] - time.monotonic())


@contextlib.contextmanager
def time_limited(seconds: float | None) -> Iterator[None]:
    """Searches in here end after so long, or sooner if an outer limit says so."""
    if seconds is None:
        yield
        return
    token = DEADLINES.set((*DEADLINES.get(), time.monotonic() + min(seconds, seconds_left())))
    try:
        yield
    finally:
        DEADLINES.reset(token)


class TimeBudget:
    """Divides the time that is left among steps, in proportion to their work.

    What one step leaves unused goes to those after it.
    """

    def __init__(self, work: float) -> None:
        self.work = work

    def spend(self, work: float = 1.0) -> contextlib.AbstractContextManager[None]:
        """The time limit for a step that does so much of the work that is left."""
        part = work / max(self.work, work)
        self.work -= work
        return time_limited(part * seconds_left() if is_timed() else None)


def in_turn(
    function: Callable[[Any], T], items: Iterable[Any], count: int, factor: float = 1.0
) -> list[T]:
    """Map ``function`` over ``count`` items. Each gets ``factor`` even parts of the time left."""
    results = []
    for done, item in enumerate(itertools.islice(items, count)):
        with TimeBudget(count - done).spend(factor):
            results.append(function(item))
    return results


@contextlib.contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """After so long, a wait for a solve or a compilation in here raises ``OverdueError``."""
    token = LAST_WAIT.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        LAST_WAIT.reset(token)


def check_wait() -> None:
    """Called while waiting for work in other threads."""
    if time.monotonic() > LAST_WAIT.get():
        raise OverdueError
