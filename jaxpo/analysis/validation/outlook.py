"""What an optimum will do on fresh scenarios."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpo.analysis.discrete.effort import searching
from jaxpo.analysis.optimum import optimize
from jaxpo.analysis.optimum.denominators import check_problem
from jaxpo.analysis.optimum.portfolio import labelled
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.analysis.validation.folds import Folds
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.tails import Tail
from jaxpo.core.pytree import pick, widened
from jaxpo.core.solver.answer import statistics_of
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.numbers import BALANCED, aversion, whole
from jaxpo.model.pdf import spread_of
from jaxpo.model.problem import Problem
from jaxpo.model.smoothing import effective_count
from jaxpo.runtime.clock import in_turn, part_of_the_time
from jaxpo.runtime.programs import run

FIGURES = ("mean", "risk", "objective")
RISK = FIGURES.index("risk")
COVERAGE, DRAWS = 0.9, 100
FEWEST_SCENARIOS, FEWEST_BLOCKS, FEWEST_IN_TAIL, HANDFUL = 20, 10, 2, 10
# More dealings even out the luck of one. Together they hold out about this many scenarios.
HELD_OUT, MOST_REPEATS = 500, 5
# The draws hold the folds' portfolios fixed, and so miss a part of the error.
WIDENING = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Displayed):
    """A portfolio's figures on the scenarios in hand, and those to expect on fresh ones.

    Attributes:
        mean: By case: "in sample", "out of sample", and the ends of a 90% interval around that,
            "low" and "high".
        risk: Likewise.
        objective: Likewise.
        weights: The portfolio, by asset.
        notes: What limits the estimate.

    Example:
        >>> import jaxpo
        >>> list(jaxpo.validate(jaxpo.Problem(jaxpo.datasets.energy().scenarios)).risk.index)
        ['in sample', 'out of sample', 'low', 'high']
    """

    mean: pd.Series
    risk: pd.Series
    objective: pd.Series
    weights: pd.Series
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        table = pd.concat([getattr(self, name) for name in FIGURES], axis=1).T
        return Summary("On fresh scenarios, with a 90% interval", {}, table, self.notes)


def tail_count(problem: Problem) -> float | None:
    """How many observed scenarios the risk's thinnest tail holds, if it has a confidence level."""
    nodes = jax.tree.leaves(problem.risk, is_leaf=lambda node: isinstance(node, Tail))
    parts = [1 - float(node.level) for node in nodes if hasattr(node, "level")]
    count = effective_count(problem.scenarios.source[0].tables.probabilities)
    return round(min(parts) * count, 6) if parts else None


def tail_notes(problem: Problem) -> tuple[str, ...]:
    """A sentence if the risk rests on a handful of scenarios."""
    count = tail_count(problem)
    if count is None or count >= HANDFUL:
        return ()
    few = (
        "less than one scenario"
        if count < 1
        else f"about {count:.0f} scenario{'s' * (count >= 1.5)}"
    )
    return (
        f"The risk rests on a tail of {few}. An optimum on so few understates its risk, and a "
        "loss worse than any of them cannot be foreseen.",
    )


