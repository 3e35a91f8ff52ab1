"""Tell the columns that label a table's rows from those with values, and make its index."""

import re

import numpy as np
import pandas as pd

from jaxpo.tables.parsing import calendars, dates
from jaxpo.tables.parsing.dates import SAMPLE_CELLS, is_monotonic
from jaxpo.tables.parsing.numbers import strip_thousands
from jaxpo.tables.parsing.words import label_kind, split_words, time_part
from jaxpo.tables.schema.columns import Columns, Content, FrameColumns, as_strings

# The range of each part of a time.
TIME_RANGES = {
    "year": calendars.YEARS,
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (0, 366),
    "hour": (0, 25),
    "period": (0, 300),
    "minute": (0, 60),
}
TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*|\d\d ?- ?\d\d[ab]?", re.IGNORECASE)
INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")
ALWAYS_LABELS = ("scenario", "date")
# Fewer numbers than this are too often in order by chance.
FEWEST_SORTED = 3
DAYFIRST = "Settle it with dayfirst=True or dayfirst=False."


def first_cells(table: Columns, column: int) -> list[str]:
    """The head of a column as text."""
    return [str(cell) for cell in table.cells(column)[:SAMPLE_CELLS].tolist()]


def known_values(table: Columns, column: int) -> np.ndarray:
    """The numbers in a column, less its gaps."""
    values = table.values(column)
    return values[np.isfinite(values)]


def is_calendar(values: np.ndarray, named: bool) -> bool:
    """Whether numbers are dates such as 202401. Unless ``named`` as dates, they must be sorted."""
    distinct = pd.unique(values)
    if not named and (distinct.size < FEWEST_SORTED or not is_monotonic(distinct)):
        return False
    return calendars.are_months(distinct) or calendars.numeric_dates(distinct, named) is not None


def is_counter(values: np.ndarray) -> bool:
    """Whether numbers go up or down by one."""
    return values.size > 1 and set(np.unique(np.diff(values))) in ({1}, {-1})


def own_index(table: Columns) -> list[int]:
    """The levels of a frame's index, unless that merely numbers the rows."""
    numbered = table.n_index == 1 and not table.names[0] and table.cells(0).dtype.kind in "iu"
    return [] if numbered else list(range(table.n_index))


def is_first_label(table: Columns) -> bool:
    """Decide whether the first column labels the rows, or is an asset like the rest.

    Dates are labels, and in a file so are text and a column with no name. Numbers are labels if
    their name says so, if they are dates such as 202401, or if they count the rows. Other whole
    numbers in order could be either, which is flagged in a file that has no dates elsewhere.

    Returns:
        True for labels.
    """
    first = table.n_index
    name = table.names[first]
    content = table.content(first)
    kind = label_kind(name)
    if content is Content.TEXT and not table.from_file:
        return kind is not None
    if content in (Content.TEXT, Content.DATES) or (name == "" and table.from_file):
        return True
    if not (others := range(first + 1, len(table.names))):
        return False
    if str(name).strip().lower() in ALWAYS_LABELS:
        return True
    values = known_values(table, first)
    timed = time_part(name) is not None
    are_years = calendars.are_years(values) and (timed or is_counter(values))
    if is_calendar(values, timed and kind is not None) or (kind and are_years):
        return True
    is_sorted = values.size >= FEWEST_SORTED and is_monotonic(values)
    if content is Content.NUMBERS:
        return kind == "date" and is_sorted and not name.isupper()
    if kind:  # in a frame, a name in capitals such as RUN or DIA may be a ticker
        return table.from_file or is_counter(values) or not (name.isupper() or kind == "counter")
    if not is_sorted:
        return False
    if is_counter(values) and any(table.content(x) is not Content.WHOLE_NUMBERS for x in others):
        return table.from_file or calendars.are_years(values)
    if table.from_file and not any(table.content(each) is Content.DATES for each in others):
        table.flag_ambiguity(
            f"the first column, {name!r}, could be row labels or an asset",
            "Settle it with labels=True or labels=False.",
        )
    return False


