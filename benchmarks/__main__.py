"""Run every benchmark and write the measured part of docs/benchmarks.md.

python -m benchmarks                  all of it, in about half an hour
python -m benchmarks single_solve     only the named races, printed and not written
python -m benchmarks loop_steps       only the named tables, printed and written

JAXPO_SHARED names the folder of the public data. JAX uses a GPU if it finds one.
"""

import argparse
import os
import platform
import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.processes import PROCESSES
from benchmarks.races import RACES
from benchmarks.scaling import scaling
from benchmarks.wide import TABLES

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
PACKAGES = ("jax", "optax", "numpy", "scipy", "highspy", "skfolio", "casadi", "KDEpy", "cvqp")
HEADER = [
    "| Work | Peer | jaxpo | Peer's time | Ratio | Bar | Our compilation | Agreement |",
    "|---|---|---|---|---|---|---|---|",
]


def machine() -> str:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    cpu = f"{os.cpu_count()} cores of {named[1] if named else platform.processor()}"
    return (
        f"Measured on {cpu}; JAX device: {jax.devices()[0].device_kind}. Python "
        f"{platform.python_version()}, {versions}."
    )


def publish(marker: str, lines: list[str]) -> None:
    """Replace the part of the page between two markers."""
    before, _, after = PAGE.read_text(encoding="utf-8").split(marker)
    PAGE.write_text(marker.join([before, "\n".join(["", *lines, ""]), after]), encoding="utf-8")


def printed(lines: Iterable[str]) -> list[str]:
    """The lines, each shown as it comes."""
    kept = []
    for line in lines:
        print(line, flush=True)
        kept.append(line)
    return kept


def main() -> None:
    """Run what is named, or everything."""
    races, tables = ({each.__name__: each for each in kind} for kind in (RACES + PROCESSES, TABLES))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("races", nargs="*", help=", ".join(races | tables))
    chosen = parser.parse_args().races
    if set(chosen) - set(races | tables):
        parser.error(f"choose from {', '.join(races | tables)}")
    if "JAXPO_SHARED" not in os.environ and (
        not chosen or {"weekly_frontiers", "variance_frontiers", "weekly_processes"} & set(chosen)
    ):
        parser.error("set JAXPO_SHARED, or name races that need no public data")
    rows = (row for name in chosen or races if name in races for row in races[name]())
    heading = [machine(), "", *HEADER] if set(chosen or races) & set(races) else [machine()]
    lines = printed(heading) + printed(row.markdown() for row in rows)
    if not chosen:
        publish("<!-- measured -->", lines + printed(["", *scaling(PAGE.with_name("scaling.png"))]))
    for name in filter(tables.get, chosen or tables):
        publish(f"<!-- {name} -->", ["", *printed(tables[name]()), ""])


if __name__ == "__main__":
    main()
