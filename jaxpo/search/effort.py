"""How long a search goes on: its effort, the caller's time limit, and whether that ended it."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator
from dataclasses import dataclass

import jax

from jaxpo.errors import InputError
from jaxpo.model.display import CUT_SHORT
from jaxpo.model.numbers import floats
from jaxpo.runtime.clock import OverdueError, seconds_left, time_limited, waiting_at_most
from jaxpo.runtime.process import tracing_once
from jaxpo.runtime.progress import status_line

# The seconds that HiGHS may take to report, or a batch to end, once time is up.
GRACE = 1.0


class Effort(enum.Enum):
    """What is done about discrete limits. Without any, all efforts give the same answer.

    Attributes:
        RELAXED: They are ignored.
        SAME_SUPPORT: Each start keeps its holdings and its lots.
        ROUNDED: The relaxed optimum is rounded, and improved on the assets that it then holds.
        FEASIBLE: The search ends at the first allowed portfolio.
        HEURISTIC: It ends when no exchange of assets or lots improves the portfolio.
        PROOF: It ends at a proof of optimality, if there can be one.
    """

    RELAXED = enum.auto()
    SAME_SUPPORT = enum.auto()
    ROUNDED = enum.auto()
    FEASIBLE = enum.auto()
    HEURISTIC = enum.auto()
    PROOF = enum.auto()


def check_time_limit(seconds: float | None) -> float | None:
    """A user's time limit as a number, which may be infinite."""
    if seconds is None:
        return None
    given = floats(seconds, "time_limit")
    if isinstance(seconds, bool) or given.ndim or not given > 0:
        raise InputError(f"time_limit must be a positive number of seconds, not {seconds!r}.")
    return float(given)


@dataclass
class Searches:
    """What became of all the searches within a ``deadline``.

    Whatever is computed from their answers inherits its flag, so that no step need pass it on.
    """

    is_cut_short: bool = False

    @property
    def notes(self) -> tuple[str, ...]:
        """What a user must know of a figure that rests on them."""
        return (CUT_SHORT,) if self.is_cut_short else ()


# One for each ``deadline`` in force, the innermost last.
SEARCHES = contextvars.ContextVar[tuple[Searches, ...]]("searches", default=())


def searches_so_far() -> Searches:
    """Those of the innermost ``deadline``."""
    return (SEARCHES.get() or (Searches(),))[-1]


def mark_cut_short() -> None:
    """Record, for each ``deadline`` in force, that a search ended before it was done."""
    for searches in SEARCHES.get():
        searches.is_cut_short = True


def must_stop() -> bool:
    """Whether the whole call's time is up. The caller skips work, and so is marked as cut short."""
    # Processes that solve together must take the same steps, and their clocks differ.
    if seconds_left(overall=True) or jax.process_count() > 1:
        return False
    mark_cut_short()
    return True


@contextlib.contextmanager
def abandon_when_overdue(*, overall: bool = False) -> Iterator[None]:
    """Leave this block if it still waits for a solve or a compilation ``GRACE`` after the limit.

    The limit is that of this step, or with ``overall`` of the whole call. A compilation goes on in
    the background, and serves the next call.
    """
    try:
        with waiting_at_most(seconds_left(overall=overall) + GRACE):
            yield
    except OverdueError:
        mark_cut_short()


@contextlib.contextmanager
def deadline(time_limit: float | None = None, progress: bool | None = None) -> Iterator[Searches]:
    """Set the time limit and the progress line for some searches, and learn how they end."""
    searches = Searches()
    token = SEARCHES.set((*SEARCHES.get(), searches))
    try:
        with time_limited(check_time_limit(time_limit)), status_line(progress), tracing_once():
            yield searches
    finally:
        SEARCHES.reset(token)
