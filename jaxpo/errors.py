"""The errors and the warning that jaxpo raises."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from types import UnionType


class JaxpoError(Exception):
    """Base class of every error that jaxpo raises on purpose.

    Example:
        >>> issubclass(InfeasibleError, JaxpoError)
        True
    """


class InputError(JaxpoError, ValueError):
    """The data or an argument cannot be used as given.

    Example:
        >>> import jaxpo
        >>> jaxpo.CVaR(95)
        Traceback (most recent call last):
        jaxpo.errors.InputError: the confidence level is 95, ... For 95%, write 0.95.
    """


class InfeasibleError(JaxpoError):
    """No portfolio meets all the constraints.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> jaxpo.optimize(jaxpo.Problem(scenarios, constraints=[jaxpo.Bounds(upper=0.4)]))
        Traceback (most recent call last):
        jaxpo.errors.InfeasibleError: the caps add up to 0.8, below 1 by 0.2: ...
    """


class UnboundedError(JaxpoError):
    """The objective grows without limit on the feasible set.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Bounds(lower=-float("inf"))])
        >>> jaxpo.optimize(problem, risk_aversion=0)
        Traceback (most recent call last):
        jaxpo.errors.UnboundedError: the objective grows without limit ...
    """


class ConvergenceError(JaxpoError):
    """The solver did not converge to a result that it could verify, so it returns none.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> jaxpo.match(problem, target, start=1 / 40, max_steps=1)
        Traceback (most recent call last):
        jaxpo.errors.ConvergenceError: the match was still improving after 1 steps, ...
    """


class JaxpoWarning(UserWarning):
    """The input is usable, but may not be what was meant.

    Example:
        >>> import jaxpo
        >>> with warnings.catch_warnings(action="error", category=JaxpoWarning):
        ...     jaxpo.CVaR(0.05)
        Traceback (most recent call last):
        jaxpo.errors.JaxpoWarning: a confidence level of 0.05 puts 95% of outcomes in the tail...
    """


def warn(message: str) -> None:
    """Issue a ``JaxpoWarning`` that points at the first caller outside jaxpo."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxpo."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, JaxpoWarning, stacklevel=level)


def expect(value: object, kind: type | UnionType, what: str, example: str) -> None:
    """Refuse an argument of the wrong type."""
    if not isinstance(value, kind):
        given = type(value).__name__
        if isinstance(value, type):
            given = f"the class {value.__name__}; call it"
        raise InputError(f"{what} must be {example}, not {given}.")


def listing(items: Iterable[object], most: int = 6) -> str:
    """List labels for a message: the first ``most``, and how many more there are."""
    words = [repr(item) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence naming the closest known word, or nothing if none is close."""
    by_text = {str(item): item for item in known}
    close = difflib.get_close_matches(str(word), by_text, n=1)
    return f" Did you mean {listing([by_text[close[0]]])}?" if close else ""


@contextlib.contextmanager
def naming(what: object) -> Iterator[None]:
    """Put the name of a file or of an input in front of any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{what}: {error}") from error.__cause__
