"""Times that are written as numbers, such as 20240131, or as periods, such as 2024 Q1."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpo.tables.parsing.dates import expand_years
from jaxpo.tables.parsing.words import WORD, fold_text, is_year

YEARS = (1800, 2200)
# Excel's day numbers for the years 1954 to 2119.
EXCEL_DAYS = (20_000, 80_000)
# Unix times for the years 1973 to 2100, in seconds.
UNIX_SECONDS = (1e8, 4.1e9)
UNIX_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
COMPACT_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
ORDINALS = frozenset(["st", "nd", "rd", "th", "er", "e", "eme", "re", "o"])
SHORT_QUARTER = re.compile(
    r"(?:[qtk]([1-4])|([1-4])[qt])\W*(\d\d)|(\d\d)\W*[qt]([1-4])", re.IGNORECASE | re.ASCII
)


def within(values: np.ndarray, low: float, high: float) -> bool:
    """Whether all the values lie in a range."""
    return bool(values.size) and bool(((values >= low) & (values <= high)).all())


def are_years(values: np.ndarray) -> bool:
    """Whether numbers are years, perhaps with a fraction."""
    return within(values, *YEARS)


def are_months(values: np.ndarray) -> bool:
    """Whether numbers are months such as 202401."""
    return are_years(values // 100) and within(values % 100, 1, 12) and not (values % 1).any()


def compact_dates(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Numbers such as 20240131, 2024013109, 2024.01 or 01.2024 as dates, if all of them are."""
    if not values.size or not np.isfinite(values).all():
        return None
    if are_years(values) and are_months(months := np.round(values * 100, 6)):
        values = months * 100 + 1
    elif within(values, 1, 13) and np.ptp(values) > 0.9:  # such as 01.2024
        values = np.round(values % 1 * 1e4, 6) * 1e4 + values // 1 * 100 + 1
    digits = len(f"{values[0]:.0f}")
    if digits not in COMPACT_FORMATS or not are_months(values // 10 ** (digits - 6)):
        return None
    texts = values.astype(np.int64).astype(str).tolist()
    dates = pd.to_datetime(texts, format=COMPACT_FORMATS[digits], errors="coerce")
    return None if dates.hasnans or (values % 1).any() else dates


def unix_dates(values: np.ndarray, named: bool) -> pd.DatetimeIndex | None:
    """Unix times as dates. Unless ``named`` as times, they must fall on whole minutes."""
    for unit, per_second in UNIX_UNITS.items():
        seconds = values / per_second
        on_minutes = not (seconds % 60).any()
        # Times before 1973 are small or negative numbers, so they need more evidence.
        early = named and on_minutes and within(np.abs(seconds), 0, UNIX_SECONDS[1])
        if within(seconds, *UNIX_SECONDS) or (early and np.abs(seconds).max() > UNIX_SECONDS[0]):
            return pd.to_datetime(values, unit=unit) if named or on_minutes else None
    return None


def numeric_dates(values: np.ndarray, named: bool) -> pd.DatetimeIndex | None:
    """Read numbers as Excel's day numbers, as compact dates such as 20240131, or as Unix times.

    Excel's day numbers look like any amounts, so they count only if the column is ``named`` as one
    of dates.

    Returns:
        The dates, or None if not all the numbers are of one such form.
    """
    if named and within(values, *EXCEL_DAYS):
        days = pd.to_datetime(values, unit="D", origin="1899-12-30")
        return days.round("s") if (values % 1).any() else days
    dates = compact_dates(values)
    return unix_dates(values, named) if dates is None else dates


def period_keys(cells: Sequence[str]) -> np.ndarray | None:
    """A row of numbers for each label such as "Q1 2024" or 2024M01, the year first; else None."""
    if all(short := [SHORT_QUARTER.fullmatch(cell) for cell in cells]):
        pairs = [(int(q[3] or q[4]), int(q[1] or q[2] or q[5])) for q in short if q]
        years = expand_years({year for year, _ in pairs})
        return np.array([(years[year], quarter) for year, quarter in pairs])
    keys = []
    shapes = set()
    for cell in cells:
        words = [ROMAN.get(word, word) for word in WORD.findall(fold_text(cell[:100]))]
        numbers = sorted(filter(str.isdecimal, words), key=lambda word: not is_year(word))
        shapes.add((len(numbers), *(w for w in words if not w.isdecimal() and w not in ORDINALS)))
        if len(shapes) > 1 or len(numbers) not in (1, 2) or not is_year(numbers[0]):
            return None
        keys.append([float(number) for number in numbers])
    return np.array(keys)
