"""What a history of prices needs before it becomes returns: its closed days, and its zeros."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, warn
from jaxpo.model.gaps import describe_faults
from jaxpo.model.labels import check_probabilities
from jaxpo.tables.parsing.chronology import as_dates

# From one day of trading to the next: over Easter, and over the lunar new year in some markets.
USUAL_CLOSURE = pd.Timedelta(days=5)
LONGEST_CLOSURE = pd.Timedelta(days=12)


def open_rows(prices: np.ndarray, rows: pd.Index, *, warns: bool) -> np.ndarray:
    """Tell the rows that count from those on which the market was closed.

    A closed row has no price at all. Between dates, it must also belong to a weekend or a holiday:
    a blank month, or a long run of blank days, is missing data. An unusually long holiday draws a
    warning. Without dates there is no telling, so every blank row is taken as closed, with one.

    Returns:
        A mask of the rows that are not closed.
    """
    is_open = ~np.isnan(prices).all(axis=1)
    priced = np.flatnonzero(is_open)
    jumps = np.diff(priced) > 1
    before = priced[:-1][jumps]
    after = priced[1:][jumps]
    doubtful = after
    remedy = "label the rows with dates"
    if after.size and (dates := as_dates(rows)) is not None:
        is_daily = (dates[1:] - dates[:-1]).median() <= pd.Timedelta(hours=25)
        lengths = dates[after] - dates[before]
        is_missing = (lengths > LONGEST_CLOSURE) | (not is_daily)
        for first, last in zip(before[is_missing], after[is_missing], strict=True):
            is_open[first:last] = True
        doubtful = after[~is_missing & (lengths > USUAL_CLOSURE)]
        remedy = "compute the returns yourself, and leave that one out"
    if warns and doubtful.size:
        warn(
            f"prices: rows without any price are skipped, so the return at "
            f"{listing(rows[doubtful], 3)} spans several rows. If those are gaps and not closed "
            f"days, {remedy}."
        )
    return is_open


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
