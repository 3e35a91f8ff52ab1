"""Wide batches against the default on the same device, and how good a landscape's optima are."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxpo
from benchmarks.local_peers import Ipopt
from benchmarks.races import agreement, market
from benchmarks.reference import Case
from benchmarks.steps import as_accelerator
from benchmarks.timing import compiled, seconds
from jaxpo.core.hardware import default_hardware
from jaxpo.core.solver import schedule
from jaxpo.runtime import batch

SEEDS = (101, 102, 103)


class Landscape:
    """An ROI landscape of generated energy data, from a tenth to nine tenths of all capacity."""

    def __init__(self, side: int, count: int = 100, size: int = 40, **options: Any) -> None:
        universe = jaxpo.datasets.energy(count, size, **options)
        self.case = Case(universe.returns.to_numpy(), costs=universe.costs.to_numpy())
        capacities = universe.capacities.to_numpy()
        self.problem = self.case.problem(constraints=[jaxpo.Capacity(capacities)])
        budgets, aversions = np.linspace(0.1, 0.9, side) * capacities.sum(), np.linspace(0, 1, side)
        self.axes = {"budgets": budgets, "risk_aversions": aversions}
        self.points = np.tile(aversions, side), np.repeat(budgets, side)
        self.cases = [
            self.case.but(risk_aversion=a, upper=capacities / budget)
            for a, budget in zip(*self.points, strict=True)
        ]

    def swept(self, batch_size: int | None = None) -> np.ndarray:
        """The shares at each point."""
        land = jaxpo.landscape(self.problem, **self.axes, batch_size=batch_size)
        return land.weights.reshape(len(self.cases), -1)

    def traced(self, solve: Callable[..., Any]) -> Any:
        """Call a ``vmap`` of ``core.solve`` on all points."""
        with jax.enable_x64(True):
            return jax.device_get(solve(self.problem.to_jax(), *self.points))


VMAPPED = jax.vmap(jaxpo.core.solve, (None, 0, 0))


def against(
    work: str, default: Callable[[], Any], compare: Callable[[Any, Any], str], **ways: Any
) -> Iterator[str]:
    """A line for each way to do the work."""
    usual, _, expected = compiled(default)
    for name, way in ways.items():
        time, compilation, found = compiled(way)
        cells = [work, name, seconds(time), seconds(usual), f"**{time / usual:.1f}x**"]
        yield f"| {' | '.join([*cells, seconds(compilation), compare(found, expected)])} |"


def timings() -> Iterator[str]:
    """The table of times."""
    yield "| Work | In one batch by | Time | The default's | Ratio | Compilation | Agreement |"
    yield "|---|---|---|---|---|---|---|"
    land, solve = Landscape(32, seed=SEEDS[0]), jax.jit(VMAPPED)
    yield from against(
        "32 x 32 ROI landscape, 100 x 40",
        land.swept,
        lambda *both: agreement(land.cases, *both, local=True),
        **{
            "`batch_size=1024`": lambda: land.swept(1024),
            "`jit(vmap(core.solve))`": lambda: land.traced(solve).weights,
        },
    )

    case, aversions = market(10_000), np.arange(1, 257) / 256

    def frontier(batch_size: int | None = None) -> np.ndarray:
        return jaxpo.frontier(
            case.problem(), risk_aversions=aversions, batch_size=batch_size
        ).weights

    yield from against(
        "256 risk aversions, 10,000 x 100",
        frontier,
        lambda *both: agreement([case.but(risk_aversion=a) for a in aversions], *both),
        **{
            "`batch_size=256`, for which a CPU takes pivots": lambda: frontier(256),
            "the same with an accelerator's schedule": as_accelerator()(lambda: frontier(256)),
        },
    )

    problem = land.problem.replace(budget=250)
    start = jaxpo.optimize(problem).weights
    pdf = jaxpo.gain_pdf(problem, start)
    targets = [
        jaxpo.boost_high_gains(pdf, above=pdf.quantile(part), extra=extra)
        for part in np.linspace(0.6, 0.9, 16)
        for extra in np.linspace(0.02, 0.12, 16)
    ]

    def removed(batch_size: int | None = None) -> np.ndarray:
        matches = jaxpo.match_many(problem, targets, starts=start, batch_size=batch_size)
        return np.array([each.removed for each in matches])

    yield from against(
        "`match_many`, 256 targets, 100 x 40",
        removed,
        lambda found, expected: f"removed on average: {found.mean():.2%} and {expected.mean():.2%}",
        **{"`batch_size=256`": lambda: removed(256)},
    )


def choice() -> Iterator[str]:
    """The table behind a CPU's choice between the methods."""
    yield "| 16 x 16 ROI landscape | Width | Interior point's time over pivots' | A CPU takes |"
    yield "|---|---|---|---|"
    for count, size, widths in (
        (100, 40, (4, 16, 256)),
        (300, 40, [256]),
        (1000, 40, [256]),
        (200, 100, [256]),
    ):
        land = Landscape(16, count, size, seed=SEEDS[0])
        statement = land.problem.to_jax()._replace(risk_aversion=0.5, budget=1.0).statement()
        usual = compiled(land.swept)[0]
        for width in widths:
            chosen = schedule.choose_lockstep_method(
                statement, schedule.Setting(default_hardware(), width), schedule.Aim.OPTIMUM
            )
            with (
                mock.patch.multiple(schedule, FEWEST_LANES=2, MOST_WORK=np.inf),
                mock.patch.object(batch, "SCHEDULES", {}),
            ):
                time = compiled(lambda land=land, width=width: land.swept(width))[0]
            method = "pivots" if chosen is None else "the interior point"
            yield f"| {count:,} x {size} | {width} | {time / usual:.1f}x | {method} |"


def local_optima() -> Iterator[str]:
    """The table of landscapes against IPOPT, with one start on both sides."""
    yield "| 32 x 32 ROI landscape against IPOPT | By default | `batch_size=1024` |"
    yield "|---|---|---|"
    for seed, noise in zip(SEEDS, ({}, {}, {"cost_noise": 0.1}), strict=True):
        land = Landscape(32, seed=seed, **noise)
        theirs = Ipopt(land.case).each(land.cases)
        cells = [
            agreement(land.cases, land.swept(width), theirs, local=True).removeprefix(
                "local optima: "
            )
            for width in (None, 1024)
        ]
        data = ", ".join(f"{key}={value}" for key, value in ({"seed": seed} | noise).items())
        yield f"| `energy({data})` | {' | '.join(cells)} |"


TABLES = (timings, choice, local_optima)
