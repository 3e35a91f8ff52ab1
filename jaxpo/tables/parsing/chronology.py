"""The order in time of a table's rows, by their labels.

A key is a number that sorts as its label does in time.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, warn
from jaxpo.tables.labels import refuse_repeats
from jaxpo.tables.parsing import calendars, words
from jaxpo.tables.parsing.dates import SAMPLE_CELLS, are_dates, is_monotonic, parse_dates
from jaxpo.tables.parsing.numbers import is_missing
from jaxpo.tables.parsing.words import TIME_PARTS, WORD, fold_text, time_part

CONVERT = "Convert the labels with pandas.to_datetime, or read the file with read_table."
# Clocks go back before this hour of the night.
CHANGE_OF_CLOCKS = 4


def number_keys(labels: pd.Index) -> np.ndarray | None:
    """Numbers that rise with time, if these are years, dates or times."""
    values = labels.to_numpy(float, na_value=np.nan)
    known = values[~np.isnan(values)]
    # An index that counts down by one is that of a frame reversed on purpose, not one of dates.
    reverse = time_part(labels.name) is None and (np.diff(known) == -1).all()
    if calendars.are_years(known) or calendars.are_years(known // 100):
        return values
    if not reverse and (dates := calendars.numeric_dates(known, named=True)) is not None:
        return time_keys(dates) if known.size == values.size else values
    if calendars.are_years(known % 10_000) and calendars.within(known, 1e4, 3.2e7) and not reverse:
        digits = [f"{value:08.0f}" for value in values]  # such as 31012024 or 12024
        texts = [f"{each[:2]}/{each[2:4]}/{each[4:]}".removeprefix("00/") for each in digits]
        return text_keys(pd.Index(texts))
    return None


def as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as dates, if they are dates, periods or the text of dates."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels
    cells = [str(label).strip() for label in labels]
    if not are_dates(cells[:SAMPLE_CELLS]):
        return None
    return parse_dates(cells, None, lambda row: f"row {row + 1}", CONVERT)


def text_keys(labels: pd.Index) -> np.ndarray | None:
    """Numbers that rise with time, if these are dates or periods."""
    if (dates := as_dates(labels)) is not None:
        return time_keys(dates)
    cells = [str(label).strip() for label in labels]
    if all(re.fullmatch(r"-?\d+([.,]\d+)?", cell) or is_missing(cell) for cell in cells):
        numbers = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce")
        return number_keys(pd.Index(numbers, name=labels.name))
    keys = calendars.period_keys(cells)
    return None if keys is None else keys[:, 0] * 1e4 + keys[:, -1]


def time_keys(labels: pd.Index) -> np.ndarray | None:
    """Numbers that rise with time, NaN where a label is missing; None if these are no times."""
    if isinstance(labels, pd.MultiIndex):
        return level_keys([labels.get_level_values(level) for level in range(labels.nlevels)])
    if isinstance(labels, pd.IntervalIndex):
        return time_keys(labels.left)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return np.where(labels.isna(), np.nan, pd.factorize(labels, sort=True)[0])
    return number_keys(labels) if labels.dtype.kind in "fiu" else text_keys(labels)


def cycle_keys(labels: pd.Index) -> np.ndarray | None:
    """Keys within a day or a year, for labels such as hours or months' names; else None."""
    if labels.dtype.kind in "fiu":
        return labels.to_numpy(float, na_value=np.nan) if time_part(labels.name) else None
    split = [WORD.findall(fold_text(str(label))) for label in labels]
    names = [next((word for word in each if word in words.month_words()), "") for each in split]
    if all(names) and len(set(names)) > 1:
        months = words.months_of(set(names))
        return np.array([months.get(name, np.nan) for name in names])
    numbers = [[word for word in each if word.isdecimal()] for each in split]
    timed = time_part(labels.name) or time_part(str(labels[0])) or ":" in str(labels[0])
    if not (timed and all(numbers)) or re.search(r"[a-z] ?-\d", str(labels[0]).lower()):
        return None
    return np.array([float(each[0]) + float([*each, 0][1]) / 100 for each in numbers])


def level_keys(levels: list[pd.Index]) -> np.ndarray | None:
    """Keys for labels in several parts, such as a date and an hour.

    The levels that are times by themselves sort first, then the others from the largest part of a
    time to the smallest. Levels that tell no time are ignored.

    Returns:
        The rank of each row, NaN where a part is missing; None if no level is a time by itself.
    """
    whole = [time_keys(level) for level in levels]
    ranked = [(-1, keys) for keys in whole if keys is not None]
    if not ranked:
        return None
    for level, own in zip(levels, whole, strict=True):
        part = time_part(level.name)
        if own is None and (keys := cycle_keys(level.rename(part or "period"))) is not None:
            ranked.append((TIME_PARTS.index(part) if part else len(TIME_PARTS), keys))
    parts = np.column_stack([keys for _, keys in sorted(ranked, key=lambda each: each[0])])
    ranks = np.unique(parts, axis=0, return_inverse=True)[1].ravel()
    return np.where(np.isnan(parts).any(axis=1), np.nan, ranks)


def is_change_of_clocks(labels: pd.Index, repeated: np.ndarray) -> bool:
    """Whether the repeated labels are a night's hour that came twice."""
    hours: Any = None
    if isinstance(labels, pd.MultiIndex):
        hours = cycle_keys(labels.get_level_values(-1))
    elif isinstance(labels, pd.DatetimeIndex):
        hours = labels.hour.to_numpy()
    return hours is not None and hours[repeated].max() < CHANGE_OF_CLOCKS <= hours.max()


def order_without_dates(labels: pd.Index) -> np.ndarray:
    """The order of rows whose labels are no dates: as they stand, unless they count backward.

    Returns:
        The positions of the rows, the oldest first.

    Raises:
        InputError: If each label contains a year, and those do not rise.
    """
    rows = np.arange(len(labels))
    if isinstance(labels, pd.MultiIndex):
        return rows
    if labels.dtype.kind not in "fiub":
        years = [list(filter(words.is_year, WORD.findall(str(label)))) for label in labels]
        if all(years):
            steps = np.diff([int(each[-1]) for each in years])
            cause = f"the row labels, such as {labels[0]!r}, have years, but are no known dates"
            if (steps < 0).any():
                raise InputError(f"{cause}, and the oldest is not first. Put the rows in order.")
            if not steps.any():
                warn(f"{cause}. The first row is taken to be the oldest.")
            return rows
    keys = cycle_keys(labels)
    return rows[::-1] if keys is not None and np.sign(np.diff(keys)).sum() < 0 else rows


def date_order(labels: pd.Index) -> np.ndarray:
    """Sort rows by the times in their labels.

    Only the hour that comes twice when clocks go back may repeat, in rows that are in order.

    Returns:
        The positions of the rows, the oldest first.

    Raises:
        InputError: If a date is missing or repeated.
    """
    keys = time_keys(labels)
    if keys is None:
        return order_without_dates(labels)
    if np.isnan(keys).any():
        raise InputError(f"row {np.argmax(np.isnan(keys)) + 1} has no date.")
    repeated = pd.Index(keys).duplicated(keep=False)
    if repeated.any():
        if not (is_change_of_clocks(labels, repeated) and is_monotonic(keys[~repeated])):
            refuse_repeats(labels, "the row labels", "date")
            raise InputError(f"the row {labels[repeated][0]!r} has the same date as another.")
        return np.arange(len(keys))[:: 1 if keys[0] < keys[-1] else -1]
    return np.argsort(keys)
