"""Find the header and the body of a table among titles, footers and other tables."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxpo.errors import InputError
from jaxpo.tables.parsing.dates import is_date
from jaxpo.tables.parsing.numbers import is_missing, is_number
from jaxpo.tables.parsing.words import asset_kind, label_kind, statistic_kind
from jaxpo.tables.reading.grid.cells import Sample
from jaxpo.tables.schema.options import Options


class TableRows(NamedTuple):
    """One table: its title, and the positions in a ``Sample`` of its header's and body's rows."""

    title: str
    headers: list[int]
    body: list[int]


def label_pattern(label: str) -> str:
    """What rows of one table share: "date", "number", or the label with 0 for each number."""
    if is_date(label):
        return "date"
    return "number" if is_number(label) else re.sub(r"\d+", "0", label)


def same_pattern(row: np.ndarray, other: np.ndarray) -> bool:
    """Whether the labels of two rows have the same pattern."""
    return label_pattern(row[0]) == label_pattern(other[0])


def has_values(row: np.ndarray) -> bool:
    """Whether a row has numbers after its label, or at least marks where they are missing."""
    cells = row[1:] if row.size > 1 else row
    if any(is_number(cell) for cell in cells):
        return True
    if row.size > 2 and is_date(row[1]) and not is_date(row[2]):  # a long table's row with a gap
        return True
    all_gaps = any(cells) and all(is_missing(cell) or cell.endswith("!") for cell in cells)
    return is_date(row[0]) or is_number(row[0]) or all_gaps


def is_mostly_text(row: np.ndarray, options: Options) -> bool:
    """Whether most filled cells of a row are neither numbers, dates nor marks of a gap."""
    cells = [cell for cell in row[:200] if cell]
    marks = (is_missing(x) or x.startswith("#") or x in options.gap_words for x in cells)
    values = [mark or is_number(x) or is_date(x) for mark, x in zip(marks, cells, strict=True)]
    return sum(values) < len(values) / 2


def is_wide(row: np.ndarray, width: int) -> bool:
    """Whether a row spans the table, as a header does and a title does not."""
    filled = int(np.count_nonzero(row != ""))
    is_one_name = filled == 1 and (width == 1 or (width == 2 and not row[0]))
    return filled >= max(width - 1, 2) or is_one_name


def names_assets(row: np.ndarray, below: np.ndarray) -> bool:
    """Whether a first row with numbers is a header all the same, as with the ticker 7203."""
    if is_date(row[0]):
        return False
    names_labels = label_kind(row[0]) not in (None, "counter") and not any(map(str.isdigit, row[0]))
    if names_labels and row[0] != below[0]:
        return True
    texts = [cell for cell in row[1:] if not is_number(cell) and not is_missing(cell)]
    whole, whole_below = (all(cell.isdigit() for cell in x[1:] if cell) for x in (row, below))
    return bool(texts) or (whole and not whole_below) or not same_pattern(row, below)


def table_width(sample: Sample) -> int:
    """The most filled cells in a row, among counts at least a quarter as frequent as the mode."""
    counts = Counter(np.count_nonzero(sample.text != "", axis=1).tolist())
    often = max(min(2, max(counts.values())), max(counts.values()) / 4)
    return max(count for count, rows in counts.items() if rows >= often)


def first_header(sample: Sample, options: Options) -> int:
    """The row at which the first table begins."""
    if options.header_line is not None:
        if options.header not in sample.lines:
            raise InputError(
                f"header={options.header} is not a line with anything in it; lines count from 1."
            )
        return int(np.searchsorted(sample.lines, options.header_line))
    width = table_width(sample)
    wide = next((number for number, row in enumerate(sample.text) if is_wide(row, width)), 0)
    if width > 3:
        # Over columns of dates for each asset, a header may have only the assets' names.
        dates = sum(map(is_date, sample.text[wide][:200]))
        named = np.count_nonzero(sample.text[wide - 1][:200] != "") if wide else 0
        return wide - int(1 < dates == named and has_values(sample.text[wide]))
    if width != 1:
        return wide
    # Over one column a title is as wide as the header, so take the last row of text.
    valued = (number for number in range(wide, len(sample.text)) if has_values(sample.text[number]))
    return max(wide, next(valued, wide) - 1)


def find_tables(sample: Sample, options: Options) -> list[TableRows]:
    """Split the rows into tables, from the first header down.

    Rows of text are held back until the next row of data. Before a table's first row of data, the
    wide ones are its header. Later, they start a new table if the last wide one has another pattern
    of label than the rows above. Otherwise they stay in the body, where their cells are errors.

    Returns:
        The tables in order. The first has an empty body if there is no row of data.
    """
    text = sample.text
    width = table_width(sample)
    start = first_header(sample, options)
    blocks = [TableRows(next(filter(None, text[start - 1])) if start else "", [], [])]
    held: list[int] = []
    for number in range(start, len(text)):
        row = text[number]
        body = blocks[-1].body
        is_data = has_values(row)
        if number == start and options.header is not False:
            below = text[min(number + 1, len(text) - 1)]
            is_data = is_data and options.header is None and not names_assets(row, below)
        elif not body and asset_kind(row[0]) == "asset" and options.header is not False:
            is_data = False  # a second row of the header, with tickers such as 7203
        elif not body and not row[0] and number > start and is_mostly_text(row, options):
            is_data = False  # a row of units or codes, of which a few look like numbers
        elif not is_data and any(row[1:]):
            is_data = set(row[1:]) <= {"", *options.gap_words}
        elif not is_data and body:
            is_data = same_pattern(row, text[body[-1]])
        if not is_data:
            held.append(number)
            continue
        if not body and not row[0] and all(map(is_missing, row)):
            continue  # a row of units, all of them dashes
        headers = [each for each in held if is_wide(text[each], width) or each == start]
        if not body:
            blocks[-1].headers.extend(headers[:1] if type(options.header) is int else headers)
        elif headers and not same_pattern(text[headers[-1]], text[body[-1]]):
            titles = [next(filter(None, text[each])) for each in held if each < headers[0]]
            blocks.append(TableRows(titles[-1] if titles else "", headers, []))
        else:
            body.extend(held)
        blocks[-1].body.append(number)
        held = []
    return blocks


def drop_footer(sample: Sample, block: TableRows) -> TableRows:
    """Leave out the remarks with numbers in them at the end of a table."""
    body = list(block.body)
    width = table_width(sample)
    first = sample.text[body[0]]
    while len(body) > 1:
        row = sample.text[body[-1]]
        is_unlike = label_pattern(row[0]) not in ("date", "number", label_pattern(first[0]))
        is_remark = not any(row[1:]) or (not is_wide(row, width) and row[0].endswith(":"))
        if not (row[0] and is_unlike and is_remark):
            break
        body.pop()
    # A heading such as "Statistics" may stand between the table and its totals.
    last = len(body)
    while last > 1 and statistic_kind(sample.text[body[last - 1], 0]):
        last -= 1
    row = sample.text[body[last - 1]]
    if 1 < last < len(body) and width > 1 and not any(row[1:]) and not same_pattern(row, first):
        del body[last - 1]
    return block._replace(body=body)


def choose_table(sample: Sample, options: Options) -> TableRows:
    """The only table, or the one that ``table=`` chooses by its number or title."""
    blocks = [drop_footer(sample, block) for block in find_tables(sample, options) if block.body]
    if not blocks:
        raise InputError(
            "it has no rows of numbers. If its columns are not told apart, give separator=."
        )
    names = [
        f"{number} (line {sample.lines[(block.headers or block.body)[0]]}"
        + (f", {block.title!r})" if block.title else ")")
        for number, block in enumerate(blocks, 1)
    ]
    if options.table is None and len(blocks) == 1:
        return blocks[0]
    for number, block in enumerate(blocks, 1):
        if options.table in (number, block.title):
            return block
    count = {1: "one table", 2: "two tables"}.get(len(blocks), f"{len(blocks)} tables")
    raise InputError(
        f"it holds {count}: {', '.join(names)}. Choose one with table=, by number or title."
    )
