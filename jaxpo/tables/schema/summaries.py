"""Rows of totals, averages and the like, which are no scenarios."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, warn
from jaxpo.tables.schema.columns import Columns, Content, texts_in
from jaxpo.tables.schema.dates import is_date
from jaxpo.tables.schema.row_labels import own_index, tell_apart
from jaxpo.tables.schema.words import asset_sense, label_sense, summary_sense

DIGITS, ZEROS = re.compile(r"\d+"), bytes.maketrans(b"123456789", b"0" * 9)
# How many rows at the end, and how many columns, are checked against statistics of the rest.
MOST_CHECKED = 20
FEWEST_ABOVE = 4
# However coarsely it is rounded, a statistic is this near its value, in standard deviations.
NEAR = 0.02


def statistics(rows: np.ndarray, extremes: bool) -> list[np.ndarray]:
    """What people put under a table."""
    with warnings.catch_warnings(action="ignore"):
        usual = [each(rows, axis=0) for each in (np.nanmean, np.nansum, np.nanmedian, np.nanstd)]
        usual += [np.nanstd(rows, axis=0, ddof=1), np.nanvar(rows, axis=0, ddof=1)]
        return usual + [np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)] * extremes


def is_statistic(row: np.ndarray, others: np.ndarray, *, extremes: bool = False) -> bool:
    """Whether a row is one statistic of the others, up to its rounding."""
    if not (np.isfinite(row).all() and row.any()):
        return False
    digits = next((d for d in range(12) if np.allclose(row.round(d), row, 1e-13, 0)), 12)
    found = statistics(others, extremes)
    slack = np.minimum(10.0**-digits, NEAR * found[3]) + 1e-9 * np.abs(row)
    return any((np.abs(each - row) <= slack).all() for each in found)


def first_statistic(table: Columns, tail: np.ndarray, places: list[int], named: bool) -> int | None:
    """The first of the last rows that is a statistic of all above them."""
    if not tail.size or tail.size > MOST_CHECKED or tail[0] < (2 if named else FEWEST_ABOVE):
        return None
    columns = range(table.keys, min(len(table.names), MOST_CHECKED))
    numeric = (Content.NUMBERS, Content.WHOLE_NUMBERS)
    chosen = [each for each in columns if each not in places and table.content(each) in numeric]
    with contextlib.suppress(InputError):  # a bad cell is reported later, if its column is read
        values = table.numbers(chosen).values if chosen else np.zeros((len(table.rows), 0))
        for row in tail:
            if any(
                is_statistic(values[row], values[:end], extremes=named) for end in {tail[0], row}
            ):
                return int(row)
    return None


def shapes_and_senses(cells: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """For each cell its text with 0 for any number or date, and the statistic that it names."""
    codes, distinct = pd.factorize(
        cells.fillna("") if cells.dtype.kind == "O" and cells.hasnans else cells,
        use_na_sentinel=False,
    )
    texts = texts_in(distinct)
    # One call for all cells is many times quicker than one for each.
    zeroed = "\0".join(texts).encode(errors="replace").translate(ZEROS).split(b"\0")
    kinds = pd.factorize(np.array(zeroed if len(zeroed) == len(texts) else texts, object))[0]
    examples = [texts[code] for code in np.unique(kinds, return_index=True)[1]]
    shapes = np.array([DIGITS.sub("0", text) for text in examples], object)
    dated = np.array(["0" in x and is_date(text) for x, text in zip(shapes, examples, strict=True)])
    senses = np.array([summary_sense(text) or "" for text in examples])
    if sum(text[0].isalpha() for text in np.array(examples)[dated]) > 1:
        senses[dated] = ""  # among other months, avg. 2023 is August in Slovene
    plain = np.where(dated & (senses == ""), "0", shapes)
    return plain[kinds[codes]], senses[kinds[codes]]


def label_places(table: Columns) -> list[int]:
    """The columns in which a row of statistics would have its name, or nothing."""
    first, *others = own_index(table) or [table.keys]
    columns = range(max([first, *others]) + 1, len(table.names))
    for column in dict.fromkeys([*columns[:MOST_CHECKED], *columns[-1:]]):
        content, named = table.content(column), label_sense(table.names[column])
        if content is Content.DATES or (named and content is not Content.NUMBERS):
            others.append(column)
    return others if others and table.content(first) is Content.NUMBERS else [first, *others]


def row_kinds(table: Columns, places: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The shape of each row's label, and the statistic that it names."""
    shapes, senses = shapes_and_senses(table.cells(places[0]))
    named = table.content(places[0]) is Content.TEXT or asset_sense(table.names[places[0]])
    for place in places[1:]:
        other, sense = shapes_and_senses(table.cells(place))
        tickers = bool(named) or table.content(place) is Content.DATES
        # The ticker SUM has a date beside it, and a total has none.
        decides = (other != "") & (tickers | (sense != "") | (shapes == ""))
        senses, shapes = np.where(decides, sense, senses), np.where(decides, other, shapes)
    return shapes, senses


def last_run(mask: np.ndarray) -> np.ndarray:
    """The rows of the unbroken run at the end of a mask that is not all true."""
    return np.arange(np.flatnonzero(~mask)[-1] + 1, len(mask))


def start_under_names(table: Columns, senses: np.ndarray, places: list[int]) -> int:
    """Where statistics begin under labels such as Dry and Wet, of which Average might be one."""
    tail = last_run(senses != "")
    if "total" in senses[tail]:
        return int(tail[0])
    if not tail.size or not tell_apart(table, places[-1:]):  # in a long table, each is a scenario
        return len(senses)
    if first_statistic(table, tail, places, named=True) is not None:
        return int(tail[0])
    if "middle" in senses[tail] and table.options.rows is None:
        row = int(tail[senses[tail] == "middle"][0])
        table.doubt(
            f"{table.place(row)}, {table.cells(places[0])[row]!r}, could be a scenario or a "
            "statistic of the others",
            "Give the first and the last line of the table with rows=.",
        )
    return len(senses)


def without_summaries(table: Columns) -> Columns:
    """The table without its rows of statistics. They are known by their names or their values."""
    places = label_places(table)
    labels = table.cells(places[0])
    if table.options.labels is False or labels.dtype.kind not in "OU":
        return table
    shapes, senses = row_kinds(table, places)
    named, rows = senses != "", np.arange(len(senses))
    if named.all() or (table.content(places[0]) is Content.NUMBERS and not named.any()):
        return table
    usual = pd.Series(shapes[~named]).value_counts()
    if "0" in usual.index[0] and usual.iloc[0] >= usual.sum() / 2:  # dates, or numbered labels
        tail = last_run(shapes != usual.index[0])
        computed = first_statistic(table, tail[np.cumsum(named[tail]) == 0], places, named=False)
        start = min([len(rows) if computed is None else computed, *tail[named[tail]]])
        dropped = named | (rows >= start)
    else:
        dropped = rows >= start_under_names(table, senses, places)
    if not dropped.any():
        return table
    table.left_out += [
        f"{table.place(row)} ({labels[row]!r}), a statistic" for row in rows[dropped]
    ]
    # A file is expected to have such rows, and `jaxpo check` lists them.
    if (guessed := dropped & ~(named & table.from_file)).any():
        warn(f"the row {listing(labels[guessed])} is left out, as a statistic and no scenario.")
    return table.only(~dropped)
