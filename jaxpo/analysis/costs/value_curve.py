"""The optimal value along the budget, and the budgets at which it takes a given value."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.costs.roots import Curve, refine
from jaxpo.analysis.optimum.conflicts import budget_range, overreach
from jaxpo.analysis.optimum.neighbours import repair_grid
from jaxpo.analysis.optimum.ranking import judged
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.model.pdf import spread_of
from jaxpo.runtime.batch import stack

# The first samples, as logarithms of the factor from the problem's budget: dense near it.
SAMPLES = np.concatenate(
    [[0.01, 0.03], np.arange(0.06, 0.7, 0.08), np.geomspace(0.8, 3, 9), [4, 6, 9, 14]]
)
# The edge of the feasible budgets is found to this part of it, where that takes solves.
EDGE_WITHIN = 1e-5


class Equation(NamedTuple):
    """At which budgets has the optimum for ``solved_at``, judged at ``judged_at``, this value?"""

    solved_at: float
    judged_at: float
    value: float


class ValueCurve:
    """V of one problem around its optimum at one risk aversion."""

    def __init__(
        self, solver: Solver, risk_aversion: float, candidates: np.ndarray | None = None
    ) -> None:
        """``candidates`` are portfolios that a local optimum must not lose to."""
        self.solver, self.problem, self.risk_aversion = solver, solver.problem, risk_aversion
        point = solver.arrays.at(risk_aversion)
        answers = solver.solve(point)
        if candidates is not None and len(candidates) and not solver.is_convex:
            solver.retry(point, answers, np.zeros(len(candidates), int), candidates)
        self.optimum = optimum = solver.checked(answers, point)
        spread = spread_of(
            gains_of(self.problem, optimum.weights), self.problem.scenarios.tables.probabilities
        )
        scale = (1 - risk_aversion) * spread + risk_aversion * abs(optimum.risk)
        self.tolerance = float(1e-9 * scale + 1e-14 * (abs(optimum.objective) + abs(optimum.mean)))
        self.is_flat = not (
            self.problem.gain.depends_on_budget or self.problem.feasible_set.depends_on_budget
        )

    @functools.cached_property
    def budgets(self) -> tuple[float, float]:
        """The lowest feasible budget and the highest."""
        low, high = budget_range(self.problem.feasible_set, self.problem.budget)
        if self.problem.feasible_set.has_risk_limits and not self.is_flat:
            return self._last_solved(low), self._last_solved(high)
        return low, high

    def _last_solved(self, outside: float) -> float:
        """The budget nearest to ``outside`` at which the limits on risks can be met too."""
        inside, solver = self.problem.budget, self.solver
        while abs(np.log(outside / inside)) > EDGE_WITHIN:
            budgets = np.geomspace(inside, outside, 6)
            points = solver.arrays.at(self.risk_aversion, budgets[1:])
            starts = np.broadcast_to(self.optimum.weights, (5, self.optimum.weights.size))
            solved = solver.batcher.solve(points, starts).status == Status.CONVERGED
            if solved.all():
                return outside
            inside, outside = budgets[np.argmin(solved) :][:2]
        # At the very edge no multiplier need exist.
        return float(inside + EDGE_WITHIN * (self.problem.budget - inside))

    def solve(
        self,
        risk_aversions: np.ndarray | float,
        budgets: np.ndarray,
        hints: np.ndarray | None = None,
    ) -> Answer:
        """``solve_points`` at these risk aversions and budgets."""
        return self.solve_points(self.solver.arrays.at(risk_aversions, budgets), hints)

    def solve_points(self, points: ArrayProblem, hints: np.ndarray | None = None) -> Answer:
        """The optima at these points; local ones are also sought from ``hints``, or the optimum."""
        solver = self.solver
        answers, count = solver.solve(points, neighbours=True), points.budget.size
        if not solver.is_convex:
            starts = np.broadcast_to(
                self.optimum.weights if hints is None else hints, answers.weights.shape
            )
            solver.retry(points, answers, np.arange(count), starts)
        for number in np.flatnonzero(answers.status == Status.MAX_STEPS)[:1]:
            raise solver.failure(pick(answers, number), points.take(number))
        return answers

    def scan(self, risk_aversions: np.ndarray, budgets: np.ndarray) -> Answer:
        """The optima on a grid, risk aversions first, with no point that a neighbour beats."""
        aversions, amounts = (
            axis.ravel() for axis in np.meshgrid(risk_aversions, budgets, indexing="ij")
        )
        answers = self.solve(aversions, amounts)
        repair_grid(
            self.solver,
            lambda at: self.solver.arrays.at(aversions[at], amounts[at]),
            answers,
            [risk_aversions, budgets],
        )
        return answers

    def curves(self, equations: list[Equation]) -> list[Curve]:
        """Each equation's residual over the feasible budgets, sampled until its roots are known."""
        budget = self.problem.budget
        budgets = np.concatenate(
            [budget * np.exp(SAMPLES), budget / np.exp(SAMPLES), [budget, *self.budgets]]
        )
        budgets = np.array([budget]) if self.is_flat else np.unique(np.clip(budgets, *self.budgets))
        solved_at, judged_at, values = np.array(equations).T
        aversions, rows = np.unique(solved_at, return_inverse=True)
        known = self.scan(aversions, budgets)
        known_at = np.stack(
            [np.repeat(aversions, budgets.size), np.tile(budgets, aversions.size)], axis=1
        )
        curves = []
        for row, equation in zip(rows, equations, strict=True):
            along = judged(
                pick(known, slice(row * budgets.size, (row + 1) * budgets.size)), *equation[:2]
            )
            curves.append(Curve(budgets, along - equation.value, self.tolerance))

        def residuals(which: np.ndarray, places: np.ndarray) -> np.ndarray:
            nonlocal known, known_at
            hints = None
            if not self.solver.is_convex:
                distance = np.where(
                    known_at[:, 0] == solved_at[which, None],
                    np.abs(known_at[:, 1] - places[:, None]),
                    np.inf,
                )
                hints = known.weights[distance.argmin(axis=1)]
            answers = self.solve(solved_at[which], places, hints)
            known = stack([known, answers])
            known_at = np.concatenate([known_at, np.stack([solved_at[which], places], axis=1)])
            return judged(answers, solved_at[which], judged_at[which]) - values[which]

        refine(curves, residuals)
        return curves

    def lowest_within(self, distances: np.ndarray) -> np.ndarray:
        """For each distance, the lowest V over the feasible budgets that near to the problem's."""
        budget = self.problem.budget
        if self.is_flat:
            return np.full(distances.size, self.optimum.objective)
        feasible = self.problem.feasible_set
        if feasible.shrinks_with_budget and not self.problem.gain.depends_on_budget:
            # Then V never rises with the budget.
            ends = budget + distances
            if feasible.has_risk_limits or overreach(feasible, ends.max()):
                ends = np.minimum(ends, self.budgets[1])
            budgets, places = np.unique(ends, return_inverse=True)
            values = judged(self.scan(np.array([self.risk_aversion]), budgets), 0.0, 0.0)
            return np.fmin(values[places], self.optimum.objective)
        ends = np.clip(budget + np.outer(distances, [-1, 1]), *self.budgets)
        budgets = np.unique(
            np.concatenate([ends.ravel(), np.linspace(ends.min(), ends.max(), 17), [budget]])
        )
        values = judged(self.scan(np.array([self.risk_aversion]), budgets), 0.0, 0.0)
        # V may dip between the samples.
        for _ in range(20):
            dips = (
                np.flatnonzero(
                    (values[1:-1] < values[:-2] - self.tolerance)
                    & (values[1:-1] < values[2:] - self.tolerance)
                )
                + 1
            )
            if not dips.size:
                break
            more = (
                np.concatenate(
                    [budgets[dips] + budgets[dips - 1], budgets[dips] + budgets[dips + 1]]
                )
                / 2
            )
            budgets, order = np.unique(np.concatenate([budgets, more]), return_index=True)
            values = np.concatenate(
                [values, judged(self.solve(self.risk_aversion, more), 0.0, 0.0)]
            )[order]
        lowest = [np.nanmin(values[(budgets >= low) & (budgets <= high)]) for low, high in ends]
        return np.minimum(lowest, self.optimum.objective)
