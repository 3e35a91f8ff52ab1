"""The only caller of SciPy's solver. This file runs as a script, in a worker process.

It reads programs from its input and writes an outcome for each, until the input closes.
"""

import io
import json
import os
import queue
import signal
import sys
import threading
import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csc_array


def solve_program(program: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Solve a serialised ``Milp``, and return the fields of an ``Outcome``."""
    rows, columns = (program[name].astype(np.int32) for name in ("rows", "columns"))
    shape = program["low"].size, program["cost"].size
    matrix = csc_array((program["entries"], (rows, columns)), shape)
    # SciPy warns of each option that it hands on unchecked, or that its HiGHS lacks.
    with warnings.catch_warnings(action="ignore"):
        found = milp(
            program["cost"],
            constraints=LinearConstraint(matrix, program["low"], program["high"]),
            integrality=program["whole"],
            bounds=Bounds(program["lower"], program["upper"]),
            options=options,
        )
    return {
        "variables": None if found.x is None else found.x.tolist(),
        "bound": found.fun if found.mip_dual_bound is None else found.mip_dual_bound,
        # SciPy gives status 2 to a rejected model too. Only its message tells the two apart.
        "is_infeasible": found.status == 2 and "infeasible" in found.message.lower(),
    }


def listen(requests: "queue.Queue[tuple[Any, Any]]") -> None:
    """Queue the incoming programs. Exit when the input closes, as it does if the parent dies."""
    try:
        while line := sys.stdin.buffer.readline():
            size, options = json.loads(line)
            requests.put((np.load(io.BytesIO(sys.stdin.buffer.read(size))), options))
    finally:
        os._exit(0)


def serve() -> None:
    """Answer each program with one line."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # HiGHS sometimes prints whatever its options, so the replies get a descriptor of their own.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    requests = queue.Queue[tuple[Any, Any]]()
    threading.Thread(target=listen, args=(requests,), daemon=True).start()
    try:
        while True:
            print(json.dumps(solve_program(*requests.get())), file=replies, flush=True)
    finally:
        os._exit(1)  # Python's own exit would wait for the input


if __name__ == "__main__":
    serve()
