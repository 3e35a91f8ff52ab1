"""Long tables, which have a row for each scenario and asset."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.runtime import sizes
from jaxpo.tables.parsing.words import asset_kind, field_kind, label_kind, normalize_name
from jaxpo.tables.schema import row_labels
from jaxpo.tables.schema.columns import Columns, Content
from jaxpo.tables.schema.fields import MOST_FIELDS, are_fields, is_among
from jaxpo.tables.schema.row_labels import count_distinct, is_dated

# The hours, half hours and quarter hours of a day, on which clocks may change.
PERIODS_OF_A_DAY = frozenset([23, 24, 25, 47, 48, 50, 95, 96, 100])


def column_named(table: Columns, name: Any) -> int:
    """The column that an option names, whatever its case."""
    for same in (str, normalize_name):
        found = [place for place, each in enumerate(table.names) if same(each) == same(name)]
        if len(found) == 1:
            return found[0]
    known = [each for each in table.names if each != ""]
    raise InputError(
        f"it has no column {name!r}; there are {listing(known, 12)}.{suggestion(name, known)}"
    )


def often_repeat(table: Columns, labels: list[int]) -> bool:
    """Whether labels repeat as a long table's do, and not just for an hour that came twice."""
    return count_distinct(table, labels) <= 0.75 * len(table.rows)


def counts_hours(table: Columns, column: int, labels: list[int]) -> bool:
    """Whether a column counts the hours of each day, under a name that says nothing."""
    values = table.values(column)
    steps = np.diff(values)[np.diff(row_labels.row_codes(table, labels)) == 0]
    counted = steps.size and (np.abs(steps) == 1).mean() > 0.8 and np.nanmin(values) >= 0
    return bool(counted) and np.nanmax(values) in PERIODS_OF_A_DAY and is_dated(table, labels[0])


def is_time_or_scenario(table: Columns, column: int) -> bool:
    """Whether a column of labels holds times or scenarios, and so no assets."""
    named = label_kind(table.names[column]) not in (None, "counter")
    return named or is_dated(table, column) or row_labels.is_time_part(table, column)


def asset_column(table: Columns, labels: list[int]) -> int | None:
    """Find the column that names the assets, if the table is long.

    The candidates are tried in the order of their names: those such as "ticker", which suffice;
    those such as "name", which need the labels to repeat and fields beside them; then the rest.
    Together with the labels, the column must identify nearly every row. A candidate that does, but
    has no other evidence, is flagged as ambiguous.

    Args:
        table: The columns.
        labels: Those that label the rows. A candidate that turns out to count the hours of each day
            is appended.

    Returns:
        The column, or None for a wide table.
    """
    if table.options.asset_column is not None:
        return column_named(table, table.options.asset_column)
    if not labels or (table.options.labels or 0) > 1 or len(table.names) > 4 * MOST_FIELDS:
        return None
    times = [each for each in labels if is_time_or_scenario(table, each)]
    others = [each for each in range(len(table.names)) if each not in times]
    others = [each for each in others if each >= table.n_index or each in labels]
    kinds = {each: asset_kind(table.names[each]) for each in others}
    possible = [x for x in others if table.content(x) is not Content.NUMBERS or kinds[x] == "asset"]
    for column in sorted(possible, key=lambda each: ("asset", "security", None).index(kinds[each])):
        keys = times or [each for each in labels if each != column]
        if not keys:
            continue
        kind = kinds[column]
        is_text = table.content(column) is Content.TEXT
        has_names = is_text or kind is not None
        unused = [each for each in others if each not in (column, *labels)]
        rest = [table.names[each] for each in unused if table.content(each) is not Content.TEXT]
        has_fields = are_fields(rest) or any(field_kind(x) in ("return", "close") for x in rest)
        repeated = often_repeat(table, keys)
        if kind == "asset" and (is_text or repeated or count_distinct(table, [column]) == 1):
            return column
        if not repeated:
            if is_text and kind and has_fields and count_distinct(table, [column]) == 1:
                return column  # one asset, with its name in every row
            continue
        if not has_names and column >= table.n_index and counts_hours(table, column, keys):
            labels.append(column)
            return None
        # A few rows may be there twice; that error is plainer once the table is taken as long.
        if count_distinct(table, [*keys, column]) < 0.9 * len(table.rows):
            continue
        # Unnamed numbers that seldom repeat are values, not the numbers of assets.
        if not has_names and count_distinct(table, [column]) > len(table.rows) / 2:
            continue
        if times and has_names and (has_fields or len(rest) == 1):
            return column
        if kind and (is_text or has_fields):
            return column
        if column >= table.n_index and (is_text or times):
            name = table.names[column]
            table.flag_ambiguity(
                f"its row labels repeat, and the column {name!r} could name the assets of a long "
                "table",
                f"If it does, give asset_column={name!r}. If it is part of the labels, give their "
                "number of columns, such as labels=2.",
            )
    return None


