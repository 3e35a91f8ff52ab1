"""A table with a row for each asset: capacities, prices, countries and the like."""

import os

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.tables.labels import order_of, refuse_repeats
from jaxpo.tables.reading.accounts import left_out_line
from jaxpo.tables.reading.cells import Cells, Sample, cells_of
from jaxpo.tables.reading.columns import FileColumns
from jaxpo.tables.reading.layout import first_header
from jaxpo.tables.reading.numbers import FORMULA_REMEDY, UNCALCULATED
from jaxpo.tables.reading.reader import Reading, about
from jaxpo.tables.reading.selection import chosen_part
from jaxpo.tables.reading.workbooks import cell_text
from jaxpo.tables.schema.long_tables import column_named
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.spelling import is_number
from jaxpo.tables.schema.values import values_in
from jaxpo.tables.schema.words import summary_sense

NAME_COLUMNS = ("asset", "name", "ticker", "symbol")


def as_cells(frame: pd.DataFrame) -> Cells:
    """A typed table as text cells."""
    counted = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = frame if counted else frame.reset_index(allow_duplicates=True)
    body = frame.astype(object).where(frame.notna(), None).to_numpy()
    return cells_of(
        np.frompyfunc(cell_text, 1, 1)(np.vstack([frame.columns.to_numpy(object), body]))
    )


def records(cells: Cells, reading: Reading, assets: set[str]) -> FileColumns:
    """The columns of a table that has text in its body."""
    every = np.arange(len(cells.rows))
    text, options = cells.text(every), reading.options
    header = 0 if options.transpose else first_header(Sample(text, cells.lines, every), options)
    names, rows = text[header], list(range(header + 1, len(text)))

    def leave_out(row: int, reason: str) -> None:
        rows.remove(row)
        reading.left_out.append(f"{cells.place(row)}, {reason}")

    strangers = [row for row in rows if not assets & set(text[row])]
    for row in strangers:
        if summary_sense(text[row, 0]):
            leave_out(row, "a statistic")
    if rows and not text[rows[0], 0] and not any(map(is_number, text[rows[0]])):
        leave_out(rows[0], "units")
    while (
        rows and rows[-1] in strangers and np.count_nonzero(text[rows[-1]] != "") == 1 < len(names)
    ):
        leave_out(rows[-1], "a remark")
    if not rows:
        raise InputError("it has no rows of assets.")
    refuse_repeats(pd.Index(names[names != ""]), "the header", "column")
    for column in np.flatnonzero(names == "")[int(not names[0]) :]:
        for row in (row for row in rows if text[row, column]):
            raise InputError(
                f"{cells.place(row)} has {text[row, column]!r} in a column with no name. Name the "
                "column, correct the line, or choose the others with columns=."
            )
    reading.facts["Header"] = cells.place(header)
    return FileColumns(cells.part(rows), names.tolist(), [""] * len(names), options)


class AssetTable:
    """The rows are named by the column "asset", or else by the first.

    Attributes:
        account: What was understood, by heading.
    """

    def __init__(self, path: str | os.PathLike[str], options: Options, assets: pd.Index) -> None:
        self.path, self.assets, reading = path, assets, Reading(options)
        with about(path):
            content, _ = reading.load(path)
            if isinstance(content, list):
                raise InputError("it holds several files. Choose one with table=.")
            cells = chosen_part(
                as_cells(content) if isinstance(content, pd.DataFrame) else content, options
            )
            table = records(
                cells.turned() if options.transpose else cells, reading, set(assets.astype(str))
            )
            column = next(
                (n for n, name in enumerate(table.names) if name.lower() in NAME_COLUMNS), 0
            )
            if options.asset_column is not None:
                column = column_named(table, options.asset_column)
        self.table, self.listed = table, pd.Index(table.cells(column).tolist())
        self.account = reading.facts | {
            "Assets": f"{len(self.listed):,}, named in {table.names[column]!r}",
            "Columns": listing(table.names[:column] + table.names[column + 1 :], 12),
            "Left out": left_out_line(reading.left_out),
        }

    def of(self, kept: pd.Index) -> FileColumns:
        """The rows of the ``kept`` assets. The table must list all assets and no others."""
        order = order_of(self.listed, self.assets.astype(str), "the asset table", "asset")
        return self.table.only(order[self.assets.get_indexer(kept)])

    def text(self, column: str, kept: pd.Index) -> pd.Series:
        """A column as it was typed."""
        with about(self.path):
            place = column_named(self.table, column)
            cells = self.of(kept).cells(place).tolist()
            if UNCALCULATED in cells:
                raise InputError(f"the column {column!r} has {FORMULA_REMEDY}")
            return pd.Series(cells, kept, object, self.table.names[place])

    def numbers(self, column: str, kept: pd.Index) -> pd.Series:
        """A column as floats."""
        with about(self.path):
            place, table = column_named(self.table, column), self.of(kept)
            return pd.Series(
                values_in(table, [place], table.options.percent)[:, 0], kept, name=column
            )
