"""Capital budgets: ``explain`` against loops of plain HiGHS solves, for a race and a stress run."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxpo
from benchmarks.project_peers import Budgeting, budgeting_of
from benchmarks.timing import seconds, timed

FORMS = 4


def disagreements(found: Any, peer: Budgeting, case: Any) -> Iterator[str]:
    """The figures of an explanation that differ from the peer's."""
    best = peer.value(peer.solve())
    scale = 1e-6 * peer.profits.std()

    def differ(ours: float, theirs: float, tolerance: float = scale) -> bool:
        return not (ours == theirs or abs(ours - theirs) <= tolerance)

    if not found.solution.is_global or differ(found.solution.objective, best):
        yield "the optimum"
    capex = peer.rows[0]
    assets = found.assets[case.assets["size"] > 0]
    for project, (name, row) in zip(np.eye(capex.size), assets.iterrows(), strict=True):
        is_in = row.quantity > 0
        side = (0, 1 - project) if is_in else (project, 1)
        if is_in or not project @ np.full(capex.size, peer.divisible):
            value = peer.value(peer.solve(*side))
            if differ(row.objective_lost, best - value) or row.gap:
                yield f"the objective lost by {name}"
            cost = case.budget - peer.least_budget(value) if value > -math.inf else math.nan
            if scale < best - value < math.inf and differ(row.marginal_cost, cost, 1e-5 * cost):
                yield f"the marginal cost of {name}"
        # The project must be out just below its break-even, and in just above; or stay as it is.
        change = np.clip(row.break_even, -1e3, 1e3)
        for step in -1e-3, 1e-3:
            shifted = peer.but(profits=peer.profits + (change + step) * capex * project)
            lead = shifted.value(shifted.solve()) - shifted.value(shifted.solve(0, 1 - project))
            if (lead > 1e-9 * abs(best)) != (step > 0 if math.isfinite(row.break_even) else is_in):
                yield f"the break-even of {name}"
    limits = found.limits[found.limits["asset"].isna()]
    offsets = peer.limits - np.r_[case.budget, -1, np.ones(len(limits) - 2)] * limits["limit"]
    for place, (name, row) in enumerate(limits.iterrows()):
        limit, gained = peer.next_step(place, best)
        ours = {0: case.budget, 1: -1}.get(place, 1) * row.next_limit + offsets.iloc[place]
        if abs(row.shadow_price) > 0:  # the peer moves on at this slope until it gains a margin
            ours += gained / abs(row.shadow_price) * (case.budget if place == 0 else 1)
        # Where divisible projects gain by degrees, each side stops at a margin of its own.
        width = 1e-3 if np.any(peer.divisible) and not row.objective_gained else 1e-7
        if differ(ours, limit, width * np.abs(peer.rows[place]).max()):
            yield f"the next limit of {name}"
        if differ(row.objective_gained, gained, 1e-5 * abs(best) + scale):
            yield f"the objective gained by {name}"


def draw_case(seed: int, number: int) -> tuple[Any, jaxpo.Problem, Budgeting]:
    """A small case with limits of its own, as our problem and as the peer's."""
    rng = np.random.default_rng([seed, number])
    case = jaxpo.datasets.projects(60, 12, seed=int(rng.integers(2**31)))
    names = case.assets.index[case.assets["size"] > 0]
    pairs = rng.permutation(names.to_numpy())[:6].reshape(3, 2)
    case = dataclasses.replace(
        case,
        budget=case.budget * rng.uniform(0.7, 1.8),
        target=case.target * rng.uniform(0.3, 1.3),
        requires={pairs[0, 0]: pairs[0, 1], pairs[0, 1]: pairs[1, 0]},
        sites={"Site": [*pairs[2], pairs[1, 1]], "Coast": list(rng.choice(names, 2, False))},
    )
    in_rows = names.isin([*pairs.flat, *case.sites["Coast"]])
    divisible = (number % 2 == 1) & ~in_rows & (rng.random(names.size) < 0.6)
    level = 0.8 if number % FORMS > 1 else 0.95
    _, *others = case.problem.constraints
    sizes = jaxpo.Projects(case.assets["size"], case.assets.index.isin(names[divisible]))
    problem = case.problem.replace(constraints=[sizes, *others], risk=jaxpo.CVaR(level))
    a = rng.choice([0, 0.2, 0.5, 0.7])
    return case, problem, budgeting_of(case, risk_aversion=a, level=level, divisible=divisible)


def on_budget(seed: int, number: int) -> tuple[list[str], Any]:
    """The verdict on the explanation of a random capital budget, and what differs."""
    case, problem, peer = draw_case(seed, number)
    try:
        found = jaxpo.explain(problem, risk_aversion=peer.risk_aversion)
    except jaxpo.InfeasibleError:
        return ["agreed: infeasible" if peer.solve() is None else "wrong"], ()
    faults = list(disagreements(found, peer, case))
    return ["wrong" if faults else "agreed: exact"], faults


def by_loops(peer: Budgeting) -> tuple[float, float, np.ndarray]:
    """The seconds for the objectives lost alone, and for all figures; and those objectives."""
    first, best = timed(peer.solve)
    flipping, values = timed(lambda: peer.flipped(best))
    value = peer.objective(best)
    pricing, _ = timed(lambda: [peer.least_budget(x) for x in np.unique(values[values > -np.inf])])
    stepping, _ = timed(lambda: [peer.next_step(row, value) for row in range(peer.limits.size)])
    return first + flipping, first + flipping + pricing + stepping, value - values


def explanations() -> Iterator[str]:
    """The table of ``explain`` at 50 candidates and 400 scenarios."""
    yield "| Case | `explain` | HiGHS, all its figures | HiGHS, the objectives lost alone |"
    yield "|---|---|---|---|"
    for seed, a in (101, 0.3), (102, 0.5), (103, 0.1):
        case = jaxpo.datasets.projects(400, 50, seed=seed)
        if seed == 101:  # to compile
            jaxpo.explain(case.problem, risk_aversion=0.0)
        ours, found = timed(lambda case=case, a=a: jaxpo.explain(case.problem, risk_aversion=a))
        lost_alone, whole, lost = by_loops(budgeting_of(case, risk_aversion=a))
        own = found.assets["objective_lost"][case.assets["size"] > 0]
        np.testing.assert_allclose(own, lost, atol=1e-4)
        assert not found.is_cut_short
        peers = (f"{seconds(each)} (**{each / ours:.1f}x**)" for each in (whole, lost_alone))
        yield f"| Seed {seed}, risk aversion {a} | {seconds(ours)} | {' | '.join(peers)} |"
