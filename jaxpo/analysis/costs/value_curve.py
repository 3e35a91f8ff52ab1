"""The optimal value along the budget, and the budgets at which it takes a given value."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.costs.roots import Curve, refine, refined_by_guesses
from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.discrete.points import searched
from jaxpo.analysis.optimum.conflicts import budget_range, overreach
from jaxpo.analysis.optimum.neighbours import repair_grid
from jaxpo.analysis.optimum.ranking import judged
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.model.pdf import spread_of
from jaxpo.runtime.batch import stack
from jaxpo.runtime.clock import part_of_the_time

# The first samples, as logarithms of the factor from the problem's budget: dense near it.
SAMPLES = np.concatenate(
    [[0.01, 0.03], np.arange(0.06, 0.7, 0.08), np.geomspace(0.8, 3, 9), [4, 6, 9, 14]]
)
# The edge of the feasible budgets is found to this part of it, where that takes solves.
EDGE_WITHIN = 1e-5
# Where each sample is a search, one in so many is taken, and each batch gets this part of the time
# that is left.
THINNED, ONE_BATCH = 3, 0.3
CUT_SHORT = "Some searches were cut short, so costs rest on the best portfolios found."
STEPS = (
    "with whole lots the optimal value jumps up and down as the budget moves, so no change of "
    "budget is a price"
)


class Equation(NamedTuple):
    """At which budgets has the optimum for ``solved_at``, judged at ``judged_at``, this value?"""

    solved_at: float
    judged_at: float
    value: float


class Known(NamedTuple):
    """The optima met so far."""

    risk_aversions: np.ndarray
    budgets: np.ndarray
    answers: Answer

    def around(self, risk_aversions: np.ndarray, budgets: np.ndarray) -> np.ndarray:
        """Of each point's risk aversion: the nearest portfolio, and that on the other side."""
        fits = self.risk_aversions == risk_aversions[:, None]
        offsets = self.budgets - budgets[:, None]
        distance = np.where(
            fits & (self.answers.status == Status.CONVERGED), np.abs(offsets), np.inf
        )
        nearest = distance.argmin(axis=1)
        beyond = (offsets < 0) != (offsets[np.arange(budgets.size), nearest] < 0)[:, None]
        distance = np.where(beyond, distance, np.inf)
        other = np.where(np.isfinite(distance).any(axis=1), distance.argmin(axis=1), nearest)
        return self.answers.weights[np.array([nearest, other])]