def field_column(table: Columns, labels: list[int]) -> int | None:
    """Find the column of text that says which quantity each row holds, if there is one.

    Such a column has the field that is wanted. If none is, it tells apart the rows that the labels
    and the assets leave alike.

    Returns:
        The column; None if the rows have no fields, or all the same one.
    """
    wanted = table.options.field
    columns = range(min(len(table.names), MOST_FIELDS))
    texts = [each for each in columns if table.content(each) is Content.TEXT]
    if wanted is not None and not is_among(wanted, [*table.names, *table.fields]):
        for column in texts:
            values = table.cells(column).unique().tolist()
            if len(values) > 1 and is_among(wanted, values[: 100 * MOST_FIELDS]):
                return column
    asset = asset_column(table, labels.copy()) if texts and wanted is None else None
    keys = [each for each in labels if each != asset and is_time_or_scenario(table, each)]
    if asset is None or not keys or not often_repeat(table, [*labels, asset]):
        return None
    others = [each for each in texts if each not in (*keys, asset)]
    return next((x for x in others if row_labels.is_unique_key(table, [*keys, asset, x])), None)


class Pivot(NamedTuple):
    """Where each row of a long table goes in the wide one.

    Attributes:
        rows: For each row of the long table, the position of its scenario.
        columns: For each row of the long table, the position of its asset.
        index: The scenarios, in order of first appearance.
        assets: The assets, in order of first appearance.
    """

    rows: np.ndarray
    columns: np.ndarray
    index: pd.Index
    assets: pd.Index

    def to_wide(self, values: np.ndarray) -> np.ndarray:
        """Arrange a column of the long table as scenarios by assets, with NaN for absent pairs."""
        table = np.full((len(self.index), len(self.assets)), np.nan)
        table[self.rows, self.columns] = values
        return table


def make_pivot(table: Columns, labels: list[int], asset: int) -> Pivot:
    """Work out the scenario and the asset of each row of a long table.

    Returns:
        The map from its rows to the cells of the wide table.

    Raises:
        InputError: If a row lacks its scenario or its asset, or two rows have the same pair.
    """
    keys = row_labels.choose_key(table, [each for each in labels if each != asset], [asset])
    if not keys:
        raise InputError(
            f"the long table has its assets in {table.names[asset]!r}, but no column of scenarios. "
            "Name that column scenario or date, or put it first and give labels=True."
        )
    for column in (*keys, asset):
        cells = table.cells(column)
        blank = np.asarray(
            cells.isna() | (cells == "" if cells.dtype.kind in "OU" else False), bool
        )
        if blank.any():
            row = int(blank.argmax())
            raise InputError(f"{table.locate(row)} has no {table.names[column] or 'label'}.")
    index = row_labels.make_index(table, keys)
    assert index is not None
    rows, scenarios = index.factorize()
    columns, distinct = pd.factorize(table.cells(asset))
    assets = pd.Index(distinct.tolist())
    size = len(scenarios) * len(assets)
    sizes.check_size("the table", size, sizes.TABLE, 20.0 * size)
    if (repeated := pd.Index(rows * len(assets) + columns).duplicated()).any():
        row = int(repeated.argmax())
        raise InputError(
            f"the long table has the asset {listing([assets[columns[row]]])} more than once in "
            f"scenario {index[row]}; see {table.locate(row)}."
        )
    return Pivot(rows, columns, scenarios.set_names(index.names), assets)
