"""The order in time of a table's rows, by their labels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, warn
from jaxpo.tables.labels import refuse_repeats
from jaxpo.tables.schema import calendars
from jaxpo.tables.schema.dates import are_dates, dates_in, runs_one_way
from jaxpo.tables.schema.spelling import is_missing
from jaxpo.tables.schema.words import (
    TIME_PARTS,
    WORD,
    folded,
    is_year,
    month_words,
    months_of,
    time_sense,
)

CONVERT = "Convert the labels with pandas.to_datetime, or read the file with read_table."
SAMPLE = 200
# Clocks go back before this hour of the night.
CHANGE_OF_CLOCKS = 4


def number_keys(labels: pd.Index) -> np.ndarray | None:
    """Numbers that rise with time, if these are years, dates or times."""
    values, sense = labels.to_numpy(float, na_value=np.nan), time_sense(labels.name)
    known = values[~np.isnan(values)]
    # A frame that was turned upside down has such an index, and is to stay so.
    turned = sense is None and (np.diff(known) == -1).all()
    if calendars.are_years(known) or calendars.are_years(known // 100):
        return values
    if not turned and (dates := calendars.numbered_dates(known, named=True)) is not None:
        return time_keys(dates) if known.size == values.size else values
    if calendars.are_years(known % 10_000) and calendars.within(known, 1e4, 3.2e7) and not turned:
        digits = [f"{value:08.0f}" for value in values]  # such as 31012024 or 12024
        texts = [f"{each[:2]}/{each[2:4]}/{each[4:]}".removeprefix("00/") for each in digits]
        return text_keys(pd.Index(texts))
    return None


def text_keys(labels: pd.Index) -> np.ndarray | None:
    """Numbers that rise with time, if these are dates or periods."""
    cells = [str(label).strip() for label in labels]
    if are_dates(cells[:SAMPLE]):
        return time_keys(dates_in(cells, None, lambda row: f"row {row + 1}", CONVERT))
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
    """The place of each label in its cycle, if it is a month, or a part of a time by its name."""
    if labels.dtype.kind in "fiu":
        return labels.to_numpy(float, na_value=np.nan) if time_sense(labels.name) else None
    words = [WORD.findall(folded(str(label))) for label in labels]
    names = [next((word for word in each if word in month_words()), "") for each in words]
    if all(names) and len(set(names)) > 1:
        months = months_of(set(names))
        return np.array([months.get(name, np.nan) for name in names])
    numbers = [[word for word in each if word.isdecimal()] for each in words]
    timed = time_sense(labels.name) or time_sense(str(labels[0])) or ":" in str(labels[0])
    if not (timed and all(numbers)) or re.search(r"[a-z] ?-\d", str(labels[0]).lower()):
        return None
    return np.array([float(each[0]) + float([*each, 0][1]) / 100 for each in numbers])


def level_keys(levels: list[pd.Index]) -> np.ndarray | None:
    """Numbers that rise with time, for labels in several parts such as a date and an hour."""
    whole = [time_keys(level) for level in levels]
    if all(keys is None for keys in whole):
        return None
    ranked = []
    for level, keys in zip(levels, whole, strict=True):
        sense = time_sense(level.name)
        rank = -1 if keys is not None else TIME_PARTS.index(sense) if sense else len(TIME_PARTS)
        keys = cycle_keys(level.rename(sense or "period")) if keys is None else keys
        ranked += [] if keys is None else [(rank, keys)]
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
    """The rows as they stand, unless their labels show that they run backward."""
    rows, keys = np.arange(len(labels)), None
    if not isinstance(labels, pd.MultiIndex) and labels.dtype.kind not in "fiub":
        years = [list(filter(is_year, WORD.findall(str(label)))) for label in labels]
        if all(years):
            steps = np.diff([int(each[-1]) for each in years])
            words = f"the row labels, such as {labels[0]!r}, have years, but are no known dates"
            if (steps < 0).any():
                raise InputError(f"{words}, and the oldest is not first. Put the rows in order.")
            if not steps.any():
                warn(f"{words}. The first row is taken to be the oldest.")
            return rows
    if not isinstance(labels, pd.MultiIndex):
        keys = cycle_keys(labels)
    return rows[::-1] if keys is not None and np.sign(np.diff(keys)).sum() < 0 else rows


def date_order(labels: pd.Index) -> np.ndarray:
    """The order of the rows from the oldest to the newest; as they stand, if they tell none."""
    keys = time_keys(labels)
    if keys is None:
        return order_without_dates(labels)
    if np.isnan(keys).any():
        raise InputError(f"row {np.argmax(np.isnan(keys)) + 1} has no date.")
    repeated = pd.Index(keys).duplicated(keep=False)
    if repeated.any():
        if not (is_change_of_clocks(labels, repeated) and runs_one_way(keys[~repeated])):
            refuse_repeats(labels, "the row labels", "date")
            raise InputError(f"the row {labels[repeated][0]!r} has the same date as another.")
        return np.arange(len(keys))[:: 1 if keys[0] < keys[-1] else -1]
    return np.argsort(keys)
