"""The command line: arguments in, exit code out."""

import argparse
import atexit
import gc
import io
import os
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxpo.errors import JaxpoError, JaxpoWarning
from jaxpo.study.file import read_study
from jaxpo.study.findings import carry_out, sentences
from jaxpo.study.output import RESULTS, check_destination, write_example, write_results

__all__ = ["main"]

INTERRUPTED = 130
# New objects between two runs of Python's garbage collector.
COLLECT_AFTER = 100_000


def run_study(path: Path, out: Path) -> None:
    """Carry out a study, write its results and print its summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxpoWarning)
        study = read_study(path)
        check_destination(study, out)
        found = carry_out(study)
    notes = list(
        dict.fromkeys(str(each.message) for each in caught if each.category is JaxpoWarning)
    )
    written = write_results(found, out, notes)
    notes += [
        f"{name} in {out} is not from this run."
        for name in RESULTS
        if name not in written and (out / name).exists()
    ]

    print(study.title)
    for heading, text in (sentences(found) | {"Written": f"{', '.join(written)} in {out}"}).items():
        print(
            textwrap.fill(
                text,
                100,
                initial_indent=f"  {heading:<15}",
                subsequent_indent=" " * 17,
                break_long_words=False,
                break_on_hyphens=False,
            )
        )
    for note in notes:
        print(f"jaxpo: warning: {note}", file=sys.stderr)


def expanded(path: str) -> Path:
    """A path with ``~`` for the home folder, which a shell leaves alone in ``--out=~/results``."""
    return Path(os.path.expanduser(path))


def parser() -> argparse.ArgumentParser:
    """The commands and their arguments."""
    top = argparse.ArgumentParser(
        prog="jaxpo", description="Scenario-based portfolio optimization."
    )
    commands = top.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run the example study on generated energy data")
    study = commands.add_parser("run", help="run a study file")
    study.add_argument("study", type=expanded, help="the study file, in TOML")
    for command in demo, study:
        command.add_argument(
            "--out",
            type=expanded,
            default=Path("out"),
            metavar="DIR",
            help="the folder for the results (default: out)",
        )
    init = commands.add_parser("init", help="write the example study and its data, to edit")
    init.add_argument("folder", type=expanded, metavar="DIR", help="where to write them")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Exit codes: 0, 1 for an error, 2 for wrong usage, 130 if interrupted."""
    options = parser().parse_args(arguments)
    if arguments is None:  # the process is ours, and would spend a tenth of its time collecting
        gc.set_threshold(COLLECT_AFTER)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail a run on an ASCII terminal
        sys.stdout.reconfigure(errors="replace")
    try:
        if options.command == "init":
            print(
                f"Wrote the example. Edit it, then: jaxpo run {write_example(options.folder)} "
                "--out results"
            )
        elif options.command == "run":
            run_study(options.study, options.out)
        else:
            with tempfile.TemporaryDirectory() as folder:
                run_study(write_example(Path(folder)), options.out)
    except JaxpoError as error:
        print(f"jaxpo: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxpo: interrupted.", file=sys.stderr)
        return INTERRUPTED
    return 0
