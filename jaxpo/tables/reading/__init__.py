"""Read tables of scenarios and of assets from files, in the layouts that people save."""

import os
from collections.abc import Sequence

import pandas as pd

from jaxpo.tables.schema.options import Options

__all__ = ["read_table"]


def read_table(
    path: str | os.PathLike[str],
    *,
    field: str | None = None,
    table: int | str | None = None,
    sheet: int | str | None = None,
    header: int | bool | None = None,
    labels: int | bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    columns: str | Sequence[str] | None = None,
    rows: tuple[int, int] | None = None,
    percent: bool | None = None,
    missing_values: Sequence[float | str] | None = None,
    asset_column: str | None = None,
    transpose: bool | None = None,
) -> pd.DataFrame:
    """Read a table of returns, costs or prices from a file or a folder. Empty cells become NaN.

    It reads CSV, TSV, xlsx, xls, ods and Parquet, also inside .gz or .zip, and a folder with one
    file for each asset. Titles, blank rows, totals and footers are skipped. The options are
    needed only when a file is ambiguous, and then the error names the one that settles it.

    Args:
        path: The file or folder.
        field: Which value to take, if there are several for each asset: "Close" in a price
            download, or "return" or "cost" in a long table.
        table: Which of several tables: its title, or its number from 1; in an archive, a file.
        sheet: Which of several sheets: its name, or its number from 1.
        header: The number of the line with the assets' names, from 1; True for the first row of
            the table; False if there is none.
        labels: Whether the first column labels the rows, or how many columns do.
        separator: The character between cells.
        decimal: "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The encoding of a text file, such as "cp1250".
        columns: The names of the assets to read, or the columns that hold the table, with its row
            labels, as a range such as "B:E" or "A,C:E".
        rows: The numbers of the table's first and last line, from 1. The header is included.
        percent: Whether to divide by 100. A cell that shows a % is divided once in any case.
        missing_values: Further numbers or words that mean a missing value. An empty list says that
            a suspicious number such as -99.99 is a real value.
        asset_column: The column that names the assets in a long table, which has a row for each
            scenario and asset.
        transpose: Whether the assets are in the rows.

    Returns:
        Floats with a row for each scenario or date and a column for each asset, indexed by the row
        labels if there are any.

    Raises:
        InputError: If the file cannot be read or is ambiguous. It names the place and the option.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "returns.csv")
        ...     _ = path.write_text("scenario;wind;gas\\n1;3,5%;1%\\n2;-1,5%;0%")
        ...     read_table(path).to_dict("list")
        {'wind': [0.035, -0.015], 'gas': [0.01, 0.0]}
    """
    given = {name: value for name, value in locals().items() if name != "path"}
    from jaxpo.tables.reading.reader import Reader, naming_file  # Arrow is slow to import

    reader = Reader(Options(**given))
    with naming_file(path):
        return reader.read_schema(path).read(field).to_frame()
