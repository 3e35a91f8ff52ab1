"""Parquet, whose columns have names and types."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpo.errors import InputError
from jaxpo.tables.reading.grid.cells import check_grid
from jaxpo.tables.reading.sources import check_bytes
from jaxpo.tables.schema.columns import NO_NUMBERS, Columns, FrameColumns
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.row_labels import label_columns, make_index


def parquet_frame(content: bytes) -> pd.DataFrame:
    """Read a file, with the index that pandas may have stored in it."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        metadata = file.metadata
        check_grid(metadata.num_rows, metadata.num_columns)
        groups = (metadata.row_group(number) for number in range(metadata.num_row_groups))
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
    rest = [place for place in range(frame.shape[1]) if place + table.n_index not in labels]
    if not rest:
        raise InputError(NO_NUMBERS)
    transposed = frame.iloc[:, rest].set_axis(make_index(table, labels)).T
    return FrameColumns(transposed, options, from_file=True)
