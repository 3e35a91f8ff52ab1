"""The best local optimum of a continuous problem: from many starts, then by heuristics."""

import numpy as np

from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.model.numbers import whole
from jaxpo.runtime import sizes
from jaxpo.runtime.clock import is_timed
from jaxpo.search.answer import Answer
from jaxpo.search.certificates import certify
from jaxpo.search.continuous import ContinuousSolver
from jaxpo.search.effort import must_stop
from jaxpo.search.local.heuristics import cross_flat_edges, explore, release_bounds
from jaxpo.search.local.improve import COMPARED_TOGETHER, LocalSearch
from jaxpo.search.local.riskless import avoid_riskless
from jaxpo.search.local.ties import break_ties


def random_starts(count: int, assets: int, seed: int) -> np.ndarray:
    """Equal shares, then portfolios from broad to concentrated. More starts extend the list."""
    sizes.check_size("the list of starts", count * assets, sizes.SWEEP, 100.0 * count * assets)
    seed = whole(seed, "seed", 0)
    if not count:
        return np.zeros((0, assets))
    generator = np.random.default_rng(seed)
    shapes = np.resize([1.0, 0.2, 0.04], max(0, count - 1))
    draws = [generator.dirichlet(np.full(assets, shape)) for shape in shapes]
    return np.array([np.full(assets, 1 / assets), *draws])[:count]


def solve_smoothed(solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray) -> Answer:
    """Solve after first-order steps on a smoothed loss, which pass over shallow optima."""
    return solver.solve(points, solver.plan(points).batcher.guess(points, starts))


def multistart(
    solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray, seed: int, *, chained: bool
) -> Answer:
    """Solve from the default start and from further ones, then run the heuristics that suit.

    Args:
        solver: Runs the points.
        points: A batch. Discrete limits are ignored.
        starts: The further starts, for every point. Half of them are smoothed first: that finds
            deeper optima, but leads many starts to the same one.
        seed: The seed of the heuristics that draw portfolios.
        chained: As for ``ContinuousSolver.solve``.

    Returns:
        The best answer at each point.
    """
    first_answers = certify(solver, points, solver.solve(points, chained=chained))
    search = LocalSearch(solver, points, first_answers)
    count = len(search.best)
    together = max(1, COMPARED_TOGETHER // count)
    if is_timed():  # the clock is read between blocks
        together = max(1, 16 // count)
    for method, own in (ContinuousSolver.solve, starts[1::2]), (solve_smoothed, starts[::2]):
        for first in range(0, len(own), together):
            if first and must_stop():
                break
            block = np.repeat(own[first : first + together], count, axis=0)
            search.try_starts(np.arange(len(block)) % count, block, method)
    if not solver.plan(points).is_convex:
        traits = points._replace(blocks={}).traits
        if traits.has_surrogate and len(starts):
            explore(search, len(starts) + 1, seed)
        # With noisy costs many vertices are local optima. A large batch has neighbours to go by.
        if points.gain.denominator and solver.placement.expected_points <= 16:
            release_bounds(search)
        cross_flat_edges(search)
        if traits.standardised:
            avoid_riskless(search)
    return break_ties(solver, points, search.best)
