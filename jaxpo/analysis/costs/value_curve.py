"""The optimal value V along the budget, and the budgets at which it takes a given value."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.optimum import evaluate
from jaxpo.analysis.optimum.readings import depends_on_budget, gains_of
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.pytree import pick
from jaxpo.core.solver.point import Statistics
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.core.study.values import SAMPLES, part_in_gain_units, residual_of, value_tolerance
from jaxpo.errors import InputError
from jaxpo.model.problem import Problem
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

LOTS_HAVE_NO_PRICE = (
    "with whole lots the optimal value jumps up and down as the budget moves, so no change of "
    "budget is a price"
)


def check_priced(problem: Problem) -> None:
    """Refuse a limit on the marginal cost for a problem that has no such cost."""
    if problem.feasible_set.has_lots:
        raise InputError(f"{LOTS_HAVE_NO_PRICE}. Leave out the limit on the cost, or Lots.")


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


class ValueCurve:
    """V of one problem, around its optimum at one risk aversion.

    Attributes:
        optimum: At the problem's own budget.
        objective: V there.
        tolerance: Values that differ by less are equal.
        is_flat: Whether V cannot depend on the budget.
        searches: Tells whether any search of the call so far was cut short.
    """

    def __init__(
        self, engine: Engine, risk_aversion: float, candidates: np.ndarray | None = None
    ) -> None:
        """``candidates`` are portfolios that a local optimum must not lose to."""
        self.engine = engine
        self.problem = problem = engine.problem
        self.risk_aversion = risk_aversion
        self.searches = searches_so_far()
        point = engine.arrays.at(risk_aversion)
        answers = engine.solve(point, leaves_time=True)
        if candidates is not None and len(candidates):
            answers = engine.improve(point, answers, candidates[:, None])
        self.optimum = optimum = engine.single(point, answers)
        self.objective = float(optimum.objective)
        gains = gains_of(problem, optimum.weights)
        std = deviation(gains, problem.scenarios.tables.probabilities)
        at = Statistics._make([optimum.objective, optimum.mean, optimum.risk])
        tolerance = value_tolerance(problem.risk, risk_aversion, at, std, optimum.gain_scale)
        self.tolerance = float(tolerance)
        self.is_flat = not depends_on_budget(problem)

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
        # Without a proof to reach, the many points around a known one get a short search.
        effort = Effort.PROOF if engine.is_convex else Effort.HEURISTIC
        answers = engine.solve(points, effort=effort, chained=True, leaves_time=True)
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

    def residuals(self, equations: list[Equation]) -> list[Curve]:
        """Sample each equation's residual over the feasible budgets, until its roots are known.

        Where a sample takes a search, local or discrete, the roots are refined by descents from the
        nearest samples, and only confirmed by searches. Discrete limits also start with a third as
        many samples.

        Returns:
            A curve for each equation.
        """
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

        If V never rises with the budget, that is its value at the larger budget. Otherwise the
        range is sampled, and each dip between samples is narrowed by halving.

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
        if feasible.shrinks_with_budget and not self.problem.gain.depends_on_budget:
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
