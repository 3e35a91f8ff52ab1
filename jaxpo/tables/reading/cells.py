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

SPACES = " \t\n\r\v\f\x1c\x1d\x1e\x85\xa0\u1680\u202f\u205f\u3000" + "".join(
    map(chr, range(0x2000, 0x200C))
)
# The layout is worked out from about this many cells at each end, within these numbers of rows.
SAMPLE_CELLS, FEWEST_ROWS, MOST_ROWS = 20_000, 12, 200
LIKE_A_NUMBER = (
    r"^[-+(\x{2212}$\x{20ac}\x{a3} ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[ %)$\x{20ac}\x{a3}]*$"
)
MEMORY_PER_CELL = 40
PARALLEL_CELLS, MOST_THREADS = 200_000, 8

T = TypeVar("T")
R = TypeVar("R")


class Sample(NamedTuple):
    """The rows that tell a file's layout. Each row between them has numbers after its label."""

    text: np.ndarray  # (rows, columns) of str
    lines: np.ndarray
    rows: np.ndarray  # of the cells


@dataclass(frozen=True)
class Cells:
    """Trimmed text. Taking a part of it copies no cell."""

    stored: Sequence[pa.Array]  # one for each column
    rows: np.ndarray  # where each row is in those
    lines: np.ndarray  # each row's number in the file, from 1
    positions: np.ndarray  # each column's number in the file, from 0
    usual_decimal: str | None = "."
    numbers: np.ndarray | None = None  # a spreadsheet's true numbers, NaN elsewhere
    shows_formats: bool = True
    transposed: bool = False  # then ``lines`` counts columns, and ``positions`` lines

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
            ends = layout_of(column)[1]
            full = ends[1:] > ends[:-1]
            stored |= full[: len(stored)]
            columns[place] = full[self.rows[-8:]].any() or full[self.rows].any()
        return stored[self.rows], columns

    def compact(self) -> "Cells":
        """Leave out the rows and columns that are blank."""
        rows, columns = self.filled()
        if not rows.any():
            raise InputError("it is empty.")
        return self.part(rows, columns)

    def turned(self) -> "Cells":
        """Rows for columns."""
        height, width = len(self.rows), len(self.stored)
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

    def place(self, row: int) -> str:
        """Where a row is in the file."""
        line = int(self.lines[row])
        return f"column {column_letters(line)}" if self.transposed else f"line {line}"

    def sample(self) -> Sample:
        """Both ends, and each row without a number after its label, with its neighbours."""
        height, width = len(self.rows), len(self.stored)
        end = int(np.clip(SAMPLE_CELLS // width, FEWEST_ROWS, MOST_ROWS))
        odd = np.arange(end, height - end)
        for place in range(min(1, width - 1), width):
            if odd.size <= FEWEST_ROWS:
                break
            numeric = pc.match_substring_regex(self.column(place, odd), LIKE_A_NUMBER)
            odd = odd[~numeric.to_numpy(zero_copy_only=False)]
        ends = np.arange(min(end, height))
        rows = np.unique(np.concatenate([ends, height - 1 - ends, odd - 1, odd, odd + 1]))
        return Sample(self.text(rows), self.lines[rows], rows)


def check_grid(height: int, width: int) -> None:
    """Refuse a grid that is too large."""
    sizes.check_size("it", width, sizes.COLUMNS, 0)
    sizes.check_size("it", width * height, sizes.TABLE, MEMORY_PER_CELL * float(width * height))


def in_parallel(work: Callable[[T], R], items: Sequence[T], cells: int) -> list[R]:
    """``work`` on each item; on threads if there are many ``cells``, as Arrow frees the GIL."""
    if cells < PARALLEL_CELLS:
        return list(map(work, items))
    with ThreadPoolExecutor(min(pa.cpu_count(), MOST_THREADS)) as pool:
        return list(pool.map(work, items))


def layout_of(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of all cells end to end, and where each cell begins and the last one ends."""
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    return np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]], ends - ends[0]


def trimmed(parts: Iterable[Any]) -> pa.Array:
    """A column from its parts, without the spaces around each cell."""
    column = pa.concat_arrays(
        [x if isinstance(x, pa.Array) else pa.array(x, pa.string()) for x in parts]
    )
    # As signed bytes, both a space and all beyond ASCII are small.
    may_have_spaces = len(column) and layout_of(column)[0].view(np.int8).min(initial=127) <= ord(
        " "
    )
    return pc.utf8_trim(column, SPACES) if may_have_spaces else column


def cells_of(text: np.ndarray, **more: Any) -> Cells:
    """The cells of a matrix of strings."""
    height, width = text.shape
    stored = [trimmed([text[:, place]]) for place in range(width)]
    return Cells(stored, np.arange(height), np.arange(height) + 1, np.arange(width), **more)
