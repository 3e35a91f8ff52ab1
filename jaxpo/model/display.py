"""Short tables for terminals and notebooks."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

MOST_ROWS = 10
CUT_SHORT = (
    "A search was cut short, so this rests on the best portfolios found by then. If time ran out, "
    "a longer time_limit may change it."
)


class Summary(NamedTuple):
    """What a result prints: a title, named values, perhaps a table, and sentences under it."""

    title: str
    facts: dict[str, Any]
    table: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()


def format_value(value: Any) -> str:
    """Format a value for a summary: a float to six digits."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


class Displayed:
    """A base class that prints a result, as text or as HTML, from its ``_summary``."""

    def _summary(self) -> Summary:
        raise TypeError(f"{type(self).__name__} defines no summary")

    def _shortened(self) -> Summary:
        summary = self._summary()
        if summary.table is None or summary.table.empty:
            return summary._replace(table=None)
        if len(summary.table) <= MOST_ROWS:
            return summary
        rest = f"... and {len(summary.table) - MOST_ROWS} more rows"
        return summary._replace(table=summary.table.head(MOST_ROWS), notes=(rest, *summary.notes))

    def __repr__(self) -> str:
        title, facts, table, notes = self._shortened()
        width = max(map(len, facts), default=0)
        lines = [f"{name:<{width}}  {format_value(value)}" for name, value in facts.items()]
        if table is not None:
            lines += ["", table.to_string(float_format=format_value)]
        lines += [textwrap.fill(note, 96) for note in notes]
        return title + "\n" + textwrap.indent("\n".join(lines), "  ")

    def _repr_html_(self) -> str:
        title, facts, table, notes = self._shortened()
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(format_value(value))}</td></tr>"
            for name, value in facts.items()
        )
        body = "" if table is None else table.to_html(float_format=format_value, border=0)
        remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        # These classes keep Jupyter from reading $x$ in a name as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<em>{html.escape(title)}</em><table>{rows}</table>{body}{remarks}</div>"


@dataclass(frozen=True, eq=False, repr=False)
class Searched(Displayed):
    """A result that rests on searches. It prints a note if one of them was cut short."""

    is_cut_short: bool = field(kw_only=True, default=False)

    def _shortened(self) -> Summary:
        summary = super()._shortened()
        if self.is_cut_short and not any(CUT_SHORT in note for note in summary.notes):
            return summary._replace(notes=(*summary.notes, CUT_SHORT))
        return summary
