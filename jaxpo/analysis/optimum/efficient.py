"""Points of the efficient frontier, chosen by their mean or their risk."""

import functools
from typing import Any

import numpy as np

from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.optimum.frontier_limits import MEAN_FLOOR, RiskCap
from jaxpo.analysis.optimum.portfolio import Solution, solution
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import InfeasibleError, UnboundedError
from jaxpo.runtime.batch import overwrite
from jaxpo.runtime.clock import part_of_the_time

# Where optima are local, a search under a limit also starts from this many efficient portfolios.
FRONTIER_SAMPLES = 9
# The part of the time left that goes to a search which only prepares another.
PREPARATION = 0.2


class Efficient:
    """The two ends of a problem's frontier, and solves between them."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.problem, self.arrays = solver, solver.problem, solver.arrays

    @functools.cached_property
    def least_risk(self) -> Answer | None:
        """A portfolio of least risk, whatever the extra term; None if the risk has no least."""
        return self._best(self.arrays.at(1.0)._replace(extra=None))

    @functools.cached_property
    def most_mean(self) -> Answer | None:
        """A portfolio of the highest mean, likewise."""
        return self._best(self.arrays.at(0.0)._replace(extra=None))

    @functools.cached_property
    def floored(self) -> Solver:
        """The solver for points with a floor on the mean."""
        return self.solver.under(MEAN_FLOOR)

    @functools.cached_property
    def sampled(self) -> Answer:
        """Local optima over the range of risk aversions."""
        points = self.arrays.at(np.linspace(0, 1, FRONTIER_SAMPLES))
        with part_of_the_time(PREPARATION):
            answers = self.solver.solve(points, effort=Effort.GOOD)
        return pick(answers, answers.status == Status.CONVERGED)

    def _best(self, points: ArrayProblem) -> Answer | None:
        with part_of_the_time(PREPARATION):
            end = self.solver.solve(points)
        return None if end.status[0] == Status.UNBOUNDED else self.solver.checked(end, points)

    def _unlimited(self, risk_aversion: float) -> Answer | None:
        """The optimum at an end, with the extra term."""
        if self.problem.extra is None:
            return self.least_risk if risk_aversion else self.most_mean
        return self._best(self.arrays.at(risk_aversion))

    def _standing_in(self, end: Answer, points: ArrayProblem, like: dict[str, Any]) -> Answer:
        """An end of the frontier as the answer under a limit that leaves no room beside it.

        Such a limit need not have a multiplier, so all of them are zero.

        Returns:
            That end, once for each point.
        """
        count = points.budget.size
        answers = pick(pick(end, None), np.zeros(count, int))
        figures, _ = self.solver.batcher.judge(points, answers.weights)
        return answers._replace(
            objective=figures.objective,
            multipliers={name: np.zeros((count, each.shape[-1])) for name, each in like.items()},
            budget_slope=np.zeros(count),
            gap=None if end.gap is None else np.full(count, np.nan if end.gap else 0.0),
        )

    def solve(self, points: ArrayProblem) -> Answer:
        """The answers at points that have a floor on the mean."""
        answers = self.floored.solve(points, neighbours=True)
        floors = MEAN_FLOOR.sign * points.limits[MEAN_FLOOR.name]
        if not self.floored.is_convex and self.sampled.mean.size:
            # The default start may lie under a local maximum of the mean that is below the floor.
            known = pick(self.sampled, np.argsort(self.sampled.mean))
            around = np.searchsorted(known.mean, floors) - np.arange(2)
            starts = known.weights[np.clip(around.ravel(), 0, known.mean.size - 1)]
            self.floored.retry(points, answers, np.repeat(np.arange(len(floors)), 2), starts)
        failed = answers.status != Status.CONVERGED
        if failed.any() and (top := self.most_mean) is not None:
            at_top = failed & (np.abs(floors[:, 0] - top.mean) <= DOUBLE.slope * top.spread)
            if at_top.any():
                stand_in = self._standing_in(top, points.take(at_top), answers.multipliers)
                overwrite(answers, at_top, stand_in)
        return answers

    def even_means(self, count: int) -> np.ndarray:
        """Means evenly spaced from the least risk to the highest mean."""
        if self.most_mean is None:
            raise UnboundedError(
                "the mean has no highest value, so the frontier has no end. Give Bounds a finite "
                "lower limit."
            )
        if (least_risk := self._unlimited(1.0)) is None:
            raise UnboundedError(
                "the risk falls without limit as long and short positions grow. Give Bounds a "
                "finite lower limit."
            )
        return np.linspace(min(least_risk.mean, self.most_mean.mean), self.most_mean.mean, count)

    def with_mean(self, mean: float) -> Solution:
        """The least risk at ``mean`` or more."""
        solver, points = self.floored, MEAN_FLOOR.at(self.floored.arrays.at(1.0), mean)
        answers = solver.solve(points) if solver.is_convex else None
        if answers is None or answers.status[0] != Status.CONVERGED:
            points = MEAN_FLOOR.at(points, self._within_reach(mean))
            answers = self.solve(points)
        answer = solver.checked(answers, points)
        binding = MEAN_FLOOR.binding(mean, answer)
        return solution(self.problem, answer, self.solver.is_convex, None, binding)

    def _within_reach(self, mean: float) -> float:
        """``mean``, or the highest mean if that differs from it by rounding alone."""
        top = np.inf if self.most_mean is None else float(self.most_mean.mean)
        if mean > top + 1e-12 * abs(top):
            low = -np.inf if self.least_risk is None else self.least_risk.mean
            raise InfeasibleError(
                f"min_mean={mean:.10g} is out of reach{self._caveat(self.most_mean)}: efficient "
                f"portfolios have means from {low:.10g} to {top:.10g}. Ask for less, or relax a "
                "constraint."
            )
        return min(mean, top)

    def _caveat(self, end: Answer | None) -> str:
        if end is None or self.solver.is_proved(end):
            return ""
        remedy = "a longer time_limit" if self.solver.is_convex else "more starts="
        return f" of a local search (try {remedy})"

    def _only_portfolio(self, risk: float) -> Answer | None:
        """The portfolio of least risk, if a cap of ``risk`` allows no riskier one."""
        least, top = self.least_risk, np.inf if self.most_mean is None else self.most_mean.risk
        if least is None:
            return None
        spread, size = least.spread, least.risk_scale
        tolerance = 1e-11 * abs(risk) + DOUBLE.rounding * size * (1 + abs(least.mean) / spread)
        if least.risk > risk + tolerance + DOUBLE.slope * size:
            raise InfeasibleError(
                f"max_risk={risk:.10g} is out of reach{self._caveat(least)}: efficient portfolios "
                f"have risks from {least.risk:.10g} to {top:.10g}. Allow more, or relax a "
                "constraint."
            )
        return least if least.risk >= risk - tolerance else None

    def _along_frontier(
        self, solver: Solver, points: ArrayProblem, answers: Answer, risk: float
    ) -> None:
        """Solve under a cap on the risk again, from the frontier's points around it."""
        known = self.sampled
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
        found = self.solve(MEAN_FLOOR.at(self.floored.arrays.at(1.0), floors))
        solver.retry(points, answers, np.zeros(floors.size, int), found.weights)

    def with_risk(self, risk: float) -> Solution:
        """The best mean at ``risk`` or less."""
        problem, free, is_global = self.problem, self._unlimited(0.0), self.solver.is_convex
        if free is not None and free.risk <= risk and not (is_global and free.gap):
            return solution(problem, free, is_global, None)
        solver = self.solver.under(RiskCap((self.arrays.risk.times(RiskCap.sign),)))
        points = RiskCap.at(solver.arrays.at(0.0), risk)
        if solver.is_discrete and is_global:  # to prove the least risk may take far longer
            with part_of_the_time(1 - PREPARATION):
                answer = pick(solver.solve(points), 0)
            if answer.status == Status.CONVERGED:
                return solution(problem, answer, True, None, RiskCap.binding(risk, answer))
        only = self._only_portfolio(risk)
        if only is None or problem.extra is not None:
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
                return solution(problem, answer, is_global, None, RiskCap.binding(risk, answer))
        answer = pick(self._standing_in(only, points, only.multipliers), 0)
        return solution(problem, answer, is_global, None)
