"""Tell the columns that label a table's rows from those with values, and make its index."""

import re

import numpy as np
import pandas as pd

from jaxpo.tables.schema import calendars
from jaxpo.tables.schema.columns import SAMPLE_CELLS, Columns, Content, FrameColumns, texts_in
from jaxpo.tables.schema.dates import (
    are_dates,
    clock_shifts,
    dates_in,
    is_date,
    runs_one_way,
    shifted,
)
from jaxpo.tables.schema.spelling import ungrouped
from jaxpo.tables.schema.words import label_sense, time_sense, words_in

# The numbers that each part of a time can be.
TIME_RANGES = {
    "year": (calendars.FIRST_YEAR, calendars.LAST_YEAR),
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
FEWEST_FOR_A_TREND = 3
DAYFIRST = "Settle it with dayfirst=True or dayfirst=False."


def first_cells(table: Columns, column: int) -> list[str]:
    """The head of a column as text."""
    return [str(cell) for cell in table.cells(column)[:SAMPLE_CELLS].tolist()]


def known_values(table: Columns, column: int) -> np.ndarray:
    """The numbers in a column, less its gaps."""
    values = table.values(column)
    return values[np.isfinite(values)]


def is_calendar(values: np.ndarray, named: bool) -> bool:
    """Whether numbers are dates such as 202401 or Unix times. Without a name, they need a trend."""
    distinct = pd.unique(values)
    if not named and (distinct.size < FEWEST_FOR_A_TREND or not runs_one_way(distinct)):
        return False
    return calendars.are_months(distinct) or calendars.numbered_dates(distinct, named) is not None


def counts(values: np.ndarray) -> bool:
    """Whether numbers go up or down by one."""
    return values.size > 1 and set(np.unique(np.diff(values))) in ({1}, {-1})


def own_index(table: Columns) -> list[int]:
    """The levels of a frame's index, unless that merely numbers the rows."""
    numbered = table.keys == 1 and not table.names[0] and table.cells(0).dtype.kind in "iu"
    return [] if numbered else list(range(table.keys))


def leads_with_labels(table: Columns) -> bool:
    """Whether the first column labels the rows, or is an asset like the rest."""
    first = table.keys
    name, content = table.names[first], table.content(first)
    sense, others = label_sense(name), range(first + 1, len(table.names))
    if content is Content.TEXT and not table.from_file:
        return sense is not None
    if content in (Content.TEXT, Content.DATES) or (name == "" and table.from_file):
        return True
    if not others:
        return False
    if str(name).strip().lower() in ALWAYS_LABELS:
        return True
    values, timed = known_values(table, first), time_sense(name) is not None
    if is_calendar(values, timed and sense is not None) or (
        sense and calendars.are_years(values) and (timed or counts(values))
    ):
        return True
    if content is Content.NUMBERS:
        return (
            sense == "date"
            and values.size >= FEWEST_FOR_A_TREND
            and not name.isupper()
            and runs_one_way(values)
        )
    if sense:  # RUN and DIA are tickers too
        return table.from_file or counts(values) or not (name.isupper() or sense == "counter")
    if values.size < FEWEST_FOR_A_TREND or not runs_one_way(values):
        return False
    if counts(values) and any(table.content(each) is not Content.WHOLE_NUMBERS for each in others):
        return table.from_file or calendars.are_years(values)
    if table.from_file and not any(table.content(each) is Content.DATES for each in others):
        table.doubt(
            f"the first column, {name!r}, could be row labels or an asset",
            "Settle it with labels=True or labels=False.",
        )
    return False


def is_dated(table: Columns, column: int) -> bool:
    """Whether a column holds whole dates, as text, as numbers or as periods such as 2024 Q1."""
    content = table.content(column)
    if content is Content.TEXT:
        cells = first_cells(table, column)
        digits = all(map(str.isdecimal, cells))
        if not digits:
            return calendars.period_keys(cells) is not None and not calendars.are_years(
                table.values(column)
            )
    elif content is Content.DATES:
        return True
    return is_calendar(known_values(table, column), time_sense(table.names[column]) is not None)


def is_time_part(table: Columns, column: int) -> bool:
    """Whether a column holds a part of a time, such as the year or the hour."""
    name, content = table.names[column], table.content(column)
    sense = time_sense(name)
    if content is Content.TEXT:
        return bool(sense) or all(map(TIME_OF_DAY.fullmatch, first_cells(table, column)))
    if not sense or content is Content.DATES or any(map(str.isdecimal, words_in(name))):
        return False
    values = known_values(table, column)  # without the 3A and 3B of a night with two such hours
    bounds = TIME_RANGES.get(sense, (0, 2400))  # a time such as 930
    return calendars.within(values, *bounds) and not (values % 1).any()


def also_labels(table: Columns, column: int, found: list[int]) -> bool:
    """Whether a column other than the first labels the rows."""
    name, content = table.names[column], table.content(column)
    if content is Content.DATES or str(name).strip().lower() in ALWAYS_LABELS:
        return True
    sense = label_sense(name)
    follows = bool(found) and found[-1] == column - 1
    if content is Content.NUMBERS and not (follows and time_sense(name)):
        return False
    if content is Content.TEXT:
        return sense == "scenario" or is_time_part(table, column) or is_dated(table, column)
    if sense == "scenario" and content is Content.WHOLE_NUMBERS:
        return not name.isupper() or counts(pd.unique(table.values(column)))
    if sense == "counter":
        return counts(values := table.values(column)) and values.min() <= 1
    if time_sense(name) and (follows or sense) and is_time_part(table, column):
        # DAY and "Day Ahead" are assets, unless the rows need them to be told apart.
        plain = sense == "year" or (sense is not None and not name.isupper())
        return plain or not (found and tell_apart(table, found))
    undated = not any(table.content(each) is Content.DATES for each in found)
    return bool(sense or (undated and (follows or time_sense(name)))) and is_dated(table, column)


def label_columns(table: Columns) -> list[int]:
    """The columns that label the rows."""
    found, first, wanted = own_index(table), table.keys, table.options.labels
    if wanted is not None and wanted != 1:
        return found + list(range(first, min(first + wanted, len(table.names))))
    rest = first + bool(wanted or not found)
    if wanted or (not found and leads_with_labels(table)):
        found.append(first)
    for column in range(rest, len(table.names)):
        if also_labels(table, column, found):
            found.append(column)
    return found


def row_codes(table: Columns, columns: list[int]) -> np.ndarray:
    """The same number for rows that agree in these columns, from 0 in order of first appearance."""
    codes = np.zeros(len(table.rows), np.int64)
    for column in columns:
        own, distinct = pd.factorize(table.cells(column), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def tell_apart(table: Columns, columns: list[int]) -> bool:
    """Whether no two rows agree in these columns."""
    return row_codes(table, columns).max() == len(table.rows) - 1


def is_unnamed_count(table: Columns, column: int) -> bool:
    """Whether a label holds whole numbers under a name that says nothing, as hours may."""
    return table.content(column) is Content.WHOLE_NUMBERS and not label_sense(table.names[column])


def telling_columns(table: Columns, found: list[int], asset: list[int]) -> list[int]:
    """Those of the labels that make the index: the fewest that, with the asset, tell rows apart."""
    own = [column for column in found if column < table.keys]
    if len(found) < 2 or own == found or (table.options.labels or 0) > 1:
        return found
    scenario = [each for each in found if label_sense(table.names[each]) == "scenario"][:1]
    date = [each for each in found if each not in scenario and is_dated(table, each)][:1]
    parts = [
        each
        for each in found
        if each not in scenario + date
        and (is_time_part(table, each) or (each > found[0] and is_unnamed_count(table, each)))
    ]
    whole = scenario + date + parts
    tries = [own, scenario, date, date + parts, whole, *([] if date and parts else [found[:1]])]
    told = (each for each in tries if each and tell_apart(table, each + asset))
    return next(told, whole or found[:1])


def converted(table: Columns, column: int) -> pd.Index:
    """A file's column as dates, whole numbers or text. A frame's labels stay as they are."""
    cells, name = table.cells(column), table.names[column] or None
    if not table.from_file or cells.dtype.kind not in "OU" or isinstance(cells, pd.PeriodIndex):
        return cells.rename(name)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [cell.removeprefix("'") for cell in texts_in(distinct)]
    named = time_sense(name) in ("date", "day")

    def place(code: int) -> str:
        return table.place(int(np.argmax(codes == code)))

    if named and texts and not is_date(texts[0]):
        texts = list(map(ungrouped, texts))
    labels = None
    if are_dates(texts[:SAMPLE_CELLS]):
        labels = dates_in(texts, table.options.dayfirst, place, DAYFIRST)
    elif all(map(INTEGER.fullmatch, texts)):
        labels = pd.Index([int(text.removesuffix(".0")) for text in texts])
        if named and (dates := calendars.numbered_dates(labels.to_numpy(), True)) is not None:
            labels = dates
    elif all(re.fullmatch(r"[0-9]+([.,][0-9]+)?", text) for text in texts):
        numbers = np.array([float(text.replace(",", ".")) for text in texts])
        labels = calendars.numbered_dates(numbers, named) if named or (numbers % 1).any() else None
    return (pd.Index(texts) if labels is None else labels)[codes].rename(name)


def index_of(table: Columns, columns: list[int]) -> pd.Index | None:
    """The labels in some columns. Year, month and day, or a date and a time, become one."""
    if isinstance(table, FrameColumns) and columns in ([], list(range(table.keys))):
        index = (
            table.frame.index
            if len(table.frame) == len(table.rows)
            else table.frame.index[table.rows]
        )
        if not (columns and table.from_file and index.nlevels == 1):
            return index
    if len(columns) < 2:
        return converted(table, columns[0]) if columns else None
    levels = [converted(table, column) for column in columns]
    by_sense = {time_sense(level.name): level for level in levels if level.dtype.kind in "iu"}
    if len(by_sense) == len(levels) and {"year", "month"} <= by_sense.keys() <= {
        "year",
        "month",
        "day",
    }:
        dates = pd.to_datetime(pd.DataFrame({"day": 1} | by_sense), errors="coerce")
        if not dates.hasnans:
            return pd.DatetimeIndex(dates)
    if len(levels) == 2 and isinstance(levels[0], pd.DatetimeIndex):
        clocks = [each.partition(" - ")[0] for each in texts_in(levels[1])]
        if (
            all(":" in each for each in clocks)
            and not (dates := shifted(levels[0], clock_shifts(clocks))).hasnans
        ):
            return dates.rename(levels[0].name)
    return pd.MultiIndex.from_arrays(levels)
