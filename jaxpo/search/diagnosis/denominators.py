"""Check that the denominator of a ratio stays positive where the bounds alone cannot tell."""

import weakref

import numpy as np

from jaxpo.core.distribution.moments import Mean
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.errors import expect
from jaxpo.model.denominators import (
    surely_positive,
    vanishes,
    vanishing_cost_error,
    vanishing_in_box,
)
from jaxpo.model.problem import Problem
from jaxpo.runtime.host import constraints_of
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import ContinuousSolver

CHECKED: weakref.WeakSet[Problem] = weakref.WeakSet()


def vanishing_cost(costs: np.ndarray, point: ArrayProblem) -> tuple[int, np.ndarray] | None:
    """A scenario and feasible positions whose cost in it is not positive, if there are any."""
    owned = np.zeros(costs.shape[1]) if point.owned is None else point.owned / point.budget
    for scenario, _ in vanishing_in_box(costs, constraints_of(point), owned):
        least_cost = point.on_polytope(-costs[scenario], Mean(), 0.0)
        cheapest = ContinuousSolver().solve(least_cost.at(0.0))[0]
        if cheapest.status == Status.INFEASIBLE:
            return None
        if not cheapest.is_converged or vanishes(costs[scenario], cheapest.weights + owned):
            return scenario, cheapest.weights + owned
    return None


def check_problem(problem: Problem) -> None:
    """Refuse anything but a problem whose gain is defined on its whole feasible set."""
    expect(problem, Problem, "the first argument", "a jaxpo.Problem")
    if problem.gain.denominator is None or problem in CHECKED:
        return
    feasible = problem.feasible_set
    costs = problem.scenarios.tables[problem.gain.denominator]
    floors = np.max(feasible.floors, axis=0)
    is_safe = surely_positive(costs, floors, feasible.has_cash, feasible.owned)
    if not is_safe and (found := vanishing_cost(costs, problem.to_arrays())):
        raise vanishing_cost_error(costs, problem.scenarios, *found)
    CHECKED.add(problem)


def mark_undefined(problem: Problem, points: ArrayProblem, answers: Answer) -> Answer:
    """Fail the points at whose own budget and limits the denominator can vanish."""
    if problem.gain.denominator is None:
        return answers
    costs = problem.scenarios.tables[problem.gain.denominator]
    if surely_positive(costs, points.limits["lower"], problem.feasible_set.has_cash, points.owned):
        return answers
    own = [points.limits[name] for name in problem.feasible_set.blocks]
    settings = np.column_stack([points.budget, *own])
    _, firsts, kinds = np.unique(settings, axis=0, return_index=True, return_inverse=True)
    is_undefined = np.array([bool(vanishing_cost(costs, points.take(each))) for each in firsts])
    return answers.with_failure(Status.NON_FINITE, is_undefined[kinds])
