"""Tables that stand side by side, and tables with a column of dates for each asset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, naming
from jaxpo.tables.labels import refuse_repeats
from jaxpo.tables.schema.columns import Columns, Content
from jaxpo.tables.schema.options import column_letters
from jaxpo.tables.schema.row_labels import is_dated
from jaxpo.tables.schema.words import label_sense, words_in


def is_label(table: Columns, column: int) -> bool:
    """Whether a column could label the rows of a table that begins with it."""
    content = table.content(column)
    if content is not Content.WHOLE_NUMBERS:
        return content is not Content.NUMBERS
    return label_sense(table.fields[column] or table.names[column]) is not None


def blocks_of(table: Columns) -> list[range]:
    """The columns of each block: its own labels, or a blank column, set one apart."""
    first, end, names = table.keys, len(table.names), table.names
    labelled, starts = is_label(table, first), [first]
    for column in range(first + 2, end - 1):
        apart = table.positions[column] > table.positions[column - 1] + 1
        if not is_label(table, column):
            again = apart and names[column] in names[first:column] and not any(table.fields)
        elif is_label(table, column + 1) or is_label(table, column - 1):
            again = False
        else:
            even = (end - first) % (column - starts[-1]) == 0
            dated = even and table.content(first) is table.content(column) is Content.DATES
            again = apart or (
                labelled and (dated or words_in(names[column]) == words_in(names[first]))
            )
        starts += [column] * bool(again)
    return [range(*ends) for ends in zip(starts, [*starts[1:], end], strict=True)]


def dated_blocks(table: Columns) -> list[range]:
    """The blocks of a table with dates for each asset; none for any other table.

    Returns:
        Each block's columns, its dates first.

    Raises:
        InputError: If the blocks are tables of their own.
    """
    blocks = blocks_of(table)
    if len(blocks) == 1:
        return []
    spaced = bool((np.diff(table.positions) > 1).any())
    # Vendors put the asset's name above its dates, and a word such as "Value" above its values.
    above = [table.names[block[0]] for block in blocks]
    if len({tuple(table.names[each] for each in block[1:]) for block in blocks}) == 1 and (
        len(set(above)) == len(blocks) and not any(map(label_sense, above))
    ):
        for block, name in zip(blocks, above, strict=True):
            for column in block[1:]:
                table.fields[column], table.names[column] = table.names[column], name
    assets = [{table.names[column] for column in block[1:]} for block in blocks]
    distinct = len(set().union(*assets)) == sum(map(len, assets))
    single = all(len(each) == 1 for each in assets)
    if distinct and (single or not spaced) and all(is_dated(table, each[0]) for each in blocks):
        return blocks
    ranges = [
        f"'{column_letters(table.positions[each[0]])}:{column_letters(table.positions[each[-1]])}'"
        for each in blocks[:6]
    ]
    raise InputError(
        f"{len(blocks)} tables stand side by side, in the columns {', '.join(ranges)}. "
        + (
            f"Choose one, as in columns={ranges[0]}, and with rows= its first and last line."
            if table.from_file
            else "Choose the columns of one."
        )
    )


def joined(parts: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Tables by name, side by side. If their rows differ, those are sorted and gaps are NaN."""
    index = next(iter(parts.values())).index
    if all(each.index.equals(index) for each in parts.values()):  # which may then repeat
        columns = [part.reset_index(drop=True) for part in parts.values()]
        return pd.concat(columns, axis=1).set_axis(index)
    for name, part in parts.items():
        with naming(name):
            refuse_repeats(part.index, "the row labels", "date")
            kinds = {(each.dtype.kind, each.nlevels) for each in (index, part.index)}
            if isinstance(part.index, pd.RangeIndex) or len(kinds) > 1:
                raise InputError(
                    "its rows cannot be lined up with those of the others. They need labels of "
                    "one kind, such as dates."
                )
    table = pd.concat(parts.values(), axis=1, sort=False).rename_axis(index.names)
    return table.sort_index() if index.dtype.kind in "Miu" else table