def is_dated(table: Columns, column: int) -> bool:
    """Whether a column holds whole dates, as text, as numbers or as periods such as 2024 Q1."""
    content = table.content(column)
    if content is Content.DATES:
        return True
    if content is Content.TEXT and not all(map(str.isdecimal, cells := first_cells(table, column))):
        are_periods = calendars.period_keys(cells) is not None
        return are_periods and not calendars.are_years(table.values(column))
    return is_calendar(known_values(table, column), time_part(table.names[column]) is not None)


def is_time_part(table: Columns, column: int) -> bool:
    """Whether a column holds a part of a time, such as the year or the hour."""
    name = table.names[column]
    kind = time_part(name)
    if (content := table.content(column)) is Content.TEXT:
        return bool(kind) or all(map(TIME_OF_DAY.fullmatch, first_cells(table, column)))
    if not kind or content is Content.DATES or any(map(str.isdecimal, split_words(name))):
        return False
    values = known_values(table, column)  # without the 3A and 3B of a night with two such hours
    bounds = TIME_RANGES.get(kind, (0, 2400))  # a time such as 930
    return calendars.within(values, *bounds) and not (values % 1).any()


def is_further_label(table: Columns, column: int, found: list[int]) -> bool:
    """Decide whether a column other than the first labels the rows, given the labels ``found``.

    Dates always do. So do scenarios' names or numbers, a counter from 0 or 1, and a part of a time
    such as the hour. Numbers such as 202401 do under a fitting name, or next to the other labels.

    Returns:
        True for labels.
    """
    name = table.names[column]
    content = table.content(column)
    if content is Content.DATES or str(name).strip().lower() in ALWAYS_LABELS:
        return True
    kind = label_kind(name)
    follows = bool(found) and found[-1] == column - 1
    if content is Content.NUMBERS and not (follows and time_part(name)):
        return False
    if content is Content.TEXT:
        return kind == "scenario" or is_time_part(table, column) or is_dated(table, column)
    if kind == "scenario" and content is Content.WHOLE_NUMBERS:
        return not name.isupper() or is_counter(pd.unique(table.values(column)))
    if kind == "counter":
        return is_counter(values := table.values(column)) and values.min() <= 1
    if time_part(name) and (follows or kind) and is_time_part(table, column):
        # DAY and "Day Ahead" are assets, unless the rows need them to be told apart.
        plain = kind == "year" or (kind is not None and not name.isupper())
        return plain or not (found and is_unique_key(table, found))
    undated = not any(table.content(each) is Content.DATES for each in found)
    return bool(kind or (undated and (follows or time_part(name)))) and is_dated(table, column)


def label_columns(table: Columns) -> list[int]:
    """The columns that label the rows: a frame's index, and those chosen or inferred."""
    found = own_index(table)
    first = table.n_index
    if (wanted := table.options.labels) is not None and wanted != 1:
        return found + list(range(first, min(first + wanted, len(table.names))))
    rest = first + 1 if wanted or not found else first
    if wanted or (not found and is_first_label(table)):
        found.append(first)
    for column in range(rest, len(table.names)):
        if is_further_label(table, column, found):
            found.append(column)
    return found


