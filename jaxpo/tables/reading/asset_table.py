"""A table with a row for each asset: capacities, prices, countries and the like."""

import os

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.tables.labels import look_up_labels, refuse_repeats
from jaxpo.tables.parsing.numbers import is_number
from jaxpo.tables.parsing.words import statistic_kind
from jaxpo.tables.reading.formats.workbooks import cell_text
from jaxpo.tables.reading.grid.cells import FORMULA_REMEDY, UNCALCULATED, Cells, Sample, make_cells
from jaxpo.tables.reading.grid.columns import FileColumns
from jaxpo.tables.reading.grid.layout import first_header
from jaxpo.tables.reading.grid.selection import select_range
from jaxpo.tables.reading.reader import Reader, naming_file
from jaxpo.tables.schema.columns import NAME_THE_COLUMN
from jaxpo.tables.schema.long_tables import column_named
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.values import read_values

NAME_COLUMNS = ("asset", "name", "ticker", "symbol")


def as_cells(frame: pd.DataFrame) -> Cells:
    """A typed table as text cells."""
    counted = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    frame = frame if counted else frame.reset_index(allow_duplicates=True)
    body = frame.astype(object).where(frame.notna(), None).to_numpy()
    values = np.vstack([frame.columns.to_numpy(object), body])
    return make_cells(np.frompyfunc(cell_text, 1, 1)(values))


def find_asset_rows(cells: Cells, reader: Reader, assets: set[str]) -> FileColumns:
    """Find the header and the rows of assets.

    The body may be all text, so numbers cannot tell it from the lines around it. Instead it leaves
    out a row of units under the header and, if they name none of the ``assets``, rows such as Total
    and remarks at the end.

    Returns:
        The named columns of the other rows.

    Raises:
        InputError: If no row is left, a name repeats, or a column with values has no name.
    """
    every = np.arange(len(cells.rows))
    text = cells.text(every)
    options = reader.options
    header = 0 if options.transpose else first_header(Sample(text, cells.lines, every), options)
    names = text[header]
    rows = list(range(header + 1, len(text)))

    def leave_out(row: int, reason: str) -> None:
        rows.remove(row)
        reader.report.left_out.append(f"{cells.locate(row)}, {reason}")

    unknown = [row for row in rows if not assets & set(text[row])]
    for row in unknown:
        if statistic_kind(text[row, 0]):
            leave_out(row, "a statistic")
    if rows and not text[rows[0], 0] and not any(map(is_number, text[rows[0]])):
        leave_out(rows[0], "units")
    while rows and rows[-1] in unknown and np.count_nonzero(text[rows[-1]] != "") == 1 < len(names):
        leave_out(rows[-1], "a remark")
    if not rows:
        raise InputError("it has no rows of assets.")
    refuse_repeats(pd.Index(names[names != ""]), "the header", "column")
    for column in range(1, len(names)):  # the first holds the assets, and needs no name
        if not names[column] and (filled := [row for row in rows if text[row, column]]):
            cause = f"{cells.locate(filled[0])} has {text[filled[0], column]!r}"
            raise InputError(f"{cause} in a column with no name. {NAME_THE_COLUMN}")
    reader.report.facts["Header"] = cells.locate(header)
    return FileColumns(cells.part(rows), names.tolist(), options)


class AssetTable:
    """A study's table of assets, whose columns are converted when they are asked for.

    The assets are in the column that ``asset_column=`` names; else in one with a name such as
    "asset" or "ticker"; else in the first.

    Attributes:
        report_lines: What was understood, by heading.
    """

    def __init__(self, path: str | os.PathLike[str], options: Options, assets: pd.Index) -> None:
        self.path = path
        self.assets = assets
        reader = Reader(options)
        with naming_file(path):
            content, _ = reader.load(path)
            if isinstance(content, list):
                raise InputError("it holds several files. Choose one with table=.")
            cells = as_cells(content) if isinstance(content, pd.DataFrame) else content
            cells = select_range(cells, options)
            cells = cells.transpose() if options.transpose else cells
            self.table = find_asset_rows(cells, reader, set(assets.astype(str)))
            names = self.table.names
            column = next((n for n, name in enumerate(names) if name.lower() in NAME_COLUMNS), 0)
            if options.asset_column is not None:
                column = column_named(self.table, options.asset_column)
        self._name_column = column
        self.listed = pd.Index(self.table.cells(column).tolist())
        self.report_lines = reader.report.facts | {
            "Assets": f"{len(self.listed):,}, named in {names[column]!r}",
            "Columns": listing(names[:column] + names[column + 1 :], 12),
            "Left out": reader.report.describe_left_out(),
        }

    def select(self, kept: pd.Index) -> FileColumns:
        """The rows of the ``kept`` assets. The table must list all assets and no others."""
        order = look_up_labels(self.listed, self.assets.astype(str), "the asset table", "asset")
        return self.table.select(order[self.assets.get_indexer(kept)])

    def text(self, column: str, kept: pd.Index) -> pd.Series:
        """A column as it was typed."""
        with naming_file(self.path):
            position = column_named(self.table, column)
            cells = self.select(kept).cells(position).tolist()
            if UNCALCULATED in cells:
                raise InputError(f"the column {column!r} has {FORMULA_REMEDY}")
            return pd.Series(cells, kept, object, self.table.names[position])

    def numbers(self, column: str, kept: pd.Index) -> pd.Series:
        """A column as floats."""
        with naming_file(self.path):
            position = column_named(self.table, column)
            values = read_values(self.select(kept), [position], self.table.options.percent)
            return pd.Series(values[:, 0], kept, name=column)

    def every_number(self, column: str) -> pd.Series:
        """A column as floats, for all the assets that are listed."""
        with naming_file(self.path):
            refuse_repeats(self.listed, "the column of names", "asset")
            position = column_named(self.table, column)
            values = read_values(self.table, [position], self.table.options.percent)
        return pd.Series(values[:, 0], self.listed, name=column)

    def to_frame(self) -> pd.DataFrame:
        """Every row, with all named columns as floats."""
        names = self.table.names
        columns = [at for at, name in enumerate(names) if name and at != self._name_column]
        with naming_file(self.path):
            values = read_values(self.table, columns, self.table.options.percent)
        return pd.DataFrame(values, self.listed, [names[at] for at in columns])
