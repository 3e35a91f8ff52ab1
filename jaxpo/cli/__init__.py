"""The command line: arguments in, exit code out."""

import argparse
import atexit
import contextlib
import gc
import io
import os
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxpo.errors import JaxpoError, JaxpoWarning
from jaxpo.study.check import checked
from jaxpo.study.file import read_study
from jaxpo.study.findings import carry_out
from jaxpo.study.inputs import READING
from jaxpo.study.output import RESULTS, check_destination, write_example, write_results
from jaxpo.study.prose import sentences
from jaxpo.tables.schema.options import Options

__all__ = ["main"]

INTERRUPTED = 130
# New objects between two runs of Python's garbage collector.
COLLECT_AFTER = 100_000


@contextlib.contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Collect jaxpo's warnings, each once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxpoWarning)
        yield
    notes += dict.fromkeys(str(each.message) for each in caught if each.category is JaxpoWarning)


def show(parts: dict[str, dict[str, str]], notes: list[str]) -> None:
    """Print each part's lines under its title, and the warnings."""
    for title, lines in parts.items():
        print(title)
        for heading, text in lines.items():
            indents = f"  {heading:<15}", " " * 17
            wrapper = textwrap.TextWrapper(
                100, *indents, break_long_words=False, break_on_hyphens=False
            )
            print(wrapper.fill(text))
    for note in notes:
        print(f"jaxpo: warning: {note}", file=sys.stderr)


def run_study(path: Path, out: Path) -> None:
    """Carry out a study, write its results and print its summary."""
    notes: list[str] = []
    with noting(notes):
        study = read_study(path)
        check_destination(study, out)
        found = carry_out(study)
    written = write_results(found, out, notes)
    notes += [
        f"{name} in {out} is not from this run."
        for name in RESULTS
        if name not in written and (out / name).exists()
    ]
    show({study.title: sentences(found) | {"Written": f"{', '.join(written)} in {out}"}}, notes)


def check_file(path: Path, arguments: dict[str, Any]) -> None:
    """Print what was understood of a table or a study."""
    notes: list[str] = []
    with noting(notes):
        parts = checked(path, Options(**{key: arguments[key] for key in READING if key != "file"}))
    show(parts, notes)


def typed_word(text: str) -> Any:
    """A flag's value that may be true, false or a whole number."""
    return {"true": True, "false": False}.get(text.lower(), int(text) if text.isdecimal() else text)


def add_reading_flags(command: argparse.ArgumentParser) -> None:
    """A flag for each option of ``read_table``."""
    special: dict[str, dict[str, Any]] = {
        "rows": {"nargs": 2, "type": int, "metavar": ("FIRST", "LAST")},
        "columns": {"nargs": "+", "action": OneOrList},
        "missing_values": {"nargs": "*"},
    }
    group = command.add_argument_group("options of read_table, for a table")
    for key, kinds in READING.items():
        usual: dict[str, Any] = (
            {"action": argparse.BooleanOptionalAction}
            if kinds is bool
            else {"type": str if kinds is str else typed_word}
        )
        if key != "file":
            group.add_argument(f"--{key.replace('_', '-')}", **special.get(key, usual))


class OneOrList(argparse.Action):
    """One word stays text, so that it may be a range."""

    def __call__(self, _: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else values)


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
    check = commands.add_parser("check", help="show how a table or a study is read; solve nothing")
    check.add_argument("file", type=expanded, help="a table, a folder of them, or a .toml study")
    add_reading_flags(check)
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
        elif options.command == "check":
            check_file(options.file, vars(options))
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
