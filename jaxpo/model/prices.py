"""What a history of prices needs before it becomes returns: its closed days, and its zeros."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, warn
from jaxpo.model.gaps import describe_faults
from jaxpo.model.labels import check_probabilities

# From one day of trading to the next. The lunar new year closes some markets for ten days.
LONGEST_CLOSURE = pd.Timedelta(days=12)


def open_rows(prices: np.ndarray, rows: pd.Index, *, warns: bool) -> np.ndarray:
    """Tell the rows that count from those on which the market was closed.

    A closed row has no price at all. Between dates, it must also belong to a weekend or a holiday:
    a blank month, or a long run of blank days, is missing data. Without dates there is no telling,
    so every blank row is taken as closed, with a warning.

    Returns:
        A mask of the rows that are not closed.
    """
    has_price = ~np.isnan(prices).all(axis=1)
    priced = np.flatnonzero(has_price)
    jumps = np.diff(priced) > 1
    dates = rows.to_timestamp() if isinstance(rows, pd.PeriodIndex) else rows
    if not isinstance(dates, pd.DatetimeIndex):
        if warns and jumps.any():
            warn(
                f"prices: rows without any price are skipped, so the return at "
                f"{listing(rows[priced[1:][jumps]], 3)} spans several rows. If those are gaps and "
                "not closed days, label the rows with dates."
            )
        return has_price
    is_daily = (dates[1:] - dates[:-1]).median() <= pd.Timedelta(hours=25)
    for before, after in zip(priced[:-1][jumps], priced[1:][jumps], strict=True):
        has_price[before + 1 : after] = (
            not is_daily or dates[after] - dates[before] > LONGEST_CLOSURE
        )
    return has_price


def check_prices(prices: np.ndarray, rows: pd.Index, assets: pd.Index, *, log: bool) -> None:
    """Refuse a negative price, and a price of 0 unless it is a total loss that stays one."""
    is_positive = prices > 0
    was_positive = np.logical_or.accumulate(is_positive)
    recovers = np.logical_or.accumulate(is_positive[::-1])[::-1]
    # Several assets do not all fail on one day: such a row is a placeholder.
    is_first_zero = (prices == 0) & (np.cumsum(prices == 0, axis=0) == 1)
    all_fail = (~is_positive.any(axis=1) & (is_first_zero.sum(axis=1) > 1))[:, None]
    if (wrong := (prices < 0) | ((prices == 0) & (recovers | ~was_positive | all_fail))).any():
        raise InputError(
            f"prices: {describe_faults(wrong, rows, assets, 'zero or negative')}. Are these "
            "returns already? If 0 marks a gap, make it NaN."
        )
    if log and (prices == 0).any():
        raise InputError(
            f"prices: {describe_faults(prices == 0, rows, assets, 'zero')}. A total loss has no "
            "logarithmic return; use log=False."
        )


def without_closed_days(probabilities: Any, rows: pd.Index, is_open: np.ndarray) -> Any:
    """Probabilities given for every row but the first, cut to the returns between open rows."""
    if is_open.all() or not isinstance(probabilities, Sized) or len(probabilities) != rows.size - 1:
        return probabilities
    kept = check_probabilities(probabilities, rows[1:])[np.flatnonzero(is_open)[1:] - 1]
    return kept / (kept.sum() or 1)
