"""Which columns of a wide table are assets, and which are several figures for one asset."""

import re
from typing import Any

import numpy as np

from jaxpo.errors import InputError, listing, suggestion
from jaxpo.tables.schema.columns import Columns
from jaxpo.tables.schema.words import WORD, bare, field_sense

# No vendor has more fields than this for one asset; a longer header with LOW and OPEN has tickers.
MOST_FIELDS = 30
# Quotes are recognised by their values only with this many rows, and within this many columns.
FEWEST_QUOTES, LEADING = 10, 8

Fields = dict[Any, dict[int, Any]]
"""For each field, the asset in each of its columns."""


def are_fields(names: list[Any]) -> bool:
    """Whether names such as Open, High, Low and Close are figures for one asset."""
    senses = list(filter(None, map(field_sense, names))) if len(names) <= MOST_FIELDS else []
    if {"high", "low"} <= set(senses) and {"open", "close"} & set(senses):
        return True
    priced = "close" in senses or {"bid", "ask"} <= set(senses)
    return priced and len(senses) >= max(2, 2 * len(names) / 3)


def parted(name: Any) -> tuple[str, str] | None:
    """The field and the asset in a name such as "AAPL.Close" or "Adj Close_AAPL"."""
    if not isinstance(name, str) or field_sense(name):
        return None
    text = name.strip("()'\" ")
    for word in list(WORD.finditer(text))[1:5]:
        head, rest = text[: word.start()], text[word.start() :]
        head = re.sub(r"['\"]?[\W_]+$", "", head, count=1)
        if head != text[: word.start()] and (field_sense(rest) or rest.lower() == "adjusted"):
            return rest, head
    for found in list(re.finditer(r"['\"]?[ _.,|:-]+['\"]?", text))[:3][::-1]:
        if field_sense(text[: found.start()]):
            return text[: found.start()], text[found.end() :]
    return None


def field_level(table: Columns, names: list[tuple[Any, ...]]) -> int | None:
    """The level of a frame's header that has the fields. Sectors, say, are part of the names."""
    levels = [list(dict.fromkeys(level)) for level in zip(*names, strict=True)]
    for number, level in enumerate(levels):
        tables = len(level) > 1 and "return" in map(field_sense, level)
        if table.options.field in level or are_fields(level) or tables:
            return number
    if not table.from_file:
        return None
    return next((n for n, level in enumerate(levels) if all(map(field_sense, level))), 0)


def pairs_in(table: Columns, columns: list[int], asset: Any) -> list[tuple[Any, Any]] | None:
    """The field and the asset of each column; None if each is simply an asset."""
    names, wanted = [table.names[column] for column in columns], table.options.field
    if any(table.fields[column] for column in columns):
        return [(table.fields[column], table.names[column]) for column in columns]
    if all(isinstance(name, tuple) for name in names) and len(set(map(len, names))) == 1:
        if (level := field_level(table, names)) is None:
            return None
        rest = [name[:level] + name[level + 1 :] for name in names]
        return [(n[level], r[0] if len(r) == 1 else r) for n, r in zip(names, rest, strict=True)]
    if parted(names[0]) and all(parts := list(map(parted, names))):
        pairs = list(filter(None, parts))
        kinds = list(dict.fromkeys(field for field, _ in pairs))
        if are_fields(kinds) or (wanted is not None and bare(wanted) in map(bare, kinds)):
            return list(pairs)
    chosen = wanted is not None and bare(wanted) in map(bare, names)
    if chosen or (are_fields(names) and table.options.column_names is None):
        return [(name, asset) for name in names]
    return None


def fields_of(table: Columns, columns: list[int], asset: Any) -> Fields | None:
    """The fields of a wide table, if it has any. ``asset`` is the name of a lone asset."""
    pairs = pairs_in(table, columns, asset)
    if pairs is None:
        return None
    fields: Fields = {}
    for column, (field, name) in zip(columns, pairs, strict=True):
        fields.setdefault(field, {})[column] = name
    return fields


def check_quotes(table: Columns, names: list[Any], values: np.ndarray) -> None:
    """Doubt a table in which two prices lie between a high and a low, whatever their names."""
    prices = values[:, :LEADING]
    if (
        len(values) < FEWEST_QUOTES
        or not 4 <= values.shape[1] <= LEADING
        or not (prices[:, :4] > 0).all()
    ):
        return
    for start in range(prices.shape[1] - 3):
        four = prices[:, start : start + 4]
        high, low = four.max(axis=1, keepdims=True), four.min(axis=1, keepdims=True)
        outer = (four == high).all(axis=0) ^ (four == low).all(axis=0)
        if outer.sum() != 2:
            continue
        one, other = four[:, ~outer].T
        crossing = min((one > other).mean(), (one < other).mean()) > 0.1
        # A day's range is of the size of its move, and far below the price.
        spread = np.median(high - low)
        if crossing and spread < min(4 * np.abs(np.diff(one)).mean(), 0.2 * np.median(low)):
            table.doubt(
                f"the columns {listing(names[start : start + 4])} look like the open, high, low "
                "and close of one asset",
                "Choose one with field=, or name the assets with columns=.",
            )
            return


def choose_field(fields: list[Any], wanted: Any, from_file: bool) -> Any:
    """The field that is meant, whatever its case."""
    if wanted is None:
        if len(fields) == 1:
            return fields[0]
        raise InputError(
            f"it has the fields {listing(fields, 12)}. "
            + (
                "Choose one with field=."
                if from_file
                else "They are figures for an asset, not assets: pass the columns of one field."
            )
        )
    matches = [each for each in fields if each == wanted] or [
        each for each in fields if bare(each) == bare(wanted)
    ]
    if len(matches) != 1:
        known = (
            f"there are {listing(fields, 12)}"
            if any(fields)
            else "it has one value for each asset, so leave field= out"
        )
        raise InputError(f"it has no field {wanted!r}; {known}.{suggestion(wanted, fields)}")
    return matches[0]
