"""Matching and density estimates against their peers."""

from collections.abc import Iterator

import numpy as np

import jaxpo
from benchmarks import peers
from benchmarks.races import market, solve
from benchmarks.reference import Case
from benchmarks.timing import Row, compiled, typical


def matching_rows(count: int, size: int, tolerance: float, max_steps: int) -> Iterator[Row]:
    """Down to a part of the mismatch, for a target with a tenth more probability of high gains."""
    universe = jaxpo.datasets.energy(count, size)
    work = f"Matching to {100 * tolerance:g}%, {count:,} x {size}"
    capacities = universe.capacities.to_numpy()
    case = Case(
        universe.returns.to_numpy(),
        costs=universe.costs.to_numpy(),
        upper=capacities / (0.4 * capacities.sum()),
    )
    start = solve(case)
    pdf = jaxpo.gain_pdf(case.problem(), start)
    target = jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=0.1)
    ours, compilation, shares = compiled(
        lambda: jaxpo.match(
            case.problem(), target, start=start, tolerance=tolerance
        ).weights.to_numpy()
    )
    mismatch = peers.NumpyMismatch(case, target)
    initial = mismatch(start)
    goal = max(tolerance * initial, mismatch(shares))

    def left(other: np.ndarray) -> str:
        return (
            f"left: ours {mismatch(shares) / initial:.2%}, theirs {mismatch(other) / initial:.2%}"
        )

    def steps_at(rate: float) -> tuple[int, float]:
        """Exact gradients take the same steps as differences, so they find the best rate sooner."""
        end, steps = peers.finite_difference_match(
            mismatch, start, case.upper, rate, goal, max_steps, mismatch.gradient
        )
        return steps, mismatch(end)

    rate = min(np.geomspace(1e-4, 3e-2, 14) / np.abs(mismatch.gradient(start)).max(), key=steps_at)
    theirs, (other, _) = typical(
        lambda: peers.finite_difference_match(mismatch, start, case.upper, rate, goal, max_steps)
    )
    yield Row(work, "finite differences, best step", ours, theirs, compilation, left(other))
    theirs, other = typical(lambda: peers.slsqp_match(case, mismatch, start, goal))
    yield Row(work, "SLSQP, exact gradient", ours, theirs, None, left(other))


def matching() -> Iterator[Row]:
    """At the paper's size, to the default tolerance and to a looser one; and at a large size."""
    yield from matching_rows(100, 40, 1e-3, 2000)
    yield from matching_rows(100, 40, 1e-2, 2000)
    yield from matching_rows(10_000, 100, 1e-2, 30)


def density() -> Iterator[Row]:
    """100,000 gains on 1,024 points. KDEpy gets that grid, and the coarsest within 1e-5."""
    import jax
    from KDEpy import FFTKDE

    gains = market(100_000, 20).returns.mean(axis=1)
    pdf = jaxpo.gain_pdf(Case(gains[:, None]).problem(), [1.0])
    grid = np.linspace(*pdf.grid[[0, -1]], 1024)

    def kdepy(finer: int) -> np.ndarray:
        points = np.linspace(grid[0], grid[-1], (grid.size - 1) * finer + 1)
        return FFTKDE(bw=pdf.bandwidth).fit(gains).evaluate(points)[::finer]

    with jax.enable_x64(True):
        exact = np.asarray(jaxpo.core.kde(gains, grid, pdf.bandwidth, method="direct"))
        kde = jax.jit(jaxpo.core.kde)
        ours, compilation, estimate = compiled(lambda: np.asarray(kde(gains, grid, pdf.bandwidth)))

    def error(estimate: np.ndarray) -> float:
        return float(np.abs(estimate - exact).max() / exact.max())

    finer = next(factor for factor in (1, 2, 4, 8, 16, 32, 64, 128) if error(kdepy(factor)) < 1e-5)
    for peer, factor in ("KDEpy, the same grid", 1), ("KDEpy, within 1e-5", finer):
        theirs, other = typical(lambda factor=factor: kdepy(factor))
        errors = f"errors: ours {error(estimate):.0e}, theirs {error(other):.0e} of the peak"
        work = "`jit(core.kde)`, 100,000 scenarios on 1,024 points"
        yield Row(work, peer, ours, theirs, compilation, errors)


RESHAPING = [matching, density]
