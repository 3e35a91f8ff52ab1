"""Columns of text as floats: all plain cells at once by Arrow, and the others one by one."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpo.errors import InputError
from jaxpo.tables.parsing import numbers
from jaxpo.tables.parsing.numbers import GROUPED, OTHER_MARK, is_number
from jaxpo.tables.reading.grid.cells import (
    FORMULA_REMEDY,
    UNCALCULATED,
    Cells,
    buffers,
    in_parallel,
)
from jaxpo.tables.schema.columns import Numbers
from jaxpo.tables.schema.options import Options

# Such as 1,234: three digits after a lone mark.
EITHER_MARK = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"
NUMERALS = b"0123456789+-eE"
CURRENCIES = "$", "\u20ac", "\xa3"


def as_mask(flags: pa.Array) -> np.ndarray:
    """Arrow's booleans as NumPy's."""
    return flags.to_numpy(zero_copy_only=False)


def characters(column: pa.Array) -> bytes:
    """The text of all cells, end to end."""
    return buffers(column)[0].tobytes()


def first_clear_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can have only one."""
    return next((x[0] for x in map(numbers.possible_marks, cells) if len(x) == 1), None)


def decimal_mark(columns: Sequence[pa.Array], usual: str | None, sample: Iterable[str]) -> str:
    """Find the decimal mark of a table, from the first cell that can have only one.

    Args:
        columns: All the cells, which are searched only if the sample does not tell.
        usual: The format's usual mark, which settles 1.234 if no cell does; None if it has none.
        sample: Some cells to try first.

    Returns:
        "." or ",".

    Raises:
        InputError: If no cell tells, and one such as 1,234 has a mark that is not the usual one.
    """
    if mark := first_clear_mark(sample):
        return mark
    unusual = [mark for mark in OTHER_MARK if mark != usual]
    if not any(mark.encode() in characters(each) for each in columns for mark in unusual):
        return usual or "."
    unclear: list[str] = []
    for column in columns:
        either = pc.match_substring_regex(column, EITHER_MARK)
        marked = pc.and_not(pc.match_substring_regex(column, "[.,]"), either)
        if mark := first_clear_mark(pc.unique(column.filter(marked)).to_pylist()):
            return mark
        doubtful = pc.and_(either, pc.match_substring_regex(column, f"[{''.join(unusual)}]"))
        unclear = unclear or list(filter(is_number, column.filter(doubtful)[:100].to_pylist()))
    if unclear:
        raise InputError(
            f"{unclear[0]!r} could have a decimal mark or a thousands separator. Settle it with "
            "decimal='.' or decimal=','."
        )
    return usual or "."


def cast(column: pa.Array, mark: str) -> np.ndarray:
    """Cast well-formed numbers to floats, once they are rewritten in the one form Arrow knows."""
    text = characters(column)
    replacements = {OTHER_MARK[mark]: "", "%": "e-2", " ": ""} | dict.fromkeys(CURRENCIES, "")
    for old, new in replacements.items():
        if old.encode()[:1] in text:
            column = pc.replace_substring(column, old, new)
    if mark != ".":  # replace each decimal comma by a point, byte for byte
        data, ends = buffers(column)
        pointed = data + (data == ord(mark)) * np.uint8(ord(".") - ord(mark))
        column = pa.StringArray.from_buffers(len(column), pa.py_buffer(ends), pa.py_buffer(pointed))
    return pc.cast(column, pa.float64()).to_numpy()


def plain_numbers(column: pa.Array, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """Convert at once the cells that are well-formed numbers.

    If the cells that end in a digit or % have only the characters of a number, Arrow's cast is
    tried on those. Otherwise a slower regular expression picks the cells.

    Returns:
        A mask of the converted cells, and their values.
    """
    data, ends = buffers(column)
    last = data[ends[1:] - 1] if data.size else np.zeros(len(column), np.uint8)
    plain = (ends[1:] > ends[:-1]) & ((last - ord("0") <= 9) | (last == ord("%")))
    cells = column if plain.all() else column.filter(plain)
    others = characters(cells).translate(None, NUMERALS + mark.encode())
    # Any other character must be a % at the end of its cell.
    if others == b"%" * np.count_nonzero(plain & (last == ord("%"))):
        with contextlib.suppress(pa.ArrowInvalid):
            return plain, cast(cells, mark)
    sign = f"[{''.join(CURRENCIES)}]?"
    digits = rf"(\d+|{GROUPED[mark].partition('|')[2]})([{mark}]\d*)?"
    pattern = rf"^-?{sign}{digits}([eE][-+]?\d{{1,3}}| ?%| ?{sign})$"
    plain = as_mask(pc.match_substring_regex(column, pattern))
    return plain, cast(column.filter(plain), mark)


def parse_column(
    column: pa.Array, mark: str, gaps: Sequence[str], locate: Callable[[int], str]
) -> np.ndarray:
    """A column of cells as floats. ``locate`` says where a row is, for an error."""
    plain, found = plain_numbers(column, mark)
    if len(found) == len(column):
        return found
    rest = column.filter(~plain).dictionary_encode()  # so that each distinct cell is parsed once
    cells = rest.dictionary.to_pylist()
    codes = rest.indices.to_numpy()
    parsed = [np.nan if cell in gaps else numbers.parse_number(cell, mark) for cell in cells]
    if None in parsed:
        cell = cells[code := parsed.index(None)]
        where = locate(int(np.flatnonzero(~plain)[np.argmax(codes == code)]))
        if cell == UNCALCULATED:
            raise InputError(f"{where}: {FORMULA_REMEDY}")
        hint = "Correct the cell or leave it empty. If it marks a gap, give missing_values=."
        if is_number(cell):
            hint = f"The table's decimal mark is {mark!r}; if that is wrong, give decimal=."
        raise InputError(f"{where}: {cell[:80]!r} is not a number. {hint}")
    values = np.empty(len(column))
    values[plain] = found
    values[~plain] = np.array(parsed, float)[codes]
    return values


def parse_columns(
    cells: Cells,
    columns: list[int],
    options: Options,
    sample: Iterable[str],
    locate: Callable[[int, int], str],
) -> Numbers:
    """Some columns as floats. ``sample`` has cells that may show the decimal mark."""
    texts = [cells.column(column) for column in columns]
    has_percent: np.ndarray | bool = False
    if any(b"%" in characters(text) for text in texts):
        has_percent = np.column_stack([as_mask(pc.match_substring(text, "%")) for text in texts])
    stored = None if cells.numbers is None else cells.numbers[:, columns]
    if stored is not None:  # a spreadsheet's own numbers have no decimal mark
        texts = [pc.if_else(np.isnan(stored[:, n]), text, "") for n, text in enumerate(texts)]
        sample = ()
    mark = options.decimal or decimal_mark(texts, cells.usual_decimal, sample)
    values = np.empty((len(cells.rows), len(columns)), order="F")

    def convert(number: int) -> None:
        where = functools.partial(locate, columns[number])
        values[:, number] = parse_column(texts[number], mark, options.gap_words, where)

    in_parallel(convert, range(len(columns)), values.size)
    return Numbers(
        values if stored is None else np.where(np.isnan(stored), values, stored), has_percent
    )
