"""Points of the efficient frontier, chosen by their mean or their risk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpo.analysis.portfolio import Solution, solution
from jaxpo.analysis.solver import Solver
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.feasible.blocks import Caps
from jaxpo.core.pytree import pick
from jaxpo.core.solver.chunks import Answer
from jaxpo.core.solver.statement import Point
from jaxpo.core.status import DOUBLE, Status
from jaxpo.errors import InfeasibleError, UnboundedError
from jaxpo.model.constraints import Side
from jaxpo.model.problem import Problem
from jaxpo.runtime.batch import overwrite

# Where optima are local, a search under a limit also starts from this many efficient portfolios.
LANDMARKS = 9


class Goal(NamedTuple):
    """A limit that picks a point of the frontier."""

    name: str
    side: Side
    measure: Callable[[Problem], Measure]

    @property
    def sign(self) -> float:
        """A floor is a cap on minus the measure."""
        return 1.0 if self.side == "upper" else -1.0

    def block(self, problem: Problem) -> Caps:
        """The limit for the solver."""
        return Caps((problem._traced(self.measure(problem)).times(self.sign),))

    def at(self, points: Point, values: Any) -> Point:
        """One point for each value of the limit; ``points`` is as many or a single one."""
        levels = self.sign * np.reshape(values, (-1, 1))
        points = pick(points, np.arange(len(levels)) % points.budget.size)
        return points._replace(levels=points.levels | {self.name: levels})

    def binding(self, value: float, answer: Answer) -> tuple[str, str, float, float]:
        """Its name, side, value and shadow price."""
        return self.name, self.side, value, self.sign * float(answer.multipliers[self.name][0])


MEAN_FLOOR = Goal("min_mean", "lower", lambda _: Mean())
RISK_CAP = Goal("max_risk", "upper", lambda problem: problem.risk)
GOALS = (MEAN_FLOOR.name, RISK_CAP.name)


class Efficient:
    """The two ends of a problem's frontier, and solves between them."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.problem = solver, solver.problem

    @functools.cached_property
    def safest(self) -> Answer | None:
        """A portfolio of least risk, whatever the extra term; None if the risk has no least."""
        return self._best(self.problem._points(1.0)._replace(extra=None))

    @functools.cached_property
    def boldest(self) -> Answer | None:
        """A portfolio of the highest mean, likewise."""
        return self._best(self.problem._points(0.0)._replace(extra=None))

    @functools.cached_property
    def floored(self) -> Solver:
        """The solver for points with a floor on the mean."""
        return self.solver.under(MEAN_FLOOR.name, MEAN_FLOOR.block(self.problem))

    @functools.cached_property
    def landmarks(self) -> Answer:
        """Local optima over the range of risk aversions."""
        answers = self.solver.solve(self.problem._points(np.linspace(0, 1, LANDMARKS)))
        return pick(answers, answers.status == Status.CONVERGED)

    def _best(self, points: Point) -> Answer | None:
        end = self.solver.solve(points)
        return None if end.status[0] == Status.UNBOUNDED else self.solver.checked(end, points)

    def _unlimited(self, risk_aversion: float) -> Answer | None:
        """The optimum at an end, with the extra term."""
        if self.problem.extra is None:
            return self.safest if risk_aversion else self.boldest
        return self._best(self.problem._points(risk_aversion))

    def _standing_in(self, end: Answer, points: Point, like: dict[str, Any]) -> Answer:
        """An end of the frontier as the answer under a limit that leaves no room beside it.

        Such a limit need not have a multiplier, so all of them are zero.
        """
        count = points.budget.size
        bare = {name: each for name, each in points.levels.items() if name not in GOALS}
        answers = pick(pick(end, None), np.zeros(count, int))
        figures, _ = self.solver.batcher.judge(points._replace(levels=bare), answers.weights)
        return answers._replace(
            objective=figures.objective,
            multipliers={name: np.zeros((count, each.shape[-1])) for name, each in like.items()},
            budget_slope=np.zeros(count),
        )

    def solve(self, points: Point) -> Answer:
        """The answers at points that have a floor on the mean."""
        answers = self.floored.solve(points, neighbours=True)
        floors = MEAN_FLOOR.sign * points.levels[MEAN_FLOOR.name]
        if not self.floored.is_convex and self.landmarks.mean.size:
            # The default start may lie under a local maximum of the mean that is below the floor.
            known = pick(self.landmarks, np.argsort(self.landmarks.mean))
            around = np.searchsorted(known.mean, floors) - np.arange(2)
            starts = known.weights[np.clip(around.ravel(), 0, known.mean.size - 1)]
            self.floored.retry(points, answers, np.repeat(np.arange(len(floors)), 2), starts)
        failed = answers.status != Status.CONVERGED
        if failed.any() and (top := self.boldest) is not None:
            at_top = failed & (np.abs(floors[:, 0] - top.mean) <= DOUBLE.slope * top.scales[0])
            if at_top.any():
                stand_in = self._standing_in(top, pick(points, at_top), answers.multipliers)
                overwrite(answers, at_top, stand_in)
        return answers

    def even_means(self, count: int) -> np.ndarray:
        """Means evenly spaced from the least risk to the highest mean."""
        if self.boldest is None:
            raise UnboundedError(
                "the mean has no highest value, so the frontier has no end. Give Bounds a finite "
                "lower limit."
            )
        if (safest := self._unlimited(1.0)) is None:
            raise UnboundedError(
                "the risk falls without limit as long and short positions grow. Give Bounds a "
                "finite lower limit."
            )
        return np.linspace(min(safest.mean, self.boldest.mean), self.boldest.mean, count)

    def with_mean(self, mean: float) -> Solution:
        """The least risk at ``mean`` or more."""
        solver, points = self.floored, MEAN_FLOOR.at(self.problem._points(1.0), mean)
        answers = solver.solve(points) if solver.is_convex else None
        if answers is None or answers.status[0] != Status.CONVERGED:
            points = MEAN_FLOOR.at(points, self._within_reach(mean))
            answers = self.solve(points)
        answer = solver.checked(answers, points)
        goal = MEAN_FLOOR.binding(mean, answer)
        return solution(self.problem, answer, self.solver.is_convex, None, goal)

    def _within_reach(self, mean: float) -> float:
        """``mean``, or the highest mean if that differs from it by rounding alone."""
        top = np.inf if self.boldest is None else float(self.boldest.mean)
        if mean > top + 1e-12 * abs(top):
            low = -np.inf if self.safest is None else self.safest.mean
            raise InfeasibleError(
                f"min_mean={mean:.10g} is out of reach{self._caveat()}: efficient portfolios have "
                f"means from {low:.10g} to {top:.10g}. Ask for less, or relax a constraint."
            )
        return min(mean, top)

    def _caveat(self) -> str:
        return "" if self.solver.is_convex else " of a local search (try more starts=)"

    def _only_portfolio(self, risk: float) -> Answer | None:
        """The safest portfolio, if a cap of ``risk`` allows no riskier one."""
        safest, top = self.safest, np.inf if self.boldest is None else self.boldest.risk
        if safest is None:
            return None
        spread, size = safest.scales
        tolerance = 1e-11 * abs(risk) + DOUBLE.rounding * size * (1 + abs(safest.mean) / spread)
        if safest.risk > risk + tolerance + DOUBLE.slope * size:
            raise InfeasibleError(
                f"max_risk={risk:.10g} is out of reach{self._caveat()}: efficient portfolios have "
                f"risks from {safest.risk:.10g} to {top:.10g}. Allow more, or relax a constraint."
            )
        return safest if safest.risk >= risk - tolerance else None

    def _along_frontier(self, solver: Solver, points: Point, answers: Answer, risk: float) -> None:
        """Solve under a cap on the risk again, from the frontier's points around it."""
        known = self.landmarks
        if not known.mean.size:
            return
        solver.retry(points, answers, np.zeros(known.mean.size, int), known.weights)
        if solver.is_convex:
            return
        # Optima for a risk aversion skip the parts of a frontier that are not concave.
        reached = np.append(
            known.mean[known.risk <= risk], answers.mean[answers.status == Status.CONVERGED]
        )
        below = reached.max(initial=known.mean.min())
        floors = np.linspace(below, known.mean[known.mean > below].min(initial=known.mean.max()), 3)
        found = self.solve(MEAN_FLOOR.at(self.problem._points(1.0), floors))
        solver.retry(points, answers, np.zeros(floors.size, int), found.weights)

    def with_risk(self, risk: float) -> Solution:
        """The best mean at ``risk`` or less."""
        problem, free, is_global = self.problem, self._unlimited(0.0), self.solver.is_convex
        if free is not None and free.risk <= risk:
            return solution(problem, free, is_global, None)
        only, points = self._only_portfolio(risk), RISK_CAP.at(problem._points(0.0), risk)
        if only is None or problem.extra is not None:
            solver = self.solver.under(RISK_CAP.name, RISK_CAP.block(problem))
            answers = solver.solve(points)
            if not is_global or answers.status[0] != Status.CONVERGED:
                self._along_frontier(solver, points, answers, risk)
            if answers.status[0] == Status.UNBOUNDED:
                raise UnboundedError(
                    f"the mean grows without limit at a risk of {risk:g}. Give Bounds a finite "
                    "lower limit."
                )
            if only is None or answers.status[0] == Status.CONVERGED:
                answer = solver.checked(answers, points)
                return solution(problem, answer, is_global, None, RISK_CAP.binding(risk, answer))
        answer = pick(self._standing_in(only, points, only.multipliers), 0)
        return solution(problem, answer, is_global, None)
