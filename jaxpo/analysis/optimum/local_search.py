"""Look for better optima near those found, where a problem is not convex."""

import numpy as np

from jaxpo.analysis.optimum.ranking import judged, keep_better
from jaxpo.core.feasible.constraints import BOUNDS
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer, noticeable
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.runtime.batch import Batcher, stack

# A local optimum with a nearly flat edge may have a better one at the edge's other end. This change
# of the risk aversion can reverse its slope, and is too small to lead anywhere else.
PERTURBATION = 0.002
FLAT_EDGE = 4 * PERTURBATION
# A portfolio at this turnover from a local optimum may lead to another.
OTHER_OPTIMUM = 0.03
RELEASED = 4
# For each start that the user asks for, a round judges so many portfolios and descends from a few.
CANDIDATES, DESCENTS = 64, 4
# The search ends after this many rounds without a gain, or after the second number in all.
PATIENCE, MAX_ROUNDS = 3, 20


def cross_flat_edges(batcher: Batcher, points: ArrayProblem, answers: Answer) -> None:
    """Try the optima for a slightly higher and lower risk aversion, where an edge is flat."""
    flat = (answers.status == Status.CONVERGED) & (answers.least_reduced_cost < FLAT_EDGE)
    if not flat.any():
        return
    index = np.repeat(np.flatnonzero(flat), 2)
    here, known = points.take(index), pick(answers, index)
    aversions = np.clip(
        here.risk_aversion + np.resize([PERTURBATION, -PERTURBATION], index.size), 0, 1
    )
    candidates = batcher.solve(here._replace(risk_aversion=aversions), known.weights, Aim.PROGRESS)
    ahead = judged(candidates, aversions, here.risk_aversion) > known.objective + noticeable(known)
    moved = np.abs(candidates.weights - known.weights).sum(axis=1) > OTHER_OPTIMUM
    worth = ahead | (moved & (candidates.status == Status.CONVERGED))
    if worth.any():
        # These points have an answer, so none is worth compiling a further method for.
        fresh = batcher.solve(here.take(worth), candidates.weights[worth], Aim.PROGRESS)
        keep_better(answers, index[worth], fresh)


def release_bounds(batcher: Batcher, points: ArrayProblem, answers: Answer) -> None:
    """Descend again with one share on its other bound, for the bounds that hold most weakly."""
    index = np.flatnonzero(answers.status == Status.CONVERGED)
    prices = np.hstack([answers.multipliers[name][index] for name in BOUNDS])
    weakest = np.argsort(np.where(prices > 0, prices, np.inf), axis=1)[:, :RELEASED]
    rows, places = np.nonzero(np.take_along_axis(prices, weakest, axis=1) > 0)
    if rows.size:
        starts = answers.weights[index[rows]]
        on_upper, assets = np.divmod(weakest[rows, places], starts.shape[1])
        starts[np.arange(rows.size), assets] += np.where(on_upper, -2, 2)
        fresh = batcher.solve(points.take(index[rows]), starts, Aim.PROGRESS)
        keep_better(answers, index[rows], fresh)


def variations(parents: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Portfolios that differ from one of ``parents`` in a few assets, or hold only a few."""
    shares = parents[generator.integers(len(parents), size=count)]
    rows, assets = np.arange(count), shares.shape[1]
    shares *= (rows % 4 > 0)[:, None]
    for chance in 1, 0.5, 0.25:
        held = np.argmax(generator.random(shares.shape) * (shares != 0), axis=1)
        shares[rows, held] *= generator.random(count) > chance / 2
        size = np.maximum(np.abs(shares).max(axis=1), 1 / assets) * generator.uniform(0, 2, count)
        shares[rows, generator.integers(assets, size=count)] += size * (
            generator.random(count) < chance
        )
    total = shares.sum(axis=1, keepdims=True)
    shares /= np.where(total > 1 / assets / 100, total, 1)
    # A projection spreads what a cap cuts off over all assets, unless they are pushed away.
    return shares - (shares == 0) * generator.choice([0, 1], (count, 1)) * generator.uniform(
        1, 3, shares.shape
    )


def explore(
    batcher: Batcher, points: ArrayProblem, answers: Answer, starts: int, seed: int
) -> None:
    """Descend from the best of many variations of the best optima so far, while that gains.

    A quantile has an optimum for nearly every choice of its tail. Where many scenarios tie, no
    gradient leads from one to another.
    """
    for number in np.flatnonzero(answers.status == Status.CONVERGED):
        generator, idle = np.random.default_rng([seed, 1]), 0
        best = pick(answers, np.array([number]))
        here = points.take(np.full(CANDIDATES * starts, number))
        for _ in range(MAX_ROUNDS):
            shares = variations(best.weights, CANDIDATES * starts, generator)
            shares = batcher.project(here, shares)
            chosen = distinct_best(batcher.judge(here, shares)[0].objective, DESCENTS * starts)
            fresh = batcher.solve(here.take(chosen), shares[chosen], Aim.PROGRESS)
            idle = 0 if keep_better(answers, np.full(chosen.size, number), fresh).size else idle + 1
            if idle == PATIENCE:
                break
            best = stack([best, pick(fresh, fresh.status == Status.CONVERGED)])
            best = pick(best, distinct_best(best.objective, starts))


def distinct_best(objectives: np.ndarray, count: int) -> np.ndarray:
    """The places of the highest different values."""
    return np.unique(-objectives.astype(np.float32), return_index=True)[1][:count]
