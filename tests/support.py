"""Cases of a few shapes, and checks that many tests make."""

import collections
import contextlib
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxpo
from benchmarks.mandates import Mandate, Risk
from benchmarks.reference import Case, by_convex_peer
from jaxpo.runtime import programs
from jaxpo.runtime.batch import Batcher
from jaxpo.search.local import multistart

ROOT = Path(__file__).parents[1]
FILES = ROOT / "tests" / "files"
GROUPS = np.array(
    [[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, 0, 0, 0], [0, -1, 0, 0, -1, -1, 0, 0.0]]
)


def small(seed=0, **changes):
    """60 scenarios of 8 assets."""
    return Case(jaxpo.datasets.market(60, 8, seed=seed).to_numpy().copy(), **changes)


def grouped(seed=0, **changes):
    """The same, with caps, three overlapping groups and unequal probabilities."""
    chances = np.random.default_rng(seed).dirichlet(np.full(60, 3.0))
    usual = {
        "probabilities": chances,
        "upper": 0.35,
        "rows": GROUPS,
        "limits": np.array([0.4, 0.45, -0.3]),
    }
    return small(seed, **usual | changes)


CURRENT, RATES = np.arange(1, 9) / 36, np.linspace(5e-4, 2e-3, 8)


def mandate(seed=0, **changes):
    """The same returns, for a mandate."""
    return Mandate(small(seed).returns, **changes)


def index_of(seed=0):
    """A benchmark that the assets follow closely."""
    return small(seed).returns.mean(axis=1) + np.random.default_rng(seed).normal(0, 0.002, 60)


def full_mandate(seed=0, **changes):
    """One with cash, leverage, costs, a limit on tracking error and a limit on CVaR."""
    usual = {
        "risk_aversion": 0.05,
        "probabilities": grouped(seed).probabilities,
        "bounds": (-0.2, 0.5),
        "invested": (0.8, 1.1),
        "riskless_rate": 5e-4,
        "leverage": 1.3,
        "trading": (CURRENT, RATES),
        "limits": (
            (Risk("StandardDeviation", benchmark=index_of(seed)), 0.012),
            (Risk("CVaR", 0.8), 0.04),
        ),
    }
    return mandate(seed, **usual | changes)


def assert_optimal(stated, shares=None):
    """A mandate's shares are exact against Clarabel."""
    if shares is None:
        best = jaxpo.optimize(stated.problem(), risk_aversion=stated.risk_aversion)
        shares = best.weights.to_numpy()
        assert best.is_global
        assert abs(best.objective - stated.objective(shares)) < 1e-12
    assert stated.violation(shares) <= 1e-9
    lead = stated.objective(shares) - stated.objective(stated.by_clarabel())
    assert abs(lead) <= stated.tolerance(shares)


def energy_case(universe, budget=None, **changes):
    upper = np.inf if budget is None else universe.capacities.to_numpy() / budget
    return Case(
        universe.returns.to_numpy(), costs=universe.costs.to_numpy(), upper=upper, **changes
    )


def assert_exact(case, shares=None):
    """Exact against HiGHS or Clarabel, with no share a hair off its bound."""
    if shares is None:
        shares = jaxpo.optimize(case.problem(), risk_aversion=case.risk_aversion).weights
    shares, reference = np.asarray(shares), by_convex_peer(case)
    assert case.is_exact(shares, reference), (case.objective(shares), case.objective(reference))
    room = np.minimum(shares - case.lower, case.upper - shares)
    assert ((room == 0) | (room > 1e-10)).all()


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program that JAX compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def programs_run():
    """A set that gets the signature of each program that is run, compiled already or not."""
    used, usual = set(), programs.look_up
    with mock.patch.object(programs, "look_up", lambda each: used.add(each) or usual(each)):
        yield used


Run = collections.namedtuple("Run", "method width points")


@contextlib.contextmanager
def stages():
    """A list that gets an entry for each stage that the host runs, but to break ties."""
    ran, usual, break_ties = [], Batcher.by_stage, multistart.break_ties

    def unrecorded(*arguments):
        count = len(ran)
        answers = break_ties(*arguments)
        del ran[count:]
        return answers

    def recorded(batcher, stage, points, starts, chained):
        ran.append(Run(*stage, len(starts)))
        return usual(batcher, stage, points, starts, chained)

    with (
        mock.patch.object(Batcher, "by_stage", recorded),
        mock.patch.object(multistart, "break_ties", unrecorded),
    ):
        yield ran


def python(code, *arguments, **variables):
    """Start Python on some code, in the project's folder and on the CPU."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(
        command,
        cwd=ROOT,
        env=os.environ | {"JAX_PLATFORMS": "cpu"} | variables,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def output_of(process):
    try:
        out, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out
