"""Line the user's inputs up with the assets and the scenarios, by label wherever there is one."""

from collections.abc import Hashable, Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.tables.arrays import floats
from jaxpo.tables.labels import Labelled, comes_from, look_up_labels

PerAsset = Annotated[Any, "per asset"]
"""A number, a sequence in column order, or a mapping or Series by asset."""
Held = Annotated[Any, "held"]
"""Likewise, for the shares of a portfolio that is held."""
Members = Annotated[Any, "members"]
"""Labels of assets, or a boolean mask."""
Flags = Annotated[Any, "flags"]
"""True or false: for all assets, in column order, or by asset; or the names of the true ones."""
Label = Annotated[Any, "label"]
"""The label of one asset."""


def align_table(
    table: Labelled,
    rows: pd.Index | None,
    assets: pd.Index,
    what: str,
    default: float | None = None,
) -> np.ndarray:
    """Put a table in the order of ``rows`` and ``assets``. An unlabelled axis goes by position.

    Args:
        table: The user's table.
        rows: The scenarios' labels; None to take any rows as they stand.
        assets: The assets' labels.
        what: The name of the input, for an error.
        default: The value for an asset that the table lacks; None to refuse that.

    Returns:
        The values, with a column for each asset.

    Raises:
        InputError: If the labels or the shape do not fit.
    """
    values = table.values
    if table.columns is not None and not table.columns.equals(assets):
        order = look_up_labels(table.columns, assets, what, "asset", partial=default is not None)
        values = values[:, order]
        values = values if default is None else np.where(order >= 0, values, default)
    if rows is not None and table.rows is not None and not table.rows.equals(rows):
        remedy = " To go by position, pass a plain array."
        values = values[look_up_labels(table.rows, rows, what, "scenario", remedy=remedy)]
    shape = (len(values) if rows is None else len(rows), len(assets))
    if values.shape != shape:
        raise InputError(
            f"{what} has shape {values.shape}, but must have shape {shape}: one column for each "
            "asset."
        )
    return values


def as_series(value: Any) -> pd.Series | None:
    """``value`` as a Series, if it has labels."""
    if comes_from(value, "xarray") and len(value.dims) == len(value.indexes) == 1:
        return value.to_series()
    if isinstance(value, Mapping):
        return pd.Series(list(value.values()), index=pd.Index(list(value)), dtype=object)
    return value if isinstance(value, pd.Series) else None


def align_values(
    value: Any,
    labels: pd.Index,
    what: str,
    *,
    kind: str = "asset",
    default: float | None = None,
    infinite: bool = False,
) -> np.ndarray:
    """Convert a per-asset input, or one for each scenario or row, to a float for each label.

    Args:
        value: A number for all, a sequence in the order of the labels, or a mapping or Series.
        labels: Those of the assets, scenarios or rows.
        what: The name of the input, for an error.
        kind: What one label stands for: "asset", "scenario" or "row".
        default: The value for a label that a mapping lacks; None to refuse that.
        infinite: Whether to allow infinite values.

    Returns:
        A vector in the order of the labels.

    Raises:
        InputError: If the labels or the length do not fit, or a value is NaN or wrongly infinite.
    """
    series = as_series(value)
    if series is None:
        values = floats(value, what)
        if values.ndim and values.shape != (len(labels),):
            raise InputError(
                f"{what} has shape {values.shape}, but there are {len(labels)} {kind}s."
            )
        values = np.full(len(labels), values)
    else:
        remedy = " Add it, or give default=." if kind == "asset" else ""
        partial = default is not None
        order = look_up_labels(series.index, labels, what, kind, partial=partial, remedy=remedy)
        fill = np.nan if default is None else floats(default, "default")
        values = np.append(floats(series.to_numpy(), what), fill)[order]
    if (wrong := np.isnan(values)).any():
        raise InputError(f"{what}: missing (NaN) for the {kind} {listing(labels[wrong])}.")
    if not infinite and (wrong := np.isinf(values)).any():
        raise InputError(f"{what}: infinite for the {kind} {listing(labels[wrong])}.")
    return values


def check_probabilities(value: Any, labels: pd.Index) -> np.ndarray:
    """Check the scenarios' probabilities and make their sum exactly 1. None makes them equal."""
    if value is None:
        return np.full(len(labels), 1 / len(labels))
    values = align_values(value, labels, "probabilities", kind="scenario")
    if (values < 0).any():
        raise InputError(f"probabilities: negative for the scenario {listing(labels[values < 0])}.")
    if abs(values.sum() - 1) > 1e-6:
        raise InputError(
            f"the probabilities add up to {values.sum():.9g}, not 1. If they are relative, divide "
            "them by their sum."
        )
    return values / values.sum()


def position_of(label: Any, labels: pd.Index, what: str, kind: str) -> int:
    """Where one label of an asset or a scenario stands."""
    if not isinstance(label, Hashable):
        raise InputError(f"{what}: give the label of one {kind}, not {label!r}.")
    return int(look_up_labels(pd.Index([label]), labels, what, kind, partial=True).argmax())


def scenario_row(label: Any, index: pd.Index, what: str) -> int:
    """The position of the one scenario that has a label."""
    if not index.is_unique:
        raise InputError(f"{what}: the scenarios' labels repeat, so a label singles out none.")
    return position_of(label, index, what, "scenario")


def with_probabilities(stated: np.ndarray, rows: list[int], values: np.ndarray) -> np.ndarray:
    """Set some probabilities, on the last axis of ``values``. The others keep their proportions."""
    others = stated.copy()
    others[rows] = 0
    rest = np.maximum(1 - values.sum(axis=-1, keepdims=True), 0)
    probabilities = rest * (others / (others.sum() or 1))
    probabilities[..., rows] = values
    return probabilities


def align_flags(value: Any, assets: pd.Index, what: str) -> np.ndarray:
    """Convert ``Flags`` to a mask of the assets."""
    if isinstance(value, list | tuple | pd.Index) and all(isinstance(x, str) for x in value):
        return member_mask(value, assets, what)
    flags = align_values(value, assets, what, default=0)
    if (is_wrong := ~np.isin(flags, (0, 1))).any():
        raise InputError(f"{what} must be true or false; see {listing(assets[is_wrong])}.")
    return flags > 0


def member_mask(members: Any, assets: pd.Index, what: str) -> np.ndarray:
    """Convert a group's members to a mask of the assets: from one label, several, or booleans."""
    series = as_series(members)
    if isinstance(members, str) or not hasattr(members, "__iter__"):
        items = [members]
    elif series is not None:
        items = list(series)
    else:
        items = members.tolist() if hasattr(members, "tolist") else list(members)
    present = [item for item in items if not (np.ndim(item) == 0 and pd.isna(item))]
    if items and all(isinstance(item, bool | np.bool_) for item in present):
        if len(present) < len(items) and (series is not None or len(items) == len(assets)):
            gaps = (assets if series is None else series.index)[pd.isna(items)]
            raise InputError(
                f"{what}: the mask has a missing value for the asset {listing(gaps)}. Make it True "
                "or False."
            )
        return align_values(items if series is None else series, assets, what) > 0
    if len(present) < len(items):
        raise InputError(f"{what}: the members have a missing value. Give labels, or booleans.")
    given = pd.Index(items)
    if len(given) == len(assets) > 2 and set(items) <= {0, 1}:
        raise InputError(f"{what}: the members are all 0 or 1. For a mask, pass booleans.")
    return look_up_labels(given, assets, what, "asset", partial=True) >= 0
