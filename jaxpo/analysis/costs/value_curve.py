"""The optimal value V along the budget, and the budgets at which it takes a given value."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.costs.least_budget import RESOLUTION, LeastBudgets, why_no_price
from jaxpo.analysis.optimum import evaluate
from jaxpo.analysis.optimum.readings import depends_on_budget, gains_of
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.pytree import pick
from jaxpo.core.solver.point import Statistics
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.core.study.values import SAMPLES, part_in_gain_units, residual_of, value_tolerance
from jaxpo.runtime.clock import in_turn
from jaxpo.search import (
    Answer,
    Curve,
    Effort,
    Engine,
    bisect,
    budget_range,
    geometric,
    has_portfolio,
    mark_cut_short,
    must_stop,
    refine,
    refine_by_estimates,
    searches_so_far,
)


class Equation(NamedTuple):
    """At which budgets has the optimum for one risk aversion, valued at another, this value?"""

    solved_at: float
    valued_at: float
    value: float


class Samples(NamedTuple):
    """The optima met so far."""

    risk_aversions: np.ndarray
    budgets: np.ndarray
    answers: Answer

    def plus(self, points: ArrayProblem, answers: Answer) -> "Samples":
        """With more optima."""
        return Samples(
            np.append(self.risk_aversions, points.risk_aversion),
            np.append(self.budgets, points.budget),
            Answer.concatenate([self.answers, answers]),
        )

    def around(self, points: ArrayProblem) -> np.ndarray:
        """Of each point's risk aversion: the nearest portfolio, and that on the other side."""
        fits = (self.risk_aversions == points.risk_aversion[:, None]) & self.answers.is_converged
        offsets = self.budgets - points.budget[:, None]
        distance = np.where(fits, np.abs(offsets), np.inf)
        nearest = distance.argmin(axis=1)
        beyond = (offsets < 0) != (offsets[np.arange(nearest.size), nearest] < 0)[:, None]
        distance = np.where(beyond, distance, np.inf)
        other = np.where(np.isfinite(distance).any(axis=1), distance.argmin(axis=1), nearest)
        return self.answers.weights[np.array([nearest, other])]


class Staircase(Curve):
    """A residual that only rises, in steps. Its root is the least budget at which it reaches 0."""

    def __init__(self, known: Curve, least: float | None) -> None:
        super().__init__(known.x, known.y, known.tolerance)
        self.least = least

    def roots(self, near: float) -> list[float]:
        return [] if self.least is None else [self.least]


