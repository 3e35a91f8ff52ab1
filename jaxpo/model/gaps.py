"""Missing values in a table: where they are, and what is left without them."""

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing

MISSING = ("error", "drop_scenarios", "drop_assets")


def complete_part(
    tables: dict[str, np.ndarray], rows: pd.Index, assets: pd.Index, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows and assets to keep. Gaps are an error unless ``missing`` drops them."""
    if missing not in MISSING:
        raise InputError(f"missing must be one of {listing(MISSING)}, not {missing!r}.")
    keep_rows = np.ones(len(rows), bool)
    keep_assets = np.ones(len(assets), bool)
    for what, values in tables.items():
        with np.errstate(invalid="ignore", over="ignore"):
            if np.isfinite(values.sum()):  # a quick proof that there is no gap
                continue
        if np.isinf(values).any():
            raise InputError(
                f"{what}: {describe_faults(np.isinf(values), rows, assets, 'infinite')}."
            )
        gaps = np.isnan(values)
        if missing == "error" and gaps.any():
            raise InputError(
                f"{what}: {describe_faults(gaps, rows, assets, 'missing (NaN)')}. Fill the gaps, "
                "or drop on purpose: missing='drop_scenarios' drops those rows, "
                "missing='drop_assets' those assets."
            )
        keep_rows &= ~gaps.any(axis=1) | (missing != "drop_scenarios")
        keep_assets &= ~gaps.any(axis=0) | (missing != "drop_assets")
    if not (keep_rows.any() and keep_assets.any()):
        raise InputError(f"missing={missing!r} leaves nothing: each has a gap.")
    return keep_rows, keep_assets


def describe_faults(faults: np.ndarray, rows: pd.Index, assets: pd.Index, fault: str) -> str:
    """Describe where the mask ``faults`` is true: the first few assets, and their first rows."""
    labels = rows.astype(str) if isinstance(rows, pd.DatetimeIndex) else rows
    columns = np.flatnonzero(faults.any(axis=0))
    parts = []
    for column in columns[:4]:
        where = labels[faults[:, column]]
        count = "1 row" if len(where) == 1 else f"{len(where)} rows"
        asset = listing([assets[column]])
        parts.append(f"the asset {asset} is {fault} in {count} ({listing(where, 3)})")
    if len(columns) > 4:
        parts.append(f"so are {len(columns) - 4} more assets")
    return "; ".join(parts)
