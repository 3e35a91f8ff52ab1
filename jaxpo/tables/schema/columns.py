"""A table's columns before their meaning is known, and those of a DataFrame."""

import abc
import copy
import enum
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, warn
from jaxpo.tables.frames import frame_floats
from jaxpo.tables.schema.dates import are_dates
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.spelling import WHOLE, ungrouped

# A column's content is judged by this many cells.
SAMPLE_CELLS = 200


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


def texts_in(cells: pd.Index) -> list[str]:
    """Labels as Python's strings."""
    return list(map(str, cells.to_numpy(object)))


class Columns(abc.ABC):
    """Columns under their names. A file can be asked about with options; a frame is as meant.

    Attributes:
        names: Of each column; empty text for none.
        fields: From a second row of the header; empty text for none.
        positions: Of each column in the file, from 0.
        rows: Those of the source that are in play.
        keys: How many leading columns are a frame's index.
        facts: What was understood so far, by heading.
        left_out: Words for each row or column that is not read, with the reason.
    """

    from_file = True
    keys = 0
    shows_formats = True

    def __init__(self, names: list[Any], length: int, options: Options) -> None:
        self.names, self.options = names, options
        self.fields: list[Any] = [""] * len(names)
        self.positions, self.rows = np.arange(len(names)), np.arange(length)
        self.facts: dict[str, str] = {}
        self.left_out: list[str] = []
        self._contents: dict[int, Content] = {}

    @abc.abstractmethod
    def cells(self, column: int) -> pd.Index:
        """A whole column as it is stored."""

    @abc.abstractmethod
    def numbers(self, columns: list[int]) -> Numbers:
        """Some columns as floats, with NaN for gaps. Any other cell is an error."""

    @abc.abstractmethod
    def judged(self, column: int) -> Content:
        """What a column holds."""

    @abc.abstractmethod
    def place(self, row: int) -> str:
        """Where a row is, for a message."""

    def headings(self, columns: list[int]) -> pd.Index:
        """The names of some columns, as labels of assets."""
        return pd.Index([self.names[column] for column in columns])

    def content(self, column: int) -> Content:
        """What a column holds, judged once."""
        if column not in self._contents:
            self._contents[column] = self.judged(column)
        return self._contents[column]

    def values(self, column: int) -> np.ndarray:
        """A column that may label the rows as floats, with NaN for all that is no plain number."""
        cells = self.cells(column)
        codes, distinct = pd.factorize(cells)
        if cells.dtype.kind not in "fiub":
            distinct = pd.to_numeric(
                [ungrouped(x).replace(",", ".") for x in texts_in(distinct)], errors="coerce"
            )
        return np.append(np.asarray(distinct, float), np.nan)[codes]

    def only(self, rows: np.ndarray) -> Self:
        """The same columns with the rows of a mask. The facts are those of both."""
        other = copy.copy(self)
        other.rows, other._contents = self.rows[rows], {}  # noqa: SLF001
        return other

    def doubt(self, cause: str, remedy: str) -> None:
        """Report what is likely a misreading. ``remedy`` names the option that settles it."""
        raise InputError(f"{cause}. {remedy}")


class FrameColumns(Columns):
    """The levels of a DataFrame's index, and then its columns."""

    def __init__(
        self, frame: pd.DataFrame, options: Options, *, from_file: bool, quiet: bool = False
    ) -> None:
        self.frame, self.from_file, self.quiet = frame, from_file, quiet
        self.keys, self.dtypes = frame.index.nlevels, frame.dtypes.tolist()
        levels = ["" if name is None else name for name in frame.index.names]
        # Under a header of two levels, reset_index names its column ("Date", "").
        names = [x[0] if isinstance(x, tuple) and set(x[1:]) == {""} else x for x in frame.columns]
        super().__init__(levels + names, len(frame), options)
        self.first_row = [0.0] * self.keys + frame.iloc[0].tolist()

    def headings(self, columns: list[int]) -> pd.Index:
        places = [column - self.keys for column in columns]
        every = places == list(range(len(self.dtypes)))
        return self.frame.columns if every else self.frame.columns[places]

    def cells(self, column: int) -> pd.Index:
        if column < self.keys:
            cells = self.frame.index.get_level_values(column)
        else:
            cells = pd.Index(self.frame.iloc[:, column - self.keys].array, tupleize_cols=False)
        return cells if len(cells) == len(self.rows) else cells[self.rows]

    def values(self, column: int) -> np.ndarray:
        if column >= self.keys and self.dtypes[column - self.keys].kind in "fiub":
            return self.numbers([column]).values[:, 0]
        return super().values(column)

    def numbers(self, columns: list[int]) -> Numbers:
        places = [column - self.keys for column in columns]
        part = self.frame if places == list(range(len(self.dtypes))) else self.frame.iloc[:, places]
        part = part if len(part) == len(self.rows) else part.iloc[self.rows]
        if self.options.gap_words:
            part = part.mask(part.isin(self.options.gap_words))
        return Numbers(frame_floats(part))

    def judged(self, column: int) -> Content:
        dtype = self.dtypes[column - self.keys] if column >= self.keys else self.cells(column).dtype
        if dtype.kind in "iub":
            return Content.WHOLE_NUMBERS
        if dtype.kind == "f":
            first = self.first_row[column]
            if not pd.isna(first) and float(first) % 1:  # which spares a look at most columns
                return Content.NUMBERS
            values = self.values(column)
            known = values[np.isfinite(values)]
            return (
                Content.WHOLE_NUMBERS if known.size and not (known % 1).any() else Content.NUMBERS
            )
        cells = self.cells(column).dropna()[:SAMPLE_CELLS].tolist()
        if dtype.kind in "Mm" or (cells and all(hasattr(cell, "year") for cell in cells)):
            return Content.DATES
        if all(hasattr(cell, "__float__") and not isinstance(cell, str) for cell in cells):
            whole = cells and all(WHOLE.fullmatch(str(cell)) for cell in cells)
            return Content.WHOLE_NUMBERS if whole else Content.NUMBERS
        if not are_dates([str(cell).strip() for cell in cells]):
            return (
                Content.NUMBERS
                if set(map(str, cells)) & {*self.options.gap_words}
                else Content.TEXT
            )
        return Content.DATES

    def place(self, row: int) -> str:
        return f"row {self.rows[row] + 1}"

    def doubt(self, cause: str, remedy: str) -> None:
        if self.from_file:
            super().doubt(cause, remedy)
        elif not self.quiet:
            warn(f"{cause}. If the table is as you mean it, pass check_units=False.")
