"""Tell a table's row labels from its assets, and convert both."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, warn
from jaxpo.io.tables.cells import Cells, Options
from jaxpo.io.tables.spelling import (
    dates_in,
    decimal_mark,
    is_date,
    is_missing,
    is_number,
    numbers_in,
)

DATE_WORDS = "date|dates|datum|fecha|data|day|time|timestamp|datetime"
LABEL_NAME = re.compile(
    rf"|#|unnamed: ?0|{DATE_WORDS}|id|index|no\.?"
    r"|(scenarios?|period|week|month|year|row|path|sample)([ _]?(id|no|number))?",
    re.IGNORECASE,
)
# Excel's day numbers for the years 1954 to 2119.
EXCEL_DAYS = range(20_000, 80_000)


def is_label_column(name: str, column: np.ndarray, others: np.ndarray) -> bool:
    """Whether the first column labels the rows, or is an asset like the rest."""
    sample = [cell for cell in column[:200] if not is_missing(cell)]
    if not name or sum(not is_number(cell) or is_date(cell) for cell in sample) > len(sample) / 2:
        return True
    if not all(re.fullmatch(r"\d+(\.0)?", cell) for cell in sample) or not others.size:
        return False
    if LABEL_NAME.fullmatch(name):
        return True
    steps = np.diff([float(cell) for cell in sample])
    if len(sample) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    calendar = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[012])([0-3]\d)?", cell) for cell in sample)
    if calendar or (
        (np.abs(steps) == 1).all() and not all(cell.isdigit() for cell in others[:200].flat)
    ):
        return True
    raise InputError(
        f"the first column, {name!r}, could be row labels or an asset. Settle it with labels=True "
        "or labels=False."
    )


def row_labels(name: str, column: np.ndarray, lines: np.ndarray, options: Options) -> pd.Index:
    """Dates, whole numbers or text."""
    cells = [cell.removeprefix("'") for cell in column]
    sample = cells[:200]
    if sum(map(is_date, sample)) > len(sample) / 2:
        labels: pd.Index = dates_in(cells, options.dayfirst, lambda row: f"line {lines[row]}")
    elif all(re.fullmatch(r"(0|-?[1-9]\d{0,17})(\.0)?", cell) for cell in cells):
        labels = pd.Index([int(cell.removesuffix(".0")) for cell in cells])
        if re.fullmatch(DATE_WORDS, name, re.IGNORECASE):
            if all(label in EXCEL_DAYS for label in labels):
                labels = pd.to_datetime(labels, unit="D", origin="1899-12-30")
            elif (
                not (days := pd.to_datetime(cells, format="%Y%m%d", errors="coerce")).hasnans
                and len(cells[0]) == 8
            ):
                labels = days
    else:
        labels = pd.Index(cells)
    return labels.rename(name or None)


def numeric_columns(
    cells: Cells, rows: list[int], columns: Any, names: Any, options: Options
) -> np.ndarray:
    """Some of the cells as floats."""
    text = cells.text[np.ix_(rows, columns)]
    stored = (
        np.full(text.shape, np.nan)
        if cells.stored_numbers is None
        else cells.stored_numbers[np.ix_(rows, columns)]
    )
    text = text if cells.stored_numbers is None else np.where(np.isnan(stored), text, "")
    mark = options.decimal or decimal_mark(text, cells.usual_decimal)
    for place, name in enumerate(names):

        def where(row: int, name: Any = name) -> str:
            return (
                f"line {cells.lines[rows[row]]} (row {cells.text[rows[row], 0]}), column {name!r}"
            )

        stored[:, place] = np.where(
            np.isnan(stored[:, place]), numbers_in(text[:, place], mark, where), stored[:, place]
        )
    return stored


def is_text(column: np.ndarray) -> bool:
    """Whether a column has words or dates, and neither numbers nor a spreadsheet's errors."""
    valued = any((is_number(cell) and not is_date(cell)) or cell.startswith("#") for cell in column)
    return not valued and not all(map(is_missing, column))


def split_columns(
    names: np.ndarray, body: np.ndarray, used: list[int], options: Options
) -> tuple[int | None, list[int]]:
    """The column of row labels, if there is one, and the columns of assets."""
    if options.labels is False:
        return None, used
    first = used[0]
    texts = [column for column in used[1:] if names[column] and is_text(body[:, column])]
    dated = [column for column in texts if is_date(body[0, column])]
    named = [column for column in used[1:] if names[column].lower() in ("scenario", "date")]
    label: int | None = first
    if not (options.labels or is_label_column(names[first], body[:, first], body[:, used[1:]])):
        label = next(iter(dated + named), None)
    elif dated and not names[first]:  # pandas writes its row counter in front of the dates
        label, used = dated[0], used[1:]
    if texts := [column for column in texts if column != label]:
        if label is None or len(set(body[:, label])) < len(body):
            raise InputError(
                f"the column {names[texts[0]]!r} has text, not numbers. If this is a long table, "
                "name its columns scenario, asset, return and cost; otherwise remove that column."
            )
        warn(f"the column {listing(names[texts])} has only text, so it is not read as an asset.")
    return label, [column for column in used if column != label and column not in texts]
