"""The best match whose objective stays at or above a floor.

The discrepancy joins the objective as a penalty, which the usual solver maximises. A search on
the penalty's weight brings the objective down onto the floor, once from the start with a light
weight and once from the unpriced match with a heavy one.
"""

import dataclasses
import math
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.discrete.domain import Domain, is_discrete
from jaxpo.analysis.matching.matcher import Matcher
from jaxpo.analysis.matching.result import Task
from jaxpo.core.distribution.discrepancies import Mismatch
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.pytree import pick, pytree
from jaxpo.core.solver.answer import statistics_of
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.projected_gradient.matching import Matched
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.model.display import Displayed, Summary
from jaxpo.runtime.batch import Batcher
from jaxpo.runtime.programs import run

MAX_PASSES = 60
GROWTH = 4.0
# Weights stay within this factor of the one that trades all the allowance for all the discrepancy.
WEIGHT_RANGE = 1e4
# The weights on the two sides of a floor count as one within this factor.
CLOSED = 1.02


@dataclass(frozen=True, eq=False, repr=False)
class MatchCurve(Displayed):
    """The least discrepancy found at each price. Every field but the last two has one row a point.

    Attributes:
        costs: The largest marginal cost allowed, in budget units; NaN where V is flat in B.
        objective_given_up: How far each portfolio's objective is below the optimum.
        discrepancy: Of each portfolio.
        weights: The portfolios.
        status: Of each search.
        assets: The labels of the columns of ``weights``.
        initial_discrepancy: That of the start.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> list(jaxpo.match_curve(problem, target, start=1 / 40, points=2).to_pandas())
        ['cost', 'objective_given_up', 'discrepancy', 'removed']
    """

    costs: np.ndarray
    objective_given_up: np.ndarray
    discrepancy: np.ndarray
    weights: np.ndarray
    status: np.ndarray
    assets: pd.Index
    initial_discrepancy: float

    def to_pandas(self) -> pd.DataFrame:
        """The curve as a table.

        Returns:
            One row a point, without the weights.
        """
        columns = {
            "cost": self.costs,
            "objective_given_up": self.objective_given_up,
            "discrepancy": self.discrepancy,
        }
        return pd.DataFrame(
            columns | {"removed": 1 - self.discrepancy / (self.initial_discrepancy or 1)}
        )

    def _summary(self) -> Summary:
        return Summary(
            "Mismatch against cost",
            {"initial discrepancy": self.initial_discrepancy},
            self.to_pandas(),
        )


class Candidate(NamedTuple):
    """A feasible portfolio that was tried."""

    weights: np.ndarray
    objective: float
    discrepancy: float
    penalty: float = math.nan  # the objective that a unit of discrepancy was worth


@dataclass
class PenaltySearch:
    """One search for the weight at which the objective meets a floor."""

    floor: float
    natural: float  # the middle of the range of weights
    penalty: float
    start: np.ndarray
    support: np.ndarray  # a portfolio whose assets it keeps, under discrete limits
    above: Candidate | None = None
    below: Candidate | None = None

    def advance(self, candidate: Candidate, enough: float) -> bool:
        """Take in a candidate and choose the next weight. False if there is no need of one."""
        self.start = candidate.weights
        if candidate.objective >= self.floor:
            self.above = candidate
        else:
            self.below = candidate
        above, below = self.above, self.below
        if above is not None and above.discrepancy <= enough:
            return False
        if above is None or below is None:
            self.penalty *= GROWTH if below is None else 1 / GROWTH
            return 1 / WEIGHT_RANGE < self.penalty / self.natural < WEIGHT_RANGE
        part = (above.objective - self.floor) / (above.objective - below.objective)
        self.penalty = above.penalty * (below.penalty / above.penalty) ** min(max(part, 0.25), 0.75)
        return (
            below.penalty > CLOSED * above.penalty
            and above.discrepancy - below.discrepancy > enough / 10
        )


def worth(point: ArrayProblem, mismatch: Mismatch, shares: Array) -> tuple[Array, Array]:
    """A portfolio's objective and discrepancy."""
    at = point.payoff(shares)
    return statistics_of(at, point).objective, mismatch.value(at)


@pytree
class Regret(Measure, internal=True):
    """How far a penalised objective is below ``best``, in units of the discrepancy."""

    loss: Measure
    best: Any
    penalty: Any

    def value(self, at: Payoff) -> Array:
        return (self.loss.value(at) + self.best) / self.penalty


