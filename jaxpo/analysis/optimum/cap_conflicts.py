"""Why no portfolio meets the caps on some measures, and the nearest cap that would do."""

import numpy as np

from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.discrete.points import searched
from jaxpo.analysis.optimum.conflicts import (
    budget_remedy,
    company,
    described,
    infeasibility,
    overreach,
)
from jaxpo.analysis.optimum.discrete_conflicts import discrete_conflict, exists
from jaxpo.analysis.optimum.readings import risks_of
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.feasible.blocks import RiskCaps
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.errors import InfeasibleError
from jaxpo.model.constraints import MET
from jaxpo.model.feasible_set import Entry, tightest
from jaxpo.model.numbers import rounded_toward
from jaxpo.model.problem import Problem
from jaxpo.runtime.batch import Batcher


def least_under(point: ArrayProblem, measure: Measure, lifted: list[Entry]) -> Answer:
    """The least of a measure, without some of the caps."""
    limits = {name: np.array(limit) for name, limit in point.limits.items()}
    for entry in lifted:
        limits[entry.place[0]][entry.place[1]] = np.inf
    point = point._replace(risk=measure, extra=None, limits=limits)
    batcher, points = Batcher(point), point.at(1.0)
    return pick(searched(batcher, points, batcher.solve_afresh(points), Effort.BEST), 0)


def cap_error(
    problem: Problem, point: ArrayProblem, lifted: list[Entry], least: Answer
) -> InfeasibleError:
    """The error for the first of the ``lifted`` caps, whose measure is ``least`` at best."""
    feasible, (cap, *later) = problem.feasible_set, lifted
    held = feasible.entries(least.weights, point.budget, MET, risks_of(problem, least.weights))
    others = [
        entry
        for (name, place), entry in tightest(held).items()
        if least.multipliers[name][place] > 0
    ]
    what, value = "value", float(least.risk / cap.rate)
    if isinstance(cap.part.block, RiskCaps):
        # At the very least of a curved measure, no multiplier exists.
        what, value = str(cap.part.block.measures[cap.item]), value + MET * abs(value)
    nearest, is_proved = rounded_toward(value, 1), point.is_convex and not least.gap
    search = "" if is_proved else " in a local search"
    discrete = feasible.discrete_names
    beside = " and ".join([company(feasible, others), *discrete])
    budget = "" if feasible.has_risk_limits or discrete else budget_remedy(feasible, point.budget)
    return InfeasibleError(
        f"{cap} cannot be met with {beside}: the least {what} allowed by the "
        f"other limits{search} is {nearest:g}. {budget}{'move' if budget else 'Move'} that limit "
        f"to {nearest:g} or beyond, or relax one of the others."
        + (f" Even then, {described(later)} must move too." if later else "")
    )


def cap_conflict(problem: Problem, point: ArrayProblem) -> InfeasibleError | None:
    """The error for a cap below what the other limits allow, if there is such a cap."""
    feasible, even = problem.feasible_set, np.full(point.shape[1], 1 / point.shape[1])
    every = feasible.entries(even, point.budget, np.inf, risks_of(problem, even))
    caps = [entry for entry in every if entry.part.block.measures and np.isfinite(entry.limit)]
    # First each cap under all the others. If no one cap is at fault, the later ones go too.
    attempts = [[cap] for cap in caps[::-1]] + [caps[first:] for first in range(len(caps) - 1)]
    for lifted in attempts:
        cap, (name, position) = lifted[0], lifted[0].place
        least = least_under(point, point.blocks[name].measures[position], lifted)
        if least.status == Status.CONVERGED and least.risk / cap.rate > cap.limit:
            return cap_error(problem, point, lifted, least)
    return None


def why_infeasible(problem: Problem, point: ArrayProblem) -> InfeasibleError | None:
    """The error that names conflicting limits and a way out; None if none is found."""
    feasible = problem.feasible_set
    is_empty = overreach(feasible, point.budget)
    if feasible.discrete and not is_empty:
        if feasible.has_risk_limits and exists(point) is not False:
            return cap_conflict(problem, point)
        return discrete_conflict(feasible, point)
    found = cap_conflict(problem, point)
    if found is None and (is_empty or not feasible.has_risk_limits):
        return infeasibility(feasible, point.budget)
    return found
