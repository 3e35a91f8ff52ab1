"""From tables as they come (long, with gaps, in any date order) to scenarios by assets."""

from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.model.labels import refuse_repeats

MISSING = ("error", "drop_scenarios", "drop_assets")
LONG_ROLES = {
    "scenario": ("scenario", "date"),
    "asset": ("asset", "ticker"),
    "returns": ("return", "returns"),
    "costs": ("cost", "costs"),
    "probability": ("probability",),
}


def long_roles(columns: Any) -> dict[str, Any] | None:
    """The column that plays each role, if these are the columns of a long table."""
    names = {
        name.strip().lower(): name for name in reversed(list(columns)) if isinstance(name, str)
    }
    found = {
        role: [names[word] for word in words if word in names] for role, words in LONG_ROLES.items()
    }
    return (
        {role: each[0] for role, each in found.items() if each}
        if found["scenario"] and found["asset"]
        else None
    )


def pivoted(frame: pd.DataFrame, scenario: Any, asset: Any, column: Any) -> pd.DataFrame:
    """One column of a long table as scenarios by assets, both in order of first appearance."""
    keys = frame[[scenario, asset]]
    if keys.isna().any(axis=None):
        raise InputError(
            "the long table has no scenario or no asset in row "
            f"{listing(keys.index[keys.isna().any(axis=1)])}."
        )
    if keys.duplicated().any():
        pair = keys[keys.duplicated()].iloc[0]
        raise InputError(
            f"the long table has the asset {pair.iloc[1]!r} more than once in scenario "
            f"{pair.iloc[0]}."
        )
    wide = frame.pivot(index=scenario, columns=asset, values=column)
    return wide.reindex(index=frame[scenario].unique(), columns=frame[asset].unique()).rename_axis(
        columns=None
    )


def complete_part(
    tables: dict[str, np.ndarray], rows: pd.Index, assets: pd.Index, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows and assets to keep. Gaps are an error unless ``missing`` drops them."""
    if missing not in MISSING:
        raise InputError(f"missing must be one of {listing(MISSING)}, not {missing!r}.")
    keep_rows, keep_assets = np.ones(len(rows), bool), np.ones(len(assets), bool)
    for what, values in tables.items():
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isfinite(values.sum()):
                continue
        if np.isinf(values).any():
            raise InputError(f"{what}: {located(np.isinf(values), rows, assets, 'infinite')}.")
        gaps = np.isnan(values)
        if missing == "error" and gaps.any():
            raise InputError(
                f"{what}: {located(gaps, rows, assets, 'missing (NaN)')}. Fill the gaps, or drop "
                "on purpose: missing='drop_scenarios' drops those rows, missing='drop_assets' "
                "those assets."
            )
        keep_rows &= ~gaps.any(axis=1) | (missing != "drop_scenarios")
        keep_assets &= ~gaps.any(axis=0) | (missing != "drop_assets")
    if not (keep_rows.any() and keep_assets.any()):
        raise InputError(f"missing={missing!r} leaves nothing: each has a gap.")
    return keep_rows, keep_assets


def located(faults: np.ndarray, rows: pd.Index, assets: pd.Index, fault: str) -> str:
    """Words for where in a table the faults are."""
    labels = rows.astype(str) if isinstance(rows, pd.DatetimeIndex) else rows
    columns = np.flatnonzero(faults.any(axis=0))
    parts = []
    for column in columns[:4]:
        where = labels[faults[:, column]]
        count = "1 row" if len(where) == 1 else f"{len(where)} rows"
        parts.append(
            f"the asset {listing([assets[column]])} is {fault} in {count} ({listing(where, 3)})"
        )
    return "; ".join(parts) + (
        f"; so are {len(columns) - 4} more assets" if len(columns) > 4 else ""
    )


def date_order(rows: pd.Index) -> np.ndarray:
    """The order of the rows by date, if their labels are dates; else as they stand."""
    dates = rows
    if not isinstance(rows, pd.DatetimeIndex | pd.PeriodIndex):
        text = rows.astype(str)
        # Years, 202301, 20230131 and ISO dates all sort as text.
        if (
            text.str.fullmatch(r"[12]\d{3}(-?[01]\d(-?[0-3]\d([ T].*)?)?|-?Q[1-4])?").all()
            and text.str.len().nunique() == 1
        ):
            dates = text
        elif text.str.fullmatch(r"\d{1,2}[./-]\d{1,2}[./-]\d{2,4}").all():
            raise InputError(
                f"the prices' row labels, such as {rows[0]!r}, are dates as text, so their order "
                "is unknown. Convert them with pandas.to_datetime, or read the file with "
                "read_table."
            )
        else:
            return np.arange(len(rows))
    if dates.hasnans:
        raise InputError("prices: a row has no date.")
    refuse_repeats(dates, "prices", "date")
    return np.asarray(dates.argsort())
