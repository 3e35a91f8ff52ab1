"""Read a table of scenarios by assets from a file, as people save them."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.io.tables.cells import Cells, Options, load
from jaxpo.io.tables.columns import (
    LABEL_NAME,
    is_label_column,
    numeric_columns,
    row_labels,
    split_columns,
)
from jaxpo.io.tables.layout import (
    SUMMARY,
    chosen_rows,
    column_names,
    first_header,
    is_wide,
    table_width,
)
from jaxpo.io.tables.spelling import is_number
from jaxpo.model import tidy
from jaxpo.model.labels import as_table, refuse_repeats


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{path if isinstance(path, str | os.PathLike) else 'read_table'}: {error}"
        ) from error.__cause__


def wide_tables(cells: Cells, options: Options) -> dict[str, pd.DataFrame]:
    """The table with a column for each asset; one for each field, if its header has several."""
    block = chosen_rows(cells, options)
    body, lines = cells.text[block.body], cells.lines[block.body]
    numbered = options.header is False
    names, fields = (
        (np.full(body.shape[1], "", object),) * 2
        if numbered
        else column_names(cells, block, options)
    )
    used = np.flatnonzero((names != "") | (body != "").any(axis=0))
    # R writes no cell above the row labels, so its header is one short.
    one_short = names[used[0]] and not names[used[-1]] and (body[:, used[-1]] != "").all()
    if (
        one_short
        and not LABEL_NAME.fullmatch(names[used[0]])
        and is_label_column("?", body[:, used[0]], body[:, used[1:]])
    ):
        names = np.roll(names, 1)

    label, kept = split_columns(
        np.full_like(names, "?") if numbered else names, body, used.tolist(), options
    )
    index, used = pd.RangeIndex(len(body)), np.array(kept, int)
    if label is not None:
        index = row_labels("" if fields.any() else names[label], body[:, label], lines, options)
    if not used.size:
        raise InputError(
            "it has row labels but no column of numbers. If its columns are not told apart, give "
            "separator=."
        )
    if not numbered and (nameless := used[names[used] == ""]).size:
        row = int(np.argmax(body[:, nameless[0]] != ""))
        raise InputError(
            f"line {lines[row]} has {body[row, nameless[0]]!r} in a column with no name. Name the "
            "column, or correct the line."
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
    if rows and not cells.text[rows[0], 0] and not any(map(is_number, cells.text[rows[0]])):
        rows.pop(0)  # a row of units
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
                f"line {cells.lines[row]} has {cells.text[row, column]!r} in a column with no "
                "name. Name the column, or correct the line."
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
        else tidy.pivoted(content, roles["scenario"], roles["asset"], field).astype(float)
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

    Returns:
        Floats with a column for each asset, indexed by the row labels if there are any.

    Raises:
        InputError: If the file cannot be read or is ambiguous. It names the place and the option.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "returns.csv")
        ...     _ = path.write_text("scenario;wind;gas\\n1;3,5%;1%\\n2;-1,5%;0%")
        ...     read_table(path).to_dict("list")
        {'wind': [0.035, -0.015], 'gas': [0.01, 0.0]}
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
