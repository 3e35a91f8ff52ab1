"""Rows of totals, averages and the like, which are no scenarios.

The pattern of a label is its text with 0 for each number, or just "0" for a date. So "Path 7" and
"Path 12" have one pattern, and a row whose label has another stands out.
"""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, warn
from jaxpo.tables.parsing.dates import is_date
from jaxpo.tables.parsing.words import (
    asset_kind,
    is_span,
    is_year,
    label_kind,
    statistic_kind,
    suggests_statistic,
)
from jaxpo.tables.schema.columns import Columns, Content, as_strings
from jaxpo.tables.schema.row_labels import is_unique_key, own_index

ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
# How many rows at the end, and how many columns, are checked against statistics of the rest.
MOST_CHECKED = 20
# A row without a statistic's name is tested only against at least this many rows.
FEWEST_ABOVE = 4
# However coarsely it is rounded, a statistic is this near its value, in standard deviations.
NEAR = 0.02


def statistics(rows: np.ndarray, extremes: bool) -> list[np.ndarray]:
    """The statistics of each column that people put under a table; the fourth is the deviation."""
    with warnings.catch_warnings(action="ignore"):
        usual = [each(rows, axis=0) for each in (np.nanmean, np.nansum, np.nanmedian, np.nanstd)]
        usual += [np.nanstd(rows, axis=0, ddof=1), np.nanvar(rows, axis=0, ddof=1)]
        usual += [unit * np.expm1(np.nanmean(np.log1p(rows / unit), axis=0)) for unit in (1, 100)]
        return [*usual, np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)] if extremes else usual


def trailing_means(rows: np.ndarray) -> np.ndarray:
    """The arithmetic and the geometric means of the last 2, 3 and more rows, one to a row."""
    latest = rows[::-1]
    counts = np.arange(1, len(rows) + 1)[:, None]
    with np.errstate(all="ignore"):
        means = [np.cumsum(latest, axis=0) / counts]
        for unit in 1, 100:
            means.append(unit * np.expm1(np.cumsum(np.log1p(latest / unit), axis=0) / counts))
    return np.vstack([each[1:] for each in means])


def is_statistic(row: np.ndarray, others: np.ndarray, *, extremes: bool = False) -> bool:
    """Whether a row is one statistic of the others, up to its rounding."""
    if not (np.isfinite(row).all() and row.any()):
        return False
    digits = next((d for d in range(12) if np.allclose(row.round(d), row, 1e-13, 0)), 12)
    found = statistics(others, extremes)
    slack = np.minimum(10.0**-digits, NEAR * found[3]) + 1e-9 * np.abs(row)
    if row.size > 2:  # among so many means, one or two values would find their like by chance
        found += [trailing_means(others)]
    return bool((np.abs(np.vstack(found) - row) <= slack).all(axis=1).any())


def first_statistic(table: Columns, tail: np.ndarray, labels: list[int], named: bool) -> int | None:
    """The first row in ``tail`` whose values are a statistic of the rows above, if any is."""
    if not tail.size or tail.size > MOST_CHECKED or tail[0] < (2 if named else FEWEST_ABOVE):
        return None
    values = some_values(table, labels)
    for row in tail:
        if any(is_statistic(values[row], values[:n], extremes=named) for n in {tail[0], row}):
            return int(row)
    return None


def some_values(table: Columns, labels: list[int]) -> np.ndarray:
    """The first columns of numbers; none if one has a bad cell, which is reported if it is read."""
    columns = range(table.n_index, min(len(table.names), MOST_CHECKED))
    numeric = (Content.NUMBERS, Content.WHOLE_NUMBERS)
    chosen = [each for each in columns if each not in labels and table.content(each) in numeric]
    with contextlib.suppress(InputError):
        if chosen:
            return table.numbers(chosen).values
    return np.zeros((len(table.rows), 0))


