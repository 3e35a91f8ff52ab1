"""Points of the efficient frontier, chosen by their mean or their risk."""

import numpy as np

from jaxpo.analysis.portfolio import Solution, solution
from jaxpo.analysis.roots import Curve, refine
from jaxpo.analysis.solver import Solver
from jaxpo.core.solver.batch import pick
from jaxpo.core.solver.chunks import Answer, Point
from jaxpo.core.status import Status
from jaxpo.errors import InfeasibleError, InputError, UnboundedError

# Enough weight on the mean to break a tie in risk, and too little to buy mean with risk.
TIE_BREAK = 1e-7


class Efficient:
    """The two ends of a problem's frontier, and solves between them."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.problem = solver, solver.problem
        if self.problem.extra is not None:
            raise InputError(
                "a mean or a risk can be asked for only without extra=; add that term to risk= "
                "instead."
            )
        points = self.problem._points([1.0, 0.0])
        ends = solver.solve(points)
        self.safest: Answer | None = self._end(ends, points, 0)
        self.boldest: Answer | None = self._end(ends, points, 1)

    def _end(self, ends: Answer, points: Point, which: int) -> Answer | None:
        if ends.status[which] == Status.UNBOUNDED:
            return None
        return self.solver.checked(pick(ends, [which]), pick(points, [which]))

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

    def solve(self, points: Point) -> Answer:
        """The answers at points that have a floor on the mean."""
        answers, count = self.solver.solve(points, neighbours=True), points.budget.size
        if not self.solver.is_convex and self.boldest is not None:
            # The default start may lie under a local maximum of the mean that is below the floor.
            self.solver.retry(
                points, answers, np.arange(count), np.tile(self.boldest.weights, (count, 1))
            )
        return answers

    def at_means(self, means: np.ndarray) -> tuple[Point, Answer]:
        """The least risk at each of these means or more."""
        points = self.problem._points(1.0, min_mean=means)
        return points, self.solve(points)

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
        top = np.inf if self.boldest is None else float(self.boldest.mean)
        if mean > top + 1e-12 * abs(top):
            low = -np.inf if self.safest is None else self.least_risk().mean
            raise InfeasibleError(
                f"min_mean={mean:.10g} is out of reach{self._caveat()}: efficient portfolios have "
                f"means from {low:.10g} to {top:.10g}. Ask for less, or relax a constraint."
            )
        points, answers = self.at_means(np.array([min(mean, top)]))
        answer = self.solver.checked(answers, points)
        goal = ("min_mean", "lower", mean, -float(answer.floor_price))
        return solution(self.problem, answer, self.solver.is_convex, None, goal)

    def _caveat(self) -> str:
        return "" if self.solver.is_convex else " of a local search (try more starts=)"

    def _bracket(self, safest: Answer, risk: float) -> np.ndarray:
        """Means from the least risk up to one whose risk is too high, or the highest."""
        if self.boldest is not None:
            return np.linspace(safest.mean, self.boldest.mean, 3 if self.solver.is_convex else 9)
        gains = self.problem.scenarios._values("returns")
        return safest.mean + np.append(0, np.geomspace(1e-3, 1e6, 10)) * (
            np.ptp(gains) or abs(risk)
        )

    def with_risk(self, risk: float) -> Solution:
        """The best mean at ``risk`` or less: a root search on the floor of the mean."""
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
        best = safest

        def excess(_: np.ndarray, means: np.ndarray) -> np.ndarray:
            nonlocal best
            points, answers = self.at_means(means)
            for number in range(means.size):
                answer = self.solver.checked(pick(answers, [number]), pick(points, [number]))
                if answer.risk <= risk + tolerance and answer.mean > best.mean:
                    best = answer
            return answers.risk - risk

        means = self._bracket(safest, risk)
        curve = Curve(means, excess(means, means), tolerance)
        if boldest is None and curve.y[-1] <= 0:
            raise UnboundedError(
                f"the mean grows without limit at a risk of {risk:g}. Give Bounds a finite lower "
                "limit."
            )
        refine([curve], excess)
        # The floor's multiplier is the risk that a unit of mean costs; it converts all prices.
        rate = 1 / best.floor_price if best.floor_price > 0 else 0.0
        answer = best._replace(
            objective=best.mean, prices=rate * best.prices, budget_slope=rate * best.budget_slope
        )
        return solution(problem, answer, is_global, None, ("max_risk", "upper", risk, float(rate)))
