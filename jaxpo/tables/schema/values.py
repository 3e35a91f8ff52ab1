"""The numbers in a table: markers of gaps, percent units, and columns that are no assets."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.tables.parsing.numbers import parse_number
from jaxpo.tables.parsing.words import kinds_in, split_words, statistic_kind
from jaxpo.tables.schema.columns import Columns
from jaxpo.tables.schema.statistic_rows import is_statistic

# What vendors write for a gap. These are suspect wherever no other value is as low.
NINES = [-99, -99.9, -99.99, -99.999, -999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99]
NINES += [-99_999, -99_999.99, -999_999, -9_999_999, -32_768]
# These are suspect only where they are ten times as large as any other value.
REMOTE = [-55, -66, -77, -88, -888, -8888, *(-each for each in NINES[4:])]
# A shorter column adds up to 1 by chance too often.
FEWEST_PROBABILITIES = 5


def check_markers(table: Columns, written: np.ndarray, names: list[Any]) -> None:
    """Flag numbers such as -99.99 that stand apart from all others, as they may mark gaps."""
    lowest = np.fmin.reduce(written, axis=None)
    if lowest not in NINES + REMOTE and np.fmax.reduce(written, axis=None) not in REMOTE:
        return
    marked = np.isin(written, NINES + REMOTE)
    rest = np.abs(written[~marked & np.isfinite(written)])
    if not rest.size:
        return
    markers = [
        each
        for each in np.unique(written[marked]).tolist()
        if abs(each) > 10 * rest.max()
        or (each in NINES and not (written[~marked] < 0.9 * each).any())
        or (each == -99.99 and not (written[~marked] < each).any())
    ]
    if markers:
        row, column = np.argwhere(written == markers[0])[0]
        count = np.count_nonzero(written == markers[0])
        table.flag_ambiguity(
            f"{table.locate(row)}, column {names[column]!r}: {markers[0]:.10g} looks like a marker "
            f"of a gap, and stands in {count} {'cell' if count == 1 else 'cells'}",
            f"If it is one, give missing_values=[{', '.join(f'{x:.10g}' for x in markers)}]; if it "
            "is a value, missing_values=[].",
        )


def read_values(table: Columns, columns: list[int], percent: bool | None) -> np.ndarray:
    """Convert some columns to floats, with NaN for the markers of gaps.

    A marker is compared with the number as it was written: -99.99 also matches "-99.99%".

    Args:
        table: The columns.
        columns: Those to convert.
        percent: Whether to divide by 100; None to do so under a row of units that says %. A cell
            with its own percent sign is divided once in any case.

    Returns:
        An array of rows by those columns.
    """
    values, divided = table.numbers(columns)
    written = np.where(divided, np.round(100 * values, 9), values) if np.any(divided) else values
    given = table.options.missing_values
    if given is None:
        check_markers(table, written, [table.names[column] for column in columns])
    else:
        gaps = [parse_number(x.replace(",", "."), ".") if isinstance(x, str) else x for x in given]
        if numbers := [each for each in gaps if each is not None]:
            values = np.where(np.isin(written, numbers), np.nan, values)
    if percent is None and all(table.fields[column] == "%" for column in columns):
        percent = True
        if not table.shows_formats:
            table.flag_ambiguity(
                "its row of units says %, but this format does not tell whether 1.5% is stored as "
                "1.5 or as 0.015",
                "Give percent=True for the first, or percent=False for the second.",
            )
    return np.where(divided, values, values / 100) if percent else values


def adds_up(values: np.ndarray, slack: float) -> bool:
    """Whether a column could be probabilities, or those in percent."""
    total = values.sum()
    return bool((values >= 0).all()) and min(abs(total - 1), abs(total / 100 - 1)) <= slack


def stands_apart(column: np.ndarray, values: np.ndarray) -> bool:
    """Whether a column is unlike the rest of a table, which has losses or far larger values."""
    return bool((values < 0).any() or np.nanmean(values) > 2 * column.mean())


def check_assets(table: Columns, assets: pd.Index, values: np.ndarray) -> None:
    """Check that no column among the assets holds probabilities, or totals of the others.

    The first and the last column are flagged if their values alone look like either.

    Raises:
        InputError: If a column has a name such as "probability", or one such as "weight" and values
            that add up to 1 or 100.
    """
    if len(assets) < 2 or table.options.column_names is not None:
        return
    leave = "Name the columns of the assets with columns=, as a list or a range such as 'A:D'."
    for place, name in enumerate(assets.tolist()):
        kinds = kinds_in(name, "probabilities")
        column = values[:, place]
        cause = f"the column {name!r} holds probabilities, it seems, and is no asset"
        sure = kinds == ["probability"] and len(split_words(name)) == 1 and name != "PROB"
        likely = kinds and adds_up(column, 0.01)
        if sure or (likely and ("probability" in kinds or stands_apart(column, values))):
            remedy = leave if table.from_file else "Take it out of the table."
            raise InputError(f"{cause}. {remedy} Then pass it to Scenarios as probabilities=.")
        if place not in (0, len(assets) - 1) or len(values) < FEWEST_PROBABILITIES:
            continue
        # Cash at 1% in 100 scenarios adds up to 1 too, but is the same in each.
        varied = adds_up(column, 1e-9) and 0 < column.min() < column.max() < 1
        if varied and stands_apart(column, values):
            table.flag_ambiguity(cause, leave)
        if statistic_kind(name) and is_statistic(column, np.delete(values, place, 1).T):
            table.flag_ambiguity(
                f"the column {listing([name])} is a statistic of the others", leave
            )
