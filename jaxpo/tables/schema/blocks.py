"""Tables that stand side by side, and tables with a column of dates for each asset."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, naming
from jaxpo.tables.labels import refuse_repeats
from jaxpo.tables.parsing.numbers import is_missing
from jaxpo.tables.parsing.words import label_kind, split_words
from jaxpo.tables.schema.columns import Columns, Content, as_strings
from jaxpo.tables.schema.options import column_letters
from jaxpo.tables.schema.row_labels import is_dated, parse_labels


def could_be_label(table: Columns, column: int) -> bool:
    """Whether a column could label the rows of a table that begins with it."""
    content = table.content(column)
    if content is not Content.WHOLE_NUMBERS:
        return content is not Content.NUMBERS
    return label_kind(table.fields[column] or table.names[column]) is not None


def split_blocks(table: Columns) -> list[range]:
    """Split the columns into blocks that stand side by side.

    A block begins at a lone column of labels that follows a blank column, repeats the first
    column's name, or has dates as the first has. It also begins at a repeated name after a blank.

    Returns:
        The columns of each block.
    """
    first = table.n_index
    names = table.names
    labelled = could_be_label(table, first)
    starts = [first]
    for column in range(first + 2, len(names) - 1):
        apart = table.positions[column] > table.positions[column - 1] + 1
        if not could_be_label(table, column):
            if apart and names[column] in names[first:column] and not any(table.fields):
                starts.append(column)
        elif not (could_be_label(table, column + 1) or could_be_label(table, column - 1)):
            even = (len(names) - first) % (column - starts[-1]) == 0
            dated = even and table.content(first) is table.content(column) is Content.DATES
            same_name = split_words(names[column]) == split_words(names[first])
            if apart or (labelled and (dated or same_name)):
                starts.append(column)
    return [range(*ends) for ends in itertools.pairwise([*starts, len(names)])]


def dated_blocks(table: Columns) -> list[range]:
    """Find the blocks of a table that has a column of dates for each asset.

    Some vendors put the asset's name above its dates, and a word such as "Value" above its values.
    Then the table's names and fields are corrected in place.

    Returns:
        Each block's columns, its dates first; an empty list for a table of one block.

    Raises:
        InputError: If the blocks are tables of their own.
    """
    blocks = split_blocks(table)
    if len(blocks) == 1:
        return []
    above = [table.names[block[0]] for block in blocks]
    alike = len({tuple(table.names[each] for each in block[1:]) for block in blocks}) == 1
    if alike and len(set(above)) == len(blocks) and not any(map(label_kind, above)):
        for block, name in zip(blocks, above, strict=True):
            for column in block[1:]:
                table.fields[column] = table.names[column]
                table.names[column] = name
    assets = [{table.names[column] for column in block[1:]} for block in blocks]
    distinct = len(set().union(*assets)) == sum(map(len, assets))
    single = all(len(each) == 1 for each in assets)
    spaced = bool((np.diff(table.positions) > 1).any())
    if distinct and (single or not spaced) and all(is_dated(table, each[0]) for each in blocks):
        return blocks
    letters = list(map(column_letters, table.positions.tolist()))
    ranges = [f"'{letters[block[0]]}:{letters[block[-1]]}'" for block in blocks[:6]]
    remedy = f"Choose one, as in columns={ranges[0]}, and with rows= its first and last line."
    raise InputError(
        f"{len(blocks)} tables stand side by side, in the columns {', '.join(ranges)}. "
        + (remedy if table.from_file else "Choose the columns of one.")
    )


def join_by_date(parts: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Put named tables side by side. If their rows differ, those are sorted and gaps are NaN."""
    index = next(iter(parts.values())).index
    if all(each.index.equals(index) for each in parts.values()):  # equal labels may repeat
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


def join_blocks(
    table: Columns, blocks: list[range], columns: list[int], values: np.ndarray
) -> pd.DataFrame:
    """Label the ``values`` of some columns with the dates of their own blocks, and join them."""
    parts = {}
    places = {column: place for place, column in enumerate(columns)}
    for block in blocks:
        if own := [places[column] for column in block if column in places]:
            cells = table.cells(block[0])
            dated = ~(cells.isna() | np.array(list(map(is_missing, as_strings(cells)))))
            name = table.names[columns[own[0]]]
            if (rows := np.flatnonzero(~dated & ~np.isnan(values[:, own]).all(axis=1))).size:
                raise InputError(f"{table.locate(rows[0])} has a value for {name!r}, but no date.")
            index = parse_labels(table.select(dated), block[0])
            parts[f"the column {name!r}"] = pd.DataFrame(values[np.ix_(dated, own)], index, own)
    return join_by_date(parts).sort_index(axis=1)