def row_codes(table: Columns, columns: list[int]) -> np.ndarray:
    """The same number for rows that agree in these columns, from 0 in order of first appearance."""
    codes = np.zeros(len(table.rows), np.int64)
    for column in columns:
        own, distinct = pd.factorize(table.cells(column), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def count_distinct(table: Columns, columns: list[int]) -> int:
    """How many different rows these columns have."""
    return row_codes(table, columns).max() + 1


def is_unique_key(table: Columns, columns: list[int]) -> bool:
    """Whether no two rows agree in these columns."""
    return count_distinct(table, columns) == len(table.rows)


def is_unnamed_count(table: Columns, column: int) -> bool:
    """Whether a label holds whole numbers under a name that says nothing, as hours may."""
    return table.content(column) is Content.WHOLE_NUMBERS and not label_kind(table.names[column])


def choose_key(table: Columns, found: list[int], asset: list[int]) -> list[int]:
    """Choose, among the label columns ``found``, the fewest that identify each row.

    It tries a frame's own index, the scenario, the date, the date with the parts of its time, all
    of those, and the first label. In a long table, the ``asset`` column joins each candidate.

    Returns:
        The columns of the first candidate under which no row repeats, or else of the fullest.
    """
    own = [column for column in found if column < table.n_index]
    if len(found) < 2 or own == found or (table.options.labels or 0) > 1:
        return found
    scenario = [each for each in found if label_kind(table.names[each]) == "scenario"][:1]
    date = [each for each in found if each not in scenario and is_dated(table, each)][:1]
    parts = [
        each
        for each in found
        if each not in scenario + date
        and (is_time_part(table, each) or (each > found[0] and is_unnamed_count(table, each)))
    ]
    whole = scenario + date + parts
    candidates = [own, scenario, date, date + parts, whole, [] if date and parts else found[:1]]
    unique = (each for each in candidates if each and is_unique_key(table, each + asset))
    return next(unique, whole or found[:1])


def parse_labels(table: Columns, column: int) -> pd.Index:
    """Convert a file's column of labels. A frame's labels, and typed ones, stay as they are.

    Each distinct cell is parsed once. Whole numbers become dates only under a name such as Date.

    Returns:
        Dates if the cells are dates, else whole numbers if all are, else text.
    """
    cells = table.cells(column)
    name = table.names[column] or None
    if not table.from_file or cells.dtype.kind not in "OU" or isinstance(cells, pd.PeriodIndex):
        return cells.rename(name)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [cell.removeprefix("'") for cell in as_strings(distinct)]
    named = time_part(name) in ("date", "day")

    def locate(code: int) -> str:
        return table.locate(int(np.argmax(codes == code)))

    if named and texts and not dates.is_date(texts[0]):
        texts = list(map(strip_thousands, texts))
    labels = None
    if dates.are_dates(texts[:SAMPLE_CELLS]):
        labels = dates.parse_dates(texts, table.options.dayfirst, locate, DAYFIRST)
    elif all(map(INTEGER.fullmatch, texts)):
        labels = pd.Index([int(text.removesuffix(".0")) for text in texts])
        if named and (days := calendars.numeric_dates(labels.to_numpy(), True)) is not None:
            labels = days
    elif all(re.fullmatch(r"[0-9]+([.,][0-9]+)?", text) for text in texts):
        numbers = np.array([float(text.replace(",", ".")) for text in texts])
        labels = calendars.numeric_dates(numbers, named) if named or (numbers % 1).any() else None
    return (pd.Index(texts) if labels is None else labels)[codes].rename(name)


def make_index(table: Columns, columns: list[int]) -> pd.Index | None:
    """Make the row labels from some columns.

    Returns:
        One date for a year, a month and perhaps a day, or for a date and a time of day. Otherwise
        a level for each column. Without columns, a frame's own index, and None for a file.
    """
    if isinstance(table, FrameColumns) and columns in ([], list(range(table.n_index))):
        index = table.frame.index
        if not (columns and table.from_file and index.nlevels == 1):
            return index if len(index) == len(table.rows) else index[table.rows]
    levels = [parse_labels(table, column) for column in columns]
    if len(levels) < 2:
        return levels[0] if levels else None
    parts = {time_part(level.name): level for level in levels if level.dtype.kind in "iu"}
    if len(parts) == len(levels) and parts.keys() - {"day"} == {"year", "month"}:
        days = pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce")
        if not days.hasnans:
            return pd.DatetimeIndex(days)
    if len(levels) == 2 and isinstance(levels[0], pd.DatetimeIndex):
        clocks = [each.partition(" - ")[0] for each in as_strings(levels[1])]
        if all(":" in each for each in clocks):
            times = dates.add_times(levels[0], dates.times_of_day(clocks))
            if not times.hasnans:
                return times.rename(levels[0].name)
    return pd.MultiIndex.from_arrays(levels)
