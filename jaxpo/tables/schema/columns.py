"""A table's columns before their roles are known: the interface, and its form for a DataFrame."""

import abc
import copy
import enum
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, warn
from jaxpo.tables.frames import frame_floats
from jaxpo.tables.parsing.dates import SAMPLE_CELLS, are_dates
from jaxpo.tables.parsing.numbers import WHOLE, strip_thousands
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.report import ReadReport

NO_NUMBERS = "it has row labels but no column of numbers."
NAME_THE_COLUMN = "Name the column, correct the line, or choose the others with columns=."


class Content(enum.Enum):
    """What a column holds. One that is empty holds numbers, all of them missing."""

    NUMBERS = enum.auto()
    WHOLE_NUMBERS = enum.auto()
    DATES = enum.auto()
    TEXT = enum.auto()


class Numbers(NamedTuple):
    """Some columns as floats."""

    values: np.ndarray
    has_percent_sign: Any = False  # a mask of the cells that are divided by 100 already


def as_strings(cells: pd.Index) -> list[str]:
    """Labels as Python's strings."""
    return list(map(str, cells.to_numpy(object)))


class Columns(abc.ABC):
    """The named columns of a file or of a frame. A column is known by its position, from 0.

    Attributes:
        names: The name of each column; empty text for none.
        fields: The field of each column, from a second row of the header; empty text for none.
        positions: The number of each column in the file, from 0.
        rows: The positions in the source of the rows that are still part of the table.
        n_index: How many leading columns are the levels of a frame's index.
        from_file: Whether the user can settle an ambiguity with an option of ``read_table``.
        shows_formats: Whether the source tells which cells are formatted as percentages.
        report: Where the decisions about the table are recorded.
    """

    from_file = True
    n_index = 0
    shows_formats = True

    def __init__(self, names: list[Any], length: int, options: Options) -> None:
        self.names = names
        self.options = options
        self.fields: list[Any] = [""] * len(names)
        self.positions = np.arange(len(names))
        self.rows = np.arange(length)
        self.report = ReadReport()
        self._contents: dict[int, Content] = {}

    @abc.abstractmethod
    def cells(self, column: int) -> pd.Index:
        """A whole column as it is stored."""

    @abc.abstractmethod
    def numbers(self, columns: list[int]) -> Numbers:
        """Some columns as floats, with NaN for gaps. Any other cell is an error."""

    @abc.abstractmethod
    def classify(self, column: int) -> Content:
        """Work out what a column holds."""

    @abc.abstractmethod
    def locate(self, row: int) -> str:
        """Say where a row is, for a message."""

    def headings(self, columns: list[int]) -> pd.Index:
        """The names of some columns, as labels of assets."""
        return pd.Index([self.names[column] for column in columns])

    def content(self, column: int) -> Content:
        """What a column holds. Each is classified once."""
        if column not in self._contents:
            self._contents[column] = self.classify(column)
        return self._contents[column]

    def values(self, column: int) -> np.ndarray:
        """A column that may label the rows as floats, with NaN for all that is no plain number."""
        cells = self.cells(column)
        codes, distinct = pd.factorize(cells)
        if cells.dtype.kind not in "fiub":
            texts = [strip_thousands(cell).replace(",", ".") for cell in as_strings(distinct)]
            distinct = pd.to_numeric(texts, errors="coerce")
        return np.append(np.asarray(distinct, float), np.nan)[codes]

    def select(self, rows: np.ndarray) -> Self:
        """The same columns with only some rows. Both share one report."""
        other = copy.copy(self)
        other.rows = self.rows[rows]
        other._contents = {}  # noqa: SLF001
        return other

    def flag_ambiguity(self, cause: str, remedy: str) -> None:
        """Refuse a likely misreading. ``remedy`` names the option that settles it."""
        raise InputError(f"{cause}. {remedy}")


class FrameColumns(Columns):
    """The levels of a DataFrame's index, and then its columns.

    A frame in memory has no options, so an ambiguity is a warning, or nothing if ``quiet``.
    """

    def __init__(
        self, frame: pd.DataFrame, options: Options, *, from_file: bool, quiet: bool = False
    ) -> None:
        levels = ["" if name is None else name for name in frame.index.names]
        # Under a header of two levels, reset_index names its column ("Date", "").
        names = [x[0] if isinstance(x, tuple) and set(x[1:]) == {""} else x for x in frame.columns]
        super().__init__(levels + names, len(frame), options)
        self.frame = frame
        self.from_file = from_file
        self.quiet = quiet
        self.n_index = len(levels)
        self.dtypes = frame.dtypes.tolist()
        self.first_row = [0.0] * self.n_index + frame.iloc[0].tolist()

    def headings(self, columns: list[int]) -> pd.Index:
        places = [column - self.n_index for column in columns]
        every = places == list(range(len(self.dtypes)))
        return self.frame.columns if every else self.frame.columns[places]

    def cells(self, column: int) -> pd.Index:
        if column < self.n_index:
            cells = self.frame.index.get_level_values(column)
        else:
            cells = pd.Index(self.frame.iloc[:, column - self.n_index].array, tupleize_cols=False)
        return cells if len(cells) == len(self.rows) else cells[self.rows]

    def values(self, column: int) -> np.ndarray:
        if column >= self.n_index and self.dtypes[column - self.n_index].kind in "fiub":
            return self.numbers([column]).values[:, 0]
        return super().values(column)

    def numbers(self, columns: list[int]) -> Numbers:
        places = [column - self.n_index for column in columns]
        part = self.frame if places == list(range(len(self.dtypes))) else self.frame.iloc[:, places]
        part = part if len(part) == len(self.rows) else part.iloc[self.rows]
        if self.options.gap_words:
            part = part.mask(part.isin(self.options.gap_words))
        return Numbers(frame_floats(part))

    def classify(self, column: int) -> Content:
        """Go by the dtype, and in a column of objects by its first cells."""
        place = column - self.n_index
        dtype = self.dtypes[place] if place >= 0 else self.cells(column).dtype
        if dtype.kind in "iub":
            return Content.WHOLE_NUMBERS
        if dtype.kind == "f":
            first = self.first_row[column]
            if not pd.isna(first) and float(first) % 1:  # one fraction saves reading the rest
                return Content.NUMBERS
            values = self.values(column)
            known = values[np.isfinite(values)]
            whole = known.size > 0 and not (known % 1).any()
            return Content.WHOLE_NUMBERS if whole else Content.NUMBERS
        cells = self.cells(column).dropna()[:SAMPLE_CELLS].tolist()
        if dtype.kind in "Mm" or (cells and all(hasattr(cell, "year") for cell in cells)):
            return Content.DATES
        if all(hasattr(cell, "__float__") and not isinstance(cell, str) for cell in cells):
            whole = cells and all(WHOLE.fullmatch(str(cell)) for cell in cells)
            return Content.WHOLE_NUMBERS if whole else Content.NUMBERS
        if are_dates([str(cell).strip() for cell in cells]):
            return Content.DATES
        return Content.NUMBERS if set(map(str, cells)) & {*self.options.gap_words} else Content.TEXT

    def locate(self, row: int) -> str:
        return f"row {self.rows[row] + 1}"

    def flag_ambiguity(self, cause: str, remedy: str) -> None:
        if self.from_file:
            super().flag_ambiguity(cause, remedy)
        elif not self.quiet:
            warn(f"{cause}. If the table is as you mean it, pass check_units=False.")
