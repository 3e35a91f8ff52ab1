"""Solves against each peer. Our time runs from NumPy arrays in to NumPy arrays out."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

import jaxpo
from benchmarks import peers
from benchmarks.data import INDEX, WEEKLY, label, returns_of
from benchmarks.local_peers import Ipopt
from benchmarks.reference import Case
from benchmarks.timing import Row, compiled, timed, typical
from jaxpo.core.solver.schedule import Aim, Stage
from jaxpo.core.solver.sequential.subsolvers import INTERIOR_THEN_PIVOTS, PIVOTS, Subsolver
from jaxpo.search.continuous import ContinuousSolver

AVERSIONS = np.arange(1, 33) / 32
CAP, AVERSION = 0.1, 0.4


def market(
    count: int, size: int = 100, seed: int = 0, cap: float = CAP, level: float = 0.95
) -> Case:
    """The usual large problem."""
    return Case(
        jaxpo.datasets.market(count, size, seed=seed).to_numpy().copy(),
        AVERSION,
        upper=cap,
        level=level,
    )


def agreement(
    cases: list[Case], ours: np.ndarray, theirs: np.ndarray, *, local: bool = False
) -> str:
    """How the objectives compare. A convex problem on which ours is not exact ends the run."""
    solved = ~np.isnan(theirs).any(axis=1)
    pairs = list(itertools.compress(zip(cases, ours, theirs, strict=True), solved))
    behind = sum(
        not (case.is_no_worse if local else case.is_exact)(mine, other)
        and case.violation(other) <= 1e-9
        for case, mine, other in pairs
    )
    gaps = np.array([case.objective(mine) - case.objective(other) for case, mine, other in pairs])
    if local:
        ahead = sum(
            gap > case.tolerance(case.lower + 1 / case.lower.size)
            for gap, (case, _, _) in zip(gaps, pairs, strict=True)
        )
        return (
            f"local optima: ours lower at {behind} points (by {max(0, -gaps.min()):.0e} at most), "
            f"higher at {ahead}" + ("" if solved.all() else f"; the peer failed at {sum(~solved)}")
        )
    if behind:
        raise SystemExit(
            f"jaxpo is not exact at {behind} points; the objectives differ by {-gaps.min():.1e}"
        )
    return f"objectives within {np.abs(gaps).max():.0e}"


def solve(case: Case) -> np.ndarray:
    """One solve, with stating the problem."""
    return jaxpo.optimize(case.problem(), risk_aversion=case.risk_aversion).weights.to_numpy()


def single_solve() -> Iterator[Row]:
    """One CVaR-deviation solve at 10,000 x 100."""
    case, work = market(10_000), "One solve, 10,000 x 100, 10% caps"
    ours, compilation, shares = compiled(lambda: solve(case))
    theirs, other = typical(lambda: peers.highs_dual(case, np.array([AVERSION])))
    yield Row(
        work, "HiGHS, dual LP", ours, theirs, compilation, agreement([case], shares[None], other)
    )
    peers.skfolio_cvar(case.returns[:200], CAP, AVERSION)
    theirs, other = typical(lambda: peers.skfolio_cvar(case.returns, CAP, AVERSION))
    yield Row(work, "skfolio", ours, theirs, None, agreement([case], shares[None], other[None]))
    mean, deviation = case.figures(shares)
    theirs, other = typical(lambda: peers.cvqp_cvar(case, deviation - mean))
    error = (
        f"cvqp breaks a constraint by {case.violation(other):.0e}; its objective is off by "
        f"{abs(case.objective(other) - case.objective(shares)):.0e}"
    )
    yield Row(work, "cvqp, default settings", ours, theirs, None, error)


def other_data() -> Iterator[Row]:
    """The same solve on other seeds, caps and levels."""
    for seed, cap, level, a in (1, 0.03, 0.95, 0.9), (2, 1.0, 0.99, 0.5), (3, 0.1, 0.8, 0.2):
        case = market(10_000, seed=seed, cap=cap, level=level).but(risk_aversion=a)
        solve(case)
        ours, shares = typical(lambda case=case: solve(case))
        theirs, other = typical(
            lambda case=case: peers.highs_dual(case, np.array([case.risk_aversion]))
        )
        yield Row(
            f"The same: seed {seed}, caps {cap:.0%}, level {level}, a = {a}",
            "HiGHS, dual LP",
            ours,
            theirs,
            None,
            agreement([case], shares[None], other),
        )


def subsolvers() -> Iterator[Row]:
    """The pivots against jaxpo's own interior-point method, behind the same screening."""
    for size in 100, 1000:
        case = market(10_000, size)
        problem = case.problem()

        def by(subsolver: Subsolver, problem: jaxpo.Problem = problem) -> np.ndarray:
            solver = ContinuousSolver()
            batcher = solver.plan(points := problem.to_arrays().at(AVERSION)).batcher
            usual = batcher.schedule(Aim.OPTIMUM, 1)
            method = dataclasses.replace(usual.stages[0].method, subsolver=subsolver, columns=None)
            batcher.schedule = lambda *_: usual._replace(stages=(Stage(method, 1),))
            return solver.solve(points).weights

        (ours, _, shares) = compiled(lambda: by(PIVOTS))
        (theirs, _, other) = compiled(lambda: by(INTERIOR_THEN_PIVOTS))
        yield Row(
            f"Pivots, 10,000 x {size:,}",
            "our interior point",
            ours,
            theirs,
            None,
            agreement([case], shares, other),
        )


