"""Check each kind of call on a GPU against the CPU, time both, and print a table for the manual.

python -m benchmarks.gpu [--small] [--minutes 8] [WORD ...]

It runs from a clone, and needs only JAX, optax, NumPy, SciPy and pandas. With no GPU, the CPU
stands in for one under JAXPO_SCHEDULE=accelerator, and the table says so. Each row has processes of
its own, so that one that fails, crashes or hangs leaves the others their turn. The exit code is 1
unless every row passes.
"""

import argparse
import contextlib
import multiprocessing
import os
import platform
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpo
from benchmarks import workloads
from benchmarks.timing import seconds, timed
from benchmarks.workloads import InCore, Outcome, Workload, energy, market
from jaxpo.runtime import progress
from jaxpo.runtime.process import usable_cores
from jaxpo.runtime.programs import PROGRAMS

# These calls stay on the host, and should take no longer beside a GPU.
NARROW = ONE, SEARCH = "One solve, 1,000 x 50", "The best 4 holdings, 200 x 12"
CACHE = "A sweep and one solve, from the cache in a new process"


class Row(NamedTuple):
    """A workload, and by what part of the largest figure the devices may differ on it."""

    set_up: Callable[[], Workload]
    tolerance: float = 1e-9


def sweep_then_solve(problem: jaxpo.Problem) -> Workload:
    """A program for the GPU and then one for the host, as they are loaded by a later process."""
    calls = workloads.sweep(problem, 16), workloads.one_solve(problem)
    return lambda: Outcome(np.hstack([call().figures for call in calls]))


def rows_of(is_small: bool) -> dict[str, Row]:
    """The rows, with the slowest to compile last."""
    lanes, side, many = (16, 4, 2000) if is_small else (1024, 32, 100_000)
    assets, projects = (10, 10) if is_small else (100, 40)
    fewer = min(lanes, 256)
    on_projects = f"100 x {projects}"

    def roi() -> jaxpo.Problem:
        return energy(100, projects)

    def large(**options: Any) -> jaxpo.Problem:
        return market(many, assets, **options)

    # The host's program for this gain calls LAPACK, which a process must link before it loads it.
    curved = jaxpo.CustomGain(lambda returns, costs: returns / costs)
    few = [jaxpo.Holdings(upper=4)]
    # Local optima may differ a little between methods, and matches by more.
    local, matched = 1e-3, 0.05
    return {
        ONE: Row(lambda: workloads.one_solve(market(1000, 50))),
        SEARCH: Row(lambda: workloads.one_solve(market(200, 12, constraints=few))),
        CACHE: Row(lambda: sweep_then_solve(energy(100, 10, gain=curved)), local),
        f"{side} x {side} ROI landscape, {on_projects}": Row(
            lambda: workloads.landscape(roi(), side), local
        ),
        f"`frontier(points={fewer})`, 300 x 20": Row(
            lambda: workloads.frontier(market(300, 20), fewer)
        ),
        f"{fewer} risk aversions, {many:,} x {assets}, CVaR": Row(
            lambda: workloads.sweep(large(), fewer)
        ),
        f"{fewer} risk aversions, {many:,} x {assets}, variance": Row(
            lambda: workloads.sweep(large(risk=jaxpo.Variance()), fewer)
        ),
        f"{max(side, 8)} matches, 2,000 x {projects}": Row(
            lambda: workloads.matches(market(2000, projects), max(side, 8)), matched
        ),
        f"`marginal_costs` of 16 portfolios, {on_projects}": Row(
            lambda: workloads.marginal_costs(roi(), 16), local
        ),
        "The same by `vmap(core.marginal_cost)`": Row(
            lambda: workloads.core_marginal_costs(roi(), 16), local
        ),
        f"{lanes:,} solves in `core`, float32, 100 x {projects}": Row(
            lambda: workloads.core_solves_in_float32(market(100, projects), lanes), 1e-4
        ),
        f"A gradient through {fewer} solves, 100 x {projects}, variance": Row(
            lambda: workloads.core_gradient(market(100, projects, risk=jaxpo.Variance()), fewer),
            1e-7,
        ),
        f"The whole study on a grid of {side // 4 + 1} x {side // 4 + 1}, {on_projects}": Row(
            lambda: workloads.core_study(roi(), side // 4 + 1), matched
        ),
    }


class First(NamedTuple):
    """A worker's first call."""

    seconds: float
    compilations: int
    outcome: Outcome


def describe_device() -> str | None:
    """The name of JAX's default device, unless that is the CPU."""
    device = jax.devices()[0]
    return None if device.platform == "cpu" else device.device_kind


def has_used(devices: list[Any]) -> bool:
    """Whether a top-level function has run a wide program on one of these."""
    return any(each.device in devices and each.planned_for == "accelerator" for each in PROGRAMS)


def serve(pipe: Connection, name: str | None, is_small: bool, on_cpu: bool) -> None:
    """Send the first call of a row, and when asked a second; with no row, the device's name."""
    try:
        os.environ.pop("JAXPO_SCHEDULE", None)
        progress.is_shown = lambda _: False  # notices would break up the table, and need tqdm
        warnings.filterwarnings("error", ".*solved on the CPU")  # which must not pass for the GPU
        if on_cpu:
            jax.config.update("jax_platforms", "cpu")
        if name is None:
            return pipe.send(describe_device())
        workload = rows_of(is_small)[name].set_up()
        if not on_cpu and describe_device() is None:
            os.environ["JAXPO_SCHEDULE"] = "accelerator"
        events: list[str] = []
        jax.monitoring.register_event_duration_secs_listener(lambda x, *_, **__: events.append(x))
        elapsed, outcome = timed(workload)
        is_wide = not on_cpu and not isinstance(workload, InCore) and name not in NARROW
        if is_wide and not has_used(jax.devices()):
            raise RowError("no program ran on the GPU")
        pipe.send(First(elapsed, sum("backend_compile" in each for each in events), outcome))
        pipe.recv()
        pipe.send(timed(workload))
    except Exception as error:
        traceback.print_exc()
        pipe.send(RowError(f"{type(error).__name__}: {error}"))


class RowError(Exception):
    """Why a row has failed."""


class Worker(contextlib.AbstractContextManager):
    """A process that runs ``serve`` until a deadline."""

    def __init__(self, deadline: float, name: str | None, is_small: bool, on_cpu: bool) -> None:
        self.name = "the CPU's process" if on_cpu else "the GPU's process"
        context = multiprocessing.get_context("spawn")
        self.deadline = deadline
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, name, is_small, on_cpu))
        self.process.start()
        theirs.close()

    def receive(self) -> Any:
        """Its next message, or the reason for none as a ``RowError``."""
        if not self.pipe.poll(max(0, self.deadline - time.monotonic())):
            raise RowError(f"{self.name} ran out of time")
        try:
            message = self.pipe.recv()
        except EOFError:
            self.process.join()
            raise RowError(f"{self.name} ended with code {self.process.exitcode}") from None
        if isinstance(message, RowError):
            raise RowError(f"{self.name}: {message}")
        return message

    def call_again(self) -> tuple[float, Outcome]:
        """The time and the outcome of a second call."""
        self.pipe.send(None)
        return self.receive()

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.join()


