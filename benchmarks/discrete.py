"""Searches under discrete limits, beside HiGHS on the plain program and skfolio with HiGHS."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import jaxpo
from benchmarks import data
from benchmarks.discrete_peers import LEVEL, RISK_AVERSION, Task, by_plain_highs, by_skfolio
from benchmarks.timing import seconds, timed
from jaxpo.search.discrete.search import DiscreteSearch

ROUGH, EXACT, SOON, PATIENCE = 0.01, 1e-7, 10.0, 30.0
FIRST_SEED = 101
OURS = """
import sys, numpy, jaxpo
limits, scenarios = [jaxpo.Holdings(upper=15)], jaxpo.Scenarios(numpy.load(sys.argv[1]))
assert jaxpo.optimize(jaxpo.Problem(scenarios, risk=jaxpo.CVaR(), constraints=limits)).is_global
"""
THEIRS = """
import sys, numpy, benchmarks.discrete_peers as peers
peers.{}(peers.Task(numpy.load(sys.argv[1]), 15), 1e-7, 600)
"""


class Run(NamedTuple):
    """The seconds to a gap of 1% and to the proof, infinite beyond ``PATIENCE``."""

    rough: float
    proof: float
    soon: float  # the objective after at most ``SOON`` seconds


def weakly_correlated(seed: int, factors: float = 1.0) -> np.ndarray:
    """500 x 50. Weaker factors spread the relaxed optimum, which makes a search harder."""
    rng = np.random.default_rng(seed)
    common = 0.015 * factors * rng.standard_t(5, (500, 3)) @ rng.uniform(0, 1, (3, 50))
    own = rng.standard_t(5, (500, 50)) * rng.uniform(0.015, 0.04, 50)
    return common + own + rng.normal(0.002, 0.001, 50)


def tasks(first: int = FIRST_SEED) -> Iterator[tuple[str, Task]]:
    stocks, name = data.returns_of("FTSE100").to_numpy(), data.label("FTSE100")
    for seed in range(first, first + 3):
        returns = jaxpo.datasets.market(500, 50, seed=seed).to_numpy()
        yield f"500 x 50, 10 holdings, seed {seed}", Task(returns, 10)
    for words, factors in ("weakly", 0.7), ("hardly", 0.3):
        hard = weakly_correlated(first, factors)
        yield f"500 x 50, {words} correlated, 10 holdings", Task(hard, 10)
    yield f"{name}, 15 holdings", Task(stocks, 15)
    yield f"{name}, 8 holdings", Task(stocks, 8)
    yield f"{name}, sizes from 5% to 15%", Task(stocks, least=0.05, upper=0.15)
    lots = np.random.default_rng(first).uniform(0.005, 0.03, 50).round(5)
    narrow = Task(weakly_correlated(first, 0.7), least=0.08, upper=0.12)
    yield "500 x 50, weakly correlated, sizes from 8% to 12%", narrow
    yield "60 x 8, 2 holdings", Task(returns[:60, :8], 2)
    yield "500 x 50, lots of 0.5% to 3%", Task(returns, lot=lots)


def problem_of(task: Task) -> jaxpo.Problem:
    limits = [jaxpo.Bounds(upper=task.upper), jaxpo.MinimumSize(task.least)]
    limits += [] if task.most is None else [jaxpo.Holdings(upper=task.most)]
    limits += (
        [] if task.lot is None else [jaxpo.Lots(task.lot), jaxpo.Invested(lower=0.99, upper=1)]
    )
    return jaxpo.Problem(jaxpo.Scenarios(task.returns), risk=jaxpo.CVaR(LEVEL), constraints=limits)


def ours(task: Task) -> Run:
    def solved(limit: float) -> jaxpo.Solution:
        return jaxpo.optimize(problem_of(task), risk_aversion=RISK_AVERSION, time_limit=limit)

    def watch(search: DiscreteSearch) -> None:
        if search.gap <= ROUGH * abs(search.incumbent.objective):
            close.append(time.perf_counter() - start)

    solved(2.0)  # compiles
    close, start = list[float](), time.perf_counter()
    with mock.patch.object(DiscreteSearch, "_report", watch):
        taken, best = timed(lambda: solved(PATIENCE))
    proof = taken if best.is_global else math.inf
    soon = (best if taken <= SOON else solved(SOON)).weights.to_numpy()
    return Run(min([proof, *close]), proof, task.objective(soon))


def theirs(task: Task, peer: Callable[[Task, float, float], np.ndarray | None]) -> Run | None:
    if peer(task._replace(returns=task.returns[:40]), 1.0, SOON) is None:  # imports
        return None
    rough, shares = timed(lambda: peer(task, ROUGH, PATIENCE))
    proof, shares = (
        (rough, shares) if rough >= PATIENCE else timed(lambda: peer(task, EXACT, PATIENCE))
    )
    shares = shares if proof <= SOON else peer(task, EXACT, SOON)
    return Run(
        *(each if each < PATIENCE else math.inf for each in (rough, proof)), task.objective(shares)
    )


def cells(run: Run | None, own: Run) -> list[str]:
    if run is None:
        return ["not offered", "", ""]

    def text(taken: float, usual: float) -> str:
        words = seconds(taken) if taken < math.inf else f"over {PATIENCE:g} s"
        if run is own or usual == math.inf:
            return words
        return f"{words} (**{'over ' * (taken == math.inf)}{min(taken, PATIENCE) / usual:.1f}x**)"

    return [text(run.rough, own.rough), text(run.proof, own.proof), f"{run.soon:.8f}"]


def discrete_limits(first: int = FIRST_SEED) -> Iterator[str]:
    """The table, after compilation."""
    yield "| Problem | Solver | To a gap of 1% | To the proof | Objective after 10 s |"
    yield "|---|---|---|---|---|"
    for words, task in tasks(first):
        yield f"| {words} | jaxpo | {' | '.join(cells(own := ours(task), own))} |"
        for name, peer in ("HiGHS, plain", by_plain_highs), ("skfolio", by_skfolio):
            yield f"| | {name} | {' | '.join(cells(theirs(task, peer), own))} |"


def discrete_limits_afresh() -> Iterator[str]:
    """The whole time of a new process, on the stocks with 15 holdings."""
    yield "| jaxpo, empty cache | jaxpo, next process | HiGHS, plain | skfolio |"
    yield "|---|---|---|---|"
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "returns.npy"), data.returns_of("FTSE100").to_numpy())
        variables = os.environ | {"JAXPO_CACHE": str(Path(folder, "cache"))}

        def process(code: str) -> str:
            command = [sys.executable, "-c", code, path]
            return seconds(timed(lambda: subprocess.run(command, env=variables, check=True))[0])

        codes = OURS, OURS, THEIRS.format("by_plain_highs"), THEIRS.format("by_skfolio")
        yield f"| {' | '.join(map(process, codes))} |"
