"""The options that settle an ambiguous table, and their validation."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from jaxpo.errors import InputError

LETTERS = r"\s*([A-Z]{1,3})\s*(?::\s*([A-Z]{1,3})\s*)?"
# The types that each option may have, and their description for an error.
TYPES: dict[str, tuple[Any, str]] = {
    "table": (Integral | str, "a number or a title"),
    "sheet": (Integral | str, "a number or a name"),
    "header": (Integral, "the number of a line, True or False"),
    "labels": (Integral, "True, False or a number of columns"),
    "separator": (str, "one character, such as ';'"),
    "encoding": (str, "the name of a code page"),
    "columns": (str | Iterable, "a list of names, or a range such as 'B:E'"),
    "rows": (tuple | list, "the first and the last line, such as (3, 17)"),
    "percent": (bool, "True or False"),
    "missing_values": (str | Real | Iterable, "a list of numbers and words"),
    "transpose": (bool, "True or False"),
}


def column_letters(number: int) -> str:
    """A spreadsheet's name for a column that is counted from 0."""
    return (column_letters(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)


def column_number(letters: str) -> int:
    """The number, from 0, of the column that a spreadsheet names so."""
    return sum(26**power * (ord(each) - 64) for power, each in enumerate(letters[::-1])) - 1


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of ``read_table``."""

    field: str | None = None
    table: int | str | None = None
    sheet: int | str | None = None
    header: int | bool | None = None
    labels: int | bool | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    columns: Any = None
    rows: Any = None
    percent: bool | None = None
    missing_values: Any = None
    asset_column: str | None = None
    transpose: bool | None = None

    def __post_init__(self) -> None:
        wrong = [name for name in TYPES if not isinstance(vars(self)[name], TYPES[name][0] | None)]
        if isinstance(mark := self.separator, str) and (len(mark) != 1 or mark in '"\r\n\0'):
            wrong.append("separator")
        if isinstance(self.labels, int) and self.labels < 0:
            wrong.append("labels")
        if isinstance(rows := self.rows, tuple | list):
            whole = len(rows) == 2 and all(isinstance(line, Integral) for line in rows)
            if not (whole and 1 <= rows[0] <= rows[1]):
                wrong.append("rows")
        if wrong:
            name = wrong[0]
            raise InputError(f"{name} must be {TYPES[name][1]}, not {getattr(self, name)!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if not isinstance(self.columns, str | None):
            object.__setattr__(self, "columns", list(self.columns))
        if (given := self.missing_values) is not None:
            markers = [given] if isinstance(given, str | Real) else list(given)
            if not all(isinstance(each, str | Real) for each in markers):
                raise InputError(f"missing_values must be numbers and words, not {given!r}.")
            object.__setattr__(self, "missing_values", markers)

    @property
    def column_numbers(self) -> list[int] | None:
        """The columns, from 0, if ``columns`` is a range such as "B:E" or "A,C:E"."""
        text = self.columns.upper() if isinstance(self.columns, str) else ""
        ranges = [re.fullmatch(LETTERS, part) for part in text.split(",")]
        if not re.search("[:,]", text) or not all(ranges):
            return None
        ends = [sorted(map(column_number, (at[1], at[2] or at[1]))) for at in ranges if at]
        return sorted({number for first, last in ends for number in range(first, last + 1)})

    @property
    def column_names(self) -> list[Any] | None:
        """The columns, if ``columns`` names them."""
        if isinstance(self.columns, str):
            return None if self.column_numbers else [self.columns]
        return self.columns

    @property
    def header_line(self) -> int | None:
        """The header's line, if ``header`` is a number."""
        return None if isinstance(self.header, bool) else self.header

    @property
    def gap_words(self) -> list[str]:
        """The markers of a gap that are text."""
        return [each.strip() for each in self.missing_values or () if isinstance(each, str)]