class ValueCurve:
    """V of one problem around its optimum at one risk aversion."""

    def __init__(
        self, solver: Solver, risk_aversion: float, candidates: np.ndarray | None = None
    ) -> None:
        """``candidates`` are portfolios that a local optimum must not lose to."""
        self.solver, self.problem, self.risk_aversion = solver, solver.problem, risk_aversion
        point = solver.arrays.at(risk_aversion)
        with part_of_the_time(ONE_BATCH):
            answers = solver.solve(point)
        self.is_cut_short = bool(solver.is_convex and not solver.is_proved(answers))
        if candidates is not None and len(candidates) and not solver.is_proved(answers):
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

    @property
    def notes(self) -> tuple[str, ...]:
        """What a user must know of the values so far."""
        return (CUT_SHORT,) * self.is_cut_short

    @functools.cached_property
    def slope(self) -> float:
        """That of V in the budget. With whole lots, which leave none, that of the relaxation."""
        if not self.problem.feasible_set.has_lots:
            return float(self.optimum.budget_slope)
        return float(self.solver.relaxed(self.solver.arrays.at(self.risk_aversion)).budget_slope[0])

    @functools.cached_property
    def budgets(self) -> tuple[float, float]:
        """The lowest feasible budget and the highest."""
        feasible, budget = self.problem.feasible_set, self.problem.budget
        if feasible.has_lots:
            return budget, budget
        low, high = budget_range(feasible, budget)
        if (feasible.has_risk_limits or feasible.discrete) and not self.is_flat:
            return self._last_solved(low), self._last_solved(high)
        return low, high

    def _last_solved(self, outside: float) -> float:
        """The budget nearest to ``outside`` at which the limits beyond the polytope hold too."""
        inside, solver = self.problem.budget, self.solver
        while abs(np.log(outside / inside)) > EDGE_WITHIN:
            budgets = np.geomspace(inside, outside, 6)
            points = solver.arrays.at(self.risk_aversion, budgets[1:])
            starts = np.broadcast_to(self.optimum.weights, (5, self.optimum.weights.size))
            found = solver.batcher.solve(points, starts)
            found = searched(solver.batcher, points, found, Effort.ANY, hint=starts[0])
            last = np.flatnonzero([True, *(found.status == Status.CONVERGED)])[-1]
            if last == len(starts):
                return outside
            inside, outside = budgets[last:][:2]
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
        with part_of_the_time(ONE_BATCH):
            # Without a proof to reach, the many points around a known one get a short search.
            effort = Effort.BEST if solver.is_convex else Effort.GOOD
            answers = solver.solve(points, neighbours=True, effort=effort)
        count = points.budget.size
        if not solver.is_proved(answers):
            self.is_cut_short |= solver.is_convex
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
        factors = np.exp(SAMPLES[:: THINNED if self.solver.is_discrete else 1])
        budgets = np.concatenate([budget * factors, budget / factors, [budget, *self.budgets]])
        budgets = np.array([budget]) if self.is_flat else np.unique(np.clip(budgets, *self.budgets))
        solved_at, judged_at, values = np.array(equations).T
        aversions = np.unique(solved_at)
        known = Known(
            np.repeat(aversions, budgets.size),
            np.tile(budgets, aversions.size),
            self.scan(aversions, budgets),
        )

        def sampled(equation: Equation) -> Curve:
            own = pick(known, known.risk_aversions == equation.solved_at)
            places, first = np.unique(own.budgets, return_index=True)
            along = judged(pick(own.answers, first), *equation[:2])
            return Curve(places, along - equation.value, self.tolerance)

        def residuals(which: np.ndarray, places: np.ndarray) -> np.ndarray:
            nonlocal known
            nearest, other = known.around(solved_at[which], places)
            answers = self.solve(solved_at[which], places, nearest)
            if self.solver.is_discrete:
                points = self.solver.arrays.at(solved_at[which], places)
                self.solver.retry(points, answers, np.arange(places.size), other)
            known = stack([known, Known(solved_at[which], places, answers)])
            return judged(answers, solved_at[which], judged_at[which]) - values[which]

        def on_known_supports(which: np.ndarray, places: np.ndarray) -> np.ndarray:
            points = self.solver.arrays.at(solved_at[which], places)
            nearest, other = known.around(solved_at[which], places)
            answers = self.solver.descend(points, nearest)
            self.solver.retry(points, answers, np.arange(places.size), other)
            return judged(answers, solved_at[which], judged_at[which]) - values[which]

        if not self.solver.is_discrete:
            refine(curves := list(map(sampled, equations)), residuals)
            return curves
        curves, is_confirmed = refined_by_guesses(
            lambda: list(map(sampled, equations)), on_known_supports, residuals, budget
        )
        self.is_cut_short |= not is_confirmed
        return curves

    def lowest_within(self, distances: np.ndarray) -> np.ndarray:
        """For each distance, the lowest V over the feasible budgets that near to the problem's."""
        budget = self.problem.budget
        if self.is_flat:
            return np.full(distances.size, self.optimum.objective)
        feasible = self.problem.feasible_set
        if feasible.has_lots:
            raise InputError(f"{STEPS}. Leave out the limit on the cost, or Lots.")
        if feasible.shrinks_with_budget and not self.problem.gain.depends_on_budget:
            # Then V never rises with the budget.
            ends = budget + distances
            if feasible.has_risk_limits or feasible.discrete or overreach(feasible, ends.max()):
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
