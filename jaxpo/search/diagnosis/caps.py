"""Why no portfolio meets the caps on some measures, and the nearest cap that would do."""

import numpy as np

from jaxpo.core.feasible.blocks import RiskCaps
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.errors import InfeasibleError
from jaxpo.model.feasible_set import Entry, tightest
from jaxpo.model.numbers import round_toward
from jaxpo.model.parts import MET
from jaxpo.model.problem import Problem
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import ContinuousSolver
from jaxpo.search.diagnosis.linear import describe_conflict, describe_limits, with_budget_advice
from jaxpo.search.discrete.points import solve_discrete
from jaxpo.search.effort import Effort
from jaxpo.search.feasibility import risks_at


def minimize_capped(solver: ContinuousSolver, point: ArrayProblem, lifted: list[Entry]) -> Answer:
    """Remove some caps, and minimise the measure of the first of them."""
    limits = {name: np.array(limit) for name, limit in point.limits.items()}
    for name, position in (entry.place for entry in lifted):
        limits[name][position] = np.inf
    name, position = lifted[0].place
    measure = point.blocks[name].measures[position]
    points = point._replace(risk=measure, extra=None, limits=limits).at(1.0)
    return solve_discrete(solver, points, solver.solve(points), Effort.PROOF)[0]


def describe_cap(problem: Problem, budget: float, lifted: list[Entry], least: Answer) -> str:
    """The message for the first of the ``lifted`` caps, whose measure is ``least`` at best."""
    feasible = problem.feasible_set
    cap, *later = lifted
    risks = risks_at(problem.to_arrays(), least.weights)
    binding = tightest(feasible.entries(least.weights, budget, MET, risks)).items()
    others = [entry for (name, place), entry in binding if least.multipliers[name][place] > 0]
    what = "value"
    value = float(least.risk / cap.rate)
    if isinstance(cap.part.block, RiskCaps):
        what = str(cap.part.block.measures[cap.item])
        value += MET * abs(value)  # at the very least of a curved measure, no multiplier exists
    nearest = round_toward(value, 1)
    beside = " and ".join([describe_conflict(feasible, others), *feasible.discrete_names])
    advice = f"ove that limit to {nearest:g} or beyond, or relax one of the others."
    is_polytope = not (feasible.has_risk_limits or feasible.discrete)
    advice = with_budget_advice(feasible, budget, f"m{advice}") if is_polytope else f"M{advice}"
    is_proved = least.is_proved and problem.to_arrays().is_convex
    return (
        f"{cap} cannot be met with {beside}: the least {what} allowed by the other limits"
        f"{'' if is_proved else ' in a local search'} is {nearest:g}. {advice}"
        + (f" Even then, {describe_limits(later)} must move too." if later else "")
    )


def cap_error(
    solver: ContinuousSolver, problem: Problem, point: ArrayProblem
) -> InfeasibleError | None:
    """The error for a cap below what the other limits allow, if there is such a cap."""
    equal = np.full(point.shape[1], 1 / point.shape[1])
    risks = risks_at(problem.to_arrays(), equal)
    every = problem.feasible_set.entries(equal, point.budget, np.inf, risks)
    caps = [entry for entry in every if entry.part.block.measures and np.isfinite(entry.limit)]
    # First each cap under all the others. If no one cap is at fault, the later ones go too.
    for lifted in [[cap] for cap in caps[::-1]] + [caps[first:] for first in range(len(caps) - 1)]:
        least = minimize_capped(solver, point, lifted)
        if least.is_converged and least.risk / lifted[0].rate > lifted[0].limit:
            return InfeasibleError(describe_cap(problem, point.budget, lifted, least))
    return None