def is_same(outcome: Outcome, other: Outcome) -> bool:
    """Whether two outcomes agree to the last bit."""
    return all(np.array_equal(*both, equal_nan=True) for both in zip(outcome, other, strict=True))


def compare(ours: Outcome, theirs: Outcome, tolerance: float) -> str:
    """Say how closely the devices agree, or raise a ``RowError``."""
    found, expected = np.asarray(ours.figures, float), np.asarray(theirs.figures, float)
    error = np.abs(found - expected).max() / np.abs(expected).max()
    if not error <= tolerance:
        raise RowError(f"it differs from the CPU by {error:.0e}, above {tolerance:.0e}")
    return f"within {error:.0e}"


def measure(name: str, is_small: bool, deadline: float, cells: dict[str, str]) -> None:
    """Fill in a row's cells, as far as it gets. Both devices compile at once, and time in turn."""
    if time.monotonic() >= deadline:
        raise RowError("no time was left")
    with contextlib.ExitStack() as workers:
        cpu = workers.enter_context(Worker(deadline, name, is_small, on_cpu=True))
        earlier = []
        if name == CACHE:
            with Worker(deadline, name, is_small, on_cpu=False) as storing:
                earlier.append(storing.receive().outcome)
        gpu = workers.enter_context(Worker(deadline, name, is_small, on_cpu=False))
        first = gpu.receive()
        cells["first"] = seconds(first.seconds)
        reference = cpu.receive()
        ours, outcome = gpu.call_again()
        cells["gpu"] = seconds(ours)
        theirs, _ = cpu.call_again()
        cells["cpu"] = seconds(theirs)
    if name == CACHE and first.compilations:
        raise RowError(f"the second process compiled {first.compilations} programs")
    if not all(is_same(outcome, each) for each in (first.outcome, *earlier)):
        raise RowError("the same call gave another answer")
    cells["verdict"] = compare(outcome, reference.outcome, rows_of(is_small)[name].tolerance)
    ratio = theirs / ours
    cells["ratio"] = f"**{ratio:.2g}x**" if ratio < 10 else f"**{ratio:.0f}x**"


def report(names: list[str], is_small: bool, minutes: float) -> bool:
    """Print the table. True if every row passes."""
    end = time.monotonic() + 60 * minutes
    try:
        with Worker(end, None, is_small, on_cpu=False) as probe:
            device = probe.receive()
    except RowError as error:
        raise SystemExit(f"JAX did not start: {error}") from None
    where = device or "no GPU: the CPU stands in for one, so no time here is a GPU's"
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"Measured with {usable_cores()} CPU cores and {where}. {versions}.\n")
    column = "With the GPU" if device else "Its stand-in"
    print(f"| Call | {column} | CPU alone | Ratio | First call | Agreement |")
    print("|---|---|---|---|---|---|", flush=True)
    has_passed = True
    for number, name in enumerate(names):
        # A row that hangs may take a few times its share, but not the time of all the others.
        now = time.monotonic()
        deadline = now + (end - now) * min(1, 3 / (len(names) - number))
        cells = dict.fromkeys(["gpu", "cpu", "ratio", "first", "verdict"], "")
        try:
            measure(name, is_small, deadline, cells)
        except (RowError, OSError) as error:
            reason = " ".join(str(error).replace("|", "/").split())[:200]
            cells["verdict"] = f"**Failed:** {reason}"
            has_passed = False
        print(f"| {name} | {' | '.join(cells.values())} |", flush=True)
    return has_passed


def main() -> int:
    """Run the rows with an empty cache. This process leaves the GPU to its workers."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("words", nargs="*", help="run only the rows with one of these in the name")
    parser.add_argument("--small", action="store_true", help="small problems, to try the command")
    parser.add_argument("--minutes", type=float, default=7.8, help="for all rows together")
    options = parser.parse_args()
    rows = rows_of(options.small)
    names = [name for name in rows if any(word in name for word in options.words or [""])]
    if not names:
        parser.error(f"choose from: {'; '.join(rows)}")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXPO_CACHE"] = folder
        return int(not report(names, options.small, options.minutes))


if __name__ == "__main__":
    sys.exit(main())
