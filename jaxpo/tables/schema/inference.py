"""The one place that decides which columns of a table are row labels, assets and fields."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, naming, warn
from jaxpo.runtime import sizes
from jaxpo.tables.frames import as_frame, as_table, check_shape, drop_default_labels
from jaxpo.tables.labels import Labelled, look_up_labels, refuse_repeats
from jaxpo.tables.parsing import calendars, words
from jaxpo.tables.parsing.dates import SAMPLE_CELLS, are_dates
from jaxpo.tables.parsing.words import asset_kind, label_kind, normalize_name
from jaxpo.tables.schema import row_labels
from jaxpo.tables.schema.blocks import dated_blocks, join_blocks
from jaxpo.tables.schema.columns import NAME_THE_COLUMN, NO_NUMBERS, Columns, Content, FrameColumns
from jaxpo.tables.schema.fields import check_quotes, choose_field, field_pairs
from jaxpo.tables.schema.long_tables import asset_column, field_column, make_pivot, often_repeat
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.statistic_rows import drop_statistic_rows
from jaxpo.tables.schema.values import check_assets, read_values


class TableSchema(NamedTuple):
    """The fields of a table, each of which can be read as scenarios by assets.

    Attributes:
        fields: For each field, a function that converts it. So a bad cell in a field that nobody
            asks for does no harm. A table without fields has one, named by empty text.
        is_long: Whether the table has a row for each scenario and asset.
        from_file: Whether an error may suggest the options of ``read_table``.
    """

    fields: Mapping[Any, Callable[[], Labelled]]
    is_long: bool = False
    from_file: bool = False

    @classmethod
    def of(cls, table: Labelled, field: Any = None) -> "TableSchema":
        """The schema of a table that is converted already."""
        return cls({field or "": lambda: table}, from_file=True)

    def read(self, field: Any = None) -> Labelled:
        """Convert a field, or the only one."""
        return self.fields[choose_field(list(self.fields), field, self.from_file)]()


def role_of(field: Any) -> Any:
    """A long table's column as "returns", "costs" or "probability"; a feature keeps its name."""
    if words.kinds_in(field, "probabilities") == ["probability"]:
        return "probability"
    return {"return": "returns", "cost": "costs"}.get(words.field_kind(field) or "", field)


def check_orientation(table: Columns, labels: list[int], columns: list[int]) -> None:
    """Flag a table that seems transposed: dates or scenarios in its header, names in its rows."""
    if table.options.transpose is not None or not labels or len(columns) < 2:
        return
    corner = table.names[labels[0]]
    if table.content(labels[0]) is not Content.TEXT and not asset_kind(corner):
        return
    if label_kind(corner) not in (None, "counter"):
        return
    names = [str(table.names[column]) for column in columns[:SAMPLE_CELLS]]
    numbers = pd.to_numeric(names, errors="coerce").astype(float)
    if np.isfinite(numbers).all():
        dated = calendars.are_months(numbers) or calendars.compact_dates(numbers) is not None
        dated = dated or (calendars.are_years(numbers) and row_labels.is_counter(numbers))
    else:
        dated = are_dates(names) or calendars.period_keys(names) is not None
    stem, *others = {name.rstrip("0123456789") for name in names}
    numbered = not others and (label_kind(stem) == "scenario" or asset_kind(corner) == "asset")
    if (dated or numbered) and not row_labels.is_dated(table, labels[0]):
        table.flag_ambiguity(
            f"the header holds {'dates' if dated else 'scenarios'}, such as {names[-1]!r}, so the "
            "assets seem to be in the rows",
            "If they are, give transpose=True; if not, transpose=False.",
        )