def quickest_highs(case: Case, aversions: np.ndarray) -> tuple[str, float, np.ndarray]:
    """The form in which HiGHS is quickest, in either order of aversions; its time and shares."""
    forms = [("dual LP", peers.highs_dual)]
    if case.returns.shape[0] < 2 * case.returns.shape[1]:
        forms += [
            ("primal LP", functools.partial(peers.highs_primal, strategy=strategy))
            for strategy in (peers.DUAL_SIMPLEX, peers.PRIMAL_SIMPLEX)
        ]
    runs = []
    for (name, form), order in itertools.product(forms, (1, -1)[: len(aversions)]):
        time, shares = typical(functools.partial(form, case, aversions[::order]))
        runs.append((f"HiGHS, {name}", time, shares[::order]))
    return min(runs, key=lambda run: run[1])


def frontier_row(name: str, case: Case) -> Row:
    """32 risk aversions."""
    ours, compilation, shares = compiled(
        lambda: jaxpo.frontier(case.problem(), risk_aversions=AVERSIONS).weights
    )
    peer, theirs, other = quickest_highs(case, AVERSIONS)
    found = agreement([case.but(risk_aversion=a) for a in AVERSIONS], shares, other)
    return Row(f"32 risk aversions, {name}", f"{peer}, warm", ours, theirs, compilation, found)


def large_frontiers() -> Iterator[Row]:
    """CVaR frontiers on generated data."""
    yield frontier_row("10,000 x 100", market(10_000))
    yield frontier_row("100,000 x 100", market(100_000))


def many_assets() -> Iterator[Row]:
    """Far more assets than scenarios."""
    case = market(250, 2000)
    ours, compilation, shares = compiled(lambda: solve(case))
    peer, theirs, other = quickest_highs(case, np.array([AVERSION]))
    work, found = "One solve, 250 x 2,000", agreement([case], shares[None], other)
    yield Row(work, peer, ours, theirs, compilation, found)
    yield frontier_row("250 x 1,000", market(250, 1000))


def weekly_frontiers() -> Iterator[Row]:
    """CVaR frontiers on the weekly returns."""
    for name in WEEKLY:
        yield frontier_row(label(name), Case(returns_of(name).to_numpy(), upper=CAP))


def variance_frontiers() -> Iterator[Row]:
    """32 points evenly spaced in mean."""
    for name in (*WEEKLY, INDEX):
        case = Case(returns_of(name).to_numpy(), 1.0, "Variance")
        ours, compilation, _ = compiled(
            lambda case=case: jaxpo.frontier(case.problem(), points=32).weights
        )
        theirs, other = typical(lambda case=case: peers.skfolio_frontier(case.returns, 32))
        # The two space their ends a little differently, so they are compared at skfolio's means.
        figures = np.array([case.figures(shares) for shares in other])
        risks = np.array(
            [jaxpo.optimize(case.problem(), min_mean=mean).risk for mean in figures[:, 0]]
        )
        excess = figures[:, 1] / risks - 1
        if excess.min() < -1e-6:
            raise SystemExit(f"skfolio's variance is lower by {-excess.min():.1e} on {name}")
        yield Row(
            f"32-point variance frontier, {label(name)}",
            "skfolio",
            ours,
            theirs,
            compilation,
            f"variances within {np.abs(excess).max():.0e}, relative",
        )


def roi_landscape() -> Iterator[Row]:
    """A 32 x 32 landscape of the generated energy data."""
    universe = jaxpo.datasets.energy()
    case = Case(universe.returns.to_numpy(), costs=universe.costs.to_numpy())
    capacities = universe.capacities.to_numpy()
    budgets, aversions = np.linspace(0.1, 0.9, 32) * capacities.sum(), np.linspace(0, 1, 32)

    def landscape() -> np.ndarray:
        return jaxpo.landscape(
            case.problem(constraints=[jaxpo.Capacity(capacities)]),
            budgets=budgets,
            risk_aversions=aversions,
        ).weights

    ours, compilation, shares = compiled(landscape)
    cases = [
        case.but(risk_aversion=a, upper=capacities / budget)
        for budget in budgets
        for a in aversions
    ]
    forms = [Ipopt(case, expand=expand) for expand in (False, True)]
    ipopt = min(forms, key=lambda form: timed(lambda: form.each(cases[::67]))[0])
    theirs, other = timed(lambda: ipopt.each(cases))
    yield Row(
        "32 x 32 ROI landscape, 100 x 40",
        "IPOPT, built once",
        ours,
        theirs,
        compilation,
        agreement(cases, shares.reshape(len(cases), -1), other, local=True),
    )


RACES: list[Callable[[], Iterator[Row]]] = [
    single_solve,
    other_data,
    subsolvers,
    large_frontiers,
    many_assets,
    weekly_frontiers,
    variance_frontiers,
    roi_landscape,
]
