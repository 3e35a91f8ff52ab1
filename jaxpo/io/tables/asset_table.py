"""A table with a row for each asset: capacities, prices, countries and the like."""

import os

import pandas as pd

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.io.tables.cells import Cells, Options, cell_text, load, trimmed
from jaxpo.io.tables.columns import numeric_columns
from jaxpo.io.tables.reader import naming, records
from jaxpo.model.labels import order_of

NAME_COLUMNS = ("asset", "name", "ticker")


def as_cells(frame: pd.DataFrame) -> Cells:
    """A typed table as text cells."""
    frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    body = frame.astype(object).where(frame.notna(), None)
    return trimmed(
        pd.DataFrame([list(frame.columns), *body.to_numpy().tolist()], dtype=object)
        .map(cell_text)
        .to_numpy(object),
        ".",
    )


class AssetTable:
    """The rows are named by the column "asset", or else by the first."""

    def __init__(self, path: str | os.PathLike[str], options: Options, assets: pd.Index) -> None:
        self.path, self.options, self.assets = path, options, assets
        with naming(path):
            content = load(path, options)
            self.cells = as_cells(content) if isinstance(content, pd.DataFrame) else content
            self.names, rows = records(self.cells, options)
            column = next(
                (place for place, name in enumerate(self.names) if name.lower() in NAME_COLUMNS), 0
            )
            self.listed = pd.Index(self.cells.text[rows, column].tolist())
            self.rows = rows

    def of(self, kept: pd.Index) -> list[int]:
        """The rows of the ``kept`` assets. The table must list all assets and no others."""
        order = order_of(self.listed, self.assets.astype(str), "the asset table", "asset")
        return [self.rows[place] for place in order[self.assets.get_indexer(kept)]]

    def _place(self, column: str) -> int:
        if column not in self.names:
            raise InputError(
                f"it has no column {column!r}; there are "
                f"{listing(self.names, 12)}.{suggestion(column, self.names)}"
            )
        return list(self.names).index(column)

    def text(self, column: str, kept: pd.Index) -> pd.Series:
        """A column as it was typed."""
        with naming(self.path):
            return pd.Series(self.cells.text[self.of(kept), self._place(column)], kept, name=column)

    def numbers(self, column: str, kept: pd.Index) -> pd.Series:
        """A column as floats."""
        with naming(self.path):
            values = numeric_columns(
                self.cells, self.of(kept), [self._place(column)], [column], self.options
            )
            return pd.Series(values[:, 0], kept, name=column)
