"""A matrix with labels, and how to look one set of labels up in another."""

import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion


class Labelled(NamedTuple):
    """A matrix, with the labels that it came with; None for an axis that had none."""

    values: np.ndarray
    rows: pd.Index | None
    columns: pd.Index | None

    def axes(self) -> tuple[pd.Index, pd.Index]:
        """The labels of the rows and of the columns. An axis without any is numbered from 0."""
        height, width = self.values.shape
        rows = pd.RangeIndex(height) if self.rows is None else self.rows
        return rows, pd.RangeIndex(width) if self.columns is None else self.columns

    def to_frame(self) -> pd.DataFrame:
        """A DataFrame on the same memory."""
        return pd.DataFrame(self.values, self.rows, self.columns, copy=False)


def comes_from(data: Any, library: str) -> bool:
    """Whether ``data`` is of one of a library's types, without importing that library."""
    return type(data).__module__.partition(".")[0] == library


def refuse_repeats(labels: pd.Index, what: str, kind: str) -> None:
    """Raise an error that names the labels that occur more than once, if any do."""
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(
            f"{what}: the {kind} {listing(repeated)} stands more than once. Rename or remove one."
        )


def label_text(label: Any) -> str:
    """A label as text in Unicode's composed form, with 7203.0 as "7203"."""
    whole = isinstance(label, float | np.floating) and label % 1 == 0
    return unicodedata.normalize("NFC", str(int(label) if whole else label)).replace("\xa0", " ")


def match_spelling(known: pd.Index, given: pd.Index) -> pd.Index:
    """Replace each unknown label by the known one with the same text, such as "7203" by 7203."""
    unknown = known.get_indexer(given) < 0
    if not unknown.any():
        return given
    by_text = {label_text(label): label for label in known}
    pairs = zip(given, unknown, strict=True)
    labels = [by_text.get(label_text(label), label) if lost else label for label, lost in pairs]
    return pd.Index(labels, dtype=object)


def look_up_labels(
    given: pd.Index,
    wanted: pd.Index,
    what: str,
    kind: str,
    *,
    partial: bool = False,
    remedy: str = "",
) -> np.ndarray:
    """Look up each wanted label among those given.

    Args:
        given: The labels of the user's input.
        wanted: The labels that it must have, in the order needed.
        what: The name of the input, for an error.
        kind: The word for one label, such as "asset", for an error.
        partial: Whether the input may leave labels out.
        remedy: A sentence to follow the error for a label that is left out.

    Returns:
        The position in ``given`` of each wanted label; -1 for one that is left out.

    Raises:
        InputError: If a label is unknown or repeated, or is left out without ``partial``.
    """
    if given.equals(wanted):
        return np.arange(len(wanted))
    refuse_repeats(wanted, f"{what} cannot be lined up", kind)
    given = match_spelling(wanted, given)
    refuse_repeats(given, what, kind)
    order = given.get_indexer(wanted)
    faults = []
    if len(unknown := given[wanted.get_indexer(given) < 0]):
        hint = suggestion(unknown[0], wanted[:1000]) or f" The {kind}s are {listing(wanted)}."
        faults.append(f"{what}: unknown {kind} {listing(unknown)}.{hint}")
    if len(missing := wanted[order < 0]) and not partial:
        faults.append(f"{what}: no value for the {kind} {listing(missing)}.{remedy}")
    if faults:
        raise InputError(" ".join(faults))
    return order
