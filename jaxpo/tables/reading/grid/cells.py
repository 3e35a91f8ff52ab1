"""A file as a grid of text cells, whatever its format."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpo.errors import InputError
from jaxpo.runtime import sizes
from jaxpo.tables.schema.options import column_letters

SPACES = " \t\n\r\v\f\x1c\x1d\x1e\x85\xa0\u1680\u202f\u205f\u3000"
SPACES += "".join(map(chr, range(0x2000, 0x200C)))
# A sample of a table has about this many cells.
CELLS_PER_SAMPLE = 20_000
LIKE_A_NUMBER = (
    r"^[-+(\x{2212}$\x{20ac}\x{a3} ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[ %)$\x{20ac}\x{a3}]*$"
)
MEMORY_PER_CELL = 40  # bytes
# Threads pay for themselves from this many cells on.
PARALLEL_CELLS = 200_000
# The text that stands for a formula with no stored value.
UNCALCULATED = "#FORMULA!"
FORMULA_REMEDY = (
    "a formula that was saved without its value. Open the workbook in a spreadsheet program, and "
    "save it again."
)

T = TypeVar("T")


class Sample(NamedTuple):
    """The rows that tell a file's layout. Each row between them has numbers after its label."""

    text: np.ndarray  # (rows, columns) of str
    lines: np.ndarray  # each row's number in the file, from 1
    rows: np.ndarray  # each row's position in the ``Cells``


@dataclass(frozen=True)
class Cells:
    """A grid of trimmed text, stored by column. Taking a part of it copies no cell."""

    stored: Sequence[pa.Array]  # one for each column
    rows: np.ndarray  # the position of each row in the stored columns
    lines: np.ndarray  # each row's number in the file, from 1
    positions: np.ndarray  # each column's number in the file, from 0
    usual_decimal: str | None = "."  # what settles 1.234; None if the format has no usual mark
    numbers: np.ndarray | None = None  # a spreadsheet's true numbers, NaN elsewhere
    shows_formats: bool = True  # whether a cell formatted as a percentage has its % here
    transposed: bool = False  # then ``lines`` counts columns, and ``positions`` lines

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.rows), len(self.stored)

    def column(self, place: int, rows: np.ndarray | None = None) -> pa.Array:
        """A column, or some rows of it."""
        wanted = self.rows if rows is None else self.rows[rows]
        if wanted.size and (np.diff(wanted) == 1).all():
            return self.stored[place].slice(wanted[0], wanted.size)
        return self.stored[place].take(wanted)

    def text(self, rows: np.ndarray) -> np.ndarray:
        """Some rows as Python's strings."""
        wanted = pa.array(self.rows[rows])
        flat = pa.concat_arrays([column.take(wanted) for column in self.stored])
        return flat.to_numpy(zero_copy_only=False).reshape(len(self.stored), -1).T

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Cells":
        """Some rows and columns."""
        return dataclasses.replace(
            self,
            stored=[self.stored[place] for place in np.arange(len(self.stored))[columns]],
            rows=self.rows[rows],
            lines=self.lines[rows],
            positions=self.positions[columns],
            numbers=None if self.numbers is None else self.numbers[rows][:, columns],
        )

    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the rows and of the columns that have anything in them."""
        stored = np.zeros(self.rows.max(initial=0) + 1, bool)
        columns = np.zeros(len(self.stored), bool)
        for place, column in enumerate(self.stored):
            ends = buffers(column)[1]
            full = ends[1:] > ends[:-1]
            stored |= full[: len(stored)]
            # The last few rows mostly settle it, which saves gathering the whole column.
            columns[place] = full[self.rows[-8:]].any() or full[self.rows].any()
        return stored[self.rows], columns

    def compact(self) -> "Cells":
        """Leave out the rows and columns that are blank."""
        rows, columns = self.filled()
        if not rows.any():
            raise InputError("it is empty.")
        return self.part(rows, columns)

    def transpose(self) -> "Cells":
        """Swap rows and columns."""
        height, width = self.shape
        check_grid(width, height)
        flat = pa.concat_arrays([self.column(place) for place in range(width)])
        return dataclasses.replace(
            self,
            stored=[flat.take(np.arange(width) * height + row) for row in range(height)],
            rows=np.arange(width),
            lines=self.positions,
            positions=np.arange(height),
            numbers=None if self.numbers is None else self.numbers.T,
            transposed=True,
        )

    def locate(self, row: int) -> str:
        """Say where a row is in the file."""
        line = int(self.lines[row])
        return f"column {column_letters(line)}" if self.transposed else f"line {line}"

    def sample(self) -> Sample:
        """Both ends, and each row without a number after its label, with its neighbours."""
        height, width = self.shape
        fewest_rows = 12
        end = int(np.clip(CELLS_PER_SAMPLE // width, fewest_rows, 200))
        wordy = np.arange(end, height - end)
        for place in range(min(1, width - 1), width):
            if wordy.size <= fewest_rows:
                break
            numeric = pc.match_substring_regex(self.column(place, wordy), LIKE_A_NUMBER)
            wordy = wordy[~numeric.to_numpy(zero_copy_only=False)]
        ends = np.arange(min(end, height))
        rows = np.unique(np.concatenate([ends, height - 1 - ends, wordy - 1, wordy, wordy + 1]))
        return Sample(self.text(rows), self.lines[rows], rows)


def check_grid(height: int, width: int) -> None:
    """Refuse a grid that is too large."""
    sizes.check_size("it", width, sizes.COLUMNS, 0)
    sizes.check_size("it", width * height, sizes.TABLE, MEMORY_PER_CELL * float(width * height))


def in_parallel(work: Callable[[Any], T], items: Sequence[Any], cells: int) -> list[T]:
    """``work`` on each item; on threads if there are many ``cells``, as Arrow frees the GIL."""
    if cells < PARALLEL_CELLS:
        return list(map(work, items))
    with ThreadPoolExecutor(min(pa.cpu_count(), 8)) as pool:
        return list(pool.map(work, items))


def buffers(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of all cells end to end, and where each cell begins and the last one ends."""
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    return np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]], ends - ends[0]


def join_and_trim(parts: Iterable[Any]) -> pa.Array:
    """A column from its parts, without the spaces around each cell."""
    arrays = [x if isinstance(x, pa.Array) else pa.array(x, pa.string()) for x in parts]
    column = pa.concat_arrays(arrays)
    # Most columns need no trimming. As a signed byte, no part of any kind of space exceeds 32.
    if len(column) and buffers(column)[0].view(np.int8).min(initial=127) <= ord(" "):
        return pc.utf8_trim(column, SPACES)
    return column


def make_cells(text: np.ndarray, **more: Any) -> Cells:
    """The cells of a matrix of strings."""
    height, width = text.shape
    stored = [join_and_trim([text[:, place]]) for place in range(width)]
    return Cells(stored, np.arange(height), np.arange(height) + 1, np.arange(width), **more)
