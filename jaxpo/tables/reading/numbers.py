"""Columns of text as floats: all plain cells at once by Arrow, and the others one by one."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpo.errors import InputError
from jaxpo.tables.reading.cells import Cells, in_parallel, layout_of
from jaxpo.tables.schema.columns import Numbers
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.spelling import GROUPED, OTHER_MARK, is_number, marks_of, number_in

UNCALCULATED = "#FORMULA!"
FORMULA_REMEDY = (
    "a formula that was saved without its value. Open the workbook in a spreadsheet program, and "
    "save it again."
)
# Such as 1,234: three digits after a lone mark.
EITHER_MARK = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"
NUMERALS = b"0123456789+-eE"
SIGNS = "$", "\u20ac", "\xa3"


def as_mask(flags: pa.Array) -> np.ndarray:
    """Arrow's booleans as NumPy's."""
    return flags.to_numpy(zero_copy_only=False)


def characters(column: pa.Array) -> bytes:
    """The text of all cells, end to end."""
    return layout_of(column)[0].tobytes()


def telling_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can have only one."""
    return next((marks[0] for cell in cells if len(marks := marks_of(cell)) == 1), None)


def decimal_mark(columns: Sequence[pa.Array], usual: str | None, sample: Iterable[str]) -> str:
    """The decimal mark that the cells show. ``usual`` settles 1.234, where a file type has one."""
    if mark := telling_mark(sample):
        return mark
    unusual = [mark for mark in OTHER_MARK if mark != usual]
    if not any(mark.encode() in characters(each) for each in columns for mark in unusual):
        return usual or "."
    unclear = None
    for column in columns:
        either = pc.match_substring_regex(column, EITHER_MARK)
        marked = pc.and_not(pc.match_substring_regex(column, "[.,]"), either)
        if mark := telling_mark(pc.unique(column.filter(marked)).to_pylist()):
            return mark
        doubtful = pc.and_(either, pc.match_substring_regex(column, f"[{''.join(unusual)}]"))
        unclear = unclear or next(
            filter(is_number, column.filter(doubtful)[:100].to_pylist()), None
        )
    if unclear is not None:
        raise InputError(
            f"{unclear!r} could have a decimal mark or a thousands separator. Settle it with "
            "decimal='.' or decimal=','."
        )
    return usual or "."


def cast(column: pa.Array, mark: str) -> np.ndarray:
    """Well-formed numbers as floats."""
    text = characters(column)
    for old, new in (
        {OTHER_MARK[mark]: "", "%": "e-2", " ": ""} | dict.fromkeys(SIGNS, "")
    ).items():
        if old.encode()[:1] in text:
            column = pc.replace_substring(column, old, new)
    if mark != ".":
        data, ends = layout_of(column)
        pointed = data + (data == ord(mark)) * np.uint8(ord(".") - ord(mark))
        column = pa.StringArray.from_buffers(len(column), pa.py_buffer(ends), pa.py_buffer(pointed))
    return pc.cast(column, pa.float64()).to_numpy()


def plain_numbers(column: pa.Array, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the cells that are well-formed numbers, and their values."""
    data, ends = layout_of(column)
    last = data[ends[1:] - 1] if data.size else np.zeros(len(column), np.uint8)
    plain = (ends[1:] > ends[:-1]) & ((last - ord("0") <= 9) | (last == ord("%")))
    cells = column if plain.all() else column.filter(plain)
    others = characters(cells).translate(None, NUMERALS + mark.encode())
    # That spares the pattern, if each % ends its cell.
    if others == b"%" * np.count_nonzero(plain & (last == ord("%"))):
        with contextlib.suppress(pa.ArrowInvalid):
            return plain, cast(cells, mark)
    sign = f"[{''.join(SIGNS)}]?"
    digits = rf"(\d+|{GROUPED[mark].partition('|')[2]})([{mark}]\d*)?"
    pattern = rf"^-?{sign}{digits}([eE][-+]?\d{{1,3}}| ?%| ?{sign})$"
    plain = as_mask(pc.match_substring_regex(column, pattern))
    return plain, cast(column.filter(plain), mark)


def floats_in(
    column: pa.Array, mark: str, gaps: Sequence[str], place: Callable[[int], str]
) -> np.ndarray:
    """A column of cells as floats. ``place`` names a cell for the error."""
    plain, found = plain_numbers(column, mark)
    if len(found) == len(column):
        return found
    values, rest = np.empty(len(column)), column.filter(~plain).dictionary_encode()
    values[plain] = found
    cells, codes = rest.dictionary.to_pylist(), rest.indices.to_numpy()
    numbers = [np.nan if cell in gaps else number_in(cell, mark) for cell in cells]
    if None in numbers:
        cell = cells[code := numbers.index(None)]
        where = place(int(np.flatnonzero(~plain)[np.argmax(codes == code)]))
        if cell == UNCALCULATED:
            raise InputError(f"{where}: {FORMULA_REMEDY}")
        hint = (
            f"The table's decimal mark is {mark!r}; if that is wrong, give decimal=."
            if is_number(cell)
            else "Correct the cell or leave it empty. If it marks a gap, give missing_values=."
        )
        raise InputError(f"{where}: {cell[:80]!r} is not a number. {hint}")
    values[~plain] = np.array(numbers, float)[codes]
    return values


def numbers_in(
    cells: Cells,
    columns: list[int],
    options: Options,
    sample: Iterable[str],
    place: Callable[[int, int], str],
) -> Numbers:
    """Some columns as floats. ``sample`` has cells that may show the decimal mark."""
    texts = [cells.column(column) for column in columns]
    shown: np.ndarray | bool = False
    if any(b"%" in characters(text) for text in texts):
        shown = np.column_stack([as_mask(pc.match_substring(text, "%")) for text in texts])
    true = None if cells.numbers is None else cells.numbers[:, columns]
    if true is not None:  # a spreadsheet's own numbers have no decimal mark
        texts = [pc.if_else(np.isnan(true[:, n]), text, "") for n, text in enumerate(texts)]
        sample = ()
    mark = options.decimal or decimal_mark(texts, cells.usual_decimal, sample)
    values = np.empty((len(cells.rows), len(columns)), order="F")

    def convert(number: int) -> None:
        where = functools.partial(place, columns[number])
        values[:, number] = floats_in(texts[number], mark, options.gap_words, where)

    in_parallel(convert, range(len(columns)), values.size)
    return Numbers(values if true is None else np.where(np.isnan(true), values, true), shown)
