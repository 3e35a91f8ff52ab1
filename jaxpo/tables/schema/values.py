"""The numbers in a table: markers of gaps, percent units, and columns that are no assets."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.tables.schema.columns import Columns
from jaxpo.tables.schema.spelling import number_in
from jaxpo.tables.schema.summaries import is_statistic
from jaxpo.tables.schema.words import mentioned, summary_sense, words_in

# What vendors write for a gap. These are suspect wherever no other value is as low.
NINES = [-99, -99.9, -99.99, -99.999, -999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99]
NINES += [-99_999, -99_999.99, -999_999, -9_999_999, -32_768]
# These only where they are this many times as large as any other value.
REMOTE, FAR = [-55, -66, -77, -88, -888, -8888, *(-each for each in NINES[4:])], 10
FEWEST_PROBABILITIES = 5


def check_markers(table: Columns, written: np.ndarray, names: list[Any]) -> None:
    """Doubt numbers such as -99.99 that stand apart from all others."""
    low, high = np.fmin.reduce(written, axis=None), np.fmax.reduce(written, axis=None)
    if low not in NINES and low not in REMOTE and high not in REMOTE:
        return
    marked = np.isin(written, NINES + REMOTE)
    rest = np.abs(written[~marked & np.isfinite(written)])
    if not rest.size:
        return
    markers = [
        each
        for each in np.unique(written[marked]).tolist()
        if abs(each) > FAR * rest.max()
        or (each in NINES and not (written[~marked] < 0.9 * each).any())
        or (each == -99.99 and not (written[~marked] < each).any())
    ]
    if markers:
        row, column = np.argwhere(written == markers[0])[0]
        count = np.count_nonzero(written == markers[0])
        table.doubt(
            f"{table.place(row)}, column {names[column]!r}: {markers[0]:.10g} looks like a marker "
            f"of a gap, and stands in {count} {'cell' if count == 1 else 'cells'}",
            f"If it is one, give missing_values=[{', '.join(f'{x:.10g}' for x in markers)}]; if it "
            "is a value, missing_values=[].",
        )


def values_in(table: Columns, columns: list[int], percent: bool | None) -> np.ndarray:
    """Some columns as floats. Nothing is divided by 100 twice."""
    values, divided = table.numbers(columns)
    written = np.where(divided, np.round(100 * values, 9), values) if np.any(divided) else values
    markers = table.options.missing_values
    if markers is None:
        check_markers(table, written, [table.names[column] for column in columns])
    elif numbers := [
        number
        for each in markers
        if (number := number_in(each.replace(",", "."), ".") if isinstance(each, str) else each)
        is not None
    ]:
        values = np.where(np.isin(written, numbers), np.nan, values)
    if percent is None and all(table.fields[column] == "%" for column in columns):
        percent = True
        if not table.shows_formats:
            table.doubt(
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
    """Refuse a column of probabilities among the assets, and doubt one of totals."""
    if len(assets) < 2 or table.options.column_names is not None:
        return
    leave = "Name the columns of the assets with columns=, as a list or a range such as 'A:D'."
    for place, name in enumerate(assets.tolist()):
        senses, column = mentioned(name, "probabilities"), values[:, place]
        cause = f"the column {name!r} holds probabilities, it seems, and is no asset"
        sure = senses == ["probability"] and len(words_in(name)) == 1 and name != "PROB"
        likely = senses and adds_up(column, 0.01)
        if sure or (likely and ("probability" in senses or stands_apart(column, values))):
            remedy = leave if table.from_file else "Take it out of the table."
            raise InputError(f"{cause}. {remedy} Then pass it to Scenarios as probabilities=.")
        if place not in (0, len(assets) - 1) or len(values) < FEWEST_PROBABILITIES:
            continue
        # Cash at 1% in 100 scenarios adds up to 1 too, but is the same in each.
        varied = adds_up(column, 1e-9) and 0 < column.min() < column.max() < 1
        if varied and stands_apart(column, values):
            table.doubt(cause, leave)
        if summary_sense(name) and is_statistic(column, np.delete(values, place, 1).T):
            table.doubt(f"the column {listing([name])} is a statistic of the others", leave)
