"""Discrete limits without a search: run a continuous method on a support that is fixed."""

import numpy as np

from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.runtime.clock import seconds_left
from jaxpo.search.answer import Answer, History, join_descents, keep_better, rewind_descents
from jaxpo.search.continuous import ContinuousSolver, LocalMethod
from jaxpo.search.discrete.domain import Box, Domain, is_discrete, relaxation
from jaxpo.search.discrete.moves import every_move
from jaxpo.search.feasibility import is_feasible, nearest_feasible


def rounding_notes(point: ArrayProblem) -> tuple[str, ...]:
    """What a user must know of a match by ``solve_and_round``."""
    domain = Domain(point)
    notes = []
    if domain.needs_indicator.any():
        notes.append(
            "to keep the limits on holdings and sizes, the match runs on a fixed support: the "
            "assets of the start, or those nearest to a match without these limits. Other assets "
            "may match better."
        )
    if domain.has_lots:
        notes.append("the match is made with divisible assets, and then rounded to whole lots.")
    if domain.is_binary.any():
        notes[-1] += " Projects are then added, dropped or swapped for as long as that helps."
    return tuple(notes)


def exchange_projects(solver: ContinuousSolver, points: ArrayProblem, best: Answer) -> Answer:
    """Add, drop or swap all-or-nothing assets at one point, for as long as a descent's loss falls.

    Rounding moves such assets too far to keep what the relaxation has gained.

    Returns:
        The descent, with a further step for each move.
    """
    domain = Domain(points.take(0))
    while seconds_left():
        last = best
        for moved in every_move(domain, best.weights[0]):
            moved = moved[
                domain.allows(moved) & domain.may_meet_rows(Box(moved, moved, moved != 0))
            ]
            if not len(moved):
                continue
            rows = np.zeros(len(moved), int)
            found = solver.evaluate(points.take(rows), moved, wide=False).best_of_each(rows)
            if found.beats(best)[0]:
                best = join_descents(best, found.replace(history=np.array([History(found.risk)])))
        if best is last:
            break
    return best


def solve_and_round(
    solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray, method: LocalMethod
) -> Answer:
    """Descend on the relaxation, and bring each end that is not allowed within the limits.

    Two supports are tried: that of the start, and that of the allowed portfolio nearest to the
    end. On each, the method runs again with divisible assets, and its end is rounded to lots.

    Returns:
        For each point the best of those two and its start, which must be allowed, after
        ``exchange_projects``.
    """
    answers = method(solver, relaxation(points), starts)
    if not is_discrete(points):
        return answers
    for row in np.flatnonzero(answers.is_feasible):
        point = points.take(row)
        if is_feasible(point, answers.weights[row]):
            continue
        best = origin = rewind_descents(answers[[row]], starts[[row]])
        for start in starts[row], nearest_feasible(solver, point, answers.weights[row]):
            if start is None:
                continue
            support = relaxation(Domain(point).on_supports(start[None], lots=False))
            found = method(solver, support, start[None])
            shares = nearest_feasible(solver, point, found.weights[0])
            if shares is None:
                continue
            if not np.array_equal(shares, found.weights[0]):  # its steps were not allowed
                rounded = solver.evaluate(points.take([row]), shares[None], wide=False)
                history = np.array([History(rounded.risk)])
                found = rounded.replace(status=found.status, history=history)
            best = keep_better(best, np.zeros(1, int), join_descents(origin, found))[0]
        best = exchange_projects(solver, points.take([row]), best)
        answers = answers.with_rows(np.array([row]), best)
    return answers