class ValueCurve:
    """V of one problem, around its optimum at one risk aversion.

    Attributes:
        optimum: At the problem's own budget.
        objective: V there.
        tolerance: Values that differ by less are equal.
        is_flat: Whether V cannot depend on the budget.
        least_budgets: With lots, the search that prices a value, if V only rises; else None.
        searches: Tells whether any search of the call so far was cut short.
    """

    def __init__(
        self,
        engine: Engine,
        risk_aversion: float,
        candidates: np.ndarray | None = None,
        optimum: Answer | None = None,
    ) -> None:
        """Find the ``optimum``, unless it is given. A local one loses to none of ``candidates``."""
        self.engine = engine
        self.problem = problem = engine.problem
        self.risk_aversion = risk_aversion
        self.searches = searches_so_far()
        known = np.reshape(() if candidates is None else candidates, (-1, len(problem.assets)))
        if optimum is None:
            point = engine.arrays.at(risk_aversion)
            answers = engine.solve(point, leaves_time=True)
            if len(known):
                answers = engine.improve(point, answers, known[:, None])
            optimum = engine.single(point, answers)
        self.optimum = optimum
        self.objective = float(optimum.objective)
        gains = gains_of(problem, optimum.weights)
        std = deviation(gains, problem.scenarios.tables.probabilities)
        at = Statistics._make([optimum.objective, optimum.mean, optimum.risk])
        tolerance = value_tolerance(problem.risk, risk_aversion, at, std, optimum.gain_scale)
        self.tolerance = float(tolerance)
        self.is_flat = not depends_on_budget(problem)
        self.least_budgets = None
        if problem.feasible_set.has_lots and not why_no_price(problem):
            known = np.vstack([optimum.weights, known])
            self.least_budgets = LeastBudgets(engine, optimum, self.tolerance, known)

    def is_late(self) -> bool:
        """Whether time is up under discrete limits. If so, the call is marked as cut short."""
        return self.engine.is_discrete and must_stop()

    @functools.cached_property
    def slope(self) -> float:
        """That of V in the budget. With whole lots, which leave none, that of the relaxation."""
        if not np.isnan(self.optimum.budget_slope):
            return float(self.optimum.budget_slope)
        point = self.engine.arrays.at(self.risk_aversion)
        return float(self.engine.solve(point, effort=Effort.RELAXED).budget_slope[0])

    @functools.cached_property
    def budgets(self) -> tuple[float, float]:
        """The lowest feasible budget and the highest."""
        feasible = self.problem.feasible_set
        if feasible.has_lots:
            return self.problem.budget, self.problem.budget
        low, high = budget_range(feasible, self.problem.budget)
        if self._is_polytope or self.is_flat:
            return low, high
        return self._last_feasible(low), self._last_feasible(high)

    @property
    def _is_polytope(self) -> bool:
        return not (self.problem.feasible_set.has_risk_limits or self.engine.is_discrete)

    def _last_feasible(self, end: float, tolerance: float = 1e-5) -> float:
        """The budget nearest to ``end`` at which the limits beyond the polytope hold too."""

        def is_feasible(budgets: np.ndarray) -> np.ndarray:
            points = self.engine.arrays.at(self.risk_aversion, budgets)
            found = self.engine.solve(points, self.optimum.weights, effort=Effort.FEASIBLE)
            return found.is_converged

        if is_feasible(np.array([end])).all():
            return end

        def trials(inside: float, outside: float) -> Sequence[float]:
            return geometric(0.05 if self.is_late() else tolerance, 4)(inside, outside)

        edge, _ = bisect(is_feasible, self.problem.budget, end, trials)
        # At the very edge no multiplier need exist.
        return edge + tolerance * (self.problem.budget - edge)

    def objectives_of(self, weights: np.ndarray) -> np.ndarray:
        """The objective of some portfolios, at the problem's own budget."""
        a = self.risk_aversion
        return np.array([evaluate(self.problem, x, risk_aversion=a).objective for x in weights])

    def solve(self, points: ArrayProblem, starts: np.ndarray | None = None) -> Answer:
        """The optima at some points, with ``starts`` or the optimum as further starts."""
        engine = self.engine
        answers = engine.solve(points, effort=engine.usual_effort, chained=True, leaves_time=True)
        answers = engine.improve(
            points, answers, self.optimum.weights if starts is None else starts
        )
        if (has_failed := answers.status == Status.MAX_STEPS).any():
            raise engine.error(points, answers, has_failed.argmax())
        return answers

    def scan(self, risk_aversions: np.ndarray, budgets: np.ndarray) -> Samples:
        """The optima on a grid, risk aversions first, with no point that a neighbour beats."""
        grid = np.repeat(risk_aversions, budgets.size), np.tile(budgets, risk_aversions.size)
        points = self.engine.arrays.at(*grid)
        answers = self.engine.improve(points, self.solve(points), axes=[risk_aversions, budgets])
        return Samples(*grid, answers)

    def _residuals_of(self, answers: Answer, equations: Equation) -> np.ndarray:
        """Two rows: by how much some optima miss their equations, and the slopes if known."""
        solved_at, valued_at, values = equations
        gains = answers.mean * part_in_gain_units(self.problem.risk, valued_at)
        found = answers.objective_at(solved_at, valued_at)
        has_slope = (solved_at == valued_at) & (not self.engine.is_discrete)
        slopes = np.where(has_slope, answers.budget_slope, np.nan)
        return np.array([residual_of(found, values, gains, self.tolerance), slopes])

    def _curve(self, samples: Samples, equation: Equation) -> Curve:
        """By how much the optima met so far miss an equation."""
        own = np.flatnonzero(samples.risk_aversions == equation.solved_at)
        places, first = np.unique(samples.budgets[own], return_index=True)
        residuals, slopes = self._residuals_of(samples.answers[own[first]], equation)
        return Curve(places, residuals, self.tolerance, slopes)

    def _staircases(self, equations: list[Equation], search: LeastBudgets) -> list[Curve]:
        """The residual of each equation at the problem's budget, with the least budget for it."""
        budget = np.array([self.problem.budget])
        samples = Samples(np.array([self.risk_aversion]), budget, Answer.stack([self.optimum]))
        for other in {each.solved_at for each in equations} - {self.risk_aversion}:
            point = self.engine.arrays.at(other)
            samples = samples.plus(point, self.solve(point))

        def staircase(equation: Equation) -> Curve:
            known = self._curve(samples, equation)
            if abs(known.y[0]) <= self.tolerance:
                return known
            if equation.solved_at != equation.valued_at or np.isnan(equation.value):
                return known  # the optimum for one aversion need not rise by the value of another
            return Staircase(known, search.find(equation.solved_at, equation.value))

        order = np.argsort([each.value for each in equations])
        curves = in_turn(staircase, [equations[place] for place in order], len(order))
        return [curves[place] for place in order.argsort()]

    def residuals(self, equations: list[Equation]) -> list[Curve]:
        """Sample each equation's residual over the feasible budgets, until its roots are known.

        Where a sample takes a search, local or discrete, the roots are refined by descents from the
        nearest samples, and only confirmed by searches. Discrete limits also start with a third as
        many samples.

        Returns:
            A curve for each equation.
        """
        if self.least_budgets is not None:
            return self._staircases(equations, self.least_budgets)
        engine = self.engine
        budget = self.problem.budget
        factors = np.exp(SAMPLES[:: 3 if engine.is_discrete else 1])
        budgets = np.concatenate([budget * factors, budget / factors, [budget, *self.budgets]])
        budgets = np.array([budget]) if self.is_flat else np.unique(np.clip(budgets, *self.budgets))
        columns = Equation(*np.array(equations).T)
        solved_at = np.array([each.solved_at for each in equations])
        samples = self.scan(np.unique(solved_at), budgets)

        def known() -> list[Curve]:
            return [self._curve(samples, equation) for equation in equations]

        def search(numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
            nonlocal samples
            points = engine.arrays.at(solved_at[numbers], places)
            answers = self.solve(points, samples.around(points)[: 2 if engine.is_discrete else 1])
            samples = samples.plus(points, answers)
            return self._residuals_of(answers, pick(columns, numbers))

        def estimate(numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
            points = engine.arrays.at(solved_at[numbers], places)
            answers = engine.solve(points, samples.around(points), effort=Effort.SAME_SUPPORT)
            return self._residuals_of(answers, pick(columns, numbers))

        if engine.is_discrete:
            curves, is_confirmed = refine_by_estimates(known, estimate, search, budget)
        elif not engine.is_convex:
            curves, is_confirmed = refine_by_estimates(known, estimate, search, budget, precision=1)
        else:
            curves = known()
            is_confirmed = refine(curves, search)
        if not is_confirmed:
            mark_cut_short()
        return curves

    def lowest_within(self, distances: np.ndarray) -> np.ndarray:
        """Find the floor on the objective that each price sets.

        If V never rises with the budget, that is its value at the larger budget. If it rises in
        steps, the floor is just above its value at the smaller one, which less would reach too.
        Otherwise the range is sampled, and each dip between samples is narrowed by halving.

        Args:
            distances: The prices, in budget units.

        Returns:
            For each, the lowest V over the feasible budgets that near to the problem's.
        """
        budget = self.problem.budget
        feasible = self.problem.feasible_set
        aversions = np.array([self.risk_aversion])
        if self.is_flat:
            return np.full(distances.size, self.objective)
        if self.least_budgets is not None:
            floors = np.full(distances.size, -np.inf)
            if (rows := np.flatnonzero(distances < budget)).size:
                smaller = (1 - RESOLUTION) * (budget - distances[rows])
                values = self.solve(self.engine.arrays.at(aversions, smaller)).optimal_value
                floors[rows] = np.fmax(values + 10 * self.tolerance, -np.inf)
            return np.minimum(floors, self.objective)
        if feasible.shrinks_with_budget and not self.engine.arrays.gain_depends_on_budget:
            ends = budget + distances
            if not (self._is_polytope and has_portfolio(feasible, ends.max())):
                ends = np.minimum(ends, self.budgets[1])
            budgets, places = np.unique(ends, return_inverse=True)
            values = self.scan(aversions, budgets).answers.optimal_value
            return np.fmin(values[places], self.objective)
        ends = np.clip(budget + np.outer(distances, [-1, 1]), *self.budgets)
        budgets = np.unique([*ends.flat, *np.linspace(ends.min(), ends.max(), 17), budget])
        curve = Curve(budgets, self.scan(aversions, budgets).answers.optimal_value, self.tolerance)
        for _ in range(20):
            beside = np.minimum(curve.y[:-2], curve.y[2:])
            dips = 1 + np.flatnonzero(curve.y[1:-1] < beside - self.tolerance)
            if not dips.size or self.is_late():
                break
            more = (curve.x[dips] + curve.x[[dips - 1, dips + 1]]).ravel() / 2
            curve.add(more, self.solve(self.engine.arrays.at(aversions, more)).optimal_value)
        lowest = [np.nanmin(curve.y[(curve.x >= low) & (curve.x <= high)]) for low, high in ends]
        return np.minimum(lowest, self.objective)
