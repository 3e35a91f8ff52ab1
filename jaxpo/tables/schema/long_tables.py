"""Long tables, which have a row for each scenario and asset."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.runtime import sizes
from jaxpo.tables.schema.columns import Columns, Content
from jaxpo.tables.schema.fields import MOST_FIELDS, are_fields
from jaxpo.tables.schema.row_labels import (
    index_of,
    is_dated,
    is_time_part,
    row_codes,
    telling_columns,
)
from jaxpo.tables.schema.words import asset_sense, bare, field_sense, label_sense

# The hours, half hours and quarter hours of a day, on which clocks may change.
PERIODS_OF_A_DAY = frozenset([23, 24, 25, 47, 48, 50, 95, 96, 100])


def column_named(table: Columns, name: Any) -> int:
    """The column that an option names, whatever its case."""
    for same in (str, bare):
        found = [place for place, each in enumerate(table.names) if same(each) == same(name)]
        if len(found) == 1:
            return found[0]
    known = [each for each in table.names if each != ""]
    raise InputError(
        f"it has no column {name!r}; there are {listing(known, 12)}.{suggestion(name, known)}"
    )


def often_repeat(table: Columns, labels: list[int]) -> bool:
    """Whether labels repeat as a long table's do, and not just for an hour that came twice."""
    return row_codes(table, labels).max() + 1 <= 0.75 * len(table.rows)


def counts_hours(table: Columns, column: int, labels: list[int]) -> bool:
    """Whether a column counts the hours of each day, under a name that says nothing."""
    values = table.values(column)
    steps = np.diff(values)[np.diff(row_codes(table, labels)) == 0]
    counted = steps.size and (np.abs(steps) == 1).mean() > 0.8 and np.nanmin(values) >= 0
    return bool(counted) and np.nanmax(values) in PERIODS_OF_A_DAY and is_dated(table, labels[0])


def is_time_or_scenario(table: Columns, column: int) -> bool:
    """Whether a column of labels could not be one of assets."""
    named = label_sense(table.names[column]) not in (None, "counter")
    return named or is_dated(table, column) or is_time_part(table, column)


def asset_column(table: Columns, labels: list[int]) -> int | None:
    """The column that names the assets, if the table is long. An hour joins ``labels``."""
    if table.options.asset_column is not None:
        return column_named(table, table.options.asset_column)
    if not labels or (table.options.labels or 0) > 1 or len(table.names) > 4 * MOST_FIELDS:
        return None
    times = [each for each in labels if is_time_or_scenario(table, each)]
    others = [each for each in range(len(table.names)) if each not in times]
    others = [each for each in others if each >= table.keys or each in labels]
    senses = {each: asset_sense(table.names[each]) for each in others}
    candidates = [
        each
        for each in others
        if table.content(each) is not Content.NUMBERS or senses[each] == "asset"
    ]
    for column in sorted(
        candidates, key=lambda each: ("asset", "security", None).index(senses[each])
    ):
        keys = times or [each for each in labels if each != column]
        if not keys:
            continue
        name, text = table.names[column], table.content(column) is Content.TEXT
        rest = [
            table.names[each]
            for each in others
            if each not in (column, *labels) and table.content(each) is not Content.TEXT
        ]
        repeated = often_repeat(table, keys)
        fields = are_fields(rest) or any(field_sense(each) in ("return", "close") for each in rest)
        if senses[column] == "asset" and (text or repeated or not row_codes(table, [column]).any()):
            return column
        if not repeated:
            if text and senses[column] and fields and not row_codes(table, [column]).any():
                return column  # one asset, with its name in every row
            continue
        if (
            not (text or senses[column])
            and column >= table.keys
            and counts_hours(table, column, keys)
        ):
            labels.append(column)
            return None
        # A few rows may be there twice; that error is plainer once the table is taken as long.
        if row_codes(table, [*keys, column]).max() + 1 < 0.9 * len(table.rows):
            continue
        if row_codes(table, [column]).max() + 1 > len(table.rows) / (
            1 if text or senses[column] else 2
        ):
            continue
        if (times and (text or senses[column]) and (fields or len(rest) == 1)) or (
            senses[column] and (text or fields)
        ):
            return column
        if column >= table.keys and (text or times):
            table.doubt(
                f"its row labels repeat, and the column {name!r} could name the assets of a long "
                "table",
                f"If it does, give asset_column={name!r}. If it is part of the labels, give their "
                "number of columns, such as labels=2.",
            )
    return None


class Pivot(NamedTuple):
    """Where each row of a long table goes. Both axes are in order of first appearance."""

    rows: np.ndarray
    columns: np.ndarray
    index: pd.Index
    assets: pd.Index

    def wide(self, values: np.ndarray) -> np.ndarray:
        """One value for each row, as scenarios by assets."""
        table = np.full((len(self.index), len(self.assets)), np.nan)
        table[self.rows, self.columns] = values
        return table


def pivot_of(table: Columns, labels: list[int], asset: int) -> Pivot:
    """The scenarios and the assets of a long table."""
    keys = telling_columns(table, [each for each in labels if each != asset], [asset])
    if not keys:
        raise InputError(
            f"the long table has its assets in {table.names[asset]!r}, but no column of scenarios. "
            "Name that column scenario or date, or put it first and give labels=True."
        )
    for column in (*keys, asset):
        cells = table.cells(column)
        for row in np.flatnonzero(
            np.asarray(cells.isna() | (cells == "" if cells.dtype.kind in "OU" else False), bool)
        )[:1]:
            raise InputError(f"{table.place(row)} has no {table.names[column] or 'label'}.")
    index = index_of(table, keys)
    assert index is not None
    rows, scenarios = index.factorize()
    columns, distinct = pd.factorize(table.cells(asset))
    assets = pd.Index(distinct.tolist())
    sizes.check_size(
        "the table", len(scenarios) * len(assets), sizes.TABLE, 20.0 * len(scenarios) * len(assets)
    )
    for row in np.flatnonzero(pd.Index(rows * len(assets) + columns).duplicated())[:1]:
        raise InputError(
            f"the long table has the asset {listing([assets[columns[row]]])} more than once in "
            f"scenario {index[row]}; see {table.place(row)}."
        )
    return Pivot(rows, columns, scenarios.set_names(index.names), assets)
