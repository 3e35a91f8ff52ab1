"""The best match whose objective stays at or above a floor.

The discrepancy joins the objective as a penalty, which the usual solver maximises. A search on
the penalty's weight brings the objective down onto the floor, once from the start with a light
weight and once from the unpriced match with a heavy one.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxpo.analysis.match_result import Task
from jaxpo.analysis.matcher import Matcher
from jaxpo.analysis.value_curve import ValueCurve
from jaxpo.core.distribution.discrepancies import Mismatch
from jaxpo.core.distribution.measure import Measure, Payoff
from jaxpo.core.pytree import pick, pytree
from jaxpo.core.solver.chunks import figures_of
from jaxpo.core.solver.matching import Matched
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.solver.statement import Point, Shared, loss_at, statement_at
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
    """

    costs: np.ndarray
    objective_given_up: np.ndarray
    discrepancy: np.ndarray
    weights: np.ndarray
    status: np.ndarray
    assets: pd.Index
    initial_discrepancy: float

    def to_pandas(self) -> pd.DataFrame:
        """One row a point, without the weights."""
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


class Trial(NamedTuple):
    """A feasible portfolio that was tried."""

    weights: np.ndarray
    objective: float
    discrepancy: float
    penalty: float = math.nan  # the objective that a unit of discrepancy was worth


@dataclass
class Lane:
    """One search for the weight at which the objective meets a floor."""

    floor: float
    natural: float  # the middle of the range of weights
    penalty: float
    start: np.ndarray
    above: Trial | None = None
    below: Trial | None = None

    def advance(self, trial: Trial, enough: float) -> bool:
        """Take in a trial and choose the next weight. False if there is no need of one."""
        self.start = trial.weights
        if trial.objective >= self.floor:
            self.above = trial
        else:
            self.below = trial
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


def worth(shared: Shared, point: Point, mismatch: Mismatch, shares: Array) -> tuple[Array, Array]:
    """A portfolio's objective and discrepancy."""
    at = statement_at(shared, point).payoff(shares)
    return figures_of(at, point).objective, mismatch.value(at)


@pytree
class Regret(Measure):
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
        self.matcher, self.problem, self.risk_aversion = (
            matcher,
            matcher.problem,
            value.risk_aversion,
        )
        self.mismatch: Mismatch = pick(matcher.mismatch([task]), 0)
        self.point = pick(self.problem._points(self.risk_aversion), 0)
        self.tried: list[Trial] = []
        self.start, self.optimum, self.free = map(
            self._try, (task.start, value.optimum.weights, free.weights)
        )
        self.enough, self.resolution = matcher.tolerance * self.start.discrepancy, value.tolerance
        self.batcher = Batcher(self.problem._shared(), pick(self._points(np.ones(1)), 0))

    def _try(self, shares: np.ndarray, penalty: float = math.nan) -> Trial:
        objective, discrepancy = map(
            float, run(worth, self.problem._shared(), self.point, self.mismatch, shares)
        )
        self.tried.append(Trial(shares, objective, discrepancy, penalty))
        return self.tried[-1]

    def _points(self, penalties: np.ndarray) -> Point:
        extra = -self.mismatch if self.point.extra is None else self.point.extra - self.mismatch
        stacked: Any = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (penalties.size, *np.shape(leaf))), extra
        )
        stacked = dataclasses.replace(stacked, weights=(*stacked.weights[:-1], -penalties))
        return self.problem._points(np.full(penalties.size, self.risk_aversion))._replace(
            extra=stacked
        )

    def _descend(self, lanes: list[Lane]) -> np.ndarray:
        """Maximise each lane's penalised objective: by the user's optimizer, then by the solver."""
        penalties = np.array([lane.penalty for lane in lanes])
        points, starts = self._points(penalties), np.array([lane.start for lane in lanes])
        if (optimizer := self.matcher.optimizer) is not None:
            best, initials = (
                np.full_like(penalties, each)
                for each in (self.optimum.objective, self.start.discrepancy)
            )
            regrets = Regret(loss_at(points), best, penalties)
            ends = self.matcher.descend(regrets, starts, initials, optimizer)
            starts = np.array([end.weights for end in ends])
        return self.batcher.solve(points, starts, Aim.PROGRESS).weights

    def _onto_floor(self, lane: Lane) -> None:
        """Try the segment between the two sides, since no weight need land on the floor itself."""
        above, below = lane.above or self.optimum, lane.below
        for _ in range(0 if below is None else 25):
            assert below is not None
            middle = self._try((above.weights + below.weights) / 2)
            above, below = (middle, below) if middle.objective >= lane.floor else (above, middle)

    def _best(self, floor: float) -> Trial:
        return min(
            (each for each in self.tried if each.objective >= floor),
            key=lambda each: each.discrepancy,
        )

    def search(self, floors: np.ndarray) -> list[Matched]:
        """The best match at each floor; its history has one entry for each pass."""
        floors, lanes = np.minimum(floors, self.optimum.objective), []
        for floor in floors.tolist():
            if self.free.objective < floor and self._best(floor).discrepancy > self.enough:
                # The start may match already and still be too dear.
                mismatch = max(self.start.discrepancy, self.optimum.discrepancy)
                natural = max(self.optimum.objective - floor, self.resolution) / mismatch
                lanes += [
                    Lane(floor, natural, natural, self.start.weights),
                    Lane(floor, natural, 30 * natural, self.free.weights),
                ]
        running, history = lanes, [[self.start.discrepancy] * floors.size]
        while running and len(history) <= MAX_PASSES:
            found = self._descend(running)
            running = [
                lane
                for lane, shares in zip(running, found, strict=True)
                if lane.advance(self._try(shares, lane.penalty), self.enough)
            ]
            history.append([self._best(floor).discrepancy for floor in floors])
        for lane in lanes:
            self._onto_floor(lane)

        results = []
        for floor, passes in zip(floors, np.transpose(history), strict=True):
            best, unfinished = self._best(floor), any(lane.floor == floor for lane in running)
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
