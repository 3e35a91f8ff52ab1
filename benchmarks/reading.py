"""read_table beside pandas.read_csv, which is told the layout and leaves the dates as text."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxpo
from benchmarks.timing import timed

ROWS = 50_000
ASSETS = 100
REPEATS = 5
# The rise of the peak of resident memory, in a process of its own.
PEAK = """
import re, pandas, jaxpo.tables.reading.reader
def peak():
    return int(re.search(r"VmHWM:(.*)kB", open("/proc/self/status").read())[1])
before = peak()
{call}
print(peak() - before)
"""


def returns(rows: int) -> pd.DataFrame:
    """Hourly returns."""
    values = np.random.default_rng(0).normal(0.001, 0.02, (rows, ASSETS))
    hours = pd.date_range("1960-01-01", periods=rows, freq="h", name="Date")
    return pd.DataFrame(values, hours, [f"A{number}" for number in range(ASSETS)])


def files() -> Iterator[tuple[str, Callable[[], str], dict[str, Any]]]:
    """Words for each file, its text, and the options that pandas needs."""
    table = returns(ROWS)
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
    yield "6 decimals", table.round(6).to_csv, {}
    yield "17 digits", table.to_csv, {}
    yield "4 decimals, 5% NA", lambda: table.mask(table > 0.034).round(4).to_csv(na_rep="NA"), {}
    yield (
        "German, with a title",
        lambda: "Renditen\n" + table.round(6).to_csv(**german),
        german | {"skiprows": 1},
    )
    yield "All quoted", lambda: table.round(6).to_csv(quoting=1, lineterminator="\r\n"), {}
    yield "6 decimals, 10 times the rows", lambda: returns(10 * ROWS).round(6).to_csv(), {}


def median_times(*calls: Callable[[], object]) -> np.ndarray:
    """The time of each call, over a few runs taken in turns."""
    return np.median([[timed(call)[0] for call in calls] for _ in range(REPEATS)], axis=0)


def peak(call: str) -> float:
    """Megabytes, on Linux."""
    script = PEAK.format(call=call)
    return int(subprocess.check_output([sys.executable, "-c", script])) / 1024


def row(words: str, path: Path, options: dict[str, Any]) -> str:
    """The times and the memory for one file."""
    options = options | {"index_col": 0}
    ours = jaxpo.read_table(path)
    theirs = pd.read_csv(path, **options)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    del ours, theirs
    own, peer = median_times(lambda: jaxpo.read_table(path), lambda: pd.read_csv(path, **options))
    calls = f"jaxpo.read_table({str(path)!r})", f"pandas.read_csv({str(path)!r}, **{options})"
    memory = " | ".join(f"{peak(call):,.0f} MB" for call in calls)
    size = path.stat().st_size / 2**20
    return f"| {words} | {size:.0f} MB | {own:.2f} s | {peer:.2f} s | {own / peer:.1f} | {memory} |"


def reading() -> Iterator[str]:
    """The table."""
    yield "| File | Size | jaxpo | pandas | Our time over pandas' | Our memory | pandas' memory |"
    yield "|---|---|---|---|---|---|---|"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "returns.csv")
        for words, text, options in files():
            path.write_text(text(), newline="")
            yield row(words, path, options)
