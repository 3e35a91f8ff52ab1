"""From any array-like input to float64."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpo.errors import InputError


def floats(values: Any, what: str) -> np.ndarray:
    """Convert any array-like input to float64. ``what`` names it in an error.

    Returns:
        An array of the same shape, with NaN for None, ``pd.NA`` and masked entries.

    Raises:
        InputError: For rows of unequal length, text, a date, a complex number or a tracer.
    """
    try:
        is_masked = np.ma.isMaskedArray(values)
        array = np.ma.filled(values.astype(float), np.nan) if is_masked else np.asarray(values)
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            f"{what} is traced, which only jaxpo.core allows. Inside jit, vmap or grad, change a "
            "problem's data with problem.to_jax().replace(...)."
        ) from error
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers in rows of equal length.") from error
    if array.dtype.kind in "fiub" or array.dtype.name == "bfloat16":
        return array.astype(np.float64, copy=False)
    items = array.ravel().tolist() if array.dtype.kind in "OUS" else array.ravel()
    not_real = str | complex | np.datetime64 | np.timedelta64
    converted = np.full(array.size, np.nan)
    for position, value in enumerate(items):
        if hasattr(value, "__float__") and not isinstance(value, not_real):
            converted[position] = float(value)
        elif value is not None and value is not pd.NA:
            raise InputError(f"{what} must be numbers, but there is {value!r}.")
    return converted.reshape(array.shape)
