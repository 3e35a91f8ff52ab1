"""On a grid of local optima, let each point learn from those next to it."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxpo.analysis.optimum.ranking import keep_better
from jaxpo.analysis.optimum.solver import COMPARED_TOGETHER, Solver
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer, noticeable
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.model.constraints import MET


def neighbour_pairs(axes: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each axis and direction, the points of a grid and those next to them in value."""
    grid = np.arange(np.prod([axis.size for axis in axes])).reshape([axis.size for axis in axes])
    for number, axis in enumerate(axes):
        order = np.argsort(axis, kind="stable")
        low, high = grid.take(order[:-1], number).ravel(), grid.take(order[1:], number).ravel()
        yield low, high
        yield high, low


def repair_grid(
    solver: Solver,
    points_at: Callable[[np.ndarray], ArrayProblem],
    answers: Answer,
    axes: list[np.ndarray],
) -> None:
    """On a grid, solve again each point that a neighbour's portfolio beats, until none is."""
    changed = np.ones(len(answers.status), bool)
    while changed.any() and not solver.is_proved(answers):
        sources, changed = changed, np.zeros_like(changed)
        for here, there in neighbour_pairs(axes):
            useful = sources[there] & (answers.status[there] == Status.CONVERGED)
            useful &= np.isin(answers.status[here], (Status.CONVERGED, Status.MAX_STEPS))
            for first in range(0, np.count_nonzero(useful), COMPARED_TOGETHER):
                at = here[useful][first : first + COMPARED_TOGETHER]
                candidates = answers.weights[there[useful][first : first + COMPARED_TOGETHER]]
                points = points_at(at)
                beaten = np.flatnonzero(beats(solver, points, candidates, pick(answers, at)))
                if beaten.size:
                    fresh = solver.descend(points.take(beaten), candidates[beaten])
                    changed[keep_better(answers, at[beaten], fresh)] = True


def beats(
    solver: Solver, points: ArrayProblem, candidates: np.ndarray, answers: Answer
) -> np.ndarray:
    """Whether each candidate is feasible at its point, and better than the answer there."""
    figures, violation = solver.batcher.judge(points, candidates)
    return (violation <= MET) & (
        (figures.objective > answers.objective + 2 * noticeable(answers))
        | (answers.status != Status.CONVERGED)
    )
