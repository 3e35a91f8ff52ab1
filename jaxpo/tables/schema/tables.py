"""The one place that decides what a table means."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, naming, warn
from jaxpo.runtime import sizes
from jaxpo.tables.frames import as_frame, as_table, check_shape, with_own_labels
from jaxpo.tables.labels import Labelled, order_of, refuse_repeats
from jaxpo.tables.schema import calendars
from jaxpo.tables.schema.blocks import dated_blocks, joined
from jaxpo.tables.schema.columns import SAMPLE_CELLS, Columns, Content, FrameColumns, texts_in
from jaxpo.tables.schema.dates import are_dates
from jaxpo.tables.schema.fields import check_quotes, choose_field, fields_of
from jaxpo.tables.schema.long_tables import asset_column, often_repeat, pivot_of
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.row_labels import (
    converted,
    counts,
    index_of,
    is_dated,
    label_columns,
    telling_columns,
)
from jaxpo.tables.schema.spelling import is_missing
from jaxpo.tables.schema.summaries import without_summaries
from jaxpo.tables.schema.values import check_assets, values_in
from jaxpo.tables.schema.words import (
    asset_sense,
    bare,
    field_sense,
    label_sense,
    mentioned,
    words_in,
)


class Meaning(NamedTuple):
    """A table as scenarios by assets, once for each field. Only those asked for are converted."""

    fields: dict[Any, Callable[[], Labelled]]
    is_long: bool = False
    from_file: bool = False

    @classmethod
    def of(cls, table: Labelled, field: Any = None) -> "Meaning":
        """A table whose meaning is settled."""
        return cls({field or "": lambda: table}, from_file=True)

    def one(self, field: Any = None) -> Labelled:
        """The table of a field, or the only one."""
        return self.fields[choose_field(list(self.fields), field, self.from_file)]()


def role_of(field: Any) -> Any:
    """What a long table's column is to the scenarios: a feature, unless its name says more."""
    if mentioned(field, "probabilities") == ["probability"]:
        return "probability"
    return {"return": "returns", "cost": "costs"}.get(field_sense(field) or "", field)


def check_orientation(table: Columns, labels: list[int], columns: list[int]) -> None:
    """Doubt a table whose header holds dates or scenarios, and whose rows have names."""
    if table.options.transpose is not None or not labels or len(columns) < 2:
        return
    corner = table.names[labels[0]]
    if table.content(labels[0]) is not Content.TEXT and not asset_sense(corner):
        return
    if label_sense(corner) not in (None, "counter"):
        return
    names = [str(table.names[column]) for column in columns[:SAMPLE_CELLS]]
    numbers = pd.to_numeric(names, errors="coerce").astype(float)
    if np.isfinite(numbers).all():
        dated = calendars.are_months(numbers) or calendars.compact_dates(numbers) is not None
        dated = dated or (calendars.are_years(numbers) and counts(numbers))
    else:
        dated = are_dates(names) or calendars.period_keys(names) is not None
    numbered = len({name.rstrip("0123456789") for name in names}) == 1
    by_name = (
        label_sense(names[0].rstrip("0123456789")) == "scenario" or asset_sense(corner) == "asset"
    )
    if (dated or (numbered and by_name)) and not is_dated(table, labels[0]):
        table.doubt(
            f"the header holds {'dates' if dated else 'scenarios'}, such as {names[-1]!r}, so the "
            "assets seem to be in the rows",
            "If they are, give transpose=True; if not, transpose=False.",
        )


def value_columns(table: Columns, labels: list[int], is_long: bool) -> list[int]:
    """The columns of numbers. In a frame that is wide, any other column is an error later."""
    taken = set(labels)
    columns = [each for each in range(table.keys, len(table.names)) if each not in taken]
    texts = [each for each in columns if table.content(each) in (Content.TEXT, Content.DATES)]
    texts = [each for each in texts if table.names[each] != ""]
    if texts and not is_long and not isinstance(table, FrameColumns):
        names = [table.names[each] for each in texts]
        if table.options.column_names is None and table.options.field is None:
            if not labels or often_repeat(table, labels):
                raise InputError(
                    f"the column {names[0]!r} has text, not numbers. If it names the assets of a "
                    "long table, give asset_column=; otherwise choose the others with columns=."
                )
            warn(f"the column {listing(names)} has only text, so it is not read as an asset.")
    elif not is_long:
        texts = []
    table.left_out += [f"the column {table.names[each]!r}, which has text" for each in texts]
    columns = [each for each in columns if each not in texts]
    if not columns:
        raise InputError(
            "it has row labels but no column of numbers."
            + " If its columns are not told apart, give separator=." * table.from_file
        )
    for column in columns:
        if table.names[column] == "" and not isinstance(table, FrameColumns):
            cells = table.cells(column)
            row = int(np.argmax(np.asarray(cells != "", bool)))
            raise InputError(
                f"{table.place(row)} has {cells[row]!r} in a column with no name. Name the column, "
                "correct the line, or choose the others with columns=."
            )
    return columns


def wanted_among(table: Columns, names: pd.Index, labels: list[int]) -> np.ndarray | slice:
    """The places of the names that ``columns=`` lists; it may list the row labels too."""
    if table.options.column_names is None:
        return slice(None)
    known = {bare(name): name for name in names} | {str(name): name for name in names}
    wanted = [known.get(str(x), known.get(bare(x), x)) for x in table.options.column_names]
    besides = {bare(table.names[column]) for column in labels}
    given = pd.Index([each for each in wanted if each in names or bare(each) not in besides])
    if given.empty:
        raise InputError("columns= names no column of numbers.")
    order_of(given, names.unique(), "columns=", "column", partial=True)
    return np.concatenate([np.flatnonzero(names == each) for each in given])


