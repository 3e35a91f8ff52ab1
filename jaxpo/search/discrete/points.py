"""Allowed portfolios at many points: a search at each in turn, or one batch on given supports."""

import bisect
import math

import numpy as np

from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.runtime.clock import TimeBudget, seconds_left
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import ContinuousSolver, LocalMethod, descend
from jaxpo.search.discrete.domain import Domain, is_discrete
from jaxpo.search.discrete.moves import apportion
from jaxpo.search.discrete.search import DiscreteSearch, Multistart
from jaxpo.search.effort import Effort, mark_cut_short

# So many searches are short enough to be made even once time is up.
FEW_SEARCHES = 8


def solve_on_supports(
    solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray, method: LocalMethod
) -> Answer:
    """Run a method at each point, among the portfolios with the holdings and lots of its start."""
    if not is_discrete(points):
        return method(solver, points, starts)
    domain = Domain(points)
    found = method(solver, domain.on_supports(starts), starts)
    found = domain.with_budget_slope(found) if found.multipliers else found  # a descent has none
    return found.with_gap(math.nan)


def best_on_supports(
    solver: ContinuousSolver, points: ArrayProblem, relaxed: Answer, hints: list[list[np.ndarray]]
) -> Answer:
    """The best at each point on the supports of its hints and of its relaxed optimum."""
    starts = [[own, *others] for own, others in zip(relaxed.weights, hints, strict=True)]
    rows = np.repeat(np.arange(len(starts)), list(map(len, starts)))
    domain = Domain(points.take(rows))
    shares = np.concatenate(starts)
    if domain.has_lots:  # the lots of another point seldom add up here
        divisible = descend(solver, domain.on_supports(shares, lots=False), shares)
        shares = np.where(divisible.is_converged[:, None], divisible.weights, shares)
        shares = apportion(domain, shares)
    best = solve_on_supports(solver, domain.point, shares, descend).best_of_each(rows)
    gap = np.where(relaxed.is_proved, relaxed.objective - best.objective, math.nan)
    best = best.with_gap(np.where(gap <= best.resolution, 0, gap))
    return best.replace(is_cut_short=~best.is_proved)


def coarse_to_fine(count: int) -> list[int]:
    """The rows in an order of which any first part is spread over all."""
    return sorted(range(count), key=lambda row: -(row & -row or count))


def solve_discrete(
    solver: ContinuousSolver,
    points: ArrayProblem,
    relaxed: Answer,
    effort: Effort,
    multistart: Multistart | None = None,
    hints: np.ndarray | None = None,
) -> Answer:
    """Search each point in turn, if there are discrete limits.

    The searches divide the time evenly, and each first tries the portfolios of the nearest points
    that are done. Once time is up, the points that are left only get such supports, in one batch.

    Args:
        solver: Runs the relaxations.
        points: A batch, in which consecutive points are alike.
        relaxed: Their answers without the discrete limits.
        effort: When a search ends.
        multistart: Solves points with all of the caller's starts and heuristics.
        hints: For each point, one or more portfolios whose supports are worth trying.

    Returns:
        The best allowed portfolio found at each point.
    """
    if effort is Effort.RELAXED or not is_discrete(points):
        return relaxed
    found: dict[int, Answer] = {}
    solved: list[int] = []

    def hints_for(row: int) -> list[np.ndarray]:
        place = bisect.bisect(solved, row)
        beside = [found[each].weights for each in solved[max(0, place - 1) : place + 1]]
        if points.own_probabilities is not None:  # another fold has seen what this one holds out
            beside = []
        return beside if hints is None else [*beside, *np.atleast_2d(hints[row])]

    def keep(row: int, answer: Answer) -> None:
        found[row] = answer
        if answer.is_converged:
            bisect.insort(solved, row)

    order = coarse_to_fine(len(relaxed))
    budget = TimeBudget(len(order))
    is_late = False
    for row in order:
        if solved and not is_late and not seconds_left():
            is_late = True
            rest = [each for each in order if each not in found and relaxed.is_converged[each]]
            if len(rest) >= FEW_SEARCHES:
                own = list(map(hints_for, rest))
                best = best_on_supports(solver, points.take(np.array(rest)), relaxed[rest], own)
                for place in np.flatnonzero(best.is_converged):
                    keep(rest[place], best[place])
        if row not in found:
            search = DiscreteSearch(solver, points.take(row), relaxed[row], multistart)
            with budget.spend():
                keep(row, search.run(effort, hints_for(row)))
    answers = Answer.stack([found[row] for row in sorted(found)])
    if answers.is_cut_short.any():
        mark_cut_short()
    return answers
