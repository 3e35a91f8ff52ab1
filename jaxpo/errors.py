"""The errors and the warning that jaxpo raises."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class JaxpoError(Exception):
    """Base class of every error that jaxpo raises on purpose."""


class InputError(JaxpoError, ValueError):
    """The data or an argument cannot be used as given."""


class InfeasibleError(JaxpoError):
    """No portfolio meets all the constraints."""


class UnboundedError(JaxpoError):
    """The objective grows without limit on the feasible set."""


class ConvergenceError(JaxpoError):
    """The solver could not prove an answer, so it returns none."""


class JaxpoWarning(UserWarning):
    """The input is usable, but may not be what was meant."""


def warn(message: str) -> None:
    """Issue a ``JaxpoWarning`` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxpo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxpoWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Labels for a message: the first few, and how many more there are."""
    words = [repr(item) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence naming the closest known word, or nothing if none is close."""
    by_text = {str(item): item for item in known}
    close = difflib.get_close_matches(str(word), by_text, n=1)
    return f" Did you mean {listing([by_text[close[0]]])}?" if close else ""