def value_columns(table: Columns, labels: list[int], is_long: bool) -> list[int]:
    """Find the columns of numbers among those that are no ``labels``.

    Columns of text are left out of a long table, and with a warning out of a wide one in a text
    file or a workbook. A wide frame keeps them, so that converting them is an error.

    Returns:
        The columns, at least one.

    Raises:
        InputError: If there is none, one has no name, or text may name the assets of a long table.
    """
    is_frame = isinstance(table, FrameColumns)
    columns = sorted(set(range(table.n_index, len(table.names))) - set(labels))
    texts = [each for each in columns if table.content(each) in (Content.TEXT, Content.DATES)]
    texts = [each for each in texts if table.names[each] != "" and (is_long or not is_frame)]
    names = [table.names[each] for each in texts]
    if texts and not is_long and table.options.column_names is None and table.options.field is None:
        if not labels or often_repeat(table, labels):
            raise InputError(
                f"the column {names[0]!r} has text, not numbers. If it names the assets of a "
                "long table, give asset_column=; otherwise choose the others with columns=."
            )
        warn(f"the column {listing(names)} has only text, so it is not read as an asset.")
    table.report.left_out += [f"the column {name!r}, which has text" for name in names]
    columns = [each for each in columns if each not in texts]
    if not columns:
        hint = " If its columns are not told apart, give separator=." if table.from_file else ""
        raise InputError(NO_NUMBERS + hint)
    for column in columns:
        if table.names[column] == "" and not is_frame:
            cells = table.cells(column)
            row = int(np.argmax(np.asarray(cells != "", bool)))
            cause = f"{table.locate(row)} has {cells[row]!r} in a column with no name"
            raise InputError(f"{cause}. {NAME_THE_COLUMN}")
    return columns


def select_names(table: Columns, names: pd.Index, labels: list[int]) -> np.ndarray | slice:
    """The positions among ``names`` of those that ``columns=`` lists; it may list labels too."""
    if table.options.column_names is None:
        return slice(None)
    known = {normalize_name(name): name for name in names} | {str(name): name for name in names}
    wanted = [
        known.get(str(x), known.get(normalize_name(x), x)) for x in table.options.column_names
    ]
    label_names = {normalize_name(table.names[column]) for column in labels}
    given = pd.Index([x for x in wanted if x in names or normalize_name(x) not in label_names])
    if given.empty:
        raise InputError("columns= names no column of numbers.")
    look_up_labels(given, names.unique(), "columns=", "column", partial=True)
    return np.concatenate([np.flatnonzero(names == each) for each in given])


def long_schema(table: Columns, labels: list[int], asset: int) -> TableSchema:
    """A field for each column of numbers. ``columns=`` may choose among those, or the assets."""
    pivot = make_pivot(table, labels, asset)
    columns = value_columns(table, [*labels, asset], True)
    names = table.headings(columns)
    kept: np.ndarray | slice = slice(None)
    refuse_repeats(names, "the header", "column")
    if set(map(normalize_name, table.options.column_names or ())) & set(map(normalize_name, names)):
        columns = np.array(columns)[select_names(table, names, [*labels, asset])].tolist()
    else:
        kept = select_names(table, pivot.assets, [])
    table.report.facts["Layout"] = f"long, with the assets in {table.names[asset]!r}"

    def read(column: int) -> Labelled:
        # Among several fields, percent= is about the returns alone.
        is_alone = table.options.field is not None or len(columns) == 1
        percent = table.options.percent and (is_alone or role_of(table.names[column]) == "returns")
        values = read_values(table, [column], percent)[:, 0]
        return Labelled(pivot.to_wide(values)[:, kept], pivot.index, pivot.assets[kept])

    fields = {table.names[column]: functools.partial(read, column) for column in columns}
    return TableSchema(fields, True, table.from_file)


def check_second_dates(table: Columns, labels: list[int], columns: list[int]) -> None:
    """Refuse a column, after some values, that has the first label's name but other dates."""
    first = labels[0]
    for column in labels[1:]:
        same_name = words.split_words(table.names[column]) == words.split_words(table.names[first])
        dated = table.content(column) is table.content(first) is Content.DATES
        is_second = same_name and dated and column - 1 in columns
        if is_second and not table.cells(column).equals(table.cells(first)):
            raise InputError(
                f"it has several columns {table.names[column]!r} with other dates. Put each one "
                "before the values that it dates."
            )


