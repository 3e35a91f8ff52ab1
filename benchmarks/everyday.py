"""Everyday sizes, backtests and thousands of assets, against the fastest peer for each."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxpo
from benchmarks import peers, quadratic_peers
from benchmarks.data import label, returns_of
from benchmarks.layers import gradients
from benchmarks.quadratic_peers import Universe
from benchmarks.races import AVERSION, CAP, agreement, market, solve
from benchmarks.reference import Case
from benchmarks.timing import Row, compiled, typical

# At a risk aversion near 1/2 a weekly variance hardly counts, and the optimum is a vertex.
VARIANCE_AVERSION = 0.9
WINDOW = 156
EVERY = 2
# How long a size has kept coming back when its single solves are timed.
RECURRING_SECONDS = 15


def weekly() -> np.ndarray:
    """717 weeks of 83 stocks."""
    return np.ascontiguousarray(returns_of("FTSE100").to_numpy())


def variance_case(returns: np.ndarray) -> Case:
    """Mean and variance under caps."""
    return Case(returns, VARIANCE_AVERSION, "Variance", upper=CAP)


def by_highs(case: Case) -> np.ndarray:
    """One solve of the dual LP."""
    return peers.highs_dual(case, np.array([case.risk_aversion]))[0]


def single_solves() -> Iterator[Row]:
    """One solve at a size that keeps coming back."""
    returns = weekly()
    wide = variance_case(market(1000, 500).returns)
    races: list[tuple[str, Case, str, Callable[[Case], np.ndarray]]] = [
        ("CVaR", Case(returns[-WINDOW:], AVERSION, upper=CAP), "HiGHS, dual LP", by_highs),
        ("CVaR", Case(returns, AVERSION, upper=CAP), "HiGHS, dual LP", by_highs),
        ("variance", variance_case(returns), "DAQP", lambda x: quadratic_peers.daqp_variance(x)[0]),
        ("variance", wide, "PIQP", quadratic_peers.piqp_variance),
    ]
    for name, case, peer, other in races:
        until = time.perf_counter() + RECURRING_SECONDS
        while time.perf_counter() < until:
            solve(case)
        ours, shares = typical(functools.partial(solve, case))
        theirs, found = typical(functools.partial(other, case))
        work = "One {} solve, {:,} x {}".format(name, *case.returns.shape)
        yield Row(work, peer, ours, theirs, None, agreement([case], shares[None], found[None]))


def whole_frontier() -> Iterator[Row]:
    """100 points of a variance frontier, against all its turning points."""
    case = variance_case(market(1000, 500).returns).but(risk_aversion=1.0)
    ours, compilation, front = compiled(lambda: jaxpo.frontier(case.problem(), points=100))
    theirs, corners = typical(lambda: quadratic_peers.cvxcla_frontier(case))
    # Between turning points the shares are linear in the mean.
    means = corners @ case.returns.mean(axis=0)
    other = np.column_stack([np.interp(front.mean, means, each) for each in corners.T])
    found = agreement([case] * len(other), front.weights, other)
    work = "A variance frontier of 100 points, 1,000 x 500"
    yield Row(work, "cvxcla, the whole frontier", ours, theirs, compilation, found)


def solve_mandate(stocks: Universe, risk_aversion: float, *, on_factors: bool) -> np.ndarray:
    """The problem of ``clarabel_mandate``, with stating it."""
    risk: jaxpo.Measure = jaxpo.CVaR(stocks.level)
    if on_factors:
        risk = jaxpo.Covariance.from_factors(stocks.loadings, stocks.specific)
    constraints = [
        jaxpo.Bounds(upper=stocks.cap),
        jaxpo.Linear(stocks.sectors, upper=stocks.sector_cap),
        jaxpo.Turnover(stocks.current, upper=stocks.turnover),
    ]
    scenarios = jaxpo.Scenarios(stocks.mean[None] if on_factors else stocks.returns)
    problem = jaxpo.Problem(scenarios, risk=risk, constraints=constraints)
    return jaxpo.optimize(problem, risk_aversion=risk_aversion).weights.to_numpy()


def thousands_of_assets() -> Iterator[Row]:
    """3,000 assets with sectors and a limit on turnover."""
    stocks = quadratic_peers.universe(3000, seed=101)
    for name, a, on_factors in (
        ("25 factors", VARIANCE_AVERSION, True),
        ("CVaR on 120 scenarios", AVERSION, False),
    ):
        given: dict[str, Any] = {"stocks": stocks, "risk_aversion": a, "on_factors": on_factors}
        ours, compilation, shares = compiled(functools.partial(solve_mandate, **given))
        theirs, other = typical(functools.partial(quadratic_peers.clarabel_mandate, **given))
        lead = stocks.objective(shares, a, on_factors) - stocks.objective(other, a, on_factors)
        if lead < -1e-9 or stocks.violation(shares) > 1e-9:
            raise SystemExit(f"jaxpo is not exact with {name}: it leads by {lead:.1e}")
        work = f"3,000 assets, sectors and turnover, {name}"
        found = f"objectives within {abs(lead):.0e}"
        yield Row(work, "cvxpy with Clarabel", ours, theirs, compilation, found)


def daqp_loop(cases: list[Case]) -> np.ndarray:
    """Each window from the active set of the one before."""
    shares, duals = [], None
    for case in cases:
        found, duals = quadratic_peers.daqp_variance(case, duals)
        shares.append(found)
    return np.array(shares)


def backtests() -> Iterator[Row]:
    """250 rebalances. The peers only solve; they keep no account of the returns."""
    returns = weekly()[-(WINDOW + 250 * EVERY) :]
    for name, case, peer, loop in (
        ("CVaR", Case(returns, AVERSION, upper=CAP), "HiGHS", lambda x: list(map(by_highs, x))),
        ("variance", variance_case(returns), "DAQP, warm", daqp_loop),
    ):

        def walk(case: Case = case) -> np.ndarray:
            options = {"window": WINDOW, "every": EVERY, "risk_aversion": case.risk_aversion}
            return jaxpo.walk_forward(case.problem(), **options).weights.to_numpy()

        ends = range(WINDOW, len(returns), EVERY)
        cases = [case.but(returns=returns[x - WINDOW : x], probabilities=None) for x in ends]
        ours, compilation, shares = compiled(walk)
        theirs, other = typical(functools.partial(loop, cases))
        work = f"`walk_forward`, 250 windows of {WINDOW} x 83, {name}, {label('FTSE100')}"
        found = agreement(cases, shares, np.array(other))
        yield Row(work, f"a loop of {peer}", ours, theirs, compilation, found)


EVERYDAY: list[Callable[[], Iterator[Row]]] = [
    single_solves,
    whole_frontier,
    thousands_of_assets,
    backtests,
    gradients,
]
