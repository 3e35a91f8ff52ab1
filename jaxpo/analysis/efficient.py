"""Points of the efficient frontier, chosen by their mean or their risk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpo.analysis.portfolio import Solution, solution
from jaxpo.analysis.solver import Solver
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.feasible.blocks import Caps
from jaxpo.core.pytree import pick
from jaxpo.core.solver.chunks import Answer
from jaxpo.core.solver.statement import Point
from jaxpo.core.status import Status
from jaxpo.errors import InfeasibleError, InputError, UnboundedError
from jaxpo.model.constraints import Side
from jaxpo.model.problem import Problem

# Enough weight on the mean to break a tie in risk, and too little to buy mean with risk.
TIE_BREAK = 1e-7
# Where optima are local, the search under a cap on the risk starts from those for these aversions.
STARTING_AVERSIONS = np.linspace(0, 1, 9)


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
        return Caps((problem._pinned(self.measure(problem)).times(self.sign),))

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


class Efficient:
    """The two ends of a problem's frontier, and solves between them."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.problem = solver, solver.problem
        if self.problem.extra is not None:
            raise InputError(
                "a mean or a risk can be asked for only without extra=; add that term to risk= "
                "instead."
            )

    @functools.cached_property
    def safest(self) -> Answer | None:
        """A portfolio of least risk; None if the risk has no least value."""
        return self._end(1.0)

    @functools.cached_property
    def boldest(self) -> Answer | None:
        """A portfolio of the highest mean; None if there is no highest."""
        return self._end(0.0)

    def _end(self, risk_aversion: float) -> Answer | None:
        points = self.problem._points(risk_aversion)
        end = self.solver.solve(points)
        return None if end.status[0] == Status.UNBOUNDED else self.solver.checked(end, points)

    def least_risk(self) -> Answer:
        """The portfolio of least risk; of several, the one with the best mean."""
        safest = self.safest
        if safest is None:
            raise UnboundedError(
                "the risk falls without limit as long and short positions grow. Give Bounds a "
                "finite lower limit."
            )
        if self.boldest is None or self.boldest.mean <= safest.mean:
            return safest
        if self.boldest.risk <= safest.risk + 1e-15 * abs(self.boldest.mean):
            return self.boldest
        span = max(self.boldest.risk - safest.risk, 1e-3 * abs(safest.risk))
        other = pick(
            self.solver.solve(
                self.problem._points(1 / (1 + TIE_BREAK * span / (self.boldest.mean - safest.mean)))
            ),
            0,
        )
        tied = other.status == Status.CONVERGED and other.risk <= safest.risk + 1e-12 * span
        return (
            other
            if tied and other.mean > safest.mean + 1e-4 * (self.boldest.mean - safest.mean)
            else safest
        )

    def solve(self, solver: Solver, points: Point) -> Answer:
        """The answers at points that have a floor on the mean."""
        answers, count = solver.solve(points, neighbours=True), points.budget.size
        if not solver.is_convex and self.boldest is not None:
            # The default start may lie under a local maximum of the mean that is below the floor.
            solver.retry(
                points, answers, np.arange(count), np.tile(self.boldest.weights, (count, 1))
            )
        return answers

    def even_means(self, count: int) -> np.ndarray:
        """Means evenly spaced from the least risk to the highest mean."""
        if self.boldest is None:
            raise UnboundedError(
                "the mean has no highest value, so the frontier has no end. Give Bounds a finite "
                "lower limit."
            )
        return np.linspace(min(self.least_risk().mean, self.boldest.mean), self.boldest.mean, count)

    def with_mean(self, mean: float) -> Solution:
        """The least risk at ``mean`` or more."""
        solver = self.solver.under(MEAN_FLOOR.name, MEAN_FLOOR.block(self.problem))
        points = MEAN_FLOOR.at(self.problem._points(1.0), mean)
        answers = self.solve(solver, points) if solver.is_convex else None
        if answers is None or answers.status[0] != Status.CONVERGED:
            points = MEAN_FLOOR.at(points, self._within_reach(mean))
            answers = self.solve(solver, points)
        answer = solver.checked(answers, points)
        goal = MEAN_FLOOR.binding(mean, answer)
        return solution(self.problem, answer, self.solver.is_convex, None, goal)

    def _within_reach(self, mean: float) -> float:
        """``mean``, or the highest mean if that differs from it by rounding alone."""
        top = np.inf if self.boldest is None else float(self.boldest.mean)
        if mean > top + 1e-12 * abs(top):
            low = -np.inf if self.safest is None else self.least_risk().mean
            raise InfeasibleError(
                f"min_mean={mean:.10g} is out of reach{self._caveat()}: efficient portfolios have "
                f"means from {low:.10g} to {top:.10g}. Ask for less, or relax a constraint."
            )
        return min(mean, top)

    def _caveat(self) -> str:
        return "" if self.solver.is_convex else " of a local search (try more starts=)"

    def with_risk(self, risk: float) -> Solution:
        """The best mean at ``risk`` or less."""
        problem, boldest, is_global = self.problem, self.boldest, self.solver.is_convex
        if boldest is not None and boldest.risk <= risk:
            return solution(problem, boldest, is_global, None)
        safest = self.least_risk()
        tolerance = 1e-11 * abs(risk) + 1e-15 * (0 if boldest is None else abs(boldest.risk))
        if safest.risk > risk + tolerance:
            raise InfeasibleError(
                f"max_risk={risk:.10g} is out of reach{self._caveat()}: efficient portfolios have "
                f"risks from {safest.risk:.10g} to "
                f"{np.inf if boldest is None else boldest.risk:.10g}. Allow more, or relax a "
                "constraint."
            )
        if safest.risk >= risk - tolerance:
            # The cap leaves no interior, so it need not have a multiplier.
            nothing = jax.tree.map(np.zeros_like, safest)
            answer = safest._replace(
                objective=safest.mean, multipliers=nothing.multipliers, budget_slope=0.0
            )
            return solution(problem, answer, is_global, None)
        solver = self.solver.under(RISK_CAP.name, RISK_CAP.block(problem))
        points = RISK_CAP.at(problem._points(0.0), risk)
        answers = solver.solve(points)
        if not is_global or answers.status[0] != Status.CONVERGED:
            others = self.solver.solve(problem._points(STARTING_AVERSIONS))
            starts = others.weights[others.status == Status.CONVERGED]
            solver.retry(points, answers, np.zeros(len(starts), int), starts)
        if answers.status[0] == Status.UNBOUNDED:
            raise UnboundedError(
                f"the mean grows without limit at a risk of {risk:g}. Give Bounds a finite lower "
                "limit."
            )
        answer = solver.checked(answers, points)
        return solution(problem, answer, is_global, None, RISK_CAP.binding(risk, answer))
