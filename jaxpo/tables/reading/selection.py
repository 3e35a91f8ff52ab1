"""From a grid of cells to the columns of the one table that is meant."""

import dataclasses

import numpy as np

from jaxpo.errors import InputError, listing
from jaxpo.tables.reading.cells import Cells, Sample
from jaxpo.tables.reading.columns import FileColumns
from jaxpo.tables.reading.headers import column_names, is_one_short
from jaxpo.tables.reading.layout import TableRows, chosen_rows
from jaxpo.tables.reading.numbers import FORMULA_REMEDY, UNCALCULATED
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.words import asset_sense


def chosen_part(cells: Cells, options: Options) -> Cells:
    """The lines and the range of columns that the options choose, less those that are blank."""
    if options.rows is None and options.column_numbers is None:
        return cells.compact()
    first, last = options.rows or (1, np.inf)
    header = None if isinstance(options.header, bool) else options.header
    rows = ((cells.lines >= first) & (cells.lines <= last)) | (cells.lines == header)
    part = cells.part(rows, np.isin(cells.positions, options.column_numbers or cells.positions))
    if not part.filled()[0].any():
        raise InputError("it has nothing where rows= and columns= point. Lines count from 1.")
    return part.compact()


def outside_words(sample: Sample, block: TableRows, outside: np.ndarray) -> list[str]:
    """Words for the lines that are not of the table."""
    sides = np.searchsorted([block.body[0], block.body[-1]], outside)
    words = []
    for side, where in enumerate(("above", "inside", "below")):
        if (lines := sample.lines[outside[sides == side]]).size:
            span = f"line {lines[0]}" if lines.size == 1 else f"lines {lines[0]} to {lines[-1]}"
            words.append(f"{span}, {where} the table")
    return words


def turned_columns(table: Cells, has_header: bool, options: Options) -> FileColumns:
    """A table whose assets are in its rows."""
    turned, named = table.compact().turned(), options.labels is not False
    if len(turned.rows) == named:
        raise InputError("it has row labels but no column of numbers.")
    width = len(turned.stored)
    names = turned.text(np.arange(1))[0] if named else np.arange(width) - has_header
    options = dataclasses.replace(options, labels=has_header, header=None)
    return FileColumns(turned.part(slice(int(named), None)), names.tolist(), [""] * width, options)


def upright_columns(body: Cells, sample: Sample, block: TableRows, options: Options) -> FileColumns:
    """A table whose assets are in its columns, or a long one."""
    used = body.filled()[1]
    if options.header is False:
        names, fields = np.full(used.size, "?", object), np.full(used.size, "", object)
    else:
        names, fields = column_names(sample, block, options)
        used |= (names != "") & (sample.text[block.headers[-1]] != "")
    names, fields = names[used], fields[used]
    if UNCALCULATED in names:
        raise InputError(f"its header has {FORMULA_REMEDY}")
    if is_one_short(names, sample.text[block.body][:, used]):
        names = np.roll(names, 1)
    if fields.any() and asset_sense(names[0]):
        names[0] = ""  # the corner names a row of the header, as "Ticker" does
    return FileColumns(body.part(columns=used), names.tolist(), fields.tolist(), options)


def file_columns(
    cells: Cells, options: Options, facts: dict[str, str], left_out: list[str]
) -> FileColumns:
    """The one table that is meant. What else there is goes on record in ``left_out``."""
    cells = chosen_part(cells, options)
    sample = cells.sample()
    block = chosen_rows(sample, options)
    outside = np.setdiff1d(np.arange(len(sample.rows)), block.headers + block.body)
    left_out += outside_words(sample, block, outside)
    lines = sample.lines[block.headers]
    facts["Header"] = f"line{'s' * (lines.size > 1)} {listing(lines)}" if lines.size else "none"
    span = np.arange(sample.rows[block.body[0]], sample.rows[block.body[-1]] + 1)
    rows = span[~np.isin(span, sample.rows[outside])]
    if not options.transpose:
        return upright_columns(cells.part(rows), sample, block, options)
    facts["Layout"] = "transposed, with the assets in the rows"
    header = sample.rows[block.headers[-1:]]
    return turned_columns(cells.part(np.concatenate([header, rows])), header.size > 0, options)
