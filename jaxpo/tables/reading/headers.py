"""The names of a table's columns, from one row of its header or from two."""

import numpy as np

from jaxpo.errors import InputError, listing
from jaxpo.tables.reading.cells import Sample
from jaxpo.tables.reading.layout import TableRows
from jaxpo.tables.schema.dates import is_date
from jaxpo.tables.schema.fields import are_fields
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.spelling import is_number
from jaxpo.tables.schema.words import asset_sense, field_sense, label_sense


def filled_rightward(row: np.ndarray) -> np.ndarray:
    """A row in which each name stands for the columns up to the next, as in merged cells."""
    return row[np.maximum.accumulate(np.where(row != "", np.arange(row.size), 0))]


def column_names(
    sample: Sample, block: TableRows, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's name, and its field if the header has a row of those, else empty text."""
    rows = [sample.text[number] for number in block.headers]
    if not rows:
        raise InputError(
            f"line {sample.lines[block.body[0]]} has numbers where the assets' names should be. "
            "Add a header, or give its line with header=; or pass header=True if those are the "
            "names, or header=False to number the assets."
        )

    def distinct(row: np.ndarray) -> bool:
        named = [cell for cell in row[1:] if cell]
        return len(set(named)) == len(named) and not are_fields(named)

    nothing, above = np.full(rows[0].size, "", object), sample.text[max(block.headers[0] - 1, 0)]
    named = [cell for cell in rows[0] if cell and not label_sense(cell)]
    if (
        len(rows) == 1
        and len(set(named)) < len(named)
        and block.headers[0]
        and np.count_nonzero(above != "") > 1
    ):
        rows.insert(0, filled_rightward(above))
    if len(rows) == 1:
        return rows[0], nothing
    lone = len(rows) == 2 and any(all(map(field_sense, row[1:])) for row in rows)
    if len(rows) == 2 and (lone or not all(map(distinct, rows))):
        shares = [
            np.mean([cell == options.field or bool(field_sense(cell)) for cell in row[1:]])
            for row in rows
        ]
        second = shares[1] > shares[0] if max(shares) > 0.3 else distinct(rows[0])
        return (rows[0], rows[1]) if second else (rows[1], rows[0])
    # Titles can be as wide as a narrow table, but only its header names the row labels.
    corners = [label_sense(row[0]) or asset_sense(row[0]) == "asset" for row in rows]
    if corners[-1] and not any(corners[:-1]):
        return rows[-1], nothing
    # Under a long table's names, a row of units.
    if (
        len(rows) == 2
        and any(asset_sense(cell) == "asset" for cell in rows[0][:3])
        and any(map(label_sense, filter(None, rows[0])))
        and not rows[1][0]
    ):
        return rows[0], nothing
    lines = [int(sample.lines[number]) for number in block.headers]
    raise InputError(
        f"the lines {listing(lines)} could each be the header. Choose the one with the assets' "
        f"names: header={lines[-1]}."
    )


def is_one_short(names: np.ndarray, first_rows: np.ndarray) -> bool:
    """Whether the header has no cell above the row labels, as R writes it."""
    if not names[0] or names[-1] or not (first_rows[:, -1] != "").all() or label_sense(names[0]):
        return False
    return all(is_date(cell) or cell.isdigit() or not is_number(cell) for cell in first_rows[:, 0])
