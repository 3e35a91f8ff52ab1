"""A table of the report, formatted as text for a reader who is no specialist."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxpo.study.units import Unit

DASH = "\u2013"


class Remarked(NamedTuple):
    """A cell with a value, and a remark such as its interval in smaller print."""

    value: str
    remark: str


Cell = str | Remarked


class TextTable(NamedTuple):
    """A formatted table. A row of one cell is a heading."""

    head: list[str]
    rows: Sequence[Sequence[Cell]]
    text_columns: int = 1  # the number of leading columns that are aligned left
    notes: Sequence[str] = ()  # how to read it

    def without_empty_columns(self) -> "TextTable":
        """The table without the columns in which no cell has anything."""
        body = [row for row in self.rows if len(row) > 1]
        kept = [at for at in range(len(self.head)) if any(row[at] for row in body)]
        rows = [row if len(row) == 1 else [row[at] for at in kept] for row in self.rows]
        return self._replace(head=[self.head[at] for at in kept], rows=rows)


def in_brackets(unit: Unit) -> str:
    """A unit, as it follows a column's title."""
    return f" ({f'{unit.sign} {unit.words}'.strip()})" if unit.words else ""
