"""Run every benchmark and write the measured part of docs/benchmarks.md.

python -m benchmarks                  all of it, in about 15 minutes
python -m benchmarks single_solve     only the named races, printed and not written

JAXPO_SHARED names the folder of the public data. JAX uses a GPU if it finds one.
"""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.races import RACES
from benchmarks.scaling import scaling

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


def main() -> None:
    """Run the races, and without a choice of them also the scaling."""
    races = {race.__name__: race for race in RACES}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("races", nargs="*", help=", ".join(races))
    chosen = parser.parse_args().races
    if set(chosen) - set(races):
        parser.error(f"choose from {', '.join(races)}")
    if "JAXPO_SHARED" not in os.environ and (
        not chosen or {"weekly_frontiers", "variance_frontiers"} & set(chosen)
    ):
        parser.error("set JAXPO_SHARED, or name races that need no public data")
    lines = [machine(), "", *HEADER]
    print(*lines, sep="\n")
    for name in chosen or races:
        for row in races[name]():
            lines.append(row.markdown())
            print(lines[-1], flush=True)
    if not chosen:
        tables = scaling(PAGE.with_name("scaling.png"))
        print("", *tables, sep="\n")
        before, _, after = re.split("<!-- measured -->", PAGE.read_text(encoding="utf-8"))
        PAGE.write_text(
            "<!-- measured -->".join([before, "\n".join(["", *lines, "", *tables, ""]), after]),
            encoding="utf-8",
        )


if __name__ == "__main__":
    main()
