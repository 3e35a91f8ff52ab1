"""Limits on size, checked before any memory is taken."""

from typing import NamedTuple

from jaxpo.errors import InputError
from jaxpo.runtime.memory import memory_ceiling


class SizeLimit(NamedTuple):
    """The largest count that jaxpo accepts of something, and the advice for a larger one."""

    most: int
    unit: str
    remedy: str


TABLE = SizeLimit(2**30, "values", "Use fewer scenarios or assets.")
ASSETS = SizeLimit(10_000, "assets", "If the rows are your assets, transpose the table.")
# A file may have several fields for each asset, or its scenarios in columns.
COLUMNS = SizeLimit(100_000, "columns", f"A table may have {ASSETS.most:,} assets.")
UNCHOSEN_COLUMNS = SizeLimit(
    2 * ASSETS.most,
    "columns",
    f"{COLUMNS.remedy} Choose some with columns= or field=, or give transpose=True.",
)
GRID = SizeLimit(2**20, "points", "A few points to a bandwidth are enough.")
SWEEP = SizeLimit(2**29, "values", "Use a coarser grid, or split the sweep.")
FILE = SizeLimit(2**31, "bytes", "Load it yourself and pass the array to Scenarios.")
STUDY = SizeLimit(2**24, "bytes", "Put long lists into files of their own.")


def check_size(what: str, count: int, limit: SizeLimit, needed: float) -> None:
    """Refuse ``what`` if ``count`` exceeds the limit, or ``needed`` bytes exceed the memory."""
    need = f"would need about {needed / 1e9:,.1f} GB of memory"
    if count > limit.most:
        raise InputError(
            f"{what} has {count:,} {limit.unit}, above the limit of {limit.most:,}"
            f"{f', and {need}' if needed else ''}. {limit.remedy}"
        )
    if needed > 1e8 and needed > (ceiling := memory_ceiling()):
        raise InputError(
            f"{what} {need}, but this process can have {ceiling / 1e9:,.1f} GB. {limit.remedy}"
        )


def check_table(what: str, rows: int, assets: int) -> None:
    """Refuse a table of scenarios by assets that is too large."""
    check_size(what, assets, ASSETS, 8.0 * assets * (10 * assets + 3 * rows))
    check_size(what, rows * assets, TABLE, 20.0 * rows * assets)
