"""Find the header and the body of a table among titles, footers and other tables."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxpo.errors import InputError
from jaxpo.tables.reading.cells import Sample
from jaxpo.tables.schema.dates import is_date
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.spelling import is_missing, is_number
from jaxpo.tables.schema.words import asset_sense, label_sense, summary_sense


class TableRows(NamedTuple):
    """One table: the rows of a ``Sample`` that make it."""

    title: str
    headers: list[int]
    body: list[int]


def shape_of(label: str) -> str:
    """The kind of a row label, to tell a row of the table from a remark."""
    return (
        "date" if is_date(label) else "number" if is_number(label) else re.sub(r"\d+", "0", label)
    )


def has_values(row: np.ndarray) -> bool:
    """Whether a row has numbers after its label, or at least marks where they are missing."""
    cells = row[1:] if row.size > 1 else row
    if any(is_number(cell) for cell in cells):
        return True
    if row.size > 2 and is_date(row[1]) and not is_date(row[2]):  # a long table's row with a gap
        return True
    return (
        is_date(row[0])
        or is_number(row[0])
        or (any(cells) and all(is_missing(cell) or cell.endswith("!") for cell in cells))
    )


def is_wide(row: np.ndarray, width: int) -> bool:
    """Whether a row spans the table, as a header does and a title does not."""
    filled = int(np.count_nonzero(row != ""))
    return filled >= max(width - 1, 2) or (
        filled == 1 and (width == 1 or (width == 2 and not row[0]))
    )


def names_assets(row: np.ndarray, below: np.ndarray) -> bool:
    """Whether a first row with numbers is a header all the same, as with the ticker 7203."""
    if is_date(row[0]):
        return False
    if (
        label_sense(row[0]) not in (None, "counter")
        and not any(map(str.isdigit, row[0]))
        and row[0] != below[0]
    ):
        return True
    texts = [cell for cell in row[1:] if not is_number(cell) and not is_missing(cell)]
    whole = all(cell.isdigit() for cell in row[1:] if cell) and not all(
        cell.isdigit() for cell in below[1:] if cell
    )
    return bool(texts) or whole or shape_of(row[0]) != shape_of(below[0])


def table_width(sample: Sample) -> int:
    """The most cells that a good part of the rows fill."""
    counts = Counter(np.count_nonzero(sample.text != "", axis=1).tolist())
    often = max(min(2, max(counts.values())), max(counts.values()) / 4)
    return max(count for count, rows in counts.items() if rows >= often)


def first_header(sample: Sample, options: Options) -> int:
    """The row at which the first table begins."""
    if options.header is not None and not isinstance(options.header, bool):
        if options.header not in sample.lines:
            raise InputError(
                f"header={options.header} is not a line with anything in it; lines count from 1."
            )
        return int(np.searchsorted(sample.lines, options.header))
    width = table_width(sample)
    wide = next((number for number, row in enumerate(sample.text) if is_wide(row, width)), 0)
    if width > 3:
        # Over columns of dates for each asset, a header may have only the assets' names.
        dates = sum(map(is_date, sample.text[wide][:200]))
        named = np.count_nonzero(sample.text[wide - 1][:200] != "") if wide else 0
        return wide - int(1 < dates == named and has_values(sample.text[wide]))
    # In a narrow table a title can be as wide as the header, which is the last row of text.
    first_values = next(
        (number for number in range(wide, len(sample.text)) if has_values(sample.text[number])),
        wide,
    )
    return max(wide, first_values - 1) if width == 1 else wide


def tables_in(sample: Sample, options: Options) -> list[TableRows]:
    """The tables in the cells, each with the rows of text just above it as headers."""
    text, width, start = sample.text, table_width(sample), first_header(sample, options)
    blocks = [TableRows(text[start - 1][text[start - 1] != ""][0] if start else "", [], [])]
    remarks: list[int] = []
    for number in range(start, len(text)):
        row, block = text[number], blocks[-1]
        is_data = has_values(row)
        if number == start and options.header is not False:
            is_data = (
                is_data
                and options.header is None
                and not names_assets(row, text[min(number + 1, len(text) - 1)])
            )
        elif not block.body and asset_sense(row[0]) == "asset" and options.header is not False:
            is_data = False  # a second row of the header, with tickers such as 7203
        elif not is_data and any(row[1:]) and set(row[1:]) <= {"", *options.gap_words}:
            is_data = True
        elif not is_data and block.body and not any(row[1:]):
            is_data = shape_of(row[0]) == shape_of(text[block.body[-1]][0])
        if is_data and not block.body and not row[0] and all(map(is_missing, row)):
            continue  # a row of units, all of them dashes
        if not is_data:
            remarks.append(number)
            continue
        headers = [each for each in remarks if is_wide(text[each], width) or each == start]
        if not block.body:
            block.headers.extend(headers[:1] if type(options.header) is int else headers)
        elif (
            headers
            and (len(remarks) > 1 or headers[0] + 1 == number)
            and looks_like_header(sample, headers[-1], block)
        ):
            titles = [text[each][text[each] != ""][0] for each in remarks if each < headers[0]]
            blocks.append(TableRows(titles[-1] if titles else "", headers, []))
        else:
            # Text between rows of the table stays in it, where it is reported cell by cell.
            block.body.extend(remarks)
        blocks[-1].body.append(number)
        remarks = []
    return blocks


def looks_like_header(sample: Sample, number: int, before: TableRows) -> bool:
    """Whether a row of text starts a new table, and is not a row whose values are unreadable."""
    row, above = sample.text[number], sample.text[before.body[-1]]
    return shape_of(row[0]) != shape_of(above[0])


def without_footer(sample: Sample, block: TableRows) -> TableRows:
    """Leave out the remarks with numbers in them at the end of a table."""
    body, width = list(block.body), table_width(sample)
    while len(body) > 1:
        row = sample.text[body[-1]]
        other_kind = shape_of(row[0]) not in ("date", "number", shape_of(sample.text[body[0]][0]))
        remark = other_kind and (
            not any(row[1:]) or (not is_wide(row, width) and row[0].endswith(":"))
        )
        if not (remark and row[0]):
            break
        body.pop()
    # A heading such as "Statistics" may stand between the table and its totals.
    last = len(body)
    while last > 1 and summary_sense(sample.text[body[last - 1], 0]):
        last -= 1
    heading = sample.text[body[last - 1]]
    if (
        1 < last < len(body)
        and width > 1
        and not any(heading[1:])
        and shape_of(heading[0]) != shape_of(sample.text[body[0], 0])
    ):
        del body[last - 1]
    return block._replace(body=body)


def chosen_rows(sample: Sample, options: Options) -> TableRows:
    """The one table that is meant."""
    blocks = [without_footer(sample, block) for block in tables_in(sample, options) if block.body]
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
