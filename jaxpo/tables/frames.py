"""Tables in memory, from pandas, polars, Arrow, xarray, mappings, arrays and lists."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, naming
from jaxpo.runtime import sizes
from jaxpo.tables.arrays import floats
from jaxpo.tables.labels import Labelled, comes_from, refuse_repeats
from jaxpo.tables.parsing.words import asset_kind, label_kind


def is_frame(data: Any) -> bool:
    """Whether ``data`` is a DataFrame of any library. A lazy one is not asked for its columns."""
    return hasattr(type(data), "columns")


def is_unlabelled(index: pd.Index) -> bool:
    """Whether an index is pandas' default. A RangeIndex may also hold labels, such as years."""
    counts = isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1
    return counts and index.name is None


def from_polars(data: Any) -> pd.DataFrame:
    """Convert a polars frame. Dates or names in its first column become the index."""
    data = data.collect() if hasattr(data, "collect") else data
    frame = pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    labelled = frame.shape[1] > 1 and not data.dtypes[0].is_numeric()
    return frame.set_index(frame.columns[0]) if labelled else frame


def from_xarray(data: Any) -> pd.DataFrame | None:
    """Convert a Dataset, or a DataArray with the assets as columns. None if it has no labels."""
    if hasattr(data, "data_vars"):
        return data.reset_coords(drop=True).to_dataframe()
    if data.ndim > 2:
        raise InputError(
            f"it has the dimensions {data.dims}, but needs two: scenarios and assets. Choose among "
            "the others with .sel()."
        )
    if data.ndim < 2 or not data.indexes:
        return None

    def is_time(name: Any) -> bool:
        dated = isinstance(data.indexes.get(name), pd.DatetimeIndex | pd.PeriodIndex)
        return dated or label_kind(name) not in (None, "counter")

    first, second = data.dims
    if not is_time(first) and (is_time(second) or asset_kind(first) == "asset"):
        data = data.transpose()
    return Labelled(data.to_numpy(), *map(data.indexes.get, data.dims)).to_frame()


def as_frame(data: Any) -> pd.DataFrame | None:
    """``data`` as a pandas DataFrame, if it has labels."""
    if comes_from(data, "xarray"):
        return from_xarray(data)
    if is_frame(data) and comes_from(data, "polars"):
        return from_polars(data)
    if is_frame(data) and comes_from(data, "pyarrow"):
        return data.to_pandas()
    if isinstance(data, pd.Series) and data.index.nlevels > 1:
        return data.to_frame("value" if data.name is None else data.name)
    if isinstance(data, Mapping):
        sizes.check_table("the mapping", 1, len(data))
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise InputError(f"a mapping of assets to columns makes no table: {error}.") from error
    return data if isinstance(data, pd.DataFrame) else None


def frame_floats(frame: pd.DataFrame) -> np.ndarray:
    """A frame's values. Nothing is copied that need not be."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in set(frame.dtypes)):
        return frame.to_numpy(dtype=np.float64)
    hint = "(if it labels the rows, make it the index)"
    return np.column_stack(
        [floats(column.to_numpy(), f"the column {name!r} {hint}") for name, column in frame.items()]
    )


def drop_default_labels(data: Any, table: Labelled) -> Labelled:
    """``table`` without the labels that ``data`` got only by becoming a DataFrame."""
    if isinstance(data, pd.DataFrame):
        return table
    values, rows, columns = table
    rows = None if rows is None or is_unlabelled(rows) else rows
    nameless = comes_from(data, "xarray") and columns is not None and is_unlabelled(columns)
    return Labelled(values, rows, None if nameless else columns)


def check_shape(shape: tuple[int, ...], what: str) -> None:
    """Refuse a shape that is empty, or not two-dimensional."""
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"{what} must be a table with a row for each scenario and a column for each asset, "
            f"but its shape is {shape}."
        )


def as_table(data: Any, what: str) -> Labelled:
    """A two-dimensional input as floats, with its rows and columns as they stand."""
    with naming(what):
        frame = as_frame(data)
    shape = getattr(data if frame is None else frame, "shape", ())
    if isinstance(data, list | tuple) and data and isinstance(data[0], list | tuple):
        shape = len(data), len(data[0])
    if len(shape) == 2:
        sizes.check_table(what, *shape)
    if frame is None:
        values = floats(data, what)
        check_shape(values.shape, what)
        sizes.check_table(what, *values.shape)
        return Labelled(values, None, None)
    check_shape(frame.shape, what)
    refuse_repeats(frame.columns, what, "asset")
    with naming(what):
        return drop_default_labels(data, Labelled(frame_floats(frame), frame.index, frame.columns))
