"""Which variants of the solver a problem gets, from the quickest to the surest."""

import math
from typing import NamedTuple

from jaxpo.core.solver.problem import ArrayProblem

# Up to this many scenarios, pivots on all of them are as quick as the first-order stage alone.
FEW_SCENARIOS = 1024
# The second plan's working set is this many times the first's.
WIDER = 8
# First-order steps: to find the scenarios near the threshold, to smooth a random start, and to
# reach a guide's optimum.
SCREENED_STEPS, SMOOTHING_STEPS, GUIDED_STEPS = 12, 20, 150


class Plan(NamedTuple):
    """The choices that are fixed when the solver is compiled."""

    working_size: int  # scenarios that the kernel sees, for each family of hinges
    interior: bool  # whether the interior-point method goes ahead of the pivots
    newton: bool  # whether the model has the curvature of the gain itself
    max_rounds: int


def plans_for(problem: ArrayProblem) -> tuple[Plan, ...]:
    """The plans to try in turn. Each starts where the one before gave up."""
    (scenarios, assets), traits = problem.shape, problem.loss(0.5).traits
    # Up to N + 1 scenarios tie at the optimum; those that a start misplaces grow with S.
    size = max(2 * assets + 128, int(0.7 * math.sqrt(scenarios * assets)))
    if scenarios <= max(2 * size, FEW_SCENARIOS) or not traits.families:
        size = scenarios
    exact = problem.gain.linear and traits.exact
    first = Plan(size, False, problem.gain.curved, 25 if exact else 100)
    last = Plan(scenarios, True, not problem.gain.linear, 25 if exact else 500)
    if scenarios <= 2 * WIDER * size:
        return first, last
    return first, last._replace(working_size=WIDER * size), last


def guess_steps(problem: ArrayProblem) -> int:
    """How many first-order steps go ahead of the first plan."""
    if problem.loss(0.5).traits.guided:
        return GUIDED_STEPS
    return SCREENED_STEPS if plans_for(problem)[0].working_size < problem.shape[0] else 0
