"""A matrix with labels, and how to look one set of labels up in another."""

import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, suggestion


class Labelled(NamedTuple):
    """A matrix, with the labels that it came with."""

    values: np.ndarray
    rows: pd.Index | None
    columns: pd.Index | None


def comes_from(data: Any, library: str) -> bool:
    """Whether ``data`` is of one of a library's types, without importing that library."""
    return type(data).__module__.partition(".")[0] == library


def refuse_repeats(labels: pd.Index, what: str, kind: str) -> None:
    """Name the labels that stand more than once."""
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(
            f"{what}: the {kind} {listing(repeated)} stands more than once. Rename or remove one."
        )


def spelling(label: Any) -> str:
    """A label as text, with a whole number in its shortest form, and one form for each letter."""
    whole = isinstance(label, float | np.floating) and label % 1 == 0
    return unicodedata.normalize("NFC", str(int(label) if whole else label)).replace("\xa0", " ")


def as_spelt_in(known: pd.Index, given: pd.Index) -> pd.Index:
    """``given``, with 7203 for an unknown "7203" if that is known, and the other way round."""
    unknown = known.get_indexer(given) < 0
    if not unknown.any():
        return given
    by_text = {spelling(label): label for label in known}
    pairs = zip(given, unknown, strict=True)
    labels = [by_text.get(spelling(label), label) if lost else label for label, lost in pairs]
    return pd.Index(labels, dtype=object)


def order_of(
    given: pd.Index,
    wanted: pd.Index,
    what: str,
    kind: str,
    *,
    partial: bool = False,
    remedy: str = "",
) -> np.ndarray:
    """Where each wanted label stands among those given; -1 if ``partial`` lets it be left out."""
    if given.equals(wanted):
        return np.arange(len(wanted))
    refuse_repeats(wanted, f"{what} cannot be lined up", kind)
    given = as_spelt_in(wanted, given)
    refuse_repeats(given, what, kind)
    order = given.get_indexer(wanted)
    unknown, missing = given[wanted.get_indexer(given) < 0], wanted[order < 0]
    faults = []
    if len(unknown):
        hint = suggestion(unknown[0], wanted[:1000]) or f" The {kind}s are {listing(wanted)}."
        faults.append(f"{what}: unknown {kind} {listing(unknown)}.{hint}")
    if len(missing) and not partial:
        faults.append(f"{what}: no value for the {kind} {listing(missing)}.{remedy}")
    if faults:
        raise InputError(" ".join(faults))
    return order
