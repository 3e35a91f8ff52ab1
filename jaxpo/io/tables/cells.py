"""A file as a grid of text cells, whatever its format."""

import csv
import datetime
import io
import os
import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.io.tables.spelling import is_date, is_number
from jaxpo.io.tables.text import MEMORY_PER_BYTE, decoded, read_bytes
from jaxpo.model import sizes

# In order of preference: a comma may also be a decimal mark, and a space part of a name.
SEPARATORS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES = 200
COMMENT = re.compile(r'"?(#+ \D|##|// |sep=.(?!\w))|#$', re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Options:
    """What settles an ambiguous file; see ``read_table``."""

    field: str | None = None
    table: int | str | None = None
    sheet: int | str | None = None
    header: int | bool | None = None
    labels: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(
                f"separator must be one character, such as ';', not {self.separator!r}."
            )


class Cells(NamedTuple):
    """Trimmed text cells, without the rows and columns that are empty."""

    text: np.ndarray  # (rows, columns) of str
    lines: np.ndarray  # each row's number in the file, from 1
    usual_decimal: str | None
    stored_numbers: np.ndarray | None = None  # a spreadsheet's true numbers; NaN elsewhere


def trimmed(
    text: np.ndarray, usual_decimal: str | None, numbers: np.ndarray | None = None
) -> Cells:
    """Leave out the rows and columns that are blank."""
    text = np.frompyfunc(lambda cell: cell.strip().strip("\u200b"), 1, 1)(text)
    filled = text != ""
    if not filled.any():
        raise InputError("it is empty.")
    rows = np.flatnonzero(filled.any(axis=1))
    keep = np.ix_(rows, np.flatnonzero(filled[rows].any(axis=0)))
    return Cells(text[keep], rows + 1, usual_decimal, None if numbers is None else numbers[keep])


def separator_of(lines: list[str]) -> str:
    """The separator that leaves the most lines as rows of numbers."""
    sample = [line for line in lines[:SAMPLE_LINES] if line.strip()]
    # A single column of numbers with decimal commas has no comma in its header.
    if (
        sample
        and "," not in sample[0]
        and all(is_number(line) and " " not in line.strip() for line in sample[1:])
    ):
        return "\t"

    def score(separator: str) -> tuple[int, int]:
        rows = [
            [cell.strip() for cell in row]
            for row in csv.reader(
                (line[:2000] for line in sample), delimiter=separator, skipinitialspace=True
            )
        ]
        split = [row for row in rows if len(row) > 1]
        numeric = sum(any(is_number(cell) or is_date(cell) for cell in row[1:]) for row in split)
        return numeric, len(split)

    scores = {separator: score(separator) for separator in SEPARATORS}
    for which in (0, 1):
        most = max(each[which] for each in scores.values())
        for separator, each in scores.items():
            if each[which] > 0.6 * most:
                return separator
    return ","


def text_cells(content: bytes, options: Options) -> Cells:
    """The cells of CSV or TSV."""
    lines = decoded(content, options.encoding).split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    lines = ["" if COMMENT.match(line) else line for line in lines]
    separator = options.separator or (declared[1] if declared else separator_of(lines))
    width = max(line.count(separator) for line in lines) + 1
    sizes.check_size("the file", width * len(lines), sizes.TABLE, 30.0 * width * len(lines))
    try:
        frame = pd.read_csv(
            io.StringIO(
                separator * (width - 1) + "\n" + "\n".join(line.strip(" ") for line in lines)
            ),
            sep=separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"it is not a readable table; look for an unclosed quote. ({str(error).strip()})"
        ) from error
    return trimmed(frame.fillna("").to_numpy()[1:], None if separator == ";" else ".")


def cell_text(value: Any) -> str:
    """A spreadsheet's cell as text."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return (
        ""
        if value is None
        else str(int(value))
        if isinstance(value, float) and value.is_integer()
        else str(value)
    )


def workbook_cells(content: bytes, options: Options) -> Cells:
    """The cells of one sheet. openpyxl keeps errors such as #DIV/0!, which pandas would blank."""
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        sizes.check_size(
            "the unpacked workbook", unpacked, sizes.FILE, MEMORY_PER_BYTE / 4 * unpacked
        )
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                if sheet.sheet_state == "visible" or options.sheet is not None:
                    sheets[sheet.title] = list(sheet.iter_rows(values_only=True))
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(
            "it is not a whole xlsx workbook. Save it again as xlsx or CSV."
        ) from error

    names = list(sheets)
    if options.sheet is None:
        # A cover or notes sheet has no two rows with several cells.
        tables = [
            name
            for name in names
            if sum(len(row) - row.count(None) > 1 for row in sheets[name]) > 1
        ]
        tables = tables or [name for name in names if sheets[name]]
        if len(tables) > 1:
            raise InputError(
                f"it has tables on the sheets {listing(tables)}. Choose one with sheet=."
            )
        rows = sheets[tables[0]] if tables else []
    elif options.sheet in names or options.sheet in range(1, len(names) + 1):
        rows = sheets[options.sheet if isinstance(options.sheet, str) else names[options.sheet - 1]]
    else:
        raise InputError(
            f"it has no sheet {options.sheet!r}; there are {listing(names)}, counted from 1."
        )
    width = max(map(len, rows), default=0)
    sizes.check_size("the sheet", width * len(rows), sizes.TABLE, 60.0 * width * len(rows))
    values = np.full((len(rows), width), None)
    for number, row in enumerate(rows):
        values[number, : len(row)] = row
    numbers = np.frompyfunc(lambda value: value if type(value) in (int, float) else np.nan, 1, 1)(
        values
    )
    return trimmed(np.frompyfunc(cell_text, 1, 1)(values), ".", numbers.astype(float))


def parquet_frame(content: bytes) -> pd.DataFrame:
    """A Parquet file, which needs no guessing."""
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError("reading Parquet needs pyarrow: pip install pyarrow.") from error
    try:
        metadata = pyarrow.parquet.read_metadata(io.BytesIO(content))
        values = metadata.num_rows * metadata.num_columns
        sizes.check_size("the file", values, sizes.TABLE, 24.0 * values)
        return pd.read_parquet(io.BytesIO(content))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file: {error}") from error


def load(path: str | os.PathLike[str], options: Options) -> Cells | pd.DataFrame:
    """The file's content. Its first bytes tell the format, since names can mislead."""
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return parquet_frame(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    return (
        workbook_cells(content, options)
        if content.startswith(b"PK\x03\x04")
        else text_cells(content, options)
    )
