"""Check a user's arguments that are numbers or lists of them. ``what`` names one in an error."""

import decimal
import math
from typing import Any

import numpy as np

from jaxpo.errors import InputError
from jaxpo.tables.arrays import floats

# The default risk aversion.
BALANCED = 0.5


def finite_list(
    values: Any,
    what: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    positive: bool = False,
) -> np.ndarray:
    """Check one or more finite numbers within a range, and copy them to a vector."""
    array = np.atleast_1d(floats(values, what))
    if array.ndim != 1 or not array.size:
        raise InputError(
            f"{what} must be a flat list of at least one number, but has shape {array.shape}."
        )
    wrong = ~np.isfinite(array) | (array < low) | (array > high) | (positive & (array <= 0))
    if wrong.any():
        allowed = "positive and finite" if positive else "finite"
        if math.isfinite(low):
            allowed = f"finite and at least {low:g}"
            allowed = f"from {low:g} to {high:g}" if math.isfinite(high) else allowed
        first = array[wrong][0]
        shown = "NaN" if np.isnan(first) else f"{first:g}"
        raise InputError(f"{what} must be {allowed}, not {shown}.")
    return array.copy()


def number(value: Any, what: str, **limits: Any) -> float:
    """Check one finite number. ``limits`` are the keywords of ``finite_list``."""
    if value is None or np.ndim(value):
        raise InputError(f"{what} must be one number, not {value!r}.")
    return float(finite_list(value, what, **limits)[0])


def whole(value: Any, what: str, least: int = 1) -> int:
    """Check a whole number, ``least`` or more."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def aversion(value: Any) -> float:
    """Check a risk aversion, which lies from 0 to 1."""
    return number(value, "risk_aversion", low=0, high=1)


def round_toward(value: float, direction: float) -> float:
    """Round a suggested limit to six digits so that it still works: up if ``direction`` > 0."""
    rounding = decimal.ROUND_CEILING if direction > 0 else decimal.ROUND_FLOOR
    return float(decimal.Context(6, rounding).create_decimal(f"{value:.11g}"))
