"""Points of the efficient frontier, chosen by their mean or their risk."""

import functools

import numpy as np

from jaxpo.analysis.optimum.frontier_limits import MEAN_FLOOR, FrontierLimit, RiskCap
from jaxpo.analysis.optimum.portfolio import Solution, to_solution
from jaxpo.analysis.optimum.readings import depends_on_budget
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import InfeasibleError, UnboundedError
from jaxpo.model.parts import MET
from jaxpo.search import Answer, Effort, Engine, is_unresolved, unresolved_error


class EfficientFrontier:
    """The two ends of a problem's frontier, and solves between them."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.problem = engine.problem
        self.arrays = engine.arrays

    @functools.cached_property
    def least_risk(self) -> Answer | None:
        """A portfolio of least risk, whatever the extra term; None if the risk has no least."""
        return self._solve_end(self.arrays.at(1.0)._replace(extra=None))

    @functools.cached_property
    def most_mean(self) -> Answer | None:
        """A portfolio of the highest mean, likewise."""
        return self._solve_end(self.arrays.at(0.0)._replace(extra=None))

    @functools.cached_property
    def samples(self) -> Answer:
        """Local optima over the range of risk aversions, by rising mean. They serve as starts."""
        points = self.arrays.at(np.linspace(0, 1, 9))
        answers = self.engine.solve(points, effort=Effort.HEURISTIC, leaves_time=True)
        answers = answers[answers.is_converged]
        return answers[np.argsort(answers.mean)]

    def _solve_end(self, points: ArrayProblem) -> Answer | None:
        end = self.engine.solve(points, leaves_time=True)
        return None if end.status[0] == Status.UNBOUNDED else self.engine.single(points, end)

    def _end_with_extra(self, risk_aversion: float) -> Answer | None:
        """The optimum at an end, with the extra term."""
        if self.problem.extra is None:
            return self.least_risk if risk_aversion else self.most_mean
        return self._solve_end(self.arrays.at(risk_aversion))

    def _end_as_answer(self, end: Answer, points: ArrayProblem) -> Answer:
        """An end of the frontier as the answer under a limit that leaves no room beside it.

        The optimal value need not have a derivative there, so the multipliers are NaN, and so is a
        slope in a budget that matters. The limit may also be broken by a rounding error.

        Returns:
            That end, once for each point.
        """
        found = self.engine.evaluate(points, end.weights)
        found = found.replace(
            status=np.zeros_like(found.status),
            is_feasible=np.ones(len(found), bool),
            multipliers={name: np.nan * each for name, each in found.multipliers.items()},
            budget_slope=np.full(len(found), np.nan if depends_on_budget(self.problem) else 0.0),
            is_cut_short=np.full(len(found), end.is_cut_short),
        )
        return found.with_gap(0.0 if end.is_proved and self.engine.is_convex else np.nan)

    def solve(self, points: ArrayProblem) -> Answer:
        """The answers at points that have a floor on the mean."""
        # The portfolio of the highest mean meets every floor, so no search lacks a first one.
        known = self.most_mean if self.engine.is_discrete else None
        hint = None if known is None else known.weights
        answers = self.engine.solve(points, chained=True, hint=hint)
        floors = MEAN_FLOOR.sign * points.limits[MEAN_FLOOR.name][:, 0]
        if not self.engine.is_convex and len(self.samples):
            # The default start may lie under a local maximum of the mean that is below the floor.
            around = np.searchsorted(self.samples.mean, floors) - np.arange(2)[:, None]
            starts = self.samples.weights[np.clip(around, 0, len(self.samples) - 1)]
            answers = self.engine.improve(points, answers, starts)
        if not answers.is_converged.all() and (top := self.most_mean) is not None:
            at_top = np.abs(floors - top.mean) <= DOUBLE.slope * top.gain_scale
            if (rows := np.flatnonzero(at_top & ~answers.is_converged)).size:
                answers = answers.with_rows(rows, self._end_as_answer(top, points.take(rows)))
        return answers

    def even_means(self, count: int) -> np.ndarray:
        """Means evenly spaced from the least risk to the highest mean."""
        if self.most_mean is None:
            raise UnboundedError(
                "the mean has no highest value, so the frontier has no end. Give Bounds a finite "
                "lower limit."
            )
        if (least_risk := self._end_with_extra(1.0)) is None:
            raise UnboundedError(
                "the risk falls without limit as long and short positions grow. Give Bounds a "
                "finite lower limit."
            )
        top = float(self.most_mean.mean)
        return np.linspace(min(float(least_risk.mean), top), top, count)

    def with_mean(self, mean: float) -> Solution:
        """The least risk at ``mean`` or more."""
        points = MEAN_FLOOR.at(self.arrays.at(1.0), mean)
        answers = self.engine.solve(points) if self.engine.is_convex else None
        if answers is None or not answers.is_converged[0]:
            points = MEAN_FLOOR.at(points, self._within_reach(mean))
            answers = self.solve(points)
        return self._label(self.engine.single(points, answers), MEAN_FLOOR, mean)

    def _label(
        self, answer: Answer, block: FrontierLimit, value: float, *, is_priced: bool = True
    ) -> Solution:
        """The solution under a user's limit, unless shares of the budget cannot express that."""
        point = self.arrays.with_block(block, np.array([block.sign * value]))
        # A smaller limit is the rounding error of 0, which all cash does meet.
        if value > MET and is_unresolved(point, answer.weights, block.name):
            raise unresolved_error(self.problem.budget)
        return to_solution(self.problem, answer, limit=(block, value) if is_priced else None)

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
        if end is None or end.is_proved:
            return ""
        remedy = "a longer time_limit" if self.engine.is_convex else "more starts="
        return f" of a local search (try {remedy})"

    def _least_risk_at_cap(self, risk: float) -> Answer | None:
        """The portfolio of least risk, if a cap of ``risk`` allows no riskier one."""
        top = np.inf if self.most_mean is None else self.most_mean.risk
        if (least := self.least_risk) is None:
            return None
        # The gains round like their mean. Of assets that are alike, only the risk shows the spread.
        spread = max(least.gain_scale, abs(least.risk) ** (1 / self.arrays.risk.traits.degree))
        size = least.risk_scale * (1 + abs(least.mean) / spread)
        tolerance = 1e-11 * abs(risk) + DOUBLE.rounding * size
        if least.risk > risk + tolerance + DOUBLE.slope * least.risk_scale:
            raise InfeasibleError(
                f"max_risk={risk:.10g} is out of reach{self._caveat(least)}: efficient portfolios "
                f"have risks from {least.risk:.10g} to {top:.10g}. Allow more, or relax a "
                "constraint."
            )
        return least if least.risk >= risk - tolerance else None

    def _improve_along_frontier(self, points: ArrayProblem, answers: Answer, risk: float) -> Answer:
        """Solve under a cap on the risk again, from the frontier's points around it."""
        known = self.samples
        if len(known):
            answers = self.engine.improve(points, answers, known.weights[:, None])
        if self.engine.is_convex or not len(known):
            return answers
        # Optima for a risk aversion skip the parts of a frontier that are not concave.
        reached = np.append(known.mean[known.risk <= risk], answers.mean[answers.is_converged])
        below = reached.max(initial=known.mean[0])
        floors = np.linspace(below, known.mean[known.mean > below].min(initial=known.mean[-1]), 3)
        found = self.solve(MEAN_FLOOR.at(self.arrays.at(1.0), floors))
        return self.engine.improve(points, answers, found.weights[:, None])

    def with_risk(self, risk: float) -> Solution:
        """Find the best mean at ``risk`` or less.

        If the cap allows the portfolio of the highest mean, that is the answer. If it allows only
        the portfolio of least risk, that is. Otherwise the problem is solved with the cap.

        Returns:
            The solution.

        Raises:
            UnboundedError: If the mean has no maximum under the cap.
        """
        engine = self.engine
        free = self._end_with_extra(0.0)
        if free is not None and free.risk <= risk and (free.is_proved or not engine.is_convex):
            return to_solution(self.problem, free)
        cap = RiskCap((self.arrays.risk.times(RiskCap.sign),))
        points = cap.at(self.arrays.at(0.0), risk)
        # To prove the least risk may take far longer than this one search.
        if (
            engine.is_discrete
            and engine.is_convex
            and (one := engine.solve(points)[0]).is_converged
        ):
            return self._label(one, cap, risk)
        only = self._least_risk_at_cap(risk)
        if only is None or self.problem.extra is not None:
            answers = engine.solve(points)
            if not (engine.is_convex and answers.is_converged[0]):
                answers = self._improve_along_frontier(points, answers, risk)
            if answers.status[0] == Status.UNBOUNDED:
                raise UnboundedError(
                    f"the mean grows without limit at a risk of {risk:g}. Give Bounds a finite "
                    "lower limit."
                )
            if only is None or answers.is_converged[0]:
                return self._label(engine.single(points, answers), cap, risk)
        return self._label(self._end_as_answer(only, points)[0], cap, risk, is_priced=False)
