"""How long each question takes under a time limit, on problems too hard to finish within it."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxpo
from benchmarks.discrete import FIRST_SEED, weakly_correlated
from benchmarks.timing import timed
from jaxpo.model.display import CUT_SHORT
from jaxpo.runtime import programs

TIME_LIMIT = 3.0
RISK_AVERSION = 0.2
MOST_CALLS = 5


def problems() -> dict[str, jaxpo.Problem]:
    """One with few holdings, one with all-or-nothing projects, and one that is not convex."""
    rng = np.random.default_rng(FIRST_SEED)
    stocks = jaxpo.Scenarios(weakly_correlated(FIRST_SEED, 0.3))
    few = [jaxpo.Capacity(rng.uniform(12, 30, 50)), jaxpo.Holdings(upper=10)]
    returns = rng.normal(rng.uniform(0.04, 0.14, 48), rng.uniform(0.1, 0.4, 48), (400, 48))
    sizes = rng.uniform(12, 40, 48)
    whole = [
        jaxpo.Capacity(sizes),
        jaxpo.MinimumSize(sizes, absolute=True),
        jaxpo.Invested(lower=0, upper=1),
    ]
    energy = jaxpo.datasets.energy()
    return {
        "500 x 50, 10 holdings": jaxpo.Problem(stocks, budget=100, constraints=few),
        "400 x 48, all or nothing": jaxpo.Problem(
            jaxpo.Scenarios(returns), gain=jaxpo.TotalReturn(), budget=400, constraints=whole
        ),
        "100 x 40, ROI, 14 holdings": jaxpo.Problem(
            energy.scenarios,
            budget=200,
            constraints=[jaxpo.Capacity(energy.capacities), jaxpo.Holdings(upper=14)],
        ),
    }


def questions(problem: jaxpo.Problem) -> dict[str, Callable[[], Any]]:
    """Each kind of question that takes a time limit, ready to call."""
    limit: dict[str, Any] = {"time_limit": TIME_LIMIT}
    options = limit | {"risk_aversion": RISK_AVERSION}
    start = jaxpo.optimize(problem, risk_aversion=0.05, time_limit=0.5)
    pdf = jaxpo.gain_pdf(problem, start.weights)
    edge = pdf.quantile(0.8)
    target = jaxpo.boost_high_gains(pdf, above=edge, extra=0.1)
    price = problem.budget / 10
    budgets = problem.budget * np.linspace(0.8, 1.2, 5)
    grid = {"budgets": budgets, "risk_aversions": np.linspace(0.1, 0.7, 4)}
    matching = options | {"start": start.weights}
    return {
        "`optimize`": lambda: jaxpo.optimize(problem, **options),
        "`best_ratio`": lambda: jaxpo.best_ratio(problem, **limit),
        "`frontier`, 10 points": lambda: jaxpo.frontier(problem, points=10, **limit),
        "`landscape`, 20 points": lambda: jaxpo.landscape(problem, **grid, **limit),
        "`marginal_cost`": lambda: jaxpo.marginal_cost(problem, start.weights, **options),
        "`compare`": lambda: jaxpo.compare(problem, {"start": start}, **options),
        "`iso_line`, 5 budgets": lambda: jaxpo.iso_line(problem, budgets=budgets, **options),
        "`holdings_curve`": lambda: jaxpo.holdings_curve(problem, **options),
        "`validate`": lambda: jaxpo.validate(problem, **options),
        "`best_chance` at a price": lambda: jaxpo.best_chance(
            problem, above=edge, max_cost=price, **options
        ),
        "`match`": lambda: jaxpo.match(problem, target, **matching),
        "`match` at a price": lambda: jaxpo.match(problem, target, max_cost=price, **matching),
        "`match_curve`": lambda: jaxpo.match_curve(problem, target, **matching),
    }


def measure(question: Callable[[], Any]) -> str:
    """The time of a call once its programs are compiled, with a star if it was cut short."""
    for _ in range(MOST_CALLS):
        known = set(programs.PROGRAMS)
        elapsed, found = timed(question)
        for lock in list(programs.COMPILE_LOCKS.values()):  # a call may leave a compilation running
            with lock:
                pass
        if known >= set(programs.PROGRAMS):
            break
    is_cut_short = (
        np.any(found.is_cut_short)
        if hasattr(found, "is_cut_short")
        else found["note"].str.contains(CUT_SHORT, regex=False).any()
    )
    return f"{elapsed:.1f} s" + (r" \*" if is_cut_short else "")


def time_limits() -> Iterator[str]:
    """The table."""
    with warnings.catch_warnings(action="ignore", category=jaxpo.JaxpoWarning):
        columns = {name: questions(problem) for name, problem in problems().items()}
        yield f"| With `time_limit={TIME_LIMIT:g}` | {' | '.join(columns)} |"
        yield "|---" * (1 + len(columns)) + "|"
        cells = [{row: measure(each) for row, each in own.items()} for own in columns.values()]
    for row in cells[0]:
        yield f"| {row} | {' | '.join(own[row] for own in cells)} |"
