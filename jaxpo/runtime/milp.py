"""Mixed-integer linear programs, solved by HiGHS in another process.

Nothing can interrupt ``scipy.optimize.milp``, but its process can be ended.
"""

import atexit
import contextlib
import io
import json
import math
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from jaxpo.runtime.process import POLL_SECONDS

# Worker processes that have answered and are waiting for the next program.
IDLE: list[subprocess.Popen[bytes]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=IDLE.clear)


class Milp:
    """Minimise ``cost @ x``, with bounds on the variables and on some rows."""

    def __init__(self) -> None:
        names = "lower", "upper", "step", "low", "high", "entries", "rows", "columns"
        self.pieces: dict[str, list[np.ndarray]] = {name: [] for name in names}
        self.costs: list[tuple[np.ndarray, Any]] = []  # columns, and their coefficients
        self.width = self.height = 0  # the numbers of variables and of rows

    def _extend(self, **arrays: Any) -> None:
        for name, array in zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True):
            self.pieces[name].append(array.ravel())

    def variables(self, count: int, lower: Any, upper: Any, *, step: Any = 0.0) -> np.ndarray:
        """Add variables, each a whole multiple of its ``step`` if any, and return their columns."""
        self._extend(lower=lower, upper=upper, step=np.full(count, step, float))
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, terms: list[tuple[Any, Any]], low: Any, high: Any) -> None:
        """Add ``low <= sum of the terms <= high``.

        A term is its columns and their coefficients, which broadcast to one row for each limit.
        """
        low, high = np.broadcast_arrays(np.atleast_1d(low), high)
        numbers = self.height + np.arange(low.size)[:, None]
        for term in terms:
            rows, columns, entries = np.broadcast_arrays(numbers, *term)
            used = entries != 0
            self._extend(rows=rows[used], columns=columns[used], entries=entries[used])
        self._extend(low=low, high=high)
        self.height += low.size

    @property
    def units(self) -> np.ndarray:
        """What one unit of each of HiGHS' variables stands for. It counts the steps."""
        steps = np.concatenate(self.pieces["step"])
        return np.where(steps > 0, steps, 1)

    def serialise(self) -> bytes:
        """Write the program as the ``.npz`` archive that the worker process reads."""
        cost = np.zeros(self.width)
        for columns, coefficients in self.costs:
            cost[columns] += coefficients
        arrays: dict[str, Any] = {name: np.concatenate(each) for name, each in self.pieces.items()}
        whole = arrays.pop("step") > 0
        units = self.units
        arrays["entries"] = arrays["entries"] * units[arrays["columns"]]
        for side in "lower", "upper":
            arrays[side] = np.where(whole, np.round(arrays[side] / units), arrays[side])
        archive = io.BytesIO()
        np.savez(archive, cost=cost * units, whole=whole.astype(int), **arrays)
        return archive.getvalue()


class Outcome(NamedTuple):
    """What HiGHS found. By default nothing is known."""

    variables: list[float] | None = None
    bound: float | None = None  # a lower bound on the optimal cost
    is_infeasible: bool = False


def worker() -> subprocess.Popen[bytes]:
    """An idle process, or a new one that finds the same packages as this one."""
    with contextlib.suppress(IndexError):
        while (process := IDLE.pop()).poll() is not None:
            end_process(process)
        return process
    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("highs.py"))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(str(each) for each in sys.path if each)},
    )


def end_process(process: subprocess.Popen[bytes]) -> None:
    """End a process, and close its pipes."""
    process.kill()
    with contextlib.suppress(OSError), process:
        pass


@atexit.register
def end_idle() -> None:
    """End the idle worker processes."""
    while IDLE:
        end_process(IDLE.pop())


class Job:
    """A program that is being solved. If its process fails, ``outcome`` stays empty."""

    def __init__(self, program: Milp, options: dict[str, Any], seconds: float) -> None:
        self.outcome = Outcome()
        self.has_answered = False
        self.process: subprocess.Popen[bytes] | None = None
        options = options | ({"time_limit": seconds} if math.isfinite(seconds) else {})
        self.thread = threading.Thread(target=self._exchange, args=(program, options), daemon=True)
        # A frozen application would start itself, not Python.
        with contextlib.suppress(OSError):
            self.process = worker() if sys.executable and not hasattr(sys, "frozen") else None
        self.thread.start()

    def _exchange(self, program: Milp, options: dict[str, Any]) -> None:
        """Send the program to the worker process, and wait for its reply."""
        if (process := self.process) is None or not (process.stdin and process.stdout):
            return
        archive = program.serialise()
        with contextlib.suppress(OSError, ValueError):
            process.stdin.write(json.dumps([len(archive), options]).encode() + b"\n" + archive)
            process.stdin.flush()
            found = Outcome(**json.loads(process.stdout.readline()))
            if found.variables is not None:
                found = found._replace(variables=(program.units * found.variables).tolist())
            self.outcome = found
            self.has_answered = True

    def wait(self, seconds: float) -> bool:
        """Wait at most ``seconds``, and return whether the job has ended."""
        until = time.monotonic() + seconds
        while self.thread.is_alive() and (left := until - time.monotonic()) > 0:
            self.thread.join(min(left, POLL_SECONDS))
        return not self.thread.is_alive()

    def close(self) -> None:
        """Keep the process for the next program, or end it if it is still at work."""
        if (process := self.process) is None:
            return
        self.process = None
        if self.has_answered:
            IDLE.append(process)
        else:
            end_process(process)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
