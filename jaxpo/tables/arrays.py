"""From any array-like input to float64."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError


def floats(values: Any, what: str) -> np.ndarray:
    """``values`` as float64, with NaN for what is missing. Text, dates and complex are refused."""
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan)
            if np.ma.isMaskedArray(values)
            else np.asarray(values)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers in rows of equal length.") from error
    if array.dtype.kind in "fiub" or array.dtype.name == "bfloat16":
        return array.astype(np.float64, copy=False)
    converted = np.empty(array.size)
    for place, value in enumerate(
        array.ravel().tolist() if array.dtype.kind in "OUS" else array.ravel()
    ):
        if value is None or value is pd.NA:
            converted[place] = np.nan
        elif hasattr(value, "__float__") and not isinstance(
            value, str | complex | np.datetime64 | np.timedelta64
        ):
            converted[place] = float(value)
        else:
            raise InputError(f"{what} must be numbers, but there is {value!r}.")
    return converted.reshape(array.shape)
