"""The loop steps that calls take in sequence under an accelerator's schedule."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

import jaxpo
from benchmarks import workloads
from benchmarks.steps import as_accelerator, counted_calls, counting
from benchmarks.workloads import InCore, Outcome, Workload, energy, market

SEEDS = (201, 202, 203)


class Depth(NamedTuple):
    """The loop steps of one call on each device, and what it found."""

    accelerator: int
    host: int
    outcome: Outcome


def depth_of(workload: Workload) -> Depth:
    """Run a workload as an accelerator and its host would."""
    with as_accelerator():
        if isinstance(workload, InCore):
            with jax.enable_x64(workload.is_double):
                outcome, steps = jax.device_get(counting(workload.function)(*workload.arguments))
            return Depth(int(steps), 0, outcome)
        with counted_calls() as calls:
            outcome = workload()
    wide = sum(call.steps for call in calls if call.is_on_accelerator)
    return Depth(wide, sum(call.steps for call in calls) - wide, outcome)


def large_sweep(scenarios: int, risk: jaxpo.Measure) -> Callable[[int], Workload]:
    """From a seed to a sweep of 16 points on 100 assets."""
    return lambda seed: workloads.sweep(market(scenarios, 100, seed, risk=risk), 16)


ROWS: dict[str, Callable[[int], Workload]] = {
    "16 x 16 ROI landscape, 100 x 40": lambda seed: workloads.landscape(energy(seed=seed), 16),
    "`frontier(points=256)`, 300 x 20": lambda seed: workloads.frontier(market(300, 20, seed), 256),
    **{
        f"16 risk aversions, {count:,} x 100, {name}": large_sweep(count, risk)
        for count in (10_000, 100_000)
        for name, risk in (("CVaR", jaxpo.CVaR()), ("variance", jaxpo.Variance()))
    },
    "`marginal_costs` of 16 portfolios, 100 x 40": lambda seed: workloads.marginal_costs(
        energy(seed=seed), 16
    ),
    "The same by `vmap(core.marginal_cost)`": lambda seed: workloads.core_marginal_costs(
        energy(seed=seed), 16
    ),
    "2 matches, 2,000 x 40": lambda seed: workloads.matches(market(2000, 40, seed), 2),
    "The same with `batch_size=2`": lambda seed: workloads.matches(
        market(2000, 40, seed), 2, batch_size=2
    ),
    "32 matches, 2,000 x 40": lambda seed: workloads.matches(market(2000, 40, seed), 32),
}


def accelerator_steps() -> Iterator[str]:
    """The table, with a count for each seed."""
    yield "| Call | Steps on the accelerator | Steps on the host's CPU |"
    yield "|---|---|---|"
    for name, set_up in ROWS.items():
        wide, narrow, _ = zip(*(depth_of(set_up(seed)) for seed in SEEDS), strict=True)
        cells = ("; ".join(f"{count:,}" for count in counts) for counts in (wide, narrow))
        yield f"| {name} | {' | '.join(cells)} |"
