"""How time and memory grow. Each size runs in a new process, so that its peak is its own."""

import functools
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxpo
from benchmarks.processes import in_new_process, weekly_process
from benchmarks.timing import seconds, timed, typical

SCENARIOS = (10_000, 100_000, 1_000_000)
ASSETS = (100, 300, 1000, 2000)
POINTS = (1_000, 10_000, 100_000)


def peak_memory() -> int:
    """This process's peak resident memory in bytes, on Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def one_solve(count: int, size: int) -> dict[str, float]:
    """Time and peak memory of one solve with 10% caps, and the time of one pass over the data."""
    before = peak_memory()
    returns = jaxpo.datasets.market(count, size).to_numpy()

    def solve() -> None:
        jaxpo.optimize(
            jaxpo.Problem(jaxpo.Scenarios(returns), constraints=[jaxpo.Bounds(upper=0.1)]),
            risk_aversion=0.4,
        )

    solve()
    memory = peak_memory() - before - returns.nbytes
    return {
        "time": typical(solve)[0],
        "stating": typical(lambda: jaxpo.Scenarios(returns))[0],
        "pass": typical(lambda: returns @ np.ones(size))[0],
        "memory": memory,
        "data": returns.nbytes,
    }


def one_sweep(points: int) -> dict[str, float]:
    """Time and peak memory of an ROI landscape at 100 x 40."""
    universe = jaxpo.datasets.energy()
    problem = jaxpo.Problem(universe.scenarios, constraints=[jaxpo.Capacity(universe.capacities)])

    def sweep(rows: int) -> Any:
        budgets = np.linspace(0.1, 0.9, rows) * universe.capacities.sum()
        return jaxpo.landscape(problem, budgets=budgets, risk_aversions=np.linspace(0, 1, 100))

    sweep(2)
    elapsed, land = timed(lambda: sweep(points // 100))
    return {"time": elapsed, "memory": peak_memory(), "failed": int(np.count_nonzero(land.status))}


def measured(call: str) -> dict[str, float]:
    """The result of a call to this module, in a new process."""
    return json.loads(
        in_new_process(f"import json; from benchmarks.scaling import *; print(json.dumps({call}))")
    )


def solves(results: dict[tuple[int, int], dict[str, float]]) -> list[str]:
    """The table of single solves."""
    lines = [
        "| Scenarios x assets | Time | Of that, copying the data in | In passes over the data "
        "| Peak memory that jaxpo adds | In sizes of the data | With the caller's own copy |",
        "|---|---|---|---|---|---|---|",
    ]
    for (count, size), each in results.items():
        cells = [
            f"{count:,} x {size:,}",
            seconds(each["time"]),
            seconds(each["stating"]),
            f"{each['time'] / each['pass']:.0f}",
            f"{each['memory'] / 1e9:.2f} GB",
            f"{each['memory'] / each['data']:.1f}",
            f"{each['memory'] / each['data'] + 1:.1f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def sweeps(results: dict[int, dict[str, float]]) -> list[str]:
    """The table of landscapes."""
    lines = [
        "| Points of an ROI landscape, 100 x 40 | Time | For each point | Peak memory of the "
        "process | Unconverged |",
        "|---|---|---|---|---|",
    ]
    for points, each in results.items():
        lines.append(
            f"| {points:,} | {seconds(each['time'])} | {seconds(each['time'] / points)} | "
            f"{each['memory'] / 1e9:.2f} GB | {each['failed']} |"
        )
    return lines


def waiting() -> list[str]:
    """The table of what a user waits for in a new process."""
    times = np.median(
        [
            [
                timed(lambda code=code: in_new_process(code))[0]
                for code in ("import jaxpo", "import jax, optax", "from jaxpo import Problem")
            ]
            for _ in range(9)
        ],
        axis=0,
    )
    demos = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            arguments = f"import sys; sys.argv[1:] = 'demo', '--out', {folder!r}"
            demo = f"{arguments}; import jaxpo.cli; jaxpo.cli.main()"
            once = functools.partial(in_new_process, demo, JAXPO_CACHE=folder)
            demos.append([timed(once)[0], timed(once)[0], weekly_process("skfolio", 1)[0]])
    first, again, peer = np.median(demos, axis=0)
    return [
        "| In a new process | Time |",
        "|---|---|",
        f"| `import jaxpo` | {seconds(times[0])}, {times[0] / times[1]:.2f}x `import jax, optax` |",
        f"| `from jaxpo import Problem`, which loads pandas too | {seconds(times[2])}, "
        f"{times[2] / times[1]:.2f}x |",
        f"| `jaxpo demo`, the first time | {seconds(first)}, {first / peer:.1f}x a skfolio process "
        "of one solve |",
        f"| `jaxpo demo`, with its compilation cache | {seconds(again)}, {again / peer:.1f}x |",
    ]


def draw(series: dict[str, dict[int, float]], path: Path) -> None:
    """Time against each size, beside a line of slope 1."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    for ax, (label, times) in zip(figure.subplots(1, len(series)), series.items(), strict=True):
        x, y = np.array(list(times.items())).T
        ax.loglog(x, y, "o-", color="#0072B2", label="Measured")
        ax.loglog(x, y[0] * x / x[0], ":", color="#555555", label="In proportion")
        ax.set(xlabel=label, ylabel="Time (s)")
        ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


def scaling(picture: Path) -> list[str]:
    """Measure everything, draw the plot and return the tables."""
    shapes = dict.fromkeys(
        [*((count, 100) for count in SCENARIOS), *((10_000, size) for size in ASSETS)]
    )
    by_shape = {shape: measured(f"one_solve{shape}") for shape in shapes}
    by_points = {points: measured(f"one_sweep({points})") for points in POINTS}
    series = {
        "Scenarios (100 assets)": {count: by_shape[count, 100]["time"] for count in SCENARIOS},
        "Assets (10,000 scenarios)": {size: by_shape[10_000, size]["time"] for size in ASSETS},
        "Points of a landscape": {points: each["time"] for points, each in by_points.items()},
    }
    draw(series, picture)
    growth = by_shape[SCENARIOS[-1], 100]["time"] / by_shape[SCENARIOS[-2], 100]["time"]
    return [
        *solves(by_shape),
        "",
        f"From {SCENARIOS[-2]:,} to {SCENARIOS[-1]:,} scenarios the time grows **{growth:.1f}x**.",
        "",
        *sweeps(by_points),
        "",
        f"![Time against size]({picture.name})",
    ]
