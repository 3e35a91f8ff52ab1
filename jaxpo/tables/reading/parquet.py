"""Parquet, whose columns have names and types."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpo.errors import InputError
from jaxpo.tables.reading.cells import check_grid
from jaxpo.tables.reading.sources import check_bytes
from jaxpo.tables.schema.columns import Columns, FrameColumns
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.row_labels import index_of, label_columns


def parquet_frame(content: bytes) -> pd.DataFrame:
    """The file as pandas would have written it."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        known = file.metadata
        check_grid(known.num_rows, known.num_columns)
        groups = (known.row_group(number) for number in range(known.num_row_groups))
        check_bytes("the unpacked file", sum(group.total_byte_size for group in groups))
        table = file.read(use_threads=False)
        table.validate(full=True)
        frame = table.to_pandas(use_threads=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged record of pandas' types can raise anything
        raise InputError(f"it is not a readable Parquet file: {error}") from error
    if nested := [each.name for each in table.schema if pa.types.is_nested(each.type)]:
        raise InputError(f"the column {nested[0]!r} holds lists or records, not numbers.")
    return frame


def parquet_columns(frame: pd.DataFrame, options: Options) -> Columns:
    """The part of a frame that the options choose. Its rows count from 1, without the header."""
    if options.rows is not None:
        frame = frame.iloc[options.rows[0] - 1 : options.rows[1]]
    if options.column_numbers is not None:
        frame = frame.loc[:, np.isin(np.arange(frame.shape[1]), options.column_numbers)]
    if not frame.size:
        raise InputError("it has no rows of numbers.")
    table = FrameColumns(frame, options, from_file=True)
    if not options.transpose:
        return table
    labels = label_columns(table)
    rest = [place for place in range(frame.shape[1]) if place + table.keys not in labels]
    if not rest:
        raise InputError("it has row labels but no column of numbers.")
    turned = frame.iloc[:, rest].set_axis(index_of(table, labels)).T
    return FrameColumns(turned, options, from_file=True)
