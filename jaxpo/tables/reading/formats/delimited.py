"""CSV and its kin. Arrow splits the lines of the usual width, and Python's csv the few others."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from jaxpo.errors import InputError
from jaxpo.runtime import sizes
from jaxpo.tables.parsing.dates import is_date
from jaxpo.tables.parsing.numbers import is_number
from jaxpo.tables.reading.grid.cells import Cells, check_grid, in_parallel, join_and_trim
from jaxpo.tables.reading.text import as_utf8
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.report import ReadReport

# In order of preference: a comma may also be a decimal mark, and a space part of a name.
SEPARATORS = ("\t", ";", "|", ",", " ")
# The separator and the width are inferred from this many lines, within about this many bytes.
SAMPLE_LINES = 200
SAMPLE_BYTES = 2**20
# One thread splits this many bytes at a time.
PIECE_BYTES = 2**22
LONGEST_LINE = 2**25  # in bytes
STAND_IN = "\x1f"  # for a separator that is more than one byte
REMARK = rb"(?:#+ [^\d\n]|##|// )"
COMMENT = re.compile(
    rb'\n(?:(?:%b|#(?=\n)|"?[sS][eE][pP]=.(?!\w))[^\n]*|"%b(?:[^"\n]|"")*"[,;\t|]*(?=\n))'
    % (REMARK, REMARK)
)
UNCLOSED = "look for an unclosed quote"


def split(lines: Iterable[str], separator: str, strict: bool = False) -> list[list[str]]:
    """The cells of each line. No quote reaches into the next."""
    try:
        return [
            next(csv.reader([line], delimiter=separator, strict=strict), [])
            if '"' in line
            else line.split(separator)
            for line in lines
        ]
    except csv.Error as error:
        raise InputError(f"it is not a readable table; {UNCLOSED}. ({error})") from error


def detect_separator(lines: list[str]) -> str:
    """Choose the separator that leaves the most lines as rows of numbers or dates.

    The first in ``SEPARATORS`` wins that has over 60% of the best count. If none gives such rows,
    any line that it splits counts. Only the first 2,000 characters and 12 cells of a line are read.

    Returns:
        The separator; a comma if none splits a line.
    """
    sample = [line[:2000].strip(" ") for line in lines if line.strip()]
    # A single column of numbers with decimal commas has no comma in its header.
    if sample and "," not in sample[0] and all(is_number(x) and " " not in x for x in sample[1:]):
        return "\t"

    def score(separator: str) -> tuple[float, float]:
        rows = [row for row in split(sample, separator) if len(row) > 1]
        cells = ([cell.strip(' "') for cell in row[1:12]] for row in rows)
        numeric = sum(any(is_number(x) or is_date(x) for x in row) for row in cells)
        # Spaces count for less, since they also split titles and dates.
        return numeric * (0.75 if separator == " " else 1), len(rows)

    for counts in np.transpose([score(separator) for separator in SEPARATORS]):
        if counts.any():
            return SEPARATORS[np.argmax(counts > 0.6 * counts.max())]
    return ","


def sample_lines(content: bytes, start: int = 0) -> list[str]:
    """A sample of whole lines, from a byte on."""
    end = content.find(b"\n", start + SAMPLE_BYTES, start + LONGEST_LINE)
    lines = content[start : start + LONGEST_LINE if end < 0 else end + 1].split(b"\n", SAMPLE_LINES)
    return [line.decode(errors="ignore") for line in lines[min(start, 1) : -1] or lines[:1]]


def blank_comments(content: bytes, left_out: list[str]) -> bytes:
    """Make comments blank lines, and add them to ``left_out``. Inside quotes, # starts none."""
    ends = content[: SAMPLE_BYTES // 16] + content[-4096:]
    if b"#" not in content and not re.search(rb"(?im)^(// |\"?sep=)", ends):
        return content
    text = b"\n" + content
    parts = []
    # The text is copied to ``parts`` up to ``end``; quotes and lines are counted up to ``seen``.
    end = seen = quotes = line = 0
    for found in COMMENT.finditer(text):
        quotes += text.count(b'"', seen, found.start())
        line += text.count(b"\n", seen, found.start() + 1)
        seen = found.start() + 1
        if quotes % 2 == 0:
            parts.append(text[end:seen])
            end = seen = found.end()
            left_out.append(f"line {line}, a comment")
    return b"".join([*parts, text[end:]])[1:] if parts else content


def strip_padding(content: bytes, separator: str) -> bytes:
    """The text without the spaces that would hide a quote, or count as more separators."""
    mark = re.escape(separator.encode())
    if b'"' not in content:
        lines = content.split(b"\n") if separator == " " else None
        return b"\n".join(b" ".join(line.split()) for line in lines) if lines else content
    if separator == " " or (b' "' in content and re.search(rb'(?:\A|[\n%b]) +"' % mark, content)):
        # A quoted cell is kept as it is; spaces before a cell or at the end of a line go.
        padding = rb'((?:\A|(?<=[\n%b ]))"[^"]*(?:""[^"]*)*")|(?:\A|(?<=[\n%b])) +| +(?=\n)'
        return re.sub(padding % (mark, mark), rb"\1", content)
    return content


def split_pieces(content: bytes) -> list[pa.Buffer]:
    """The text in pieces that end between records, as far as the number of quotes shows."""
    cuts = [0]
    seen = quotes = 0
    quoted = b'"' in content
    while (end := content.find(b"\n", seen + PIECE_BYTES) + 1) not in (0, len(content)):
        quotes += content.count(b'"', seen, end) if quoted else 0
        seen = end
        if quotes % 2 == 0:
            cuts.append(end)
    whole = pa.py_buffer(content)
    return [whole[start:end] for start, end in itertools.pairwise([*cuts, len(content)])]


def split_records(
    content: bytes, separator: str, width: int
) -> tuple[list[list[pa.Array]], dict[int, str]]:
    """Split the records with ``width`` cells by Arrow, a piece of the text on each thread.

    Returns:
        For each column, the arrays that hold those records. And the text of every other record,
        by its number from 0.

    Raises:
        InputError: If a line is longer than ``LONGEST_LINE``.
    """
    names = [str(number) for number in range(width)]
    quoted = b'"' in content
    reading = arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=LONGEST_LINE)
    types = dict.fromkeys(names, pa.string())
    as_text = arrow_csv.ConvertOptions(column_types=types, check_utf8=False)

    def read(piece: pa.Buffer) -> tuple[pa.Table, dict[int, str]]:
        others = {}

        def keep(row: arrow_csv.InvalidRow) -> str:
            others[row.number - 1] = row.text
            return "skip"

        parsing = arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=quoted,
            ignore_empty_lines=False,
            invalid_row_handler=keep,
        )
        return arrow_csv.read_csv(pa.BufferReader(piece), reading, parsing, as_text), others

    try:
        found = in_parallel(read, split_pieces(content), len(content) // 8)
    except pa.ArrowInvalid as error:
        cause = "it is not a readable table: a line is far too long"
        raise InputError(f"{cause}; {UNCLOSED}.") from error
    irregular: dict[int, str] = {}
    records = 0
    for table, others in found:
        irregular |= {records + number: text for number, text in others.items()}
        records += len(table) + len(others)
    columns = zip(*(table.columns for table, _ in found), strict=True)
    return [[chunk for part in parts for chunk in part.chunks] for parts in columns], irregular


def line_breaks(columns: list[list[pa.Array]]) -> np.ndarray:
    """How many line breaks the cells of each record hold."""
    counts = (pc.count_substring(pa.chunked_array(parts, pa.string()), "\n") for parts in columns)
    return np.asarray(sum(each.to_numpy() for each in counts), int)


def check_records(
    content: bytes, separator: str, lines: np.ndarray, breaks: np.ndarray, width: int
) -> None:
    """Refuse a record over several lines whose quote never closes, or has swallowed a row."""
    text = content.split(b"\n")
    for line, more in zip(lines[breaks > 0], breaks[breaks > 0], strict=True):
        record = b"\n".join(text[line - 1 : line + more]).decode()
        try:
            (cells,) = split([record], separator, strict=True)
        except InputError:
            cells = None
        if cells is None or any(
            "\n" in cell
            and cell.count(separator) >= max(width - 1, 1)
            and is_number(cell.partition("\n")[0].rpartition(separator)[2])
            for cell in cells
        ):
            raise InputError(f"line {line} is not a readable row; {UNCLOSED}.")


def usual_width(content: bytes, count: int, separator: str, options: Options) -> int:
    """The most common number of cells in a line, by a sample. All ``count`` lines must fit."""
    sample = sample_lines(content)
    if count > SAMPLE_LINES:  # lines from the middle count twice, to outvote a long preamble
        sample += 2 * sample_lines(content, len(content) // 2)
    widths = Counter(len(row) for row in split(filter(None, sample), separator))
    if not (options.columns or options.field or options.transpose):
        sizes.check_size("it", max(widths, default=1), sizes.UNCHOSEN_COLUMNS, 0)
    check_grid(count, max(widths, default=1))
    return max(widths, key=lambda each: widths[each], default=1)


def delimited_cells(content: bytes, options: Options, report: ReadReport) -> Cells:
    """Split CSV or TSV into cells.

    The text is recoded, and loses its comments and padding. Records of the usual width are stored
    first and the others after them, all filled up to the widest; ``Cells.rows`` restores the order.

    Returns:
        A row for each record, with the number of the line on which it begins.
    """
    content, report.facts["Encoding"] = as_utf8(content, options.encoding)
    declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', content, re.IGNORECASE)
    content = blank_comments(content, report.left_out)
    separator = options.separator
    if separator is None:
        separator = declared[1].decode() if declared else detect_separator(sample_lines(content))
    report.facts["Separator"] = {"\t": "tab", " ": "spaces"}.get(separator, repr(separator))
    if not separator.isascii():
        content = content.replace(separator.encode(), STAND_IN.encode())
        separator = STAND_IN
    content = strip_padding(content, separator)
    count = content.count(b"\n")
    width = usual_width(content, count, separator, options)
    columns, others = split_records(content, separator, width)

    rows = split(others.values(), separator)
    regular = sum(map(len, columns[0]))
    widest = max([width, *map(len, rows)])
    check_grid(regular + len(rows), widest)
    is_other = np.zeros(regular + len(rows), bool)
    is_other[list(others)] = True
    order = np.argsort(np.argsort(is_other, kind="stable"))
    lines = np.arange(len(order)) + 1
    # With fewer records than lines, or a quote open at the end, some cell has a line break.
    if len(order) < count or content[content.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2:
        more = [sum(cell.count("\n") for cell in row) for row in rows]
        breaks = np.concatenate([line_breaks(columns), np.array(more, int)])[order]
        lines += np.cumsum(breaks) - breaks
        breaks[-1] = max(breaks[-1], 1)
        check_records(content, separator, lines, breaks, width)
    if widest > width:
        columns += [[pa.array([""] * regular, pa.string())]] * (widest - width)
    rests = list(itertools.zip_longest(*rows, [""] * widest, fillvalue=""))

    def join_column(place: int) -> pa.Array:
        column = join_and_trim([*columns[place], rests[place][:-1]])
        columns[place] = []  # free the parts, so that the whole text is never held twice
        return column

    stored = in_parallel(join_column, range(widest), regular * widest)
    # Semicolons are used with either decimal mark.
    return Cells(stored, order, lines, np.arange(widest), None if separator == ";" else ".")
