"""The files that a study names: its scenarios, and its table of assets."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion, warn
from jaxpo.io.files import unescape
from jaxpo.model.scenarios import Scenarios
from jaxpo.study.section import Schema, Section
from jaxpo.tables.frames import is_unlabelled
from jaxpo.tables.parsing.words import fold_text
from jaxpo.tables.reading.asset_table import AssetTable
from jaxpo.tables.reading.reader import Reader, naming_file
from jaxpo.tables.schema.fields import choose_field
from jaxpo.tables.schema.inference import TableSchema
from jaxpo.tables.schema.options import Options

SOURCE = (str, dict)
READING: Schema = {
    "file": str,
    "field": str,
    "table": (int, str),
    "sheet": (int, str),
    "header": (int, bool),
    "labels": (bool, int),
    "separator": str,
    "decimal": str,
    "dayfirst": bool,
    "encoding": str,
    "columns": (str, list),
    "rows": list,
    "percent": bool,
    "missing_values": list,
    "asset_column": str,
    "transpose": bool,
}
FLAGS = dict.fromkeys(("yes", "true", "1"), True) | dict.fromkeys(("no", "false", "0", ""), False)
RESAMPLE: Schema = {"rows": int, "smoothing": (float, str), "seed": int}
SCENARIOS: Schema = {
    "returns": SOURCE,
    "prices": SOURCE,
    "costs": SOURCE,
    "probabilities": SOURCE,
    "missing": str,
    "check_units": bool,
    "means": dict,
    "views": dict,
    "resample": (bool, dict),
}


def read_input(path: Path, options: Options, *, whole: bool) -> tuple[TableSchema, dict[str, str]]:
    """Read a file's table, with its report's lines. If ``whole``, a long one keeps all fields."""
    reader = Reader(options)
    with naming_file(path):
        schema = reader.read_schema(path)
        whole = whole and schema.is_long and options.field is None
        fields = list(schema.fields)
        fields = fields if whole else [choose_field(fields, options.field, True)]
        tables = {name: schema.fields[name]() for name in fields}
    converted = {name: lambda table=table: table for name, table in tables.items()}
    return TableSchema(dict(converted), whole, True), reader.report.describe(tables)


def similar_spellings(values: Iterable[str]) -> list[list[str]]:
    """The groups of values that differ only in case, accents, spaces, hyphens or underscores."""
    groups: dict[str, list[str]] = {}
    for value in dict.fromkeys(values):
        key = re.sub(r"(?<=\w)[\s_-]+(?=[^\W\d])|\s", "", fold_text(value))
        groups.setdefault(key, []).append(value)
    return [group for group in groups.values() if len(group) > 1]


class Inputs:
    """Reads files relative to a study file.

    Attributes:
        scenarios: The study's scenarios, after any means, views and resampling.
        paths: The study file, and every file that it reads.
        read_reports: The lines of each input's ``ReadReport``, under its key and its file's name.
    """

    def __init__(self, path: Path, scenarios: Any, assets: Any) -> None:
        self.folder = path.parent
        self.paths = [path]
        self.read_reports: dict[str, dict[str, str]] = {}
        section = Section(scenarios, "[scenarios]", SCENARIOS)
        self.scenarios, every_asset = self._scenarios(section)
        if "means" in section:
            self.scenarios = self.scenarios.with_means(section["means"])
        if "views" in section:
            self.scenarios = self.scenarios.with_views(section["views"])
        if (wanted := section.get("resample", False)) is not False:
            options = Section({} if wanted is True else wanted, "resample", RESAMPLE)
            self.scenarios = self.scenarios.resampled(**options.values)
        self._assets = None
        if assets is not None:
            file, reading = self._source(assets, "[assets]")
            self._assets = AssetTable(file, reading, every_asset)
            self.read_reports[f"assets: {file.name}"] = self._assets.report_lines

    def _source(self, given: Any, where: str) -> tuple[Path, Options]:
        """The path and the options in a TOML value: a file's name, or a table with "file" in it."""
        section = Section({"file": given} if isinstance(given, str) else given, where, READING)
        self.paths.append(self.folder / os.path.expanduser(section["file"].replace("\\", "/")))
        return self.paths[-1], Options(**section.only(*set(READING) - {"file"}))

    def table(self, given: Any, where: str, *, whole: bool = False) -> TableSchema:
        """The table that a key of the study names."""
        path, options = self._source(given, where)
        schema, self.read_reports[f"{where}: {path.name}"] = read_input(path, options, whole=whole)
        return schema

    def _scenarios(self, section: Section) -> tuple[Scenarios, pd.Index]:
        """The scenarios, and the assets before any were dropped."""
        kind = section.one_of("returns", "prices")
        options = section.only("missing", "check_units")
        if kind == "prices" and "costs" in section:
            raise InputError("[scenarios] takes costs with returns, not with prices.")
        first = self.table(section[kind], kind, whole=kind == "returns")
        if "probabilities" in section:
            options["probabilities"] = self.per_scenario(section["probabilities"], "probabilities")
        if "costs" in section:
            options["costs"] = self.table(section["costs"], "costs")
        scenarios = (Scenarios.from_prices if kind == "prices" else Scenarios)(first, **options)
        return scenarios, next(iter(first.fields.values()))().columns

    def _asset_table(self, column: str) -> AssetTable:
        if self._assets is None:
            raise InputError(
                f"{column!r} would be a column of the asset table, but the study has no [assets] "
                "file."
            )
        return self._assets

    def per_scenario(self, given: Any, what: str) -> Any:
        """A value for each scenario; text or a table names a file with one column."""
        if not isinstance(given, SOURCE):
            return given
        values, rows, _ = self.table(given, what).read()
        if values.shape[1] != 1:
            raise InputError(
                f"the file of {what} must have one column of numbers, not {values.shape[1]}. "
                "Choose it with columns=."
            )
        by_position = rows is None or is_unlabelled(rows)
        return values[:, 0] if by_position else pd.Series(values[:, 0], rows)

    def matrix(self, given: Any, what: str) -> Any:
        """A table of numbers; text or a table names a file with a name for each row and column."""
        if not isinstance(given, SOURCE):
            return given
        file, reading = self._source(given, what)
        dropped = self.scenarios.dropped_assets.astype(str)
        table = AssetTable(file, reading, self.scenarios.assets.append(dropped))
        self.read_reports[f"{what}: {file.name}"] = {
            "Rows" if heading == "Assets" else heading: text
            for heading, text in table.report_lines.items()
        }
        frame = table.to_frame()
        return frame.loc[~frame.index.isin(dropped), ~frame.columns.isin(dropped)]

    def per_asset(self, given: Any) -> Any:
        """A value for each asset; text names a column of the asset table."""
        if not isinstance(given, str):
            return given
        return self._asset_table(given).numbers(given, self.scenarios.assets)

    def held_shares(self, given: Any) -> Any:
        """Like ``per_asset``, but keeps a dropped asset that is held, so that it is refused."""
        if not isinstance(given, str):
            return given
        table = self._asset_table(given)
        shares = table.numbers(given, table.assets)
        return shares[~shares.index.isin(self.scenarios.dropped_assets) | (shares.fillna(0) != 0)]

    def flags(self, given: Any) -> Any:
        """True or false for each asset. Text names a column of the asset table."""
        if not isinstance(given, str):
            return given
        words = self.classes(given)
        flags = words.str.lower().map(FLAGS)
        if flags.isna().any():
            asset = flags.isna().idxmax()
            raise InputError(
                f"the column {words.name!r} has {words[asset]!r} for {listing([asset])}. Write "
                "yes or no, true or false, or 1 or 0."
            )
        return flags.astype(bool)

    def is_file(self, given: Any) -> bool:
        """Whether a value for each asset names a file, and not a column or the assets."""
        if isinstance(given, dict):
            return isinstance(given.get("file"), str)
        columns = [] if self._assets is None else self._assets.table.names
        return isinstance(given, str) and given.lower().endswith(".csv") and given not in columns

    def earlier_quantities(self, given: Any, what: str) -> pd.Series:
        """The optimum's quantities in an earlier run's ``weights.csv``, whose assets may differ."""
        file, reading = self._source(given, what)
        table = AssetTable(file, reading, self.scenarios.assets)
        self.read_reports[f"{what}: {file.name}"] = table.report_lines
        quantities = table.every_number("optimal_quantity").rename(index=unescape)
        with naming_file(file):
            if quantities.isna().any():
                raise InputError(f"it has no quantity for {listing([quantities.isna().idxmax()])}.")
            if not quantities.index.isin(self.scenarios.assets.astype(str)).any():
                raise InputError("it has none of this study's assets.")
        return quantities

    def classes(self, column: str, *, to_show: bool = False) -> pd.Series:
        """A column of the asset table as text. ``to_show`` warns of values that are spelt alike."""
        classes = self._asset_table(column).text(column, self.scenarios.assets)
        if to_show:
            for group in similar_spellings(classes):
                warn(f"the column {classes.name!r} has {listing(group)}, which are shown apart.")
        return classes

    def members(self, where: dict[str, Any] | list[Any]) -> Any:
        """The assets in a list, or those with one of the wanted values in each of some columns."""
        if isinstance(where, list):
            return [str(each) for each in where]
        mask = np.ones(len(self.scenarios.assets), bool)
        for column, wanted in where.items():
            classes = self.classes(column)
            values = [str(each) for each in (wanted if isinstance(wanted, list) else [wanted])]
            if unknown := set(values) - set(classes):
                value = min(unknown, key=values.index)
                raise InputError(
                    f"no asset has {column} = {value!r}; there are "
                    f"{listing(classes.unique())}.{suggestion(value, classes.unique())}"
                )
            for group in similar_spellings(classes):
                if set(group) & set(values) and not set(group) <= set(values):
                    raise InputError(
                        f"the column {classes.name!r} has {listing(group)}, so "
                        f"{listing(classes.index[classes.isin(set(group) - set(values))])} would "
                        "be left out of the group. Spell them alike, or list each spelling."
                    )
            mask &= classes.isin(values).to_numpy()
        return mask