class PricedSearch:
    """Matches of one task under floors on the objective. All floors share what is tried."""

    def __init__(self, matcher: Matcher, task: Task, value: ValueCurve, free: Matched) -> None:
        """``free`` is the match without a floor."""
        self.matcher, self.risk_aversion = matcher, value.risk_aversion
        self.mismatch: Mismatch = pick(matcher.mismatch([task]), 0)
        self.point = value.solver.arrays.at(self.risk_aversion).take(0)
        self.tried: list[Candidate] = []
        self.start, self.optimum, self.free = map(
            self._try, (task.start, value.optimum.weights, free.weights)
        )
        self.enough, self.resolution = matcher.tolerance * self.start.discrepancy, value.tolerance
        self.batcher = Batcher(self._points(np.ones(1)).take(0))

    def _try(self, shares: np.ndarray, penalty: float = math.nan) -> Candidate:
        inside = self.matcher.keeper.restored(shares)
        if inside is None:
            return Candidate(shares, -sys.float_info.max, math.inf, penalty)
        shares = inside
        objective, discrepancy = map(float, run(worth, self.point, self.mismatch, shares))
        self.tried.append(Candidate(shares, objective, discrepancy, penalty))
        return self.tried[-1]

    def _points(self, penalties: np.ndarray) -> ArrayProblem:
        extra = -self.mismatch if self.point.extra is None else self.point.extra - self.mismatch
        points = self.point._replace(extra=extra).at(np.full(penalties.size, self.risk_aversion))
        weights = (*points.extra.weights[:-1], -penalties)
        return points._replace(extra=dataclasses.replace(points.extra, weights=weights))

    def _maximise(self, searches: list[PenaltySearch]) -> np.ndarray:
        """Maximise each penalised objective: by the user's optimizer, then by the solver."""
        penalties = np.array([search.penalty for search in searches])
        points, starts = self._points(penalties), np.array([search.start for search in searches])
        if is_discrete(points):
            supports = np.array([each.support for each in searches])
            points = Domain(points).on_supports(supports, lots=False)
        if (optimizer := self.matcher.optimizer) is not None:
            best, initials = (
                np.full_like(penalties, each)
                for each in (self.optimum.objective, self.start.discrepancy)
            )
            regrets = Regret(points.loss, best, penalties)
            ends = self.matcher.descend(regrets, starts, initials, optimizer)
            starts = np.array([end.weights for end in ends])
        return self.batcher.solve(points, starts, Aim.PROGRESS).weights

    def _onto_floor(self, search: PenaltySearch) -> None:
        """Try the segment between the two sides, since no weight need land on the floor itself."""
        above, below = search.above or self.optimum, search.below
        for _ in range(0 if below is None else 25):
            assert below is not None
            middle = self._try((above.weights + below.weights) / 2)
            above, below = (middle, below) if middle.objective >= search.floor else (above, middle)

    def _best(self, floor: float) -> Candidate:
        return min(
            (each for each in self.tried if each.objective >= floor),
            key=lambda each: each.discrepancy,
        )

    def search(self, floors: np.ndarray) -> list[Matched]:
        """The best match at each floor; its history has one entry for each pass."""
        floors, searches = np.minimum(floors, self.optimum.objective), []
        for floor in floors.tolist():
            if self.free.objective < floor and self._best(floor).discrepancy > self.enough:
                # The start may match already and still be too dear.
                mismatch = max(self.start.discrepancy, self.optimum.discrepancy)
                natural = max(self.optimum.objective - floor, self.resolution) / mismatch
                # Under discrete limits, only the optimum's assets may reach the floor.
                origins = [(self.start, 1), (self.free, 30)]
                searches += [
                    PenaltySearch(floor, natural, factor * natural, each.weights, each.weights)
                    for each, factor in origins + [(self.optimum, 1)] * is_discrete(self.point)
                ]
        running, history = searches, [[self.start.discrepancy] * floors.size]
        while running and len(history) <= MAX_PASSES:
            found = self._maximise(running)
            running = [
                search
                for search, shares in zip(running, found, strict=True)
                if search.advance(self._try(shares, search.penalty), self.enough)
            ]
            history.append([self._best(floor).discrepancy for floor in floors])
        for search in searches:
            self._onto_floor(search)

        results = []
        for floor, passes in zip(floors, np.transpose(history), strict=True):
            best, unfinished = self._best(floor), any(search.floor == floor for search in running)
            status = Status.MAX_STEPS if unfinished else Status.CONVERGED
            results.append(
                Matched(
                    best.weights,
                    best.discrepancy,
                    np.append(passes, best.discrepancy),
                    passes.size,
                    status,
                )
            )
        return results
