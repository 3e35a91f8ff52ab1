"""Solve problems of ever new shapes and functions in one process, and watch its memory (Linux).

python -m benchmarks.endurance [--problems 500]

The exit code is 1 if an answer is wrong, or if memory or memory maps still grow in the second half.
"""

import argparse
import os
import sys
from pathlib import Path

import jax
import numpy as np

import jaxpo
from benchmarks.reference import Case, by_highs
from jaxpo.runtime import programs

# The peak of the last quarter may exceed that of the quarter before by this factor.
LEVEL = 1.1


def solve(number: int) -> bool:
    """One problem, and whether its answer is right. A third have a function of their own."""
    rng = np.random.default_rng(number)
    returns = jaxpo.datasets.market(40 + 3 * number, int(rng.integers(8, 200)), seed=number)
    case, tax = Case(returns.to_numpy(), risk="CVaR", upper=0.2), rng.uniform(0, 0.5)
    if number % 3 == 0:
        problem = case.problem(gain=jaxpo.CustomGain(lambda returns: (1 - tax) * returns))
        shares = jaxpo.optimize(problem).weights
    elif number % 3 == 1:
        shares = jaxpo.frontier(case.problem(), risk_aversions=[0.5]).weights[0]
    else:
        shares = jaxpo.optimize(case.problem()).weights
    return case.is_exact(shares, by_highs(case))


def usage() -> tuple[float, int]:
    """The resident memory in GB, and the number of memory maps."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    maps = len(Path("/proc/self/maps").read_text().splitlines())
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e9, maps


def main() -> int:
    """Print the peaks of each quarter of the run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=500)
    count, wrong, peaks, events = parser.parse_args().problems, 0, [], []
    os.environ["JAXPO_CACHE"] = "off"
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if "backend_compile" in event else None
    )
    for quarter in np.array_split(np.arange(count), 4):
        usages = []
        for number in quarter.tolist():
            wrong += not solve(number)
            usages.append(usage())
        peaks.append(np.max(usages, axis=0))
        print(
            f"{quarter[-1] + 1} problems: {len(events)} programs compiled, "
            f"{len(programs.PROGRAMS)} kept, {peaks[-1][0]:.2f} GB, "
            f"{peaks[-1][1]:.0f} maps, {wrong} wrong",
            flush=True,
        )
    return int(wrong > 0 or (peaks[-1] > LEVEL * peaks[-2]).any())


if __name__ == "__main__":
    sys.exit(main())
