"""What was understood of an input, in a few lines for ``jaxpo check`` and a study's report."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.tables.labels import Labelled
from jaxpo.tables.parsing.chronology import time_keys

MOST_LISTED = 8


@dataclass
class ReadReport:
    """The decisions made while reading one input. They are only shown; no code depends on them.

    Attributes:
        facts: What was found, under headings such as "Encoding".
        left_out: A phrase for each file, row or column that is not read, with the reason.
    """

    facts: dict[str, str] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)

    def describe_left_out(self) -> str:
        """The first few things that are not read."""
        listed = "; ".join(self.left_out[:MOST_LISTED]) or "nothing"
        more = len(self.left_out) - MOST_LISTED
        return f"{listed}; and {more:,} more" if more > 0 else listed

    def describe(self, tables: dict[str, Labelled]) -> dict[str, str]:
        """The report's lines by heading, given the table that was read for each field."""
        values, rows, assets = next(iter(tables.values()))
        lines = self.facts | describe_labels(rows)
        lines["Rows"] = f"{len(values):,}"
        named = listing(() if assets is None else assets, MOST_LISTED)
        lines["Assets"] = f"{values.shape[1]:,}: {named}"
        lines["Left out"] = self.describe_left_out()
        ranges = {name: describe_values(table.values) for name, table in tables.items()}
        lines["Values"] = ". ".join(f"{name}: {x}" if name else x for name, x in ranges.items())
        return lines


def describe_labels(rows: pd.Index | None) -> dict[str, str]:
    """The lines on the row labels: which column has them, and which dates."""
    if rows is None:
        return {"Row labels": "none"}
    source = listing(name for name in rows.names if name is not None) or "the first column"
    return {"Row labels": f"from {source}", "Dates": describe_dates(rows)}


def describe_dates(rows: pd.Index) -> str:
    """The first and the last date, the order of the rows, and how many dates repeat."""
    try:
        keys = time_keys(rows)
    except InputError:
        keys = None
    if keys is None or np.isnan(keys).any():
        return f"none; the rows run from {listing(rows[:1])} to {listing(rows[-1:])}"
    order = "oldest first"
    if (np.diff(keys) < 0).any():
        order = "in no order" if (np.diff(keys) > 0).any() else "newest first"
    ends = rows[[keys.argmin(), keys.argmax()]]
    if rows.nlevels == 1:
        first, last = ends.astype(str)
    else:
        first, last = (", ".join(map(str, end)).replace(" 00:00:00", "") for end in ends)
    repeats = len(keys) - np.unique(keys).size
    return f"{first} to {last}, {order}" + (f"; {repeats:,} repeated" if repeats else "")


def describe_values(values: np.ndarray) -> str:
    """The range of the values, and the number of gaps."""
    gaps = int(np.isnan(values).sum())
    if gaps == values.size:
        return "all missing"
    span = f"from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}"
    return f"{span}; {gaps:,} {'gap' if gaps == 1 else 'gaps'}" if gaps else span
