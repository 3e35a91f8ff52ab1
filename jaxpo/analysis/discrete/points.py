"""Allowed portfolios at many points: a search at each in turn, or one batch on given supports."""

import bisect
import math

import jax
import numpy as np

from jaxpo.analysis.discrete.domain import Domain, is_discrete
from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.discrete.moves import apportioned
from jaxpo.analysis.discrete.search import Afresh, Search
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer, noticeable
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.runtime.batch import Batcher, best_of_each
from jaxpo.runtime.clock import part_of_the_time, seconds_left

# So many searches are short enough to be made even once time is up.
FEW_SEARCHES = 8


def descended(batcher: Batcher, points: ArrayProblem, starts: np.ndarray) -> Answer:
    """The optimum at each point among the portfolios with the holdings and lots of its start."""
    domain = Domain(points)
    found = batcher.solve(domain.on_supports(starts), starts, Aim.DESCENT)
    return domain.with_budget_slope(found)._replace(gap=np.full(len(starts), math.nan))


def best_descent(
    batcher: Batcher, points: ArrayProblem, relaxed: Answer, hints: list[list[np.ndarray]]
) -> Answer:
    """The best at each point on the supports of its hints and of its relaxed optimum."""
    starts = [[own, *others] for own, others in zip(relaxed.weights, hints, strict=True)]
    rows = np.repeat(np.arange(len(starts)), list(map(len, starts)))
    domain, shares = Domain(points.take(rows)), np.concatenate(starts)
    if domain.has_lots:  # those of another point seldom add up here
        divisible = batcher.solve(domain.on_supports(shares, lots=False), shares, Aim.DESCENT)
        is_solved = divisible.status == Status.CONVERGED
        shares = apportioned(domain, np.where(is_solved[:, None], divisible.weights, shares))
    found = descended(batcher, domain.point, shares)
    best = pick(found, best_of_each(found, rows))
    gap = relaxed.objective - best.objective
    return best._replace(gap=np.where(gap > noticeable(best), gap, 0)) if points.is_convex else best


def coarse_to_fine(count: int) -> list[int]:
    """The rows in an order of which any first part is spread over all."""
    return sorted(range(count), key=lambda row: -(row & -row or count))


def searched(
    batcher: Batcher,
    points: ArrayProblem,
    relaxed: Answer,
    effort: Effort,
    afresh: Afresh | None = None,
    hint: np.ndarray | None = None,
) -> Answer:
    """A search at each point, if they need one. They divide the time and trade portfolios."""
    if not is_discrete(points):
        return relaxed
    found: dict[int, Answer] = {}
    solved: list[int] = []

    def hints_for(row: int) -> list[np.ndarray]:
        place = bisect.bisect(solved, row)
        beside = [found[each].weights for each in solved[max(0, place - 1) : place + 1]]
        return beside if hint is None else [*beside, hint]

    def keep(row: int, answer: Answer) -> None:
        found[row] = answer
        if answer.status == Status.CONVERGED:
            bisect.insort(solved, row)

    def in_one_batch(rows: list[int]) -> None:
        at, hints = np.array(rows), list(map(hints_for, rows))
        best = best_descent(batcher, points.take(at), pick(relaxed, at), hints)
        for place in np.flatnonzero(best.status == Status.CONVERGED):
            keep(rows[place], pick(best, place))

    order, is_late = coarse_to_fine(relaxed.status.size), False
    for row in order:
        if solved and not is_late and not seconds_left():
            rest = [i for i in order if i not in found and relaxed.status[i] == Status.CONVERGED]
            is_late = True
            if len(rest) >= FEW_SEARCHES:
                in_one_batch(rest)
        if row not in found:
            search = Search(batcher, points.take(row), pick(relaxed, row), afresh)
            hints = hints_for(row)
            with part_of_the_time(1 / (len(order) - len(found))):
                keep(row, search.run(effort, np.array(hints) if hints else None))
    return jax.tree.map(lambda *leaves: np.array(leaves), *map(found.get, sorted(found)))
