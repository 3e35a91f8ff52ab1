"""The columns of a table in a file, behind the interface on which a schema is inferred."""

from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxpo.errors import InputError
from jaxpo.tables.parsing.dates import SAMPLE_CELLS, are_dates, is_date
from jaxpo.tables.parsing.numbers import WHOLE, is_missing, is_number
from jaxpo.tables.parsing.words import statistic_kind
from jaxpo.tables.reading.grid.cells import CELLS_PER_SAMPLE, FORMULA_REMEDY, UNCALCULATED, Cells
from jaxpo.tables.reading.grid.conversion import parse_columns
from jaxpo.tables.schema.columns import Columns, Content, Numbers
from jaxpo.tables.schema.options import Options


class FileColumns(Columns):
    """The body of a table in a text file or a sheet, under its names.

    Attributes:
        body: The cells under the header.
        preview: The text of some evenly spaced rows, by which most columns can be classified.
    """

    def __init__(self, body: Cells, names: list[Any], options: Options) -> None:
        super().__init__(names, len(body.rows), options)
        self.body = body
        self.positions = body.positions
        self.shows_formats = body.shows_formats
        self.preview = self.make_preview()

    def make_preview(self) -> np.ndarray:
        """Take the text of some evenly spaced rows."""
        height = len(self.body.rows)
        count = min(height, int(np.clip(CELLS_PER_SAMPLE // len(self.names), 10, SAMPLE_CELLS)))
        return self.body.text(np.linspace(0, height - 1, count).round().astype(int))

    def select(self, rows: np.ndarray) -> Self:
        other = super().select(rows)
        other.body = self.body.part(rows)
        other.preview = other.make_preview() if rows.any() else self.preview
        return other

    def headings(self, columns: list[int]) -> pd.Index:
        numbered = self.options.header is False
        return pd.RangeIndex(len(columns)) if numbered else super().headings(columns)

    def cells(self, column: int) -> pd.Index:
        return pd.Index(pd.arrays.ArrowExtensionArray(self.body.column(column)))

    def numbers(self, columns: list[int]) -> Numbers:
        def locate(column: int, row: int) -> str:
            label = self.body.column(0)[row].as_py()[:80]
            return f"{self.locate(row)} (row {label}), column {self.names[column]!r}"

        # Other columns of numbers may show the decimal mark, but the first may be dates: 2024.01.
        others = [n for n in range(len(self.names)) if self._contents.get(n) is Content.NUMBERS]
        sample = (cell for some in (columns, others[1:]) for cell in self.preview[:, some].flat)
        return parse_columns(self.body, columns, self.options, sample, locate)

    def classify(self, column: int) -> Content:
        """Go by the preview, and by the whole column if the preview has no number.

        One word among numbers is a bad cell, but among row labels one number is a label. So the
        first column holds numbers only if half of its cells do, and any other if one does.

        Returns:
            What the column holds.

        Raises:
            InputError: If the first column has a formula without a value.
        """
        gaps = self.options.gap_words
        cells = [x for x in self.preview[:, column] if not is_missing(x) and x not in gaps]
        first = cells[0] if cells else ""
        if column > 0 and not WHOLE.fullmatch(first) and is_number(first) and not is_date(first):
            return Content.NUMBERS
        if are_dates(cells):
            return Content.DATES
        if not any(map(is_number, cells)):
            distinct = pc.unique(self.body.column(column)).to_pylist()
            cells = [cell for cell in distinct if not is_missing(cell) and cell not in gaps]
        if column == 0:
            if UNCALCULATED in cells:
                raise InputError(f"its first column has {FORMULA_REMEDY}")
            cells = [x for x in cells if x[-1].isdigit() or not statistic_kind(x)] or cells
        if cells and all(map(WHOLE.fullmatch, cells)):
            return Content.WHOLE_NUMBERS
        numeric = sum(is_number(cell) or cell.startswith("#") for cell in cells)
        enough = len(cells) / 2 if column == 0 else 1
        return Content.NUMBERS if not cells or numeric >= enough else Content.TEXT

    def locate(self, row: int) -> str:
        return self.body.locate(row)
