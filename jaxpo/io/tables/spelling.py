"""Numbers and dates as people and spreadsheets spell them."""

import contextlib
import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxpo.errors import InputError

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "<na>",
        "nan",
        "null",
        "none",
        "-",
        "--",
        "\u2013",
        "\u2014",
        ".",
    ]
)
# Other minus signs and full-width forms become ASCII; spaces, quotes and currency signs go.
PLAIN = str.maketrans(
    "\u2212\u2013\u2011" + "".join(map(chr, range(0xFF05, 0xFF1A))),
    "---" + "".join(map(chr, range(0x25, 0x3A))),
    " \xa0\u202f\u2009\u200b\u200e\u200f'\u2019\"=$\u20ac\xa3\xa5",
)
CURRENCY = "(?:EUR|USD|GBP|CHF)?"
NUMBER = re.compile(
    rf"(?P<open>\()?{CURRENCY}(?P<sign>[+-])?{CURRENCY}(?P<digits>[.,]?\d[\d.,]*)"
    rf"(?P<power>[eE][+-]?\d+)?{CURRENCY}(?P<percent>%)?(?P<close>[)-])?(?P<after>%)?"
)
ISO_DATE = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?|\d{4}[-/]\d{2}")
LOCAL_DATE = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(,? .*)?")
MONTH_DATE = re.compile(
    r"(?=.*\d\d)([a-z]+day,? |[a-z]{3},? )?(\d+(st|nd|rd|th)?[-./ ]*)?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[-./ ]*\d.*|\d{1,2}/\d{4}",
    re.IGNORECASE,
)
OTHER_MARK = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in MISSING


def is_date(cell: str) -> bool:
    """Whether a cell looks like a date."""
    return any(pattern.fullmatch(cell) for pattern in (ISO_DATE, LOCAL_DATE, MONTH_DATE))


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, under either decimal mark."""
    found = NUMBER.fullmatch(cell.translate(PLAIN))
    return bool(found and any(fits(found["digits"], mark) for mark in OTHER_MARK))


def fits(digits: str, mark: str) -> bool:
    """Whether ``digits`` is a number with ``mark`` for decimals and the other for thousands."""
    whole, _, fraction = digits.partition(mark)
    grouped = re.fullmatch(
        rf"\d*|[1-9]\d{{0,2}}([{OTHER_MARK[mark]}]\d{{2,3}})*[{OTHER_MARK[mark]}]\d{{3}}", whole
    )
    return bool(grouped) and (not fraction or fraction.isdigit())


def decimal_mark(cells: np.ndarray, usual: str | None) -> str:
    """The decimal mark that the cells show. ``usual`` settles 1.234, where a file type has one."""
    unclear = None
    for cell in cells.flat:
        if found := NUMBER.fullmatch(cell.translate(PLAIN)):
            marks = [mark for mark in OTHER_MARK if fits(found["digits"], mark)]
            if len(marks) == 1:
                return marks[0]
            if marks and not found["digits"].isdigit() and (usual is None or usual not in cell):
                unclear = cell
    if unclear is not None:
        raise InputError(
            f"{unclear!r} could have a decimal mark or a thousands separator. Settle it with "
            "decimal='.' or decimal=','."
        )
    return usual or "."


def number_in(cell: str, mark: str) -> float | None:
    """The number in a cell: NaN if it is missing, None if it is something else."""
    if is_missing(cell):
        return np.nan
    found = NUMBER.fullmatch(cell.translate(PLAIN))
    if (
        not found
        or not fits(found["digits"], mark)
        or bool(found["open"]) != (found["close"] == ")")
    ):
        return None
    power = int((found["power"] or "e0")[1:]) - 2 * bool(found["percent"] or found["after"])
    value = float(f"{found['digits'].replace(OTHER_MARK[mark], '').replace(mark, '.')}e{power}")
    return -value if found["sign"] == "-" or found["close"] else value


def numbers_in(cells: np.ndarray, mark: str, where: Callable[[int], str]) -> np.ndarray:
    """A column of cells as floats. ``where`` names a cell for the error."""
    with contextlib.suppress(ValueError):
        if mark == "." and "_" not in "".join(cells):
            return cells.astype(float)
    values = [number_in(cell, mark) for cell in cells]
    if None in values:
        row = values.index(None)
        hint = (
            f" The table's decimal mark is {mark!r}; if that is wrong, give decimal=."
            if is_number(cells[row])
            else " Correct the cell, or leave it empty."
        )
        raise InputError(f"{where(row)}: {cells[row]!r} is not a number.{hint}")
    return np.array(values, float)


def day_comes_first(cells: list[str]) -> bool:
    """Whether dates such as 01/02/2024 have the day first, as far as they show it."""
    parts = [found for cell in cells if (found := LOCAL_DATE.fullmatch(cell))]
    first, second = (np.array([int(found[group]) for found in parts]) for group in (1, 3))
    if not parts or (second > 12).any() or (first == second).all():
        return False
    if (first > 12).any() or parts[0][2] == ".":
        return True
    unclear = parts[int(np.argmax(first != second))][0]
    raise InputError(
        f"the date {unclear!r} could have the day or the month first. Settle it with "
        "dayfirst=True or dayfirst=False."
    )


def dates_in(
    cells: list[str], dayfirst: bool | None, where: Callable[[int], str]
) -> pd.DatetimeIndex:
    """A column of cells as dates. With differing time zones they are taken in UTC."""
    dayfirst = day_comes_first(cells) if dayfirst is None else dayfirst

    def unambiguous(cell: str) -> str:
        if found := LOCAL_DATE.fullmatch(cell):
            day, month, year = found.group(1, 3, 4) if dayfirst else found.group(3, 1, 4)
            century = "" if len(year) == 4 else "19" if int(year) >= 69 else "20"
            return f"{century}{year}-{int(month):02}-{int(day):02}{(found[5] or '').lstrip(',')}"
        return re.sub(r"^([A-Za-z]+)[- ](\d\d)$", r"1 \1 \2", cell)

    texts = [unambiguous(cell) for cell in cells]
    zones = [re.search(r"(?<=\d\d:\d\d).*?(Z|[+-]\d\d:?\d\d)$", text) for text in texts]
    # Midnight in a local zone is a date, which UTC would move to the day before.
    if all(zone and "00:00:00" in text for zone, text in zip(zones, texts, strict=True)):
        texts = [text[:10] for text in texts]
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce").tz_localize(None)
    wrong = dates.isna() | ~np.array([is_date(cell) for cell in cells])
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{where(row)}: {cells[row]!r} is not a date like those of the other rows. Correct or "
            "remove the row."
        )
    return dates
