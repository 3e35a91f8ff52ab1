"""The columns of a table in a file, as the code that decides its meaning sees them."""

from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxpo.errors import InputError
from jaxpo.tables.reading.cells import Cells
from jaxpo.tables.reading.numbers import FORMULA_REMEDY, UNCALCULATED, numbers_in
from jaxpo.tables.schema.columns import SAMPLE_CELLS, Columns, Content, Numbers
from jaxpo.tables.schema.dates import are_dates, is_date
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.spelling import WHOLE, is_missing, is_number
from jaxpo.tables.schema.words import summary_sense

# The cells of all columns together that are looked at first.
GLANCE = 20_000


class FileColumns(Columns):
    """The body of a table, under its names and fields."""

    def __init__(self, body: Cells, names: list[Any], fields: list[Any], options: Options) -> None:
        super().__init__(names, len(body.rows), options)
        self.body, self.fields, self.positions = body, fields, body.positions
        self.shows_formats, self.glance = body.shows_formats, self.glanced()

    def glanced(self) -> np.ndarray:
        """The text of some rows from all over the table."""
        height = len(self.body.rows)
        count = min(height, int(np.clip(GLANCE // len(self.names), 10, SAMPLE_CELLS)))
        return self.body.text(np.linspace(0, height - 1, count).round().astype(int))

    def only(self, rows: np.ndarray) -> Self:
        other = super().only(rows)
        other.body = self.body.part(rows)
        other.glance = self.glance if not rows.any() else other.glanced()
        return other

    def headings(self, columns: list[int]) -> pd.Index:
        numbered = self.options.header is False
        return pd.RangeIndex(len(columns)) if numbered else super().headings(columns)

    def cells(self, column: int) -> pd.Index:
        return pd.Index(pd.arrays.ArrowExtensionArray(self.body.column(column)))

    def numbers(self, columns: list[int]) -> Numbers:
        def place(column: int, row: int) -> str:
            label = self.body.column(0)[row].as_py()[:80]
            return f"{self.place(row)} (row {label}), column {self.names[column]!r}"

        others = [n for n in range(len(self.names)) if self._contents.get(n) is Content.NUMBERS]
        sample = (cell for some in (columns, others[1:]) for cell in self.glance[:, some].flat)
        return numbers_in(self.body, columns, self.options, sample, place)

    def judged(self, column: int) -> Content:
        gaps = self.options.gap_words
        cells = [
            cell for cell in self.glance[:, column] if not is_missing(cell) and cell not in gaps
        ]
        if (
            column
            and cells
            and not WHOLE.fullmatch(cells[0])
            and is_number(cells[0])
            and not is_date(cells[0])
        ):
            return Content.NUMBERS
        if are_dates(cells):
            return Content.DATES
        if not any(map(is_number, cells)):  # the rest of the column may have some
            distinct = pc.unique(self.body.column(column)).to_pylist()
            cells = [cell for cell in distinct if not is_missing(cell) and cell not in gaps]
        if not column:
            if UNCALCULATED in cells:
                raise InputError(f"its first column has {FORMULA_REMEDY}")
            cells = [
                cell for cell in cells if cell[-1].isdigit() or not summary_sense(cell)
            ] or cells
        if cells and all(map(WHOLE.fullmatch, cells)):
            return Content.WHOLE_NUMBERS
        valued = sum(is_number(cell) or cell.startswith("#") for cell in cells)
        # One word among numbers is a bad cell. Among row labels, one number is a label.
        return (
            Content.NUMBERS
            if not cells or valued >= (1 if column else len(cells) / 2)
            else Content.TEXT
        )

    def place(self, row: int) -> str:
        return self.body.place(row)
