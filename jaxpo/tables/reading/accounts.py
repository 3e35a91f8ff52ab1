"""What was understood of an input, in a few lines for people."""

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.tables.labels import Labelled
from jaxpo.tables.reading.reader import Reading
from jaxpo.tables.schema.chronology import time_keys

MOST_LISTED = 8


def with_noun(count: int, thing: str) -> str:
    """Such as "1 row" or "2,000 rows"."""
    return f"{count:,} {thing}{'s' * (count != 1)}"


def label_lines(rows: pd.Index | None) -> dict[str, str]:
    """The column of labels, and the dates with their order."""
    if rows is None:
        return {"Row labels": "none"}
    names = [name for name in rows.names if name is not None]
    lines = {"Row labels": f"from {listing(names)}" if names else "from the first column"}
    try:
        keys = time_keys(rows)
    except InputError:
        keys = None
    if keys is None or np.isnan(keys).any():
        return lines | {
            "Dates": f"none; the rows run from {listing(rows[:1])} to {listing(rows[-1:])}"
        }
    steps, ends = np.sign(np.diff(keys)), rows[[keys.argmin(), keys.argmax()]]
    order = (
        "oldest first" if -1 not in steps else "newest first" if 1 not in steps else "in no order"
    )
    first, last = (
        ends.astype(str)
        if rows.nlevels == 1
        else (", ".join(map(str, end)).replace(" 00:00:00", "") for end in ends)
    )
    repeats = len(keys) - np.unique(keys).size
    return lines | {
        "Dates": f"{first} to {last}, {order}" + f"; {repeats:,} repeated" * bool(repeats)
    }


def value_line(values: np.ndarray) -> str:
    """The range of the values, and their gaps."""
    gaps = int(np.isnan(values).sum())
    if gaps == values.size:
        return "all missing"
    span = f"from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}"
    return f"{span}; {with_noun(gaps, 'gap')}" if gaps else span


def left_out_line(reasons: list[str]) -> str:
    """The first few rows and columns that are not read."""
    more = len(reasons) - MOST_LISTED
    return "; ".join(reasons[:MOST_LISTED]) + f"; and {more:,} more" * (more > 0) or "nothing"


def account(reading: Reading, tables: dict[str, Labelled]) -> dict[str, str]:
    """The lines by heading, for the tables that one input gave, by field."""
    values, rows, assets = next(iter(tables.values()))
    named = listing(() if assets is None else assets, MOST_LISTED)
    ranges = [f"{name}: " * bool(name) + value_line(each.values) for name, each in tables.items()]
    return (
        reading.facts
        | label_lines(rows)
        | {
            "Rows": f"{len(values):,}",
            "Assets": f"{values.shape[1]:,}: {named}",
            "Left out": left_out_line(reading.left_out),
            "Values": ". ".join(ranges),
        }
    )
