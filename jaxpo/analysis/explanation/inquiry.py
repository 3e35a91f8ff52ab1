"""The searches of one explanation, which share the portfolios that they find."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.search import Answer, Domain, Effort, Engine, deadline, must_stop

# A search may take so many even parts of the time that is left. If that is short, even parts would
# finish none.
TIME_FACTOR = 5
OUT_OF_TIME = "The search for its {} ended before it was done; a longer time_limit may find it."

T = TypeVar("T")


def in_time(find: Callable[[], T]) -> T | None:
    """What some searches find; None if there is no time for them, or one is cut short."""
    if must_stop():
        return None
    with deadline() as searches:
        found = find()
    return None if searches.is_cut_short else found


class Inquiry:
    """The optimum of a problem, and the other allowed portfolios that are known.

    Attributes:
        point: The problem, as a single point.
        domain: Its bounds and discrete limits.
        value: Has the best portfolio so far. If that is not proved, a later search may beat it.
        weights: The known portfolios, the optimum among them.
        objectives: One for each.
        advance: Moves the progress bar on by so many questions.
    """

    def __init__(self, engine: Engine, risk_aversion: float, advance: Callable[[int], Any]) -> None:
        self.engine = engine
        self.problem = engine.problem
        self.point = engine.arrays._replace(risk_aversion=risk_aversion)
        self.domain = Domain(self.point)
        self.value = ValueCurve(engine, risk_aversion)
        self.weights = self.optimum.weights[None]
        self.objectives = np.array([self.value.objective])
        self.advance = advance

    @property
    def optimum(self) -> Answer:
        """The best portfolio so far."""
        return self.value.optimum

    @property
    def margin(self) -> float:
        """An objective must be higher by this much to count as better; a proof allows less."""
        return 100 * self.value.tolerance

    def learn(self, answers: Answer) -> None:
        """Take in allowed portfolios with their objectives. One that beats the optimum is it."""
        answers = answers[answers.is_converged]
        self.weights = np.vstack([self.weights, answers.weights])
        self.objectives = np.append(self.objectives, answers.objective)
        old = self.optimum
        if old.is_proved or self.objectives.max() <= old.objective + self.value.tolerance:
            return
        point = batch_of(self.point)
        best = self.weights[self.objectives.argmax()]
        found = self.engine.solve(point, best, effort=Effort.HEURISTIC)
        found = self.engine.improve(point, found, best)[0]
        if found.beats(old):
            found = found.with_gap(np.maximum(old.gap + old.objective - found.objective, 0))
            self.value = ValueCurve(self.engine, self.point.risk_aversion, optimum=found)
            self.weights = np.vstack([self.weights, found.weights])
            self.objectives = np.append(self.objectives, found.objective)

    def search(self, points: ArrayProblem, *starts: np.ndarray) -> Answer:
        """The optima at some points near the problem. These starts join the optimum's."""
        engine = self.engine
        hints = np.array([self.optimum.weights, *starts])
        answers = engine.solve(points, effort=engine.usual_effort, chained=True, hint=hints)
        return engine.improve(points, answers, hints[:, None])

    def estimate(self, point: ArrayProblem, portfolios: np.ndarray) -> float:
        """The best objective at a point with the holdings and lots of any of some portfolios."""
        if not len(portfolios):
            return -np.inf
        if self.domain.is_all_in_lots:
            found = self.engine.evaluate(batch_of(point), portfolios[:, None])
        else:
            starts = portfolios[:, None]
            found = self.engine.solve(batch_of(point), starts, effort=Effort.SAME_SUPPORT)
        return float(found.objective[0]) if found.is_converged[0] else -np.inf


def batch_of(point: ArrayProblem) -> ArrayProblem:
    """A batch of one point."""
    return point.at(point.risk_aversion)


def with_bounds(points: ArrayProblem, assets: Any, lower: Any, upper: Any) -> ArrayProblem:
    """One point or a batch, with further bounds on the share of one asset at each."""
    chosen = np.arange(points.shape[1]) == np.expand_dims(assets, -1)
    bounds = {
        "lower": np.where(chosen, np.expand_dims(lower, -1), -np.inf).clip(points.limits["lower"]),
        "upper": np.minimum(
            np.where(chosen, np.expand_dims(upper, -1), np.inf), points.limits["upper"]
        ),
    }
    return points._replace(limits=points.limits | bounds)
