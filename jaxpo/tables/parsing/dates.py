"""Dates as people, spreadsheets and programs spell them."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError
from jaxpo.tables.parsing.words import WORD, fold_text, month_names, month_words, months_of

PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.ASCII)
IN_NUMBERS = re.compile(
    r"(?:[^\W\d]{2,10}\.?,? )?"  # a weekday
    r"(?:(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)|(\d\d?)([-/.]) ?(\d\d?)\5 ?(\d{4}|\d\d))\.?"
    r"(?:(?:,? |T|_)(.*))?"
)
EAST_ASIAN = re.compile(r"(\d{4}) ?[\u5e74\ub144] ?(\d\d?) ?[\u6708\uc6d4](?: ?(\d\d?) ?\w)? ?(.*)")
YEAR_MONTH = re.compile(r"(\d{4})[-/](\d\d)|(\d\d?)[-/](\d{4})")
COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[ T:]+)(\d\d:?\d\d.*)")
CLOCK = re.compile(
    r"(?:(?:at|um|a las|-) )?(?:(\d\d?)(?:[:.h]?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)?)?"
    r" ?(?:([ap])\.?m\.?)? ?(?:gmt|utc)? ?(?:z|([+-])(\d\d?):?(\d\d)?)?"
    r"(?: ?\(?[a-z][a-z/_ ]*\)?)?\*?",
    re.ASCII,
)
# Between the start and the end of an interval.
UNTIL = re.compile(r" (?:[-\u2013/]|to|bis|au|al?|\xe0) (?=.*\d)|/(?=\d{4}-\d\d-)")
FILLERS = frozenset(["de", "del", "d", "st", "nd", "rd", "th", "er", "of", "m", "r", "\u0433"])
# Two-digit years lie in the future, as in a plan, if they would then begin within this many years
# from now and end by the year below.
YEARS_AHEAD = 3
LAST_YEAR_AHEAD = 2068
NANOSECONDS = 10**9
# This many cells of a column are enough to tell whether it holds dates, or what else.
SAMPLE_CELLS = 200
# A cell of this many characters or fewer is too short to hold two dates.
SHORTEST_INTERVAL = 16


class DateParts(NamedTuple):
    """The parts of a date as they were written."""

    year: str
    month: str  # a number or a word
    day: str
    clock: str = ""
    mark: str = ""  # between day and month, where those might be swapped


def split_worded_date(cell: str) -> DateParts | None:
    """Split a date whose month has a name, such as "Mon, 5 Feb 2024"; None if it is none."""
    cell = re.sub(r"( \d\d:\d\d:\d\d(?: \S+)?)( \d{4})$", r"\2\1", cell)  # as C's ctime has it
    clock = re.search(r"[ T:]\d\d?:\d\d.*", cell)
    text = cell[: clock.start()] if clock else cell
    words = [word for word in WORD.findall(fold_text(text)) if word not in FILLERS]
    numbers = [word for word in words if word.isdecimal()]
    names = [word for word in words if not word.isdecimal() and word not in ("at", "um")]
    weekday = len(names) == 2 and len(numbers) == 2 and words[0] == names[0]
    if len(names) != 1 + weekday or len(numbers) not in (1, 2) or names[-1] not in month_words():
        return None
    *day, year = sorted(numbers, key=lambda number: len(number) == 4)
    if len(year) != 4 and (len(year) != 2 or words[-1] != year):
        return None
    if day and len(day[0]) > 2:
        return None
    return DateParts(year, names[-1], day[0] if day else "1", clock[0][1:] if clock else "")


def split_date(cell: str) -> DateParts | None:
    """Split the date in a cell into its parts, which are not yet checked.

    The forms are 2024-01-31, 31.01.24, East Asian dates, 20240131 with a time, 2024-01, and those
    with a month's name. An interval counts by its start.

    Returns:
        The parts, or None if the cell has none of those forms.
    """
    if len(cell) > 100:
        return None
    start = UNTIL.split(cell, 1)[0] if len(cell) > SHORTEST_INTERVAL else cell
    if start != cell:
        if not re.search(r"\d{4}|\d+\D+\d+\D+\d", start):
            return None
        if ":" not in start and re.fullmatch(r".* - \d\d?:\d\d", cell):
            start = cell  # no interval, but a date and its time
    if found := IN_NUMBERS.fullmatch(start):
        if found[1]:
            return DateParts(found[1], found[2], found[3], found[8] or "")
        return DateParts(found[7], found[4], found[6], found[8] or "", found[5])
    if found := EAST_ASIAN.fullmatch(start) or COMPACT.fullmatch(start):
        return DateParts(found[1], found[2], found[3] or "1", found[4])
    if found := YEAR_MONTH.fullmatch(start):
        return DateParts(found[1] or found[4], found[2] or found[3], "1")
    return split_worded_date(start) if re.search(r"[^\W\d_]{2}", start) else None


def is_date(cell: str) -> bool:
    """Whether a cell looks like a date."""
    return split_date(cell) is not None


def are_dates(cells: Sequence[str]) -> bool:
    """Decide whether a column holds dates: whether most of its cells look like one.

    Two look-alikes do not count. "Set 10", "Set 11" are numbered labels, although "set" is a month
    in Italian. Seasons such as 2011/12, 2012/13 are no months.

    Returns:
        True for dates.
    """
    days = [day for cell in cells if (day := split_date(cell))]
    months = {day.month for day in days}
    numbered = len(months) == 1 and all(len(day.year) == 2 and day.day == "1" for day in days)
    if numbered and not months <= month_names()[0].keys() and days[0].month.isalpha():
        return False
    valid = [day for day in days if day.mark or not day.month.isdecimal() or int(day.month) <= 12]
    may_be_seasons = all(re.fullmatch(r"\d{4}[-/]\d\d", cell) for cell in cells)
    return len(valid) > len(cells) / 2 and not (may_be_seasons and len(valid) < len(days))


def is_monotonic(keys: np.ndarray) -> bool:
    """Whether the keys strictly rise, or strictly fall."""
    steps = np.diff(keys)
    return bool((steps > 0).all() or (steps < 0).all())


def resolve_day_order(
    days: np.ndarray, dayfirst: bool | None, cells: Sequence[str], remedy: str
) -> None:
    """Reorder, in place, the parts of dates such as 01/02/24, which were split as month first.

    ``days`` has the ``DateParts`` of a cell in each row. Without ``dayfirst`` the column decides:
    the month is first if a second number exceeds 12; else the year may be; else the day is, if a
    first number exceeds 12 or the separator is a dot.

    Raises:
        InputError: If none of those holds, and the order matters.
    """
    rows = np.flatnonzero(days[:, -1] != "")
    if not rows.size:
        return
    third, first, second = days[rows, :3].astype(int).T
    if dayfirst is None and (second <= 12).all():
        if 1 <= third.min() < third.max() <= 31 and is_year_first(first, second, third):
            days[rows, :3] = days[rows][:, [1, 2, 0]]
            days[rows, 0] = [year.zfill(2) for year in days[rows, 0]]
            return
        dayfirst = bool((first > 12).any()) or days[rows[0], -1] == "."
        if not dayfirst and (first != second).any():
            raise InputError(
                f"the date {cells[rows[np.argmax(first != second)]]!r} could have the day or "
                f"the month first. {remedy}"
            )
    if dayfirst:
        days[rows, 1:3] = days[rows, 2:0:-1]


def is_year_first(first: np.ndarray, month: np.ndarray, last: np.ndarray) -> bool:
    """Whether dates such as 24/01/31 have the year first: the part that changes least often."""
    is_steadier = np.count_nonzero(np.diff(first)) < np.count_nonzero(np.diff(last))
    year_first = is_monotonic(pd.unique(10_000 * first + 100 * month + last))
    year_last = is_monotonic(pd.unique(10_000 * last + 100 * month + first))
    return bool((first > 31).any() or (is_steadier and year_first and not year_last))


def expand_years(years: set[int]) -> dict[int, int]:
    """Give two-digit years their centuries, so that they make one stretch of time.

    The stretch begins after the widest gap between the years, counted around the century. It ends
    by this year, unless it fits within ``YEARS_AHEAD`` and ``LAST_YEAR_AHEAD`` a century later.

    Returns:
        The full year for each short one.
    """
    now = datetime.date.today().year
    given = np.array(sorted(years))
    gaps = np.diff(given, prepend=given[-1] - 100)
    first = int(given[np.argmax(gaps)] if gaps.max() > 1 else (now + 1) % 100)
    since = {year: (year - first) % 100 for year in years}
    span = max(since.values())
    start = now - span - (now - span - first) % 100
    if start + 100 <= now + YEARS_AHEAD and start + 100 + span <= LAST_YEAR_AHEAD:
        start += 100
    return {year: start + after for year, after in since.items()}


def parse_clock(text: str) -> tuple[float, float] | None:
    """The seconds since midnight, and those of the offset from UTC; None for no time."""
    found = CLOCK.fullmatch(fold_text(text).strip())
    if not found:
        return None
    hour, minute, second, half, sign, hours, minutes = found.groups(default="")
    full = int(hour or 0) % 12 + 12 * (half == "p") if half else int(hour or 0)
    seconds = float(second.replace(",", ".") or 0)
    if full > 24 or int(minute or 0) > 59 or seconds > 60:
        return None
    offset = int(sign + "1") * (3600 * int(hours or 0) + 60 * int(minutes or 0))
    return 3600 * full + 60 * int(minute or 0) + seconds, offset


def times_of_day(clocks: Sequence[str]) -> np.ndarray:
    """Times as nanoseconds after midnight, in UTC if it has an offset; NaN if it is no time."""
    codes, given = pd.factorize(np.array(clocks, object))
    # 02:00-03:00 is an hour and no offset, if the second time moves with the first.
    ends = {found[1] for text in given if (found := re.search(r":\d\d ?-(\d\d?:\d\d)$", text))}
    texts = [text.rpartition("-")[0] or text for text in given] if len(ends) > 2 else given
    seconds, offsets = np.array([parse_clock(text) or (np.nan, 0) for text in texts], float).T
    if not seconds.any():  # midnight in a local zone is a date, which UTC would move
        return np.zeros(len(clocks))
    return np.round((seconds - offsets) * NANOSECONDS)[codes]


def add_times(days: pd.DatetimeIndex, nanoseconds: np.ndarray) -> pd.DatetimeIndex:
    """Add a time of day to each date, in microseconds unless that would lose digits."""
    shifts = pd.to_timedelta(nanoseconds, unit="ns")
    return days + (shifts if (nanoseconds % 1000 > 0).any() else shifts.as_unit("us"))


def parse_dates(
    cells: Sequence[str], dayfirst: bool | None, locate: Callable[[int], str], remedy: str
) -> pd.DatetimeIndex:
    """Parse a column of dates, in which all cells share one order of parts and one language.

    Args:
        cells: The text of each date.
        dayfirst: Whether 01/02/2024 is in February; None to infer it from the column.
        locate: Gives the place of a row, for an error.
        remedy: The sentence that tells the user how to settle whether the day comes first.

    Returns:
        A date for each cell.

    Raises:
        InputError: If a cell is no date, or the order of day and month is ambiguous.
    """
    if all(map(PLAIN_ISO.fullmatch, cells)):
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        if not dates.hasnans:
            return dates
    flat = [part for cell in cells for part in split_date(cell) or DateParts("0000", "0", "0")]
    days = np.array(flat, object).reshape(len(cells), -1)
    resolve_day_order(days, dayfirst, cells, remedy)
    year, month, _, clock, _ = days.T
    short = {int(each) for each in set(year) if len(each) == 2}
    years = {f"{each:02}": full for each, full in expand_years(short).items()} if short else {}
    months = months_of({each for each in set(month) if not each.isdecimal()})
    texts = [f"{years.get(y, y)}-{months.get(m, m)}-{d}" for y, m, d in days[:, :3].tolist()]
    midnights = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
    dates = add_times(midnights, times_of_day(clock))
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise InputError(
            f"{locate(row)}: {cells[row]!r} is not a date like those of the other rows. Correct "
            "the row, or leave it out; in a file, rows= chooses the lines to read."
        )
    return dates
