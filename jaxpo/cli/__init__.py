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
from jaxpo.study.check import describe_file
from jaxpo.study.examples import EXAMPLES, write_example
from jaxpo.study.file import read_study
from jaxpo.study.findings import carry_out
from jaxpo.study.inputs import READING
from jaxpo.study.output import RESULTS, check_destination, write_results
from jaxpo.study.prose import sentences
from jaxpo.tables.schema.options import Options

__all__ = ["main"]

INTERRUPTED = 130
# New objects between two runs of Python's garbage collector.
COLLECT_AFTER = 100_000


@contextlib.contextmanager
def collect_warnings(notes: list[str]) -> Iterator[None]:
    """Collect jaxpo's warnings, each once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxpoWarning)
        yield
    notes += dict.fromkeys(str(each.message) for each in caught if each.category is JaxpoWarning)


def print_sections(parts: dict[str, dict[str, str]], notes: list[str]) -> None:
    """Print each part's lines under its title, and the warnings."""
    wrapper = textwrap.TextWrapper(
        100, "", " " * 17, break_long_words=False, break_on_hyphens=False
    )
    for title, lines in parts.items():
        print(title)
        for heading, text in lines.items():
            wrapper.initial_indent = f"  {heading:<15}"
            print(wrapper.fill(text))
    for note in notes:
        print(f"jaxpo: warning: {note}", file=sys.stderr)


def run_study(path: Path, out: Path) -> None:
    """Carry out a study, write its results and print its summary."""
    notes: list[str] = []
    with collect_warnings(notes):
        study = read_study(path)
        check_destination(study, out)
        found = carry_out(study)
    written = write_results(found, out, notes)
    stale = [name for name in RESULTS if name not in written and (out / name).exists()]
    notes += [f"{name} in {out} is not from this run." for name in stale]
    print_sections(
        {study.title: sentences(found) | {"Written": f"{', '.join(written)} in {out}"}}, notes
    )


def check_file(path: Path, arguments: dict[str, Any]) -> None:
    """Print what was understood of a table or a study."""
    notes: list[str] = []
    with collect_warnings(notes):
        parts = describe_file(
            path, Options(**{key: arguments[key] for key in READING if key != "file"})
        )
    print_sections(parts, notes)


def parse_flag_value(text: str) -> Any:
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
        usual: dict[str, Any] = {"type": str if kinds is str else parse_flag_value}
        if kinds is bool:
            usual = {"action": argparse.BooleanOptionalAction}
        if key != "file":
            group.add_argument(f"--{key.replace('_', '-')}", **special.get(key, usual))


class OneOrList(argparse.Action):
    """Store several words as a list, but one as text, so that it may be a range such as B:E."""

    def __call__(self, _: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else values)


def expand_home(path: str) -> Path:
    """A path with ``~`` for the home folder, which a shell leaves alone in ``--out=~/results``."""
    return Path(os.path.expanduser(path))


def make_parser() -> argparse.ArgumentParser:
    """The commands and their arguments."""
    top = argparse.ArgumentParser(
        prog="jaxpo", description="Scenario-based portfolio optimization."
    )
    commands = top.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run an example study on generated data")
    study = commands.add_parser("run", help="run a study file")
    study.add_argument("study", type=expand_home, help="the study file, in TOML")
    for command in demo, study:
        command.add_argument(
            "--out",
            type=expand_home,
            default=Path("out"),
            metavar="DIR",
            help="the folder for the results (default: out)",
        )
    init = commands.add_parser("init", help="write an example study and its data, to edit")
    init.add_argument("folder", type=expand_home, metavar="DIR", help="where to write them")
    for command in demo, init:
        command.add_argument(
            "--example",
            choices=EXAMPLES,
            default="energy",
            help="energy (the default) reshapes a gain PDF; projects is a capital budget",
        )
    check = commands.add_parser("check", help="show how a table or a study is read; solve nothing")
    check.add_argument("file", type=expand_home, help="a table, a folder of them, or a .toml study")
    add_reading_flags(check)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Exit codes: 0, 1 for an error, 2 for wrong usage, 130 if interrupted."""
    options = make_parser().parse_args(arguments)
    if arguments is None:
        # jaxpo owns this process, where garbage collection would take a tenth of the time.
        gc.set_threshold(COLLECT_AFTER)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail a run on an ASCII terminal
        sys.stdout.reconfigure(errors="replace")
    try:
        if options.command == "init":
            study = write_example(options.folder, options.example)
            print(f"Wrote the example. Edit it, then: jaxpo run {study} --out results")
        elif options.command == "check":
            check_file(options.file, vars(options))
        elif options.command == "run":
            run_study(options.study, options.out)
        else:
            with tempfile.TemporaryDirectory() as folder:
                run_study(write_example(Path(folder), options.example), options.out)
    except JaxpoError as error:
        print(f"jaxpo: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxpo: interrupted.", file=sys.stderr, flush=True)
        if arguments is None:  # an orderly exit would wait for a compilation, or abort in it
            with contextlib.suppress(OSError):  # Ctrl-C also ends the reader of a pipe
                sys.stdout.flush()
            os._exit(INTERRUPTED)
        return INTERRUPTED
    return 0
