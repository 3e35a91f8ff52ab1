"""Find the header and the body of a table among titles, footers and other tables."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxpo.errors import InputError, listing
from jaxpo.io.tables.cells import Cells, Options
from jaxpo.io.tables.columns import LABEL_NAME
from jaxpo.io.tables.spelling import is_date, is_missing, is_number

SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne"
    r"|min|max|median|std|stdev)\W*",
    re.IGNORECASE,
)
PRICE_FIELDS = {"open", "high", "low", "close", "adj close", "volume"}


class TableRows(NamedTuple):
    """One table: the rows of ``Cells`` that make it."""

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
    texts = [cell for cell in row[1:] if not is_number(cell) and not is_missing(cell)]
    whole = all(cell.isdigit() for cell in row[1:] if cell) and not all(
        cell.isdigit() for cell in below[1:] if cell
    )
    return bool(texts) or whole or shape_of(row[0]) != shape_of(below[0])


def table_width(cells: Cells) -> int:
    """The most cells that a good part of the rows fill."""
    counts = Counter(np.count_nonzero(cells.text != "", axis=1).tolist())
    often = max(min(2, max(counts.values())), max(counts.values()) / 4)
    return max(count for count, rows in counts.items() if rows >= often)


def first_header(cells: Cells, options: Options) -> int:
    """The row at which the first table begins."""
    if options.header is not None and not isinstance(options.header, bool):
        if options.header not in cells.lines:
            raise InputError(
                f"header={options.header} is not a line with anything in it; lines count from 1."
            )
        return int(np.searchsorted(cells.lines, options.header))
    width = table_width(cells)
    wide = next((number for number, row in enumerate(cells.text) if is_wide(row, width)), 0)
    if width > 3:
        return wide
    # In a narrow table a title can be as wide as the header, which is the last row of text.
    first_values = next(
        (number for number in range(wide, len(cells.text)) if has_values(cells.text[number])), wide
    )
    return max(wide, first_values - 1) if width == 1 else wide


def tables_in(cells: Cells, options: Options) -> list[TableRows]:
    """The tables in the cells, each with the rows of text just above it as headers."""
    text, width, start = cells.text, table_width(cells), first_header(cells, options)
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
            and looks_like_header(cells, headers[-1], block)
        ):
            titles = [text[each][text[each] != ""][0] for each in remarks if each < headers[0]]
            blocks.append(TableRows(titles[-1] if titles else "", headers, []))
        else:
            # Text between rows of the table stays in it, where it is reported cell by cell.
            block.body.extend(remarks)
        blocks[-1].body.append(number)
        remarks = []
    return blocks


def looks_like_header(cells: Cells, number: int, before: TableRows) -> bool:
    """Whether a row of text starts a new table, and is not a row whose values are unreadable."""
    return shape_of(cells.text[number][0]) != shape_of(cells.text[before.body[-1]][0])


def without_footer(cells: Cells, block: TableRows) -> TableRows:
    """Leave out the totals and remarks with numbers in them at the end of a table."""
    body, width = list(block.body), table_width(cells)
    while len(body) > 1:
        row = cells.text[body[-1]]
        other_kind = shape_of(row[0]) not in ("date", "number", shape_of(cells.text[body[0]][0]))
        remark = other_kind and (
            not any(row[1:]) or (not is_wide(row, width) and row[0].endswith(":"))
        )
        if not (SUMMARY.fullmatch(row[0]) or (remark and row[0])):
            break
        body.pop()
    return block._replace(body=body)


def chosen_rows(cells: Cells, options: Options) -> TableRows:
    """The one table that is meant."""
    blocks = [without_footer(cells, block) for block in tables_in(cells, options) if block.body]
    if not blocks:
        raise InputError(
            "it has no rows of numbers. If its columns are not told apart, give separator=."
        )
    names = [
        f"{number} (line {cells.lines[(block.headers or block.body)[0]]}"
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


def column_names(cells: Cells, block: TableRows, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Each column's name, and its field if the header has a row of those, else empty text."""
    rows = [cells.text[number] for number in block.headers]
    if not rows:
        raise InputError(
            f"line {cells.lines[block.body[0]]} has numbers where the assets' names should be. "
            "Add a header; or pass header=True if those are the names, or header=False to number "
            "the assets."
        )
    nothing = np.full(rows[0].size, "", object)
    if len(rows) == 1:
        return rows[0], nothing

    def distinct(row: np.ndarray) -> bool:
        named = [cell for cell in row[1:] if cell]
        return (
            len(set(named)) == len(named) and not {cell.lower() for cell in named} <= PRICE_FIELDS
        )

    if len(rows) == 2 and not all(map(distinct, rows)):
        is_field = [
            options.field in set(row[1:])
            or {cell.lower() for cell in row[1:]} & PRICE_FIELDS
            or False
            for row in rows
        ]
        second = bool(is_field[1]) if any(is_field) else distinct(rows[0])
        return (rows[0], rows[1]) if second else (rows[1], rows[0])
    # Titles can be as wide as a narrow table, but only its header names the row labels.
    if LABEL_NAME.fullmatch(rows[-1][0]) and not any(
        LABEL_NAME.fullmatch(row[0]) for row in rows[:-1]
    ):
        return rows[-1], nothing
    lines = [int(cells.lines[number]) for number in block.headers]
    raise InputError(
        f"the lines {listing(lines)} could each be the header. Choose the one with the assets' "
        f"names: header={lines[-1]}."
    )
