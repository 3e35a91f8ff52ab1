"""How long a search under discrete limits goes on: its effort, and the caller's time limit."""

import contextlib
import enum
from collections.abc import Iterator

from jaxpo.errors import InputError
from jaxpo.model.numbers import floats
from jaxpo.runtime.clock import time_limited
from jaxpo.runtime.progress import status_line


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


@contextlib.contextmanager
def deadline(time_limit: float | None, progress: bool | None = None) -> Iterator[None]:
    """Set the time limit and the progress line for all the searches of one call."""
    with time_limited(check_time_limit(time_limit)), status_line(progress):
        yield
