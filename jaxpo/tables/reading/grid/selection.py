"""From a grid of cells to the columns of the one table that is meant."""

import dataclasses

import numpy as np

from jaxpo.errors import InputError, listing
from jaxpo.tables.parsing.words import asset_kind
from jaxpo.tables.reading.grid.cells import FORMULA_REMEDY, UNCALCULATED, Cells, Sample
from jaxpo.tables.reading.grid.columns import FileColumns
from jaxpo.tables.reading.grid.headers import column_names, is_one_short
from jaxpo.tables.reading.grid.layout import TableRows, choose_table
from jaxpo.tables.schema.columns import NO_NUMBERS
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.report import ReadReport


def select_range(cells: Cells, options: Options) -> Cells:
    """The lines and the range of columns that the options choose, less those that are blank."""
    if options.rows is None and options.column_numbers is None:
        return cells.compact()
    first, last = options.rows or (1, np.inf)
    rows = ((cells.lines >= first) & (cells.lines <= last)) | (cells.lines == options.header_line)
    part = cells.part(rows, np.isin(cells.positions, options.column_numbers or cells.positions))
    if not part.filled()[0].any():
        raise InputError("it has nothing where rows= and columns= point. Lines count from 1.")
    return part.compact()


def describe_outside(sample: Sample, block: TableRows, outside: np.ndarray) -> list[str]:
    """Describe the lines above, inside and below the table that are no part of it."""
    sides = np.searchsorted([block.body[0], block.body[-1]], outside)
    phrases = []
    for side, where in enumerate(("above", "inside", "below")):
        if (lines := sample.lines[outside[sides == side]]).size:
            span = f"line {lines[0]}" if lines.size == 1 else f"lines {lines[0]} to {lines[-1]}"
            phrases.append(f"{span}, {where} the table")
    return phrases


def transposed_columns(table: Cells, has_header: bool, options: Options) -> FileColumns:
    """The columns of a table whose assets are in its rows. Its header becomes the row labels."""
    cells = table.compact().transpose()
    header_rows = 0 if options.labels is False else 1
    if len(cells.rows) == header_rows:
        raise InputError(NO_NUMBERS)
    names = cells.text(np.arange(1))[0] if header_rows else np.arange(cells.shape[1]) - has_header
    options = dataclasses.replace(options, labels=has_header, header=None)
    return FileColumns(cells.part(slice(header_rows, None)), names.tolist(), options)


def upright_columns(body: Cells, sample: Sample, block: TableRows, options: Options) -> FileColumns:
    """The columns of a table whose assets are in its columns, or of a long one."""
    used = body.filled()[1]
    if options.header is False:
        names = np.full(used.size, "?", object)
        fields = np.full(used.size, "", object)
    else:
        names, fields = column_names(sample, block, options)
        used |= (names != "") & (sample.text[block.headers[-1]] != "")
    names = names[used]
    if UNCALCULATED in names:
        raise InputError(f"its header has {FORMULA_REMEDY}")
    if is_one_short(names, sample.text[block.body][:, used]):
        names = np.roll(names, 1)
    if fields[used].any() and asset_kind(names[0]):
        names[0] = ""  # the corner names a row of the header, as "Ticker" does
    table = FileColumns(body.part(columns=used), names.tolist(), options)
    table.fields = fields[used].tolist()
    return table


def file_columns(cells: Cells, options: Options, report: ReadReport) -> FileColumns:
    """Find the one table that is meant, and name its columns. Other lines go in the report."""
    cells = select_range(cells, options)
    sample = cells.sample()
    block = choose_table(sample, options)
    outside = np.setdiff1d(np.arange(len(sample.rows)), block.headers + block.body)
    report.left_out += describe_outside(sample, block, outside)
    lines = sample.lines[block.headers]
    noun = "lines" if lines.size > 1 else "line"
    report.facts["Header"] = f"{noun} {listing(lines)}" if lines.size else "none"
    span = np.arange(sample.rows[block.body[0]], sample.rows[block.body[-1]] + 1)
    rows = span[~np.isin(span, sample.rows[outside])]
    if not options.transpose:
        return upright_columns(cells.part(rows), sample, block, options)
    report.facts["Layout"] = "transposed, with the assets in the rows"
    header = sample.rows[block.headers[-1:]]
    return transposed_columns(cells.part(np.concatenate([header, rows])), header.size > 0, options)
