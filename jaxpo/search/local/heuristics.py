"""Starts near a local optimum that may lead to a better one. Each is measured in benchmarks.md."""

import numpy as np

from jaxpo.core.feasible.constraints import BOUNDS
from jaxpo.search.answer import Answer
from jaxpo.search.effort import must_stop
from jaxpo.search.local.improve import LocalSearch, brief_descent


def cross_flat_edges(search: LocalSearch, perturbation: float = 0.002) -> None:
    """Start from the optima for a slightly higher and lower risk aversion, where an edge is flat.

    A better optimum may lie at the other end of a nearly flat edge. The ``perturbation`` of the
    risk aversion can reverse its slope, and is too small to lead anywhere else. The portfolio
    that it gives is a start if it is better already, or if it is at a turnover of 3% or more.
    """
    is_flat = search.best.is_converged & (search.best.least_reduced_cost < 4 * perturbation)
    rows = np.repeat(np.flatnonzero(is_flat), 2)
    if not rows.size:
        return
    points = search.points.take(rows)
    known = search.best[rows]
    shifts = np.resize([perturbation, -perturbation], rows.size)
    aversions = np.clip(points.risk_aversion + shifts, 0, 1)
    ends = brief_descent(search.solver, points._replace(risk_aversion=aversions), known.weights)
    objective = ends.objective_at(solved_at=aversions, valued_at=points.risk_aversion)
    has_moved = ends.is_converged & (np.abs(ends.weights - known.weights).sum(axis=1) > 0.03)
    promising = has_moved | ends.replace(objective=objective).beats(known)
    search.try_starts(rows[promising], ends.weights[promising])


def release_bounds(search: LocalSearch, count: int = 4) -> None:
    """Start with one share on its other bound, for each of the bounds of least multiplier."""
    rows = np.flatnonzero(search.best.is_converged)
    prices = np.hstack([search.best.multipliers[name][rows] for name in BOUNDS])
    weakest = np.argsort(np.where(prices > 0, prices, np.inf), axis=1)[:, :count]
    own, places = np.nonzero(np.take_along_axis(prices, weakest, axis=1) > 0)
    starts = search.best.weights[rows[own]]
    on_upper, assets = np.divmod(weakest[own, places], starts.shape[1])
    # The solver projects its start, which brings so long a move back to the other bound.
    starts[np.arange(own.size), assets] += np.where(on_upper, -2, 2)
    search.try_starts(rows[own], starts)


def mutate(parents: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Portfolios that differ from one of ``parents`` in a few assets, or hold only a few."""
    shares = parents[generator.integers(len(parents), size=count)]
    rows = np.arange(count)
    assets = shares.shape[1]
    shares *= (rows % 4 > 0)[:, None]
    for probability in 1, 0.5, 0.25:
        held = np.argmax(generator.random(shares.shape) * (shares != 0), axis=1)
        shares[rows, held] *= generator.random(count) > probability / 2
        size = np.maximum(np.abs(shares).max(axis=1), 1 / assets) * generator.uniform(0, 2, count)
        bought = generator.integers(assets, size=count)
        shares[rows, bought] += size * (generator.random(count) < probability)
    total = shares.sum(axis=1, keepdims=True)
    shares /= np.where(total > 1 / assets / 100, total, 1)
    # A projection spreads what a cap cuts off over all assets, unless they are pushed away.
    is_pushed = (shares == 0) * generator.choice([0, 1], (count, 1))
    return shares - is_pushed * generator.uniform(1, 3, shares.shape)


def distinct_best(answers: Answer, count: int) -> Answer:
    """The answers with the highest objectives that differ."""
    return answers[np.unique(-answers.objective.astype(np.float32), return_index=True)[1][:count]]


def explore(
    search: LocalSearch, size: int, seed: int, patience: int = 3, max_rounds: int = 20
) -> None:
    """Search each point by evolution, for a loss whose optima no gradient connects.

    A quantile has an optimum for nearly every choice of its tail. Each round evaluates 64 mutations
    for each member of a population, descends from 4 for each, and keeps the best as parents.

    Args:
        search: Its best answers are the first parents.
        size: The size of a population.
        seed: The seed of the mutations.
        patience: The search ends after so many rounds without a gain.
        max_rounds: Or after so many in all.
    """
    solver = search.solver
    for row in np.flatnonzero(search.best.is_converged):
        generator = np.random.default_rng([seed, 1])
        parents = search.best[[row]]
        points = search.points.take(np.full(64 * size, row))
        idle = 0
        for _ in range(max_rounds):
            if must_stop():
                return
            shares = solver.project(points, mutate(parents.weights, 64 * size, generator))
            starts = distinct_best(solver.evaluate(points, shares), 4 * size).weights
            found, improved = search.try_starts(np.full(len(starts), row), starts)
            idle = 0 if improved.size else idle + 1
            if idle == patience:
                break
            parents = distinct_best(Answer.concatenate([parents, found[found.is_converged]]), size)
