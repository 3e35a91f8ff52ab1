"""Whether decisions hold where the truth is known, and best_chance beside IPOPT.

The methods' constants were chosen on other seeds than those of each table.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import jaxpo
from benchmarks import data
from benchmarks.chance_peer import ChanceByIpopt, chance_of
from benchmarks.local_peers import Ipopt
from benchmarks.reference import Case, measure
from benchmarks.timing import seconds, timed

SEEDS, IN_HAND, FRESH, BUDGET = range(100, 164), 100, 8000, 250
WINDOW, STEP = 104, 26


class World(NamedTuple):
    """One problem on the scenarios in hand, on as many others, and on those held back."""

    problem: jaxpo.Problem
    other: jaxpo.Problem
    truth: jaxpo.Problem


def world(seed: int, fresh: int = FRESH) -> World:
    """The energy universe of one seed."""
    energy = jaxpo.datasets.energy(2 * IN_HAND + fresh, seed=seed)
    limits = [jaxpo.Capacity(energy.capacities)]
    parts = slice(IN_HAND), slice(IN_HAND, 2 * IN_HAND), slice(2 * IN_HAND, None)
    sets = (jaxpo.Scenarios(energy.returns[part], costs=energy.costs[part]) for part in parts)
    return World(*(jaxpo.Problem(each, budget=BUDGET, constraints=limits) for each in sets))


def smooth(problem: jaxpo.Problem) -> jaxpo.Problem:
    """The problem on resampled scenarios."""
    return problem.replace(scenarios=problem.scenarios.resampled())


def estimates() -> Iterator[str]:
    """validate and resampled against the truth."""
    ratios, covered, widths, regrets = [], [], [], []
    for problem, _, truth in map(world, SEEDS):
        found = jaxpo.validate(problem)
        true = jaxpo.evaluate(truth, found.weights)
        ratios.append(found.risk[:2] / true.risk)
        widths.append(found.risk["high"] / found.risk["low"])
        pairs = ((getattr(found, x), getattr(true, x)) for x in ("risk", "mean", "objective"))
        covered.append([each["low"] <= value <= each["high"] for each, value in pairs])
        better = jaxpo.evaluate(truth, jaxpo.optimize(smooth(problem)).weights)
        regrets.append(
            jaxpo.optimize(truth).objective - np.array([true.objective, better.objective])
        )
    (inside, outside), (before, after) = np.mean(ratios, axis=0), np.transpose(regrets)
    counts = ", ".join(map(str, np.sum(covered, axis=0)))
    yield f"| Over {len(SEEDS)} seeds | |"
    yield "|---|---|"
    yield f"| The optimum's risk in sample over its true risk, on average | {inside:.2f} |"
    yield f"| The estimate of `validate` over the true risk | {outside:.2f} |"
    yield f"| Seeds whose 90% interval covers the true risk, mean, objective | {counts} |"
    yield f"| The high end over the low end for the risk, at most | {max(widths):.2f} |"
    yield f"| Regret that resampling removes, in all | {1 - after.sum() / before.sum():.0%} |"
    yield f"| The same for the median seed | {np.median(1 - after / before):.0%} |"
    yield f"| Seeds on which it does harm | {np.sum(after > before)} |"


def removed_on(truth: jaxpo.Problem, target: jaxpo.Target, *shares: np.ndarray) -> float:
    """The part of the first portfolio's mismatch that the second removes, on fresh scenarios."""
    pdfs = (jaxpo.gain_pdf(truth, x, grid=target.grid, bandwidth=target.bandwidth) for x in shares)
    start, end = (
        np.trapezoid(target.weight * (x.density - target.density) ** 2, x.grid) for x in pdfs
    )
    return float(1 - end / start)


def fresh_matches() -> Iterator[str]:
    """What a match removes on fresh scenarios, and what cross_validate says of it."""
    rows: dict[tuple[float, str], list[tuple[float, float]]] = {}
    for problem, other, truth in (world(seed, 4000) for seed in SEEDS[40:]):
        start = jaxpo.optimize(problem).weights
        pdf = jaxpo.gain_pdf(problem, start)
        ways = {
            "Those observed": problem,
            "Resampled": problem.replace(scenarios=problem.scenarios.resampled(1000)),
            "100 others": other,
        }
        for extra in 0.1, 0.25:
            target = jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=extra)
            for name, fitted in ways.items():
                end = jaxpo.match(fitted, target, start=start).weights
                check = (
                    jaxpo.cross_validate(fitted, target, start=start).removed["out of sample"]
                    if fitted is not other
                    else np.nan
                )
                rows.setdefault((extra, name), []).append(
                    (removed_on(truth, target, start, end), check)
                )
    yield (
        "| Extra probability | Scenarios matched on | Removed on fresh ones |"
        " `cross_validate` | Its error on one seed |"
    )
    yield "|---|---|---|---|---|"
    for (extra, name), found in sorted(rows.items(), key=lambda row: row[0][0]):
        true, said = np.transpose(found)
        figures = (np.median(each) for each in (true, said, np.abs(said - true)))
        cells = " | ".join("" if np.isnan(each) else f"{each:.0%}" for each in figures)
        yield f"| {extra} | {name} | {cells} |"


