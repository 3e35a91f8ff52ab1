"""How long a search goes on."""

import contextlib
import enum
from collections.abc import Iterator

from jaxpo.errors import InputError
from jaxpo.model.numbers import floats
from jaxpo.runtime.clock import time_limited
from jaxpo.runtime.progress import status_line


class Effort(enum.Enum):
    """When a search ends."""

    ANY = enum.auto()  # at the first allowed portfolio
    GOOD = enum.auto()  # when no exchange improves it
    BEST = enum.auto()  # at a proof, if there can be one


def checked_time_limit(seconds: float | None) -> float | None:
    """A time limit, which may be infinite."""
    if seconds is None:
        return None
    given = floats(seconds, "time_limit")
    if isinstance(seconds, bool) or given.ndim or not given > 0:
        raise InputError(f"time_limit must be a positive number of seconds, not {seconds!r}.")
    return float(given)


@contextlib.contextmanager
def searching(time_limit: float | None, progress: bool | None = None) -> Iterator[None]:
    """The time limit and the progress line of all the searches of one call."""
    with time_limited(checked_time_limit(time_limit)), status_line(progress):
        yield
