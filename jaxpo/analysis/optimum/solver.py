"""Solve points of a ``Problem`` from all their starts, and turn failures into errors."""

import copy
import functools
from typing import Any

import numpy as np

from jaxpo.analysis.discrete.domain import is_discrete
from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.discrete.incumbent import WIDEST_BATCH, with_room_for_a_cut
from jaxpo.analysis.discrete.points import descended, searched
from jaxpo.analysis.optimum.cap_conflicts import why_infeasible
from jaxpo.analysis.optimum.denominators import check_problem, mark_undefined
from jaxpo.analysis.optimum.discrete_conflicts import none_found
from jaxpo.analysis.optimum.frontier_limits import MEAN_FLOOR, FrontierLimit
from jaxpo.analysis.optimum.ranking import keep_better
from jaxpo.analysis.optimum.refinements import Refinement, refinements_for
from jaxpo.analysis.optimum.riskless import NO_SPREAD
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import Block, Rows
from jaxpo.core.feasible.distance import Balls
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.errors import ConvergenceError, InputError, JaxpoError, UnboundedError
from jaxpo.model.numbers import whole
from jaxpo.model.problem import Problem
from jaxpo.runtime import sizes
from jaxpo.runtime.batch import Batcher

# Portfolios are compared in blocks of this many, to bound the memory of large sweeps.
COMPARED_TOGETHER = 8192


def random_starts(count: int, assets: int, seed: int) -> np.ndarray:
    """Equal shares, then portfolios from broad to concentrated. More starts extend the list."""
    sizes.check_size("the list of starts", count * assets, sizes.SWEEP, 100.0 * count * assets)
    generator, spreads = np.random.default_rng(whole(seed, "seed", 0)), (1.0, 0.2, 0.04)
    draws = [generator.dirichlet(np.full(assets, spreads[each % 3])) for each in range(count - 1)]
    return np.array([np.full(assets, 1 / assets), *draws])[:count]


def spare_blocks(problem: ArrayProblem) -> dict[str, Block]:
    """What an analyst tries next: groups, a limit on turnover and a floor on the mean."""
    none = np.zeros(problem.shape[1])
    blocks = Rows(none[None], np.zeros(1)), Balls((Distance(none),)), MEAN_FLOOR
    spare: dict[str, Block] = {block.name: block for block in blocks}
    # Without any of them a program compiles in half the time, which a first solve feels most.
    return spare if spare.keys() & problem.blocks.keys() else {}


