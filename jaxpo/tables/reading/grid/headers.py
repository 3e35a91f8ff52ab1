"""The names of a table's columns, from one row of its header or from several."""

from typing import Any

import numpy as np

from jaxpo.errors import InputError, listing
from jaxpo.tables.parsing.dates import is_date
from jaxpo.tables.parsing.numbers import is_number
from jaxpo.tables.parsing.words import asset_kind, field_kind, label_kind
from jaxpo.tables.reading.grid.cells import Sample
from jaxpo.tables.reading.grid.layout import TableRows
from jaxpo.tables.schema.fields import are_fields, is_among
from jaxpo.tables.schema.options import Options


def fill_rightward(row: np.ndarray) -> np.ndarray:
    """A row in which each name stands for the columns up to the next, as in merged cells."""
    return row[np.maximum.accumulate(np.where(row != "", np.arange(row.size), 0))]


def tell_columns_apart(rows: list[np.ndarray]) -> bool:
    """Whether no two columns that are named in every row have the same names."""
    names = [each for each in zip(*rows, strict=True) if all(each)]
    return len(set(names)) == len(names)


def stacked_names(rows: list[np.ndarray], field: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Name the columns from three rows or more, of which at most two vary among the values.

    The columns of values are those named in every row; any other takes its lowest name. Of two rows
    that vary, the fields are in the one with the wanted field, else the one with more words such as
    Close, else the one with fewer names.

    Returns:
        The names and the fields; None if that does not settle which row has the assets.
    """
    text = np.array([*map(fill_rightward, rows[:-1]), rows[-1]])
    has_values = (text != "").all(axis=0) & (np.arange(text.shape[1]) > 0)
    varying = [row[has_values] for row in text if len(set(row[has_values])) > 1]
    repeat = [len(set(row)) < row.size for row in varying]
    if not tell_columns_apart(varying) or len(varying) != 1 + any(repeat):
        return None
    varying.sort(
        key=lambda row: (
            is_among(field, list(row)),
            sum(map(bool, map(field_kind, row))),
            -len(set(row)),
        )
    )
    names = np.array([next(filter(None, each[::-1]), "") for each in np.transpose(rows)], object)
    fields = np.full(names.size, "", object)
    names[has_values] = varying[0]
    fields[has_values] = varying[1] if any(repeat) else ""
    return names, fields


def column_names(
    sample: Sample, block: TableRows, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Name the columns from the rows of a table's header.

    One row holds the names; if they repeat, the row above it joins the header. Of two rows that
    repeat or name fields, the one with more words such as Close holds the fields and the other the
    assets. More rows join while the columns are not told apart, and go to ``stacked_names``.
    Otherwise the extra rows must be titles or units.

    Returns:
        Each column's name, and its field or empty text.

    Raises:
        InputError: If there is no header, or several rows could be it.
    """
    rows = [sample.text[number] for number in block.headers]
    if not rows:
        raise InputError(
            f"line {sample.lines[block.body[0]]} has numbers where the assets' names should be. "
            "Add a header, or give its line with header=; or pass header=True if those are the "
            "names, or header=False to number the assets."
        )

    def has_distinct_assets(row: np.ndarray) -> bool:
        named = [cell for cell in row[1:] if cell]
        return len(set(named)) == len(named) and not are_fields(named)

    def share_of_fields(row: np.ndarray) -> float:
        return np.mean([cell == options.field or bool(field_kind(cell)) for cell in row[1:]]).item()

    no_fields = np.full(rows[0].size, "", object)
    named = [cell for cell in rows[0] if cell and not label_kind(cell)]
    if len(rows) == 1:
        above = sample.text[block.headers[0] - 1]
        if len(set(named)) == len(named) or block.headers == [0] or (above != "").sum() < 2:
            return rows[0], no_fields
        rows.insert(0, fill_rightward(above))
    for number in range(block.headers[-1] - len(rows), -1, -1)[:3]:
        if not tell_columns_apart([*map(fill_rightward, rows[:-1]), rows[-1]]):
            rows.insert(0, sample.text[number])
    is_stacked = len(rows) > 2 and not has_distinct_assets(rows[-1])
    if is_stacked and (stacked := stacked_names(rows, options.field)):
        return stacked
    has_fields = any(all(map(field_kind, row[1:])) for row in rows)
    if len(rows) == 2 and (has_fields or not all(map(has_distinct_assets, rows))):
        top, bottom = map(share_of_fields, rows)
        assets_on_top = bottom > top if max(top, bottom) > 0.3 else has_distinct_assets(rows[0])
        return (rows[0], rows[1]) if assets_on_top else (rows[1], rows[0])
    # Titles can be as wide as a narrow table, but only its header names the row labels.
    corners = [label_kind(row[0]) or asset_kind(row[0]) == "asset" for row in rows]
    if corners[-1] and not any(corners[:-1]):
        return rows[-1], no_fields
    # A long table may have a row of units under its names.
    is_long = "asset" in map(asset_kind, rows[0][:3]) and any(label_kind(x) for x in rows[0] if x)
    if len(rows) == 2 and is_long and not rows[1][0]:
        return rows[0], no_fields
    lines = [int(sample.lines[number]) for number in block.headers]
    usable = [x for x in block.headers if has_distinct_assets(sample.text[x])]
    if not usable:
        raise InputError(
            f"the header in the lines {listing(lines)} does not tell the assets apart. Choose "
            "columns whose names differ with columns=, as a range such as 'A:D', and the line of "
            "those names with header=."
        )
    raise InputError(
        f"the lines {listing(lines)} could each be the header. Choose the one with the assets' "
        f"names: header={sample.lines[usable[-1]]}."
    )


def is_one_short(names: np.ndarray, first_rows: np.ndarray) -> bool:
    """Whether the header has no cell above the row labels, as R writes it."""
    if not names[0] or names[-1] or not (first_rows[:, -1] != "").all() or label_kind(names[0]):
        return False
    return all(is_date(cell) or cell.isdigit() or not is_number(cell) for cell in first_rows[:, 0])
