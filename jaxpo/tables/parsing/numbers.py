"""Numbers and gaps as people and spreadsheets spell them."""

import math
import re

MISSING = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "\u2026", ":", "\\n"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "nan", "nat", "null", "none", "n/e", "n.d.", "n/d"}
    | {"k.a.", "#n/a", "#na", "#nv", "#n/d", "#n/b", "#n/a n/a", "#n/a field not applicable"}
)
# Other minus signs and full-width forms become ASCII; spaces, quotes and currency signs go.
PLAIN = str.maketrans(
    "\u2212\u2013\u2011" + "".join(map(chr, range(0xFF05, 0xFF1A))),
    "---" + "".join(map(chr, range(0x25, 0x3A))),
    " \xa0\u202f\u2009\u200b\u200e\u200f'\u2019\"$\u20ac\xa3\xa5\u20b9",
)
CURRENCY = "(?:EUR|USD|GBP|CHF)?"
NUMBER = re.compile(
    rf"=?(?P<open>\()?{CURRENCY}(?P<sign>[+-])?{CURRENCY}(?P<digits>[.,]?\d[\d.,]*)"
    rf"(?P<power>[eE][+-]?\d{{1,4}})?{CURRENCY}(?P<percent>%)?(?P<close>[)-])?(?P<after>%)?"
)
WHOLE = re.compile(r"[0-9]{1,19}(\.0)?")
INFINITY = re.compile(r"[+-]?(inf|infinity|\u221e)", re.IGNORECASE)
MILLIONS = re.compile(r"[1-9]\d{0,2}(?:[., '\xa0]\d{3}){2,}")
OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark, the digits before it: plain, or in groups with the other mark between.
GROUPED = {
    mark: rf"\d*|[1-9]\d{{0,2}}(?:[{other}]\d{{2,3}})*[{other}]\d{{3}}"
    for mark, other in OTHER_MARK.items()
}
DIGITS = {mark: re.compile(rf"(?:{whole})(?:[{mark}]\d*)?") for mark, whole in GROUPED.items()}


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in MISSING


def strip_thousands(cell: str) -> str:
    """20240131 for a label such as 20,240,131, which a spreadsheet formatted as an amount."""
    return re.sub(r"\D", "", cell) if len(cell) < 20 and MILLIONS.fullmatch(cell) else cell


def possible_marks(cell: str) -> list[str]:
    """The decimal marks under which a cell looks like a number."""
    if INFINITY.fullmatch(cell) and not cell.isupper():  # INF may be a ticker
        return list(OTHER_MARK)
    found = NUMBER.fullmatch(cell.translate(PLAIN))
    return [mark for mark in OTHER_MARK if found and DIGITS[mark].fullmatch(found["digits"])]


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, under either decimal mark."""
    return bool(possible_marks(cell))


def parse_number(cell: str, mark: str) -> float | None:
    """Parse one cell, with ``mark`` as its decimal mark.

    A percent sign divides by 100. Brackets or a trailing minus negate, as in accounts.

    Returns:
        The number; NaN if the cell marks a gap; None if it is anything else.
    """
    if is_missing(cell):
        return math.nan
    if INFINITY.fullmatch(cell):  # a capacity may be infinite
        return -math.inf if cell[0] == "-" else math.inf
    found = NUMBER.fullmatch(cell.translate(PLAIN))
    if not found or not DIGITS[mark].fullmatch(found["digits"]):
        return None
    if bool(found["open"]) != (found["close"] == ")"):
        return None
    power = int((found["power"] or "e0")[1:]) - 2 * bool(found["percent"] or found["after"])
    value = float(f"{found['digits'].replace(OTHER_MARK[mark], '').replace(mark, '.')}e{power}")
    return -value if found["sign"] == "-" or found["close"] else value