class Solver:
    """A problem, with the options that decide how its points are solved."""

    def __init__(
        self,
        problem: Problem,
        *,
        starts: int = 1,
        seed: int = 0,
        points: int = 1,
        batch_size: int | None = None,
        spread: bool = False,
        once: bool = False,
    ) -> None:
        check_problem(problem)
        points *= whole(starts, "starts")
        self.arrays = problem.to_arrays()
        if self.is_discrete:  # a search is many solves, and the clock decides how many
            points, spread, once = max(points, WIDEST_BATCH), False, False
        width = None if batch_size is None else min(whole(batch_size, "batch_size"), points)
        self.problem, self.once, self.seed = problem, once, seed
        self.options: dict[str, Any] = {"points": points, "width": width, "spread": spread}
        self.frontier_limit: FrontierLimit | None = None
        self.is_convex = self.arrays.is_convex
        others = whole(starts, "starts") - 1
        self.other_starts = random_starts(
            0 if self.is_convex else others, len(problem.assets), seed
        )

    @property
    def is_discrete(self) -> bool:
        """Whether a point takes a search."""
        return is_discrete(self.arrays)

    @functools.cached_property
    def batcher(self) -> Batcher:
        """What runs the points."""
        spare = spare_blocks(self.arrays) if self.once else None
        arrays = with_room_for_a_cut(self.arrays) if self.is_discrete else self.arrays
        return Batcher(arrays, spare=spare, **self.options)

    @functools.cached_property
    def refinements(self) -> list[Refinement]:
        """The searches that follow the solves."""
        starts, points = len(self.other_starts) + 1, self.options["points"]
        return refinements_for(self.problem, starts, self.seed, points)

    def of(self, arrays: ArrayProblem) -> "Solver":
        """The same for a variant of the problem."""
        solver = copy.copy(self)
        solver.__dict__.pop("batcher", None)
        solver.arrays, solver.is_convex = arrays, arrays.is_convex
        return solver

    def under(self, block: FrontierLimit) -> "Solver":
        """The same with a limit that picks a point of the frontier, and that each point sets."""
        solver = self.of(self.arrays.with_block(block, np.zeros(1)))
        solver.frontier_limit = block
        return solver

    def is_proved(self, answers: Answer) -> bool:
        """Whether all that converged are global optima."""
        solved = answers.status == Status.CONVERGED
        return self.is_convex and not (self.is_discrete and np.any(solved & (answers.gap != 0)))

    def solve(
        self, points: ArrayProblem, *, neighbours: bool = False, effort: Effort = Effort.BEST
    ) -> Answer:
        """The best answer for each point. ``neighbours`` says that points in a row are alike."""
        answers = self.relaxed(points, neighbours=neighbours)
        return searched(self.batcher, points, answers, effort, self.relaxed)

    def relaxed(self, points: ArrayProblem, *, neighbours: bool = False) -> Answer:
        """The same without the discrete limits."""
        answers = self.batcher.solve_afresh(points, neighbours=neighbours)
        count = len(answers.status)
        together = max(1, COMPARED_TOGETHER // count)
        # Smoothing first passes over shallow optima, but leads many starts to the same one.
        for smooth, family in enumerate([self.other_starts[1::2], self.other_starts[::2]]):
            for first in range(0, len(family), together):
                starts = np.repeat(family[first : first + together], count, axis=0)
                index = np.arange(len(starts)) % count
                starts = self.batcher.guess(points.take(index), starts) if smooth else starts
                keep_better(answers, index, self.batcher.solve(points.take(index), starts))
        for refine in self.refinements:
            refine(self.batcher, points, answers)
        mark_undefined(self.problem, points, answers)
        return answers

    def descend(self, points: ArrayProblem, starts: np.ndarray) -> Answer:
        """The optimum near each start. It keeps the start's holdings and lots, if they count."""
        if self.is_discrete:
            return descended(self.batcher, points, starts)
        return self.batcher.solve(points, starts, Aim.DESCENT)

    def retry(
        self, points: ArrayProblem, answers: Answer, index: np.ndarray, starts: np.ndarray
    ) -> None:
        """Solve the points at ``index`` again from ``starts``, and keep what is better."""
        keep_better(answers, index, self.descend(points.take(index), starts))
        mark_undefined(self.problem, points, answers)

    def one(self, points: ArrayProblem) -> Answer:
        """The answer for a single point, or the error that says why there is none."""
        return self.checked(self.solve(points), points)

    def checked(self, answers: Answer, points: ArrayProblem) -> Answer:
        """The first answer, if it converged."""
        if answers.status[0] != Status.CONVERGED:
            raise self.failure(pick(answers, 0), points.take(0))
        return pick(answers, 0)

    def failure(self, answer: Answer, point: ArrayProblem) -> JaxpoError:
        """The error for a point that has no answer."""
        problem = self.problem
        where = f"at risk aversion {point.risk_aversion:g} and budget {point.budget:g}"
        # A limit on a risk that is only just out of reach may well end without a proof.
        stalled = answer.status == Status.MAX_STEPS and problem.feasible_set.has_risk_limits
        conflicts = (answer.status == Status.INFEASIBLE or stalled) and not self.frontier_limit
        if conflicts and (error := why_infeasible(problem, point)) is not None:
            return error
        if answer.status == Status.UNBOUNDED:
            return UnboundedError(
                f"the objective grows without limit {where}: long and short positions beyond ten "
                "million budgets keep paying. Give Bounds a finite lower limit, or raise the "
                "risk aversion."
            )
        if answer.status == Status.NON_FINITE:
            if answer.riskless:
                return InputError(NO_SPREAD.format(where=where))
            return InputError(
                "the objective or its gradient is NaN or infinite at a feasible portfolio, "
                f"{where}. Check your own functions for a division by zero or a root or logarithm "
                "of a negative, and the data for overflow."
            )
        if self.is_discrete:
            return none_found(point, where)
        return ConvergenceError(
            f"no optimum was proved {where}, so none is returned. If the objective has a function "
            "of your own, check it for jumps. Otherwise try more starts=, or finite Bounds."
        )
