"""Whole processes, imports and compilation included, against skfolio."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import data, first_hour
from benchmarks.races import AVERSION, CAP, agreement, market
from benchmarks.reference import Case
from benchmarks.timing import Row, timed, typical


def in_new_process(code: str, **variables: str) -> str:
    """Run Python with no compilation cache but the one named, and return what it prints."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if "CACHE" not in name or not name.startswith("JAX")
    } | {"JAXPO_CACHE": "off"}
    return subprocess.run(
        [sys.executable, "-c", code],
        env=environment | variables,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def first_solve() -> Iterator[Row]:
    """Imports, compilation and one solve, in a new process."""
    case = market(10_000)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "returns.npy", case.returns)
        load = f"import numpy; r = numpy.load({str(path)!r}); "
        mine = (
            "import jaxpo as j; w = j.optimize(j.Problem(j.Scenarios(r), "
            f"constraints=[j.Bounds(upper={CAP})]), risk_aversion={AVERSION}).weights"
        )
        theirs = (
            "from skfolio import RiskMeasure as R; from skfolio.optimization import MeanRisk, "
            "ObjectiveFunction as O; w = MeanRisk(O.MAXIMIZE_UTILITY, R.CVAR, "
            f"risk_aversion={AVERSION / (1 - 2 * AVERSION)}, max_weights={CAP}).fit(r).weights_"
        )
        runs = [
            typical(lambda code=code: in_new_process(f"{load}{code}; print(*w)"))
            for code in (mine, theirs)
        ]
    shares = [np.array(printed.split(), float)[None] for _, printed in runs]
    yield Row(
        "First solve in a new process, 10,000 x 100",
        "skfolio",
        runs[0][0],
        runs[1][0],
        None,
        agreement([case], *shares),
    )


def least_risks(printed: str) -> np.ndarray:
    """The risk of each portfolio of the first hour. One that breaks a limit ends the run."""
    risks = []
    for line, call in zip(printed.splitlines(), first_hour.calls(), strict=False):
        returns, shares = call.returns.to_numpy(), np.array(line.split(), float)
        case = Case(
            returns,
            risk=call.risk,
            upper=CAP,
            rows=np.vstack([call.members, -returns.mean(axis=0)]),
            limits=np.append([first_hour.GROUP_CAP] * call.groups, -(call.least_mean or -np.inf)),
            current=np.full(shares.size, 1 / shares.size),
            turnover=first_hour.TURNOVER if call.turnover else np.inf,
        )
        if case.violation(shares) > 1e-5:
            raise SystemExit(f"a limit is broken by {case.violation(shares):.0e} in {call[1:]}")
        risks.append(case.figures(shares)[1])
    return np.array(risks)


def weekly_process(library: str, calls: int, **variables: str) -> tuple[float, str]:
    """The time of a process that makes the first calls of the first hour, and what it prints."""
    code = f"from benchmarks.first_hour import main; main({library!r}, {calls})"
    variables[data.VARIABLE] = str(data.folder())
    return timed(lambda: in_new_process(code, **variables))


def weekly_processes() -> Iterator[Row]:
    """One solve, and an analyst's first hour: with an empty cache, and in the next process."""
    whens = "empty cache", "next process"
    for work, calls in (
        (f"One least-CVaR solve, {data.label('FTSE100')}", 1),
        (f"40 changing problems, {data.label('the weekly sets')}", 40),
    ):
        runs = []
        for _ in range(3 if calls == 1 else 1):
            with tempfile.TemporaryDirectory() as folder:
                ours = [weekly_process("jaxpo", calls, JAXPO_CACHE=folder) for _ in whens]
            runs.append([*ours, weekly_process("skfolio", calls)])
        *times, theirs = np.median([[seconds for seconds, _ in each] for each in runs], axis=0)
        *found, other = (least_risks(printed) for _, printed in runs[0])
        for when, time, risks in zip(whens, times, found, strict=True):
            excess = risks / other - 1
            note = f"our risks differ by {excess.min():.0e} to {excess.max():+.0e}, relative"
            yield Row(f"{work}, {when}", "skfolio", time, theirs, None, note)


PROCESSES = [first_solve, weekly_processes]
