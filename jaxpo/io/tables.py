"""Read a table of scenarios by assets from a file, as people save them."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.io.cells import Cells, Options, load
from jaxpo.io.layout import SUMMARY, chosen_block, column_names, first_header, is_wide, table_width
from jaxpo.io.spelling import dates_in, decimal_mark, is_date, is_missing, is_number, numbers_in
from jaxpo.model import tidy
from jaxpo.model.labels import as_table, refuse_repeats

DATE_WORDS = "date|dates|datum|fecha|data|day|time|timestamp|datetime"
LABEL_NAME = re.compile(
    rf"|#|unnamed: ?0|{DATE_WORDS}|(scenarios?|period|week|month|year|row|path|sample)([ _]?(id|no|number))?|id|index|no\.?|t",
    re.IGNORECASE,
)
# Excel's day numbers for the years 1954 to 2119.
EXCEL_DAYS = range(20_000, 80_000)


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{path if isinstance(path, str | os.PathLike) else 'read_table'}: {error}"
        ) from error.__cause__


def is_label_column(name: str, column: np.ndarray, others: np.ndarray) -> bool:
    """Whether the first column labels the rows, or is an asset like the rest."""
    sample = [cell for cell in column[:200] if not is_missing(cell)]
    if not name or sum(not is_number(cell) or is_date(cell) for cell in sample) > len(sample) / 2:
        return True
    if not all(re.fullmatch(r"\d+(\.0)?", cell) for cell in sample) or not others.size:
        return bool(others.size and re.fullmatch(DATE_WORDS, name, re.IGNORECASE))
    if LABEL_NAME.fullmatch(name):
        return True
    steps = np.diff([float(cell) for cell in sample])
    if len(sample) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    calendar = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[012])([0-3]\d)?", cell) for cell in sample)
    if calendar or (
        (np.abs(steps) == 1).all() and not all(cell.isdigit() for cell in others[:200].flat)
    ):
        return True
    raise InputError(
        f"the first column, {name!r}, could be row labels or an asset. Settle it with labels=True or labels=False."
    )


def row_labels(name: str, column: np.ndarray, lines: np.ndarray, options: Options) -> pd.Index:
    """Dates, whole numbers or text."""
    cells = [cell.removeprefix("'") for cell in column]
    sample = cells[:200]
    if sum(map(is_date, sample)) > len(sample) / 2:
        labels: pd.Index = dates_in(cells, options.dayfirst, lambda row: f"line {lines[row]}")
    elif all(re.fullmatch(r"(0|-?[1-9]\d{0,17})(\.0)?", cell) for cell in cells):
        labels = pd.Index([int(cell.removesuffix(".0")) for cell in cells])
        if re.fullmatch(DATE_WORDS, name, re.IGNORECASE):
            if all(label in EXCEL_DAYS for label in labels):
                labels = pd.to_datetime(labels, unit="D", origin="1899-12-30")
            elif (
                not (days := pd.to_datetime(cells, format="%Y%m%d", errors="coerce")).hasnans
                and len(cells[0]) == 8
            ):
                labels = days
    else:
        labels = pd.Index(cells)
    return labels.rename(name or None)


def numeric_columns(
    cells: Cells, rows: list[int], columns: Any, names: Any, options: Options
) -> np.ndarray:
    """Some of the cells as floats."""
    text = cells.text[np.ix_(rows, columns)]
    stored = (
        np.full(text.shape, np.nan)
        if cells.stored_numbers is None
        else cells.stored_numbers[np.ix_(rows, columns)]
    )
    text = text if cells.stored_numbers is None else np.where(np.isnan(stored), text, "")
    mark = options.decimal or decimal_mark(text, cells.usual_decimal)
    for place, name in enumerate(names):

        def where(row: int, name: Any = name) -> str:
            return (
                f"line {cells.lines[rows[row]]} (row {cells.text[rows[row], 0]}), column {name!r}"
            )

        stored[:, place] = np.where(
            np.isnan(stored[:, place]), numbers_in(text[:, place], mark, where), stored[:, place]
        )
    return stored


def wide_tables(cells: Cells, options: Options) -> dict[str, pd.DataFrame]:
    """The table with a column for each asset; one for each field, if its header has several."""
    block = chosen_block(cells, options)
    body, lines = cells.text[block.body], cells.lines[block.body]
    numbered = options.header is False
    names, fields = (
        (np.full(body.shape[1], "", object),) * 2
        if numbered
        else column_names(cells, block, options)
    )
    used = np.flatnonzero((names != "") | (body != "").any(axis=0))
    if (
        not numbered
        and names[used[0]]
        and not names[used[-1]]
        and (body[:, used[-1]] != "").all()
        and not LABEL_NAME.fullmatch(names[used[0]])
    ):
        # R writes no cell above the row labels.
        if options.labels or is_label_column("?", body[:, used[0]], body[:, used[1:]]):
            names = np.roll(names, 1)

    index, first = pd.RangeIndex(len(body)), used[0]
    has_labels = (
        is_label_column("?" if numbered else names[first], body[:, first], body[:, used[1:]])
        if options.labels is None
        else options.labels
    )
    if has_labels:
        # pandas writes its row counter in front of a column of dates.
        counter_first = (
            used.size > 2 and not names[first] and names[used[1]] and is_date(body[0, used[1]])
        )
        first, used = used[int(bool(counter_first))], used[1 + bool(counter_first) :]
        index = row_labels("" if fields.any() else names[first], body[:, first], lines, options)
    if not used.size:
        raise InputError(
            "it has row labels but no column of numbers. If its columns are not told apart, give separator=."
        )
    if not numbered and (nameless := used[names[used] == ""]).size:
        row = int(np.argmax(body[:, nameless[0]] != ""))
        raise InputError(
            f"line {lines[row]} has {body[row, nameless[0]]!r} in a column with no name. Name the column, or correct the line."
        )

    tables = {}
    for field in dict.fromkeys(fields[used]):
        columns = used[fields[used] == field]
        assets = pd.RangeIndex(columns.size) if numbered else pd.Index(names[columns].tolist())
        refuse_repeats(assets, "the header", "asset")
        values = numeric_columns(cells, block.body, columns, assets, options)
        tables[field] = pd.DataFrame(
            values / 100 if field == "%" and "%" not in body[0, columns[0]] else values,
            index,
            assets,
        )
    return tables


def records(cells: Cells, options: Options) -> tuple[pd.Index, list[int]]:
    """The column names and the rows of a table that has text in its body."""
    header = first_header(cells, options)
    names, width = cells.text[header], table_width(cells)
    rows = [
        row
        for row in range(header + 1, len(cells.text))
        if not SUMMARY.fullmatch(cells.text[row, 0])
    ]
    while (
        rows
        and not is_wide(cells.text[rows[-1]], width)
        and np.count_nonzero(cells.text[rows[-1]] != "") == 1
    ):
        rows.pop()
    refuse_repeats(pd.Index(names[names != ""]), "the header", "column")
    for column in np.flatnonzero(names == "")[int(not names[0]) :]:
        for row in (row for row in rows if cells.text[row, column]):
            raise InputError(
                f"line {cells.lines[row]} has {cells.text[row, column]!r} in a column with no name. Name the column, or correct the line."
            )
    return pd.Index(names.tolist()), rows


def long_frame(cells: Cells, roles: dict[str, Any], options: Options) -> pd.DataFrame:
    """A long table with its scenarios as labels, its assets as text and its numbers as floats."""
    names, rows = records(cells, options)
    if not rows:
        raise InputError("it has no rows of numbers.")
    text = {name: cells.text[rows, place] for place, name in enumerate(names) if name}
    keys = roles["scenario"], roles["asset"]
    numeric = [
        name
        for name, column in text.items()
        if name not in keys and (name in roles.values() or any(map(is_number, column[:200])))
    ]
    values = numeric_columns(
        cells, rows, [list(names).index(name) for name in numeric], numeric, options
    )
    for key in keys:
        for row in np.flatnonzero(text[key] == "")[:1]:
            raise InputError(f"line {cells.lines[rows[row]]} has no {key}.")
    labels = {
        keys[0]: row_labels(keys[0], text[keys[0]], cells.lines[rows], options),
        keys[1]: text[keys[1]].tolist(),
    }
    return pd.DataFrame(labels | dict(zip(numeric, values.T, strict=True)))


def typed_tables(frame: pd.DataFrame, options: Options) -> dict[str, pd.DataFrame]:
    """The tables in a DataFrame that came from Parquet."""
    if isinstance(frame.columns, pd.MultiIndex):
        level = int(
            bool(
                {str(name).lower() for name in frame.columns.get_level_values(1)}
                & {"close", str(options.field).lower()}
            )
        )
        return {
            field: typed_tables(frame.xs(field, axis=1, level=level), options)[""]
            for field in frame.columns.unique(level)
        }
    if frame.size and isinstance(frame.index, pd.RangeIndex):
        name, text = str(frame.columns[0]), frame.head(200).astype(str).to_numpy(object)
        if (
            is_label_column(name, text[:, 0], text[:, 1:])
            if options.labels is None
            else options.labels
        ):
            frame = frame.set_index(frame.columns[0])
    if frame.index.dtype.kind == "O" and not isinstance(
        frame.index, pd.MultiIndex | pd.PeriodIndex
    ):
        frame.index = row_labels(
            str(frame.index.name or ""),
            frame.index.astype(str).to_numpy(),
            np.arange(len(frame)) + 1,
            options,
        )
    return {"": pd.DataFrame(as_table(frame, "the table").values, frame.index, frame.columns)}


def read_long_or_wide(
    path: str | os.PathLike[str], options: Options
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """A long table as it is, or the wide tables by field."""
    content = load(path, options)
    if isinstance(content, pd.DataFrame):
        flat = (
            content.reset_index()
            if tidy.long_roles([*content.index.names, *content.columns])
            else content
        )
        return flat if tidy.long_roles(flat.columns) else typed_tables(content, options)
    roles = tidy.long_roles(content.text[first_header(content, options)])
    return long_frame(content, roles, options) if roles else wide_tables(content, options)


def one_field(content: pd.DataFrame | dict[str, pd.DataFrame], field: str | None) -> pd.DataFrame:
    """The table of the field that is meant."""
    roles = tidy.long_roles(content.columns) if isinstance(content, pd.DataFrame) else None
    fields = (
        list(content)
        if roles is None
        else [
            name
            for name in content
            if content[name].dtype.kind in "fiu" and name not in (roles["scenario"], roles["asset"])
        ]
    )
    if field is None and len(fields) != 1:
        raise InputError(
            f"it has the fields {listing(fields, 12)}. Choose one with field=."
            if fields
            else "it has no column of numbers."
        )
    if field is not None and field not in fields:
        known = (
            f"there are {listing(fields, 12)}"
            if any(fields)
            else "it has one value for each asset, so leave field= out"
        )
        raise InputError(f"it has no field {field!r}; {known}.{suggestion(field, fields)}")
    field = fields[0] if field is None else field
    return (
        content[field]
        if roles is None
        else tidy.widened(content, roles["scenario"], roles["asset"], field).astype(float)
    )


def read_table(
    path: str | os.PathLike[str],
    *,
    field: str | None = None,
    table: int | str | None = None,
    sheet: int | str | None = None,
    header: int | bool | None = None,
    labels: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx or Parquet as floats, scenarios by assets. Empty cells become NaN.

    Titles, blank rows and footers are passed over. The options are needed only when a file is
    ambiguous, and then the error names the one that settles it.

    Args:
        path: The file.
        field: Which value to take, if there are several for each asset: "Close" in a price
            download, or "return" or "cost" in a long table.
        table: Which of several tables: its title, or its number from 1.
        sheet: Which of several sheets: its name, or its number from 1.
        header: The line with the assets' names, from 1; True for the first row of the table;
            False if there is none.
        labels: Whether the first column labels the rows.
        separator: The character between cells.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The text's code page.
    """
    options = Options(
        field=field,
        table=table,
        sheet=sheet,
        header=header,
        labels=labels,
        separator=separator,
        decimal=decimal,
        dayfirst=dayfirst,
        encoding=encoding,
    )
    with naming(path):
        return one_field(read_long_or_wide(path, options), field)
