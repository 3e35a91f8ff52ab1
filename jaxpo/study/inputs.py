"""The files that a study names: its scenarios, and its table of assets."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.io.tables.asset_table import AssetTable
from jaxpo.io.tables.cells import Options
from jaxpo.io.tables.reader import naming, one_field, read_long_or_wide
from jaxpo.model import tidy
from jaxpo.model.scenarios import Scenarios
from jaxpo.study.section import Schema, Section

SOURCE = (str, dict)
READING: Schema = {
    "file": str,
    "field": str,
    "table": (int, str),
    "sheet": (int, str),
    "header": (int, bool),
    "labels": bool,
    "separator": str,
    "decimal": str,
    "dayfirst": bool,
    "encoding": str,
}
SCENARIOS: Schema = {
    "returns": SOURCE,
    "prices": SOURCE,
    "costs": SOURCE,
    "probabilities": SOURCE,
    "missing": str,
    "check_units": bool,
    "means": dict,
    "views": dict,
}


class Inputs:
    """Reads files relative to a study file, and remembers which."""

    def __init__(self, path: Path, scenarios: Any, assets: Any) -> None:
        self.folder, self.paths = path.parent, [path]
        section = Section(scenarios, "[scenarios]", SCENARIOS)
        self.scenarios, every_asset = self._scenarios(section)
        if "means" in section:
            self.scenarios = self.scenarios.with_means(section["means"])
        if "views" in section:
            self.scenarios = self.scenarios.with_views(section["views"])
        self._assets = (
            None if assets is None else AssetTable(*self._source(assets, "[assets]"), every_asset)
        )

    def _source(self, given: Any, where: str) -> tuple[Path, Options]:
        """A file's name, or a table with its name and the options of ``read_table``."""
        section = Section({"file": given} if isinstance(given, str) else given, where, READING)
        self.paths.append(self.folder / os.path.expanduser(section["file"].replace("\\", "/")))
        return self.paths[-1], Options(**section.only(*set(READING) - {"file"}))

    def table(self, given: Any, where: str, *, may_be_long: bool = False) -> pd.DataFrame:
        """The table that a key of the study names."""
        path, options = self._source(given, where)
        with naming(path):
            content = read_long_or_wide(path, options)
            whole = may_be_long and isinstance(content, pd.DataFrame) and options.field is None
            return content if whole else one_field(content, options.field)

    def _scenarios(self, section: Section) -> tuple[Scenarios, pd.Index]:
        """The scenarios, and the assets before any were dropped."""
        kind, options = section.one_of("returns", "prices"), section.only("missing")
        first = self.table(section[kind], kind, may_be_long=kind == "returns")
        if "probabilities" in section:
            options["probabilities"] = self.per_scenario(section["probabilities"], "probabilities")
        if kind == "prices":
            if "costs" in section:
                raise InputError("[scenarios] takes costs with returns, not with prices.")
            return Scenarios.from_prices(first, **options), first.columns
        if "costs" in section:
            costs = self.table(section["costs"], "costs")
            options["costs"] = (
                costs.set_axis(first.index)
                if isinstance(costs.index, pd.RangeIndex) and len(costs) == len(first)
                else costs
            )
        roles = tidy.long_roles(first.columns)
        every_asset = first.columns if roles is None else pd.Index(first[roles["asset"]].unique())
        return Scenarios(first, **options, **section.only("check_units")), every_asset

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
        table = self.table(given, what)
        if table.shape[1] != 1:
            raise InputError(
                f"the file of {what} must have one column of numbers, not {table.shape[1]}."
            )
        return (
            table.to_numpy()[:, 0] if isinstance(table.index, pd.RangeIndex) else table.iloc[:, 0]
        )

    def per_asset(self, given: Any) -> Any:
        """A value for each asset; text names a column of the asset table."""
        return (
            self._asset_table(given).numbers(given, self.scenarios.assets)
            if isinstance(given, str)
            else given
        )

    def classes(self, column: str) -> pd.Series:
        """A column of the asset table as text."""
        return self._asset_table(column).text(column, self.scenarios.assets)

    def members(self, where: dict[str, Any] | list[Any]) -> Any:
        """The assets in a list, or those with one of the wanted values in each of some columns."""
        if isinstance(where, list):
            return [str(each) for each in where]
        mask = np.ones(len(self.scenarios.assets), bool)
        for column, wanted in where.items():
            classes = self.classes(column)
            values = [str(each) for each in (wanted if isinstance(wanted, list) else [wanted])]
            for value in set(values) - set(classes):
                raise InputError(
                    f"no asset has {column} = {value!r}; there are "
                    f"{listing(classes.unique())}.{suggestion(value, classes.unique())}"
                )
            mask &= classes.isin(values).to_numpy()
        return mask