def classify_labels(cells: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """For each label, its pattern and the kind of statistic that it names, else empty text."""
    cells = cells.fillna("") if cells.dtype.kind == "O" and cells.hasnans else cells
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = as_strings(distinct)
    # One call for all cells is many times quicker than one for each.
    zeroed = "\0".join(texts).encode(errors="replace").translate(ZEROS).split(b"\0")
    groups = pd.factorize(np.array(zeroed if len(zeroed) == len(texts) else texts, object))[0]
    examples = [texts[code] for code in np.unique(groups, return_index=True)[1]]
    patterns = np.array([re.sub(r"\d+", "0", text) for text in examples], object)
    dated = np.array(["0" in patterns[n] and is_date(text) for n, text in enumerate(examples)])
    dated &= [not is_span(text) for text in examples]  # 2017-21 could be a week
    kinds = np.array([statistic_kind(text) or "" for text in examples])
    if sum(text[0].isalpha() for text in np.array(examples)[dated]) > 1:
        kinds[dated] = ""  # among other months, avg. 2023 is August in Slovene
    plain = np.where(dated & (kinds == ""), "0", patterns)
    return plain[groups[codes]], kinds[groups[codes]]


def name_columns(table: Columns) -> list[int]:
    """The columns in which a row of statistics would have its name, or be blank."""
    first, *others = own_index(table) or [table.n_index]
    columns = range(max([first, *others]) + 1, len(table.names))
    for column in dict.fromkeys([*columns[:MOST_CHECKED], *columns[-1:]]):
        content = table.content(column)
        named = label_kind(table.names[column])
        if content is Content.DATES or (named and content is not Content.NUMBERS):
            others.append(column)
    return others if others and table.content(first) is Content.NUMBERS else [first, *others]


def classify_rows(table: Columns, labels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """``classify_labels`` for rows whose labels may be in any of several columns."""
    patterns, kinds = classify_labels(table.cells(labels[0]))
    named = table.content(labels[0]) is Content.TEXT or asset_kind(table.names[labels[0]])
    for column in labels[1:]:
        other, kind = classify_labels(table.cells(column))
        tickers = bool(named) or table.content(column) is Content.DATES
        # The ticker SUM has a date beside it, and a total has none.
        decides = (other != "") & (tickers | (kind != "") | (patterns == ""))
        kinds = np.where(decides, kind, kinds)
        patterns = np.where(decides, other, patterns)
    return patterns, kinds


def last_run(mask: np.ndarray) -> np.ndarray:
    """The rows of the unbroken run at the end of a mask that is not all true."""
    return np.arange(np.flatnonzero(~mask)[-1] + 1, len(mask))


def suspect_rows(table: Columns, labels: list[int]) -> np.ndarray:
    """The last rows whose labels suggest statistics; none if the user has chosen the rows."""
    names = table.cells(labels[0])[1:][-MOST_CHECKED:] if table.options.rows is None else []
    is_suspect = [suggests_statistic(name, under_dates=False) for name in names]
    return len(table.rows) - 1 - len(names) + last_run(np.array([False, *is_suspect]))


def counts_scenarios(name: str, label: str) -> bool:
    """Whether a usual label such as "Path 7", or 7 in a column named Scenario, is no date."""
    if label.isdecimal():
        return label_kind(name) == "scenario" and not is_year(label) and len(label) < 6
    words = re.sub(r"\d+", " ", label)
    return label_kind(words) in ("scenario", "counter")


def first_named_statistic(table: Columns, kinds: np.ndarray, labels: list[int]) -> int:
    """Find where statistics begin under labels such as Dry and Wet, of which Average may be one.

    The last rows whose labels name or suggest statistics are such if the values bear that out, or
    from where they name them if one is a total. Otherwise an average is flagged as ambiguous.

    Returns:
        The first row of statistics, or the number of rows if there is none.
    """
    tail = last_run(kinds != "")
    if "total" in kinds[tail]:
        return int(tail[0])
    # Labels that repeat are those of a long table, in which each is a scenario.
    suspects = suspect_rows(table, labels)
    if not (tail.size or suspects.size) or not is_unique_key(table, labels[-1:]):
        return len(kinds)
    for rows in suspects, tail:
        if first_statistic(table, rows, labels, named=True) is not None:
            return int(rows[0])
    if "middle" in kinds[tail] and table.options.rows is None:
        row = int(tail[kinds[tail] == "middle"][0])
        table.flag_ambiguity(
            f"{table.locate(row)}, {table.cells(labels[0])[row]!r}, could be a scenario or a "
            "statistic of the others",
            "Give the first and the last line of the table with rows=.",
        )
    return len(kinds)


def first_of_summary(
    table: Columns, tail: np.ndarray, named: np.ndarray, labels: list[int], *, is_dated: bool
) -> int:
    """Find where statistics begin in the last rows, whose labels are unlike those above.

    That is at the first row that has the name or the values of a statistic, or at a heading just
    above it. Other rows under a heading are flagged. Under dates, a label that suggests a
    statistic is enough, unless the user has chosen the rows.

    Returns:
        The first row of statistics, or the number of rows if there is none.
    """
    names = table.cells(labels[0])
    is_labelled = named[tail]
    if is_dated and table.options.rows is None:
        is_labelled |= np.array(
            [suggests_statistic(x, under_dates=True) for x in names[tail]], bool
        )
    computed = first_statistic(table, tail[np.cumsum(is_labelled) == 0], labels, named=False)
    start = min([len(names) if computed is None else computed, *tail[is_labelled]])
    before = tail[tail < start]
    values = some_values(table, labels) if before.size else np.zeros((len(names), 0))
    headings = before[np.isnan(values[before]).all(axis=1) & (values.size > 0)]
    if headings.size and headings[0] + 1 < start and table.options.rows is None:
        table.flag_ambiguity(
            f"the rows under the heading {names[headings[0]]!r} in {table.locate(headings[0])} "
            "could be scenarios or statistics of those above",
            "Give the first and the last line of the table with rows=.",
        )
    return int(start - (start < len(names) and start - 1 in headings))


def drop_statistic_rows(table: Columns) -> Columns:
    """Leave out the rows that are statistics of the others.

    Among dates or numbered labels, those are the rows with a name such as Total, and the last rows
    from where ``first_of_summary`` finds that statistics begin. Among labels that are words,
    only rows at the end can be. A row draws a warning unless it is a file's and has such a name.
    So does a last row that stays although its label suggests a statistic.

    Returns:
        The same columns with the other rows.
    """
    labels = name_columns(table)
    names = table.cells(labels[0])
    if table.options.labels is False or names.dtype.kind not in "OU":
        return table
    patterns, kinds = classify_rows(table, labels)
    named = kinds != ""
    rows = np.arange(len(kinds))
    if named.all():
        return table
    usual = pd.Series(patterns[~named]).value_counts()
    # Numbers with decimals in the first column are an asset's values, and no labels.
    has_decimals = usual.index[0] != "0" and table.content(labels[0]) is Content.NUMBERS
    if has_decimals and not named.any():
        return table
    if "0" in usual.index[0] and usual.iloc[0] >= usual.sum() / 2:  # dates, or numbered labels
        tail = last_run(patterns != usual.index[0])
        example = str(names[np.argmax(patterns == usual.index[0])]).strip()
        is_dated = not counts_scenarios(table.names[labels[0]], example)
        dropped = named | (rows >= first_of_summary(table, tail, named, labels, is_dated=is_dated))
    else:
        dropped = rows >= first_named_statistic(table, kinds, labels)
    remedy = " If that is wrong, choose the lines with rows=." if table.from_file else ""
    for row in rows[dropped]:
        table.report.left_out.append(f"{table.locate(row)} ({names[row]!r}), a statistic")
    # A file is expected to have such rows, and `jaxpo check` lists them.
    if (guessed := dropped & ~(named & table.from_file)).any():
        warn(f"{listing(names[guessed])} is left out, as a statistic and no scenario.{remedy}")
    table = table.select(~dropped) if dropped.any() else table
    if (kept := suspect_rows(table, labels)).size and is_unique_key(table, labels[-1:]):
        warn(
            f"{listing(table.cells(labels[0])[kept])} is taken for a scenario, since its values "
            f"are no statistic of the rows above.{remedy}"
        )
    return table
