"""The optimal value along the budget, and the budgets at which it takes a given value."""

from typing import NamedTuple

import numpy as np

from jaxpo.analysis.rivals import judged
from jaxpo.analysis.roots import Curve, refine
from jaxpo.analysis.solver import Solver
from jaxpo.core.pytree import pick
from jaxpo.core.solver.chunks import Answer
from jaxpo.core.solver.statement import Point
from jaxpo.core.status import Status
from jaxpo.model.conflicts import budget_range
from jaxpo.model.pdf import spread_of
from jaxpo.runtime.batch import stack

# The first samples, as logarithms of the factor from the problem's budget: dense near it.
SAMPLES = np.concatenate(
    [[0.01, 0.03], np.arange(0.06, 0.7, 0.08), np.geomspace(0.8, 3, 9), [4, 6, 9, 14]]
)


class Equation(NamedTuple):
    """At which budgets has the optimum for ``solved_at``, judged at ``judged_at``, this value?"""

    solved_at: float
    judged_at: float
    value: float


class ValueCurve:
    """V of one problem around its optimum at one risk aversion."""

    def __init__(
        self, solver: Solver, risk_aversion: float, rivals: np.ndarray | None = None
    ) -> None:
        """``rivals`` are portfolios that a local optimum must not lose to."""
        self.solver, self.problem, self.risk_aversion = solver, solver.problem, risk_aversion
        point = self.problem._points(risk_aversion)
        answers = solver.solve(point)
        if rivals is not None and len(rivals) and not solver.is_convex:
            solver.retry(point, answers, np.zeros(len(rivals), int), rivals)
        self.optimum = optimum = solver.checked(answers, point)
        spread = spread_of(
            self.problem._gains(optimum.weights), self.problem.scenarios._values(None)
        )
        scale = (1 - risk_aversion) * spread + risk_aversion * abs(optimum.risk)
        self.tolerance = float(1e-9 * scale + 1e-14 * (abs(optimum.objective) + abs(optimum.mean)))
        self.is_flat = not (
            self.problem.gain.depends_on_budget or self.problem._feasible.depends_on_budget
        )
        self.low, self.high = budget_range(self.problem._feasible, self.problem.budget)

    def solve(
        self,
        risk_aversions: np.ndarray | float,
        budgets: np.ndarray,
        hints: np.ndarray | None = None,
    ) -> Answer:
        """``solve_points`` at these risk aversions and budgets."""
        return self.solve_points(self.problem._points(risk_aversions, budgets), hints)

    def solve_points(self, points: Point, hints: np.ndarray | None = None) -> Answer:
        """The optima at these points; local ones are also sought from ``hints``, or the optimum."""
        solver = self.solver
        answers, count = solver.solve(points, neighbours=True), points.budget.size
        if not solver.is_convex:
            starts = np.broadcast_to(
                self.optimum.weights if hints is None else hints, answers.weights.shape
            )
            solver.retry(points, answers, np.arange(count), starts)
        for number in np.flatnonzero(answers.status == Status.MAX_STEPS)[:1]:
            raise solver.failure(Status.MAX_STEPS, pick(points, number))
        return answers

    def scan(self, risk_aversions: np.ndarray, budgets: np.ndarray) -> Answer:
        """The optima on a grid, risk aversions first, with no point that a neighbour beats."""
        aversions, amounts = (
            axis.ravel() for axis in np.meshgrid(risk_aversions, budgets, indexing="ij")
        )
        answers = self.solve(aversions, amounts)
        self.solver.repair(
            lambda at: self.problem._points(aversions[at], amounts[at]),
            answers,
            [risk_aversions, budgets],
        )
        return answers

    def curves(self, equations: list[Equation]) -> list[Curve]:
        """Each equation's residual over the feasible budgets, sampled until its roots are known."""
        budget = self.problem.budget
        budgets = np.concatenate(
            [budget * np.exp(SAMPLES), budget / np.exp(SAMPLES), [budget, self.low, self.high]]
        )
        budgets = (
            np.array([budget]) if self.is_flat else np.unique(np.clip(budgets, self.low, self.high))
        )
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
            known, known_at = (
                stack([known, answers]),
                np.concatenate([known_at, np.stack([solved_at[which], places], axis=1)]),
            )
            return judged(answers, solved_at[which], judged_at[which]) - values[which]

        refine(curves, residuals)
        return curves

    def lowest_within(self, distances: np.ndarray) -> np.ndarray:
        """For each distance, the lowest V over the feasible budgets that near to the problem's."""
        budget = self.problem.budget
        if self.is_flat:
            return np.full(distances.size, self.optimum.objective)
        ends = np.clip(budget + np.outer(distances, [-1, 1]), self.low, self.high)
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