def long_meaning(table: Columns, labels: list[int], asset: int) -> Meaning:
    """A field for each column of numbers. ``columns=`` may choose among those, or the assets."""
    pivot, columns = pivot_of(table, labels, asset), value_columns(table, [*labels, asset], True)
    names = table.headings(columns)
    kept: np.ndarray | slice = slice(None)
    refuse_repeats(names, "the header", "column")
    if set(map(bare, table.options.column_names or ())) & set(map(bare, names)):
        columns = np.array(columns)[wanted_among(table, names, [*labels, asset])].tolist()
    else:
        kept = wanted_among(table, pivot.assets, [])
    table.facts["Layout"] = f"long, with the assets in {table.names[asset]!r}"

    def field(column: int) -> Labelled:
        name, options = table.names[column], table.options
        meant = options.field is not None or len(columns) == 1 or role_of(name) == "returns"
        values = values_in(table, [column], options.percent and meant)[:, 0]
        return Labelled(pivot.wide(values)[:, kept], pivot.index, pivot.assets[kept])

    fields = {table.names[column]: functools.partial(field, column) for column in columns}
    return Meaning(dict(fields), True, table.from_file)


def by_own_dates(
    table: Columns, blocks: list[range], columns: list[int], values: np.ndarray
) -> pd.DataFrame:
    """The values of some columns, each on the dates of its block."""
    parts, places = {}, {column: place for place, column in enumerate(columns)}
    for block in blocks:
        if own := [places[column] for column in block if column in places]:
            cells = table.cells(block[0])
            dated = ~(cells.isna() | np.array(list(map(is_missing, texts_in(cells)))))
            name = table.names[columns[own[0]]]
            for row in np.flatnonzero(~dated & ~np.isnan(values[:, own]).all(axis=1))[:1]:
                raise InputError(f"{table.place(row)} has a value for {name!r}, but no date.")
            index = converted(table.only(dated), block[0])
            parts[f"the column {name!r}"] = pd.DataFrame(values[np.ix_(dated, own)], index, own)
    return joined(parts).sort_index(axis=1)


def wide_meaning(table: Columns, labels: list[int], blocks: list[range], lone: Any) -> Meaning:
    """A field for each kind of figure, or one with no name."""
    columns = value_columns(table, labels, False)
    check_orientation(table, labels, columns)
    used = [] if blocks else telling_columns(table, labels, [])
    for column in labels[1:] if used else ():
        twin = words_in(table.names[column]) == words_in(table.names[labels[0]])
        dated = table.content(column) is table.content(labels[0]) is Content.DATES
        if (
            twin
            and dated
            and column - 1 in columns
            and not table.cells(column).equals(table.cells(labels[0]))
        ):
            raise InputError(
                f"it has several columns {table.names[column]!r} with other dates. Put each one "
                "before the values that it dates."
            )
    table.left_out += [
        f"the column {table.names[each]!r}, a second label"
        for each in labels
        if used and each not in used
    ]
    found = fields_of(table, columns, lone)

    def field(chosen: list[int], assets: pd.Index) -> Labelled:
        kept = wanted_among(table, assets, labels)
        chosen, assets = np.array(chosen)[kept].tolist(), assets[kept]
        refuse_repeats(assets, "the header", "asset")
        if not table.from_file:
            sizes.check_table("it", len(table.rows), len(assets))
        values = values_in(table, chosen, table.options.percent)
        if blocks:
            frame = by_own_dates(table, blocks, chosen, values)
            return Labelled(frame.to_numpy(), frame.index, assets)
        check_assets(table, assets, values)
        if found is None and table.options.column_names is None:
            check_quotes(table, assets.tolist(), values)
        return Labelled(values, index_of(table, used), assets)

    if found is None:
        return Meaning(
            {"": lambda: field(columns, table.headings(columns))}, False, table.from_file
        )
    fields = {
        name: functools.partial(field, list(assets), pd.Index(list(assets.values())))
        for name, assets in found.items()
    }
    return Meaning(dict(fields), False, table.from_file)


def meaning_of(table: Columns, lone: Any = None) -> Meaning:
    """What the columns mean. ``lone`` names the asset of a table that has only one."""
    blocks = dated_blocks(table)
    table = without_summaries(table)
    if blocks:
        table.facts["Layout"] = "a column of dates for each asset, joined by date"
        return wide_meaning(table, [block[0] for block in blocks], blocks, lone)
    labels = label_columns(table)
    asset = asset_column(table, labels)
    if asset is not None:
        return long_meaning(table, labels, asset)
    return wide_meaning(table, labels, [], lone)


def meaning_in_memory(data: Any, what: str, check_units: bool) -> Meaning:
    """What a frame, an array or a mapping means. Errors name it ``what``."""
    if isinstance(data, Meaning):
        return data
    with naming(what):
        frame = as_frame(data)
    if frame is None:
        return Meaning({"": lambda: as_table(data, what)})
    check_shape(frame.shape, what)
    sizes.check_size(what, frame.shape[1], sizes.COLUMNS, 0)
    with naming(what):
        options = Options(missing_values=None if check_units else [])
        meaning = meaning_of(FrameColumns(frame, options, from_file=False, quiet=not check_units))
        if len(meaning.fields) > 1 and not meaning.is_long:
            meaning.one()

    def field(name: Any) -> Labelled:
        with naming(what):
            return with_own_labels(data, meaning.fields[name]())

    return meaning._replace(
        fields={name: functools.partial(field, name) for name in meaning.fields}
    )
