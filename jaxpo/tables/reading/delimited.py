"""CSV and its kin. Arrow splits the lines of the usual width, and Python's csv the few others."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxpo.errors import InputError
from jaxpo.runtime import sizes
from jaxpo.tables.reading.cells import Cells, check_grid, in_parallel, trimmed
from jaxpo.tables.reading.text import as_utf8
from jaxpo.tables.schema.dates import is_date
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.spelling import is_number

# In order of preference: a comma may also be a decimal mark, and a space part of a name.
SEPARATORS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES, SAMPLE_BYTES, SAMPLE_WIDTH = 200, 2**20, 2000
SAMPLE_CELLS = 12
# The bytes that one thread splits at a time, and the most that one line may have.
PIECE, BLOCK = 2**22, 2**25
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


def separator_of(lines: list[str]) -> str:
    """The separator that leaves the most lines as rows of numbers."""
    sample = [line[:SAMPLE_WIDTH].strip(" ") for line in lines if line.strip()]
    # A single column of numbers with decimal commas has no comma in its header.
    if sample and "," not in sample[0] and all(is_number(x) and " " not in x for x in sample[1:]):
        return "\t"

    def score(separator: str) -> tuple[float, float]:
        rows = [row for row in split(sample, separator) if len(row) > 1]
        cells = ([cell.strip(' "') for cell in row[1:SAMPLE_CELLS]] for row in rows)
        numeric = sum(any(is_number(x) or is_date(x) for x in row) for row in cells)
        # Spaces also split titles and dates.
        return numeric * (0.75 if separator == " " else 1), len(rows)

    scores = {separator: score(separator) for separator in SEPARATORS}
    for which in (0, 1):
        most = max(each[which] for each in scores.values())
        for separator, each in scores.items():
            if each[which] > 0.6 * most:
                return separator
    return ","


def some_lines(content: bytes, start: int = 0) -> list[str]:
    """Whole lines from a place on, as many as make a sample."""
    end = content.find(b"\n", start + SAMPLE_BYTES, start + BLOCK)
    lines = content[start : start + BLOCK if end < 0 else end + 1].split(b"\n", SAMPLE_LINES)
    return [line.decode(errors="ignore") for line in lines[start > 0 : -1] or lines[:1]]


def without_comments(content: bytes, left_out: list[str]) -> bytes:
    """The text with its comments blank. Inside quotes, # starts none."""
    if b"#" not in content and not re.search(
        rb"(?im)^(// |\"?sep=)", content[: SAMPLE_BYTES // 16] + content[-4096:]
    ):
        return content
    text, parts, end, seen, quotes, line = b"\n" + content, [], 0, 0, 0, 0
    for found in COMMENT.finditer(text):
        quotes += text.count(b'"', seen, found.start())
        line += text.count(b"\n", seen, found.start() + 1)
        seen = found.start() + 1
        if quotes % 2 == 0:
            parts.append(text[end:seen])
            end = seen = found.end()
            left_out.append(f"line {line}, a comment")
    return b"".join([*parts, text[end:]])[1:] if parts else content


def without_padding(content: bytes, separator: str) -> bytes:
    """The text without the spaces that would hide a quote, or count as more separators."""
    mark = re.escape(separator.encode())
    if b'"' not in content:
        lines = content.split(b"\n") if separator == " " else None
        return b"\n".join(b" ".join(line.split()) for line in lines) if lines else content
    if separator == " " or (b' "' in content and re.search(rb'(?:\A|[\n%b]) +"' % mark, content)):
        padding = rb'((?:\A|(?<=[\n%b ]))"[^"]*(?:""[^"]*)*")|(?:\A|(?<=[\n%b])) +| +(?=\n)' % (
            mark,
            mark,
        )
        return re.sub(padding, rb"\1", content)
    return content


def pieces_of(content: bytes) -> list[pa.Buffer]:
    """The text in pieces that end between records, as far as the number of quotes shows."""
    cuts, seen, quotes, quoted = [0], 0, 0, b'"' in content
    while (end := content.find(b"\n", seen + PIECE) + 1) not in (0, len(content)):
        quotes += content.count(b'"', seen, end) if quoted else 0
        cuts, seen = cuts + [end] * (quotes % 2 == 0), end
    whole = pa.py_buffer(content)
    return [whole[start:end] for start, end in itertools.pairwise([*cuts, len(content)])]


def parsed(
    content: bytes, separator: str, width: int
) -> tuple[list[list[pa.Array]], dict[int, str]]:
    """Each column's parts, for the records with ``width`` cells; and the others by number."""
    names, quoted = [str(number) for number in range(width)], b'"' in content

    def read(piece: pa.Buffer) -> tuple[pa.Table, dict[int, str]]:
        others = {}

        def keep(row: pyarrow.csv.InvalidRow) -> str:
            others[row.number - 1] = row.text
            return "skip"

        table = pyarrow.csv.read_csv(
            pa.BufferReader(piece),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=BLOCK),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=keep,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
        return table, others

    try:
        found = in_parallel(read, pieces_of(content), len(content) // 8)
    except pa.ArrowInvalid as error:
        raise InputError(
            f"it is not a readable table: a line is far too long; {UNCLOSED}."
        ) from error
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


def delimited_cells(
    content: bytes, options: Options, facts: dict[str, str], left_out: list[str]
) -> Cells:
    """The cells of CSV or TSV."""
    content, facts["Encoding"] = as_utf8(content, options.encoding)
    declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', content, re.IGNORECASE)
    content = without_comments(content, left_out)
    separator = options.separator or (
        declared[1].decode() if declared else separator_of(some_lines(content))
    )
    facts["Separator"] = {"\t": "tab", " ": "spaces"}.get(separator, repr(separator))
    usual_decimal = None if separator == ";" else "."
    if not separator.isascii():
        content, separator = content.replace(separator.encode(), STAND_IN.encode()), STAND_IN
    content = without_padding(content, separator)

    count, middle = content.count(b"\n"), len(content) // 2
    sample = some_lines(content) + some_lines(content, middle) * 2 * (count > SAMPLE_LINES)
    widths = Counter(len(row) for row in split(filter(None, sample), separator))
    if not (options.columns or options.field or options.transpose):
        sizes.check_size("it", max(widths, default=1), sizes.UNCHOSEN_COLUMNS, 0)
    check_grid(count, max(widths, default=1))
    width = max(widths, key=lambda each: widths[each], default=1)
    columns, others = parsed(content, separator, width)

    rows, regular = split(others.values(), separator), sum(map(len, columns[0]))
    widest = max([width, *map(len, rows)])
    check_grid(regular + len(rows), widest)
    # The other records are stored after the regular ones.
    is_other = np.zeros(regular + len(rows), bool)
    is_other[list(others)] = True
    order = np.argsort(np.argsort(is_other, kind="stable"))
    lines = np.arange(len(order)) + 1
    if len(order) < count or content[content.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2:
        more = [sum(cell.count("\n") for cell in row) for row in rows]
        breaks = np.concatenate([line_breaks(columns), np.array(more, int)])[order]
        lines += np.cumsum(breaks) - breaks
        breaks[-1] = max(breaks[-1], 1)
        check_records(content, separator, lines, breaks, width)
    columns += (
        [[pa.array([""] * regular, pa.string())]] * (widest - width) if widest > width else []
    )
    rests = list(itertools.zip_longest(*rows, [""] * widest, fillvalue=""))

    def column(place: int) -> pa.Array:
        parts, columns[place] = columns[place], []  # so that the text is never held twice
        return trimmed([*parts, rests[place][:-1]])

    stored = in_parallel(column, range(widest), regular * widest)
    return Cells(stored, order, lines, np.arange(widest), usual_decimal)