def walking_forward() -> Iterator[str]:
    """Fit on a window of weeks, hold for the next, and judge all the weeks held."""
    yield (
        "| Data | Weeks held | Mean, plain | Resampled | Risk, plain | Resampled |"
        " Objective, plain | Resampled |"
    )
    yield "|---" * 8 + "|"
    for name in data.WEEKLY:
        returns, held = data.returns_of(name).to_numpy(), []
        for end in range(WINDOW, len(returns), STEP):
            problem = jaxpo.Problem(jaxpo.Scenarios(returns[end - WINDOW : end], check_units=False))
            shares = [jaxpo.optimize(each).weights for each in (problem, smooth(problem))]
            held.append(returns[end : end + STEP] @ np.transpose(shares))
        gains = np.concatenate(held).T
        means = gains.mean(axis=1)
        risks = np.array([measure("CVaRDeviation", x, np.full(x.size, 1 / x.size)) for x in gains])
        figures = " | ".join(f"{x:.3%}" for x in (*means, *risks, *(means - risks) / 2))
        yield f"| {data.label(name)} | {gains.shape[1]:,} | {figures} |"


def by_ipopt(case: Case, peers: tuple[Ipopt, ChanceByIpopt], costs: list[float]) -> list[float]:
    """The optimum, the optimal value at each larger budget, and the best chance above 1.1."""
    start, chances = peers[0].solve(0.5, case.upper), []
    width = 1.06 * case.gains(start).std() * len(case.returns) ** -0.2
    for cost in costs:
        floor = case.objective(peers[0].solve(0.5, case.upper * BUDGET / (BUDGET + cost), start))
        found = peers[1].solve(1.1, width, floor, start)
        chances.append(chance_of(case.gains(found), case.probabilities, 1.1, width))
    return chances


def chances() -> Iterator[str]:
    """The whole question by both: the optimum, the floor that a price sets, and the best chance."""
    yield (
        "| Scenarios | Prices | Seeds | jaxpo | IPOPT | Ratio | Our probability less IPOPT's |"
        " Cost over price, at most |"
    )
    yield "|---" * 8 + "|"
    for count, costs, seeds in (
        (100, [40], SEEDS[:32]),
        (100, [10, 20, 40, 80], SEEDS[:8]),
        (1000, [40], SEEDS[:4]),
    ):
        times, leads, used = [], [], []
        for seed in seeds:
            energy = jaxpo.datasets.energy(count, seed=seed)
            limits = [jaxpo.Capacity(energy.capacities)]
            problem = jaxpo.Problem(energy.scenarios, budget=BUDGET, constraints=limits)
            case = Case(
                energy.returns.to_numpy(),
                costs=energy.costs.to_numpy(),
                upper=energy.capacities.to_numpy() / BUDGET,
            )
            ours = functools.partial(jaxpo.best_chance, problem, above=1.1, max_cost=costs)
            with warnings.catch_warnings(action="ignore", category=jaxpo.JaxpoWarning):
                ours()
                own, curve = timed(ours)
            peer, theirs = timed(
                functools.partial(by_ipopt, case, (Ipopt(case), ChanceByIpopt(case)), costs)
            )
            times.append((own, peer))
            leads += list(curve.probability - theirs)
            used += list(jaxpo.marginal_costs(problem, curve.weights)["delta_budget"].abs() / costs)
        own, peer = np.median(times, axis=0)
        yield (
            f"| {count:,} | {len(costs)} | {len(seeds)} | {seconds(own)} | {seconds(peer)} | "
            f"**{peer / own:.1f}x** | {min(leads):+.4f} to {max(leads):+.4f} | {max(used):.6f} |"
        )


DECISIONS = estimates, fresh_matches, walking_forward, chances