def wide_schema(table: Columns, labels: list[int], blocks: list[range], lone: Any) -> TableSchema:
    """The schema of a table that has a column for each asset, or for each asset and field.

    Args:
        table: The columns.
        labels: Those that label the rows.
        blocks: If each asset has its own dates, the columns that belong together; else empty.
        lone: The asset's name, should all columns be the fields of one.

    Returns:
        The fields that the header names, or else one without a name.
    """
    columns = value_columns(table, labels, False)
    check_orientation(table, labels, columns)
    key = [] if blocks else row_labels.choose_key(table, labels, [])
    if key:
        check_second_dates(table, labels, columns)
        unused = [table.names[each] for each in labels if each not in key]
        table.report.left_out += [f"the column {name!r}, a second label" for name in unused]
    pairs = field_pairs(table, columns, lone)

    def read(field: Any) -> Labelled:
        if pairs is None:
            chosen = np.array(columns)
            assets = table.headings(columns)
        else:
            chosen = np.array([columns[n] for n in members[field]])
            assets = pd.Index([pairs[n][1] for n in members[field]])
        kept = select_names(table, assets, labels)
        assets = assets[kept]
        refuse_repeats(assets, "the header", "asset")
        if not table.from_file:
            sizes.check_table("it", len(table.rows), len(assets))
        values = read_values(table, chosen[kept].tolist(), table.options.percent)
        if blocks:
            frame = join_blocks(table, blocks, chosen[kept].tolist(), values)
            return Labelled(frame.to_numpy(), frame.index, assets)
        check_assets(table, assets, values)
        if pairs is None and table.options.column_names is None:
            check_quotes(table, assets.tolist(), values)
        return Labelled(values, row_labels.make_index(table, key), assets)

    members: dict[Any, list[int]] = {}
    for position, (field, _) in enumerate(pairs or ()):
        members.setdefault(field, []).append(position)
    fields = {field: functools.partial(read, field) for field in members or [""]}
    return TableSchema(fields, False, table.from_file)


def stacked_schema(table: Columns, column: int, lone: Any) -> TableSchema:
    """A field for each name in a column. The rows that have it are a table of their own."""
    codes, names = pd.factorize(table.cells(column))

    def read(code: int) -> Labelled:
        part = table.select(codes == code)
        # Among several fields, percent= is about the returns alone.
        if table.options.field is None and role_of(names[code]) != "returns":
            part.options = dataclasses.replace(table.options, percent=None)
        schema = infer_schema(part, lone)
        if len(schema.fields) > 1:
            raise InputError(
                f"each {table.names[column]!r} has values in the columns {listing(schema.fields)}. "
                + ("Choose one with columns=." if table.from_file else "Keep one.")
            )
        return schema.read()

    table.report.facts["Fields"] = f"in the column {table.names[column]!r}"
    fields = {name: functools.partial(read, code) for code, name in enumerate(names)}
    return TableSchema(fields, True, table.from_file)


def infer_schema(table: Columns, lone: Any = None) -> TableSchema:
    """Decide the layout of a table: dates for each asset, long, or wide.

    Args:
        table: The columns of a file or of a frame.
        lone: The asset's name, should all columns be the fields of one.

    Returns:
        The table's fields, without its rows of statistics. No value is converted yet.
    """
    blocks = dated_blocks(table)
    table = drop_statistic_rows(table)
    if blocks:
        table.report.facts["Layout"] = "a column of dates for each asset, joined by date"
        return wide_schema(table, [block[0] for block in blocks], blocks, lone)
    labels = row_labels.label_columns(table)
    if (column := field_column(table, labels)) is not None:
        return stacked_schema(table, column, lone)
    asset = asset_column(table, labels)
    if asset is not None:
        return long_schema(table, labels, asset)
    return wide_schema(table, labels, [], lone)


def infer_schema_in_memory(data: Any, what: str, check_units: bool) -> TableSchema:
    """``infer_schema`` for a frame, an array or a mapping. Errors name it ``what``."""
    if isinstance(data, TableSchema):
        return data
    with naming(what):
        frame = as_frame(data)
    if frame is None:
        return TableSchema({"": lambda: as_table(data, what)})
    check_shape(frame.shape, what)
    sizes.check_size(what, frame.shape[1], sizes.COLUMNS, 0)
    with naming(what):
        options = Options(missing_values=None if check_units else [])
        schema = infer_schema(FrameColumns(frame, options, from_file=False, quiet=not check_units))
        if not schema.is_long:  # a frame has no field=, so several fields are an error
            choose_field(list(schema.fields), None, from_file=False)

    def read(name: Any) -> Labelled:
        with naming(what):
            return drop_default_labels(data, schema.fields[name]())

    return schema._replace(fields={name: functools.partial(read, name) for name in schema.fields})
