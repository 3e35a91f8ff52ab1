"""Tell assets from fields: the several values, such as Open and Close, that one asset has."""

import re
from typing import Any

import numpy as np

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.tables.parsing.words import WORD, field_kind, normalize_name
from jaxpo.tables.schema.columns import Columns

# No vendor has more fields than this for one asset; a longer header with LOW and OPEN has tickers.
MOST_FIELDS = 30


def are_fields(names: list[Any]) -> bool:
    """Whether names such as Open, High, Low and Close are the fields of one asset."""
    kinds = list(filter(None, map(field_kind, names))) if len(names) <= MOST_FIELDS else []
    if {"high", "low"} <= set(kinds) and {"open", "close"} & set(kinds):
        return True
    priced = "close" in kinds or {"bid", "ask"} <= set(kinds)
    return priced and len(kinds) >= max(2, 2 * len(names) / 3)


def split_field_name(name: Any) -> tuple[str, str] | None:
    """The field and the asset in a name such as "AAPL.Close" or "Adj Close_AAPL"."""
    if not isinstance(name, str) or field_kind(name):
        return None
    text = name.strip("()'\" ")
    for word in list(WORD.finditer(text))[1:5]:
        rest = text[word.start() :]
        head = re.sub(r"['\"]?[\W_]+$", "", text[: word.start()], count=1)
        if head != text[: word.start()] and (field_kind(rest) or rest.lower() == "adjusted"):
            return rest, head
    for found in list(re.finditer(r"['\"]?[ _.,|:-]+['\"]?", text))[:3][::-1]:
        if field_kind(text[: found.start()]):
            return text[: found.start()], text[found.end() :]
    return None


def field_level(table: Columns, names: list[tuple[Any, ...]]) -> int | None:
    """The level of a frame's header that has the fields. Sectors, say, are part of the names."""
    levels = [list(dict.fromkeys(level)) for level in zip(*names, strict=True)]
    for number, level in enumerate(levels):
        tables = len(level) > 1 and "return" in map(field_kind, level)
        if table.options.field in level or are_fields(level) or tables:
            return number
    if not table.from_file:
        return None
    return next((n for n, level in enumerate(levels) if all(map(field_kind, level))), 0)


def is_among(wanted: Any, names: list[Any]) -> bool:
    """Whether a field is wanted, and is one of the names up to case and punctuation."""
    return wanted is not None and normalize_name(wanted) in map(normalize_name, names)


def field_pairs(table: Columns, columns: list[int], asset: Any) -> list[tuple[Any, Any]] | None:
    """Find the field and the asset of each column of a wide table.

    The fields may be in a second row of the header, in a level of a frame's header, or in names
    such as "AAPL.Close". Or the names are all fields, of the one ``asset``.

    Returns:
        A pair for each column; None if each column is simply an asset.
    """
    names = [table.names[column] for column in columns]
    wanted = table.options.field
    if any(table.fields[column] for column in columns):
        return [(table.fields[column], table.names[column]) for column in columns]
    if all(isinstance(name, tuple) for name in names) and len(set(map(len, names))) == 1:
        if (level := field_level(table, names)) is None:
            return None
        rest = [name[:level] + name[level + 1 :] for name in names]
        return [(n[level], r[0] if len(r) == 1 else r) for n, r in zip(names, rest, strict=True)]
    if split_field_name(names[0]) and all(parts := list(map(split_field_name, names))):
        pairs = list(filter(None, parts))
        kinds = list(dict.fromkeys(field for field, _ in pairs))
        if are_fields(kinds) or is_among(wanted, kinds):
            return pairs
    if is_among(wanted, names) or (are_fields(names) and table.options.column_names is None):
        return [(name, asset) for name in names]
    return None


def check_quotes(table: Columns, names: list[Any], values: np.ndarray) -> None:
    """Flag four adjacent columns that behave as an open, high, low and close, whatever their names.

    In every row one of them is the largest and one the smallest, and the other two often cross.
    Only a table of at least 10 rows and at most 8 columns is tested.
    """
    if len(values) < 10 or not 4 <= values.shape[1] <= 8 or not (values[:, :4] > 0).all():
        return
    for start in range(values.shape[1] - 3):
        four = values[:, start : start + 4]
        high = four.max(axis=1, keepdims=True)
        low = four.min(axis=1, keepdims=True)
        outer = (four == high).all(axis=0) ^ (four == low).all(axis=0)
        if outer.sum() != 2:
            continue
        one, other = four[:, ~outer].T
        crossing = min((one > other).mean(), (one < other).mean()) > 0.1
        # A day's range is of the size of its move, and far below the price.
        span = np.median(high - low)
        if crossing and span < min(4 * np.abs(np.diff(one)).mean(), 0.2 * np.median(low)):
            table.flag_ambiguity(
                f"the columns {listing(names[start : start + 4])} look like the open, high, low "
                "and close of one asset",
                "Choose one with field=, or name the assets with columns=.",
            )
            return


def choose_field(fields: list[Any], wanted: Any, from_file: bool) -> Any:
    """The field that is wanted, whatever its case; or the only one, if none is."""
    if wanted is None:
        if len(fields) == 1:
            return fields[0]
        remedy = "They are figures for an asset, not assets: pass the columns of one field."
        remedy = "Choose one with field=." if from_file else remedy
        raise InputError(f"it has the fields {listing(fields, 12)}. {remedy}")
    matches = [each for each in fields if each == wanted]
    matches = matches or [each for each in fields if normalize_name(each) == normalize_name(wanted)]
    if len(matches) == 1:
        return matches[0]
    known = "it has one value for each asset, so leave field= out"
    known = f"there are {listing(fields, 12)}" if any(fields) else known
    raise InputError(f"it has no field {wanted!r}; {known}.{suggestion(wanted, fields)}")