def enough_folds(problem: Problem, folds: int, block: int, seed: int) -> Folds:
    """The folds for an estimate, unless there is too little to estimate from."""
    probabilities = problem.scenarios.source[0].tables.probabilities
    count, tail = effective_count(probabilities), tail_count(problem)
    if round(count, 6) < FEWEST_SCENARIOS:
        raise InputError(
            f"there are too few scenarios to say what fresh ones will bring: they count as "
            f"{count:.3g}, and it takes {FEWEST_SCENARIOS}."
        )
    if tail is not None and tail < FEWEST_IN_TAIL:
        raise InputError(
            f"there are too few scenarios to estimate this risk on fresh ones: its tail holds "
            f"{tail:.2g} of them. It takes {count * FEWEST_IN_TAIL / tail:.0f} scenarios, or a "
            "lower confidence level."
        )
    if (
        blocks := math.ceil(np.count_nonzero(probabilities) / whole(block, "block"))
    ) < FEWEST_BLOCKS:
        raise InputError(
            f"blocks of {block} scenarios are too few for an interval: there are {blocks}, and it "
            f"takes {FEWEST_BLOCKS}."
        )
    repeats = int(np.clip(HELD_OUT // probabilities.size, 1, MOST_REPEATS))
    return Folds(problem, folds, repeats=repeats, block=block, seed=seed)


def mean_figures(point: ArrayProblem, gains: Array, probabilities: Array, shares: Array) -> Array:
    """The figures, on average over the rows of gains."""
    found = jax.vmap(lambda row: statistics_of(Payoff(row, probabilities, shares), point))(gains)
    return jnp.stack([getattr(found, name).mean() for name in FIGURES])


def interval(centre: np.ndarray, draws: list[np.ndarray]) -> np.ndarray:
    """The ends around each figure, by whichever set of draws spreads more."""
    sides = WIDENING * NormalDist().inv_cdf((1 + COVERAGE) / 2) * np.array([-1, 1])
    ends = centre + np.outer(sides, np.std(draws, axis=1).max(axis=0))
    risks = np.array(draws)[:, :, RISK]
    if min(centre[RISK], risks.min()) > 0:  # a positive risk errs by a factor
        ends[:, RISK] = centre[RISK] * np.exp(sides * np.log(risks).std(axis=1).max())
    return ends


def outlook(folds: Folds, shares: np.ndarray, held_out: np.ndarray, a: float) -> Validation:
    """The figures of held-out gains, with an interval from a bootstrap of the blocks."""
    point = folds.observed.to_arrays()._replace(risk_aversion=a)
    length, stated = point.shape[0], folds.probabilities

    def figures(gains: Iterable[np.ndarray], chances: Iterable[np.ndarray]) -> np.ndarray:
        """In turn, so that many scenarios take no more memory than one draw."""
        rows = (np.pad(each, ((0, 0), (0, length - stated.size)), mode="edge") for each in gains)
        draws = zip(rows, (widened(each, length) for each in chances), strict=False)
        bare = point._replace(tables={})
        return np.array([run(mean_figures, bare, *draw, shares, optimised=False) for draw in draws])

    seen = np.broadcast_to(gains_of(folds.observed, shares), held_out.shape)
    inside, outside = figures([seen, held_out], repeat(stated))
    draws = [figures(repeat(held_out), folds.bootstrap(DRAWS))]
    # A tail that is mild by luck makes its bootstrap narrow too. Normal gains set a floor.
    if not point.traits.per_scenario:
        mean, spread = held_out[0] @ stated, spread_of(held_out[0], stated)
        generator = np.random.default_rng(folds.seed)
        normal = (generator.normal(mean, spread, stated.size) for _ in range(DRAWS))
        draws += [figures((np.broadcast_to(x, seen.shape) for x in normal), repeat(stated))]
    cases = ["in sample", "out of sample", "low", "high"]
    table = pd.DataFrame([inside, outside, *interval(outside, draws)], cases, list(FIGURES))
    weights, notes = labelled(folds.problem, shares), tail_notes(folds.problem)
    return Validation(table["mean"], table["risk"], table["objective"], weights, notes)


def fold_optima(folds: Folds, a: float, options: dict[str, Any]) -> np.ndarray:
    """The optimum without each fold. Unless they are resampled, all are solved as one batch."""

    def optima(problem: Problem, training: np.ndarray | None) -> np.ndarray:
        count = 1 if training is None else len(training)
        solver = Solver(problem, points=count, **options)
        points = solver.arrays.at(np.full(count, a))
        if training is not None:
            points = points._replace(own_probabilities=widened(training, points.shape[0]))
        answers = solver.solve(points)
        for row in np.flatnonzero(answers.status != Status.CONVERGED)[:1]:
            error = solver.failure(pick(answers, row), points.take(row))
            raise type(error)(f"once some scenarios are held out, {error}")
        return answers.weights

    if not folds.smoothing:
        return optima(folds.problem, folds.training)
    return np.concatenate(
        in_turn(lambda each: optima(each, None), folds.problems(), len(folds.training))
    )


def validate(
    problem: Problem,
    *,
    risk_aversion: float = BALANCED,
    seed: int = 0,
    folds: int = 10,
    block: int = 1,
    starts: int = 1,
    batch_size: int | None = None,
    time_limit: float | None = None,
) -> Validation:
    """What the optimum will do on fresh scenarios, by repeated cross-validation.

    Each scenario is judged under the optimum of the others. That assumes independent scenarios.
    Resampled ones are validated on those that they came from, and resampled anew for each fold.

    Args:
        problem: The problem.
        risk_aversion: a, from 0 to 1.
        seed: Of the folds, the interval and any random starts.
        folds: How many parts the scenarios are dealt into.
        block: For a time series, how many rows in sequence stay together.
        starts: As for ``optimize``.
        batch_size: As for ``sweep``.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        The mean, the risk and the objective, in and out of sample, with a 90% interval.

    Raises:
        InputError: If there are too few scenarios, blocks, or scenarios in the tail.
        InfeasibleError: If no portfolio meets the constraints, with or without a fold.
        UnboundedError: If the objective has no maximum, likewise.
        ConvergenceError: If an optimum could not be proved.

    Example:
        >>> import jaxpo
        >>> risk = jaxpo.validate(jaxpo.Problem(jaxpo.datasets.energy().scenarios)).risk
        >>> bool(risk["in sample"] < risk["out of sample"] < risk["high"])
        True
    """
    a, options = aversion(risk_aversion), dict[str, Any](starts=starts, seed=seed)
    check_problem(problem)
    dealt = enough_folds(problem, folds, block, seed)
    with searching(time_limit):
        with part_of_the_time(1 / folds):
            shares = optimize(problem, risk_aversion=a, **options).weights.to_numpy()
        weights = fold_optima(dealt, a, options | {"batch_size": batch_size})
    return outlook(dealt, shares, dealt.held_out(weights), a)
