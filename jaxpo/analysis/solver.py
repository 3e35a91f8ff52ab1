"""Solve points of a ``Problem`` from all their starts, and turn failures into errors."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxpo.analysis.local_search import cross_flat_edges, explore, release_bounds
from jaxpo.analysis.riskless import NO_SPREAD, avoid_riskless, is_riskless
from jaxpo.analysis.rivals import keep_better
from jaxpo.analysis.ties import break_ties
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.feasible.blocks import Block, Caps, Rows
from jaxpo.core.feasible.distance import Balls, Distance
from jaxpo.core.pytree import pick
from jaxpo.core.solver.chunks import Answer, noticeable
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.solver.statement import Point
from jaxpo.core.status import Status
from jaxpo.errors import ConvergenceError, InputError, JaxpoError, UnboundedError
from jaxpo.model import sizes
from jaxpo.model.conflicts import infeasibility
from jaxpo.model.denominators import surely_positive, vanishing_cost
from jaxpo.model.feasible_set import MET
from jaxpo.model.numbers import expect, whole
from jaxpo.model.problem import Problem
from jaxpo.runtime.batch import Batcher

# Portfolios are compared in blocks of this many, to bound the memory of large sweeps.
BLOCK = 8192
# With noisy costs many vertices are local optima. More points than this have neighbours to go by.
FEW_POINTS = 16


def random_starts(count: int, assets: int, seed: int) -> np.ndarray:
    """Equal shares, then portfolios from broad to concentrated. More starts extend the list."""
    sizes.check_size("the list of starts", count * assets, sizes.SWEEP, 100.0 * count * assets)
    generator, spreads = np.random.default_rng(whole(seed, "seed", 0)), (1.0, 0.2, 0.04)
    draws = [generator.dirichlet(np.full(assets, spreads[each % 3])) for each in range(count - 1)]
    return np.array([np.full(assets, 1 / assets), *draws])[:count]


def spare_limits(blocks: dict[str, Block], assets: int) -> dict[str, Block]:
    """What an analyst tries next: groups, a limit on turnover and a floor on the mean."""
    # Without any of them a program compiles in half the time, which a first solve feels most.
    if blocks.keys().isdisjoint(("rows", "turnover", "min_mean")):
        return {}
    return {
        "rows": Rows(np.zeros((1, assets)), np.zeros(1)),
        "turnover": Balls((Distance(np.zeros(assets)),)),
        "min_mean": Caps((Mean().times(-1.0),)),
    }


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
        expect(problem, Problem, "the first argument", "a jaxpo.Problem")
        points *= whole(starts, "starts")
        width = None if batch_size is None else min(whole(batch_size, "batch_size"), points)
        self.problem, self.once, self.seed = problem, once, seed
        self.options: dict[str, Any] = {"points": points, "width": width, "spread": spread}
        self._prepare({})
        others = whole(starts, "starts") - 1
        self.other_starts = random_starts(
            0 if self.is_convex else others, len(problem.assets), seed
        )

    def _prepare(self, caps: dict[str, Block]) -> None:
        shared, example = self.problem._shared(), pick(self.problem._points(0.5), 0)
        blocks = shared.blocks | caps
        self.batcher = Batcher(
            shared._replace(blocks=blocks),
            example._replace(levels=example.levels | dict.fromkeys(caps, np.zeros(1))),
            spare=spare_limits(blocks, len(self.problem.assets)) if self.once else None,
            **self.options,
        )
        self.is_convex = self.batcher.is_convex

    def under(self, name: str, cap: Block) -> "Solver":
        """The same with one more limit, whose level each point must then give under ``name``."""
        solver = copy.copy(self)
        solver._prepare({name: cap})
        return solver

    def solve(self, points: Point, *, neighbours: bool = False) -> Answer:
        """The best answer for each point. ``neighbours`` says that points in a row are alike."""
        answers = self.batcher.solve_afresh(points, neighbours=neighbours)
        count = len(answers.status)
        together = max(1, BLOCK // count)
        # Smoothing first passes over shallow optima, but leads many starts to the same one.
        for smooth, family in enumerate([self.other_starts[1::2], self.other_starts[::2]]):
            for first in range(0, len(family), together):
                starts = np.repeat(family[first : first + together], count, axis=0)
                index = np.arange(len(starts)) % count
                starts = self.batcher.guess(pick(points, index), starts) if smooth else starts
                self.retry(points, answers, index, starts, Aim.OPTIMUM)
        if self.batcher.traits.guided and len(self.other_starts):
            explore(self.batcher, points, answers, len(self.other_starts) + 1, self.seed)
        if self.problem.gain.denominator and self.options["points"] <= FEW_POINTS:
            release_bounds(self.batcher, points, answers)
        cross_flat_edges(self.batcher, points, answers)
        if self.batcher.traits.standardised:
            avoid_riskless(self.batcher, self.problem, points, answers)
        break_ties(self.batcher, points, answers)
        self._mark_undefined(points, answers)
        return answers

    def retry(
        self,
        points: Point,
        answers: Answer,
        index: np.ndarray,
        starts: np.ndarray,
        aim: Aim = Aim.DESCENT,
    ) -> None:
        """Solve the points at ``index`` again from ``starts``, and keep what is better."""
        fresh = self.batcher.solve(pick(points, index), starts, aim)
        keep_better(answers, index, fresh)
        self._mark_undefined(points, answers)

    def _mark_undefined(self, points: Point, answers: Answer) -> None:
        """The problem checked its denominator at its own limits only, not at a sweep's."""
        problem = self.problem
        if problem.gain.denominator is None:
            return
        costs = problem.scenarios._values(problem.gain.denominator)
        if surely_positive(costs, points.levels["lower"]):
            return
        settings = np.column_stack(
            [points.budget, *(points.levels[name] for name in problem._feasible.blocks)]
        )
        _, firsts, kinds = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        for kind, first in enumerate(firsts):
            if vanishing_cost(
                costs, problem._feasible, pick(points.levels, first), points.budget[first]
            ):
                answers.status[kinds == kind] = Status.NON_FINITE

    def repair(
        self, points_at: Callable[[np.ndarray], Point], answers: Answer, axes: list[np.ndarray]
    ) -> None:
        """On a grid, solve again each point that a neighbour's portfolio beats, until none is."""
        changed = np.ones(len(answers.status), bool)
        while changed.any() and not self.is_convex:
            sources, changed = changed, np.zeros_like(changed)
            for here, there in neighbour_pairs(axes):
                useful = sources[there] & (answers.status[there] == Status.CONVERGED)
                useful &= np.isin(answers.status[here], (Status.CONVERGED, Status.MAX_STEPS))
                for first in range(0, np.count_nonzero(useful), BLOCK):
                    at, rivals = (
                        here[useful][first : first + BLOCK],
                        answers.weights[there[useful][first : first + BLOCK]],
                    )
                    points = points_at(at)
                    beaten = np.flatnonzero(self._beats(points, rivals, pick(answers, at)))
                    if beaten.size:
                        fresh = self.batcher.solve(
                            pick(points, beaten), rivals[beaten], Aim.DESCENT
                        )
                        changed[keep_better(answers, at[beaten], fresh)] = True

    def _beats(self, points: Point, rivals: np.ndarray, answers: Answer) -> np.ndarray:
        figures, violation = self.batcher.judge(points, rivals)
        return (violation <= MET) & (
            (figures.objective > answers.objective + 2 * noticeable(answers))
            | (answers.status != Status.CONVERGED)
        )

    def one(self, points: Point) -> Answer:
        """The answer for a single point, or the error that says why there is none."""
        return self.checked(self.solve(points), points)

    def checked(self, answers: Answer, points: Point) -> Answer:
        """The first answer, if it converged."""
        if answers.status[0] != Status.CONVERGED:
            raise self.failure(Status(answers.status[0]), pick(points, 0))
        return pick(answers, 0)

    def failure(self, status: Status, point: Point) -> JaxpoError:
        """The error for a point that has no answer."""
        problem, where = (
            self.problem,
            f"at risk aversion {point.risk_aversion:g} and budget {point.budget:g}",
        )
        if status == Status.INFEASIBLE and point.levels.keys() == problem._feasible.blocks.keys():
            return infeasibility(problem._feasible, point.budget)
        if status == Status.UNBOUNDED:
            return UnboundedError(
                f"the objective grows without limit {where}: long and short positions beyond ten "
                "million budgets keep paying. Give Bounds a finite lower limit, or raise the "
                "risk aversion."
            )
        if status == Status.NON_FINITE:
            if self.batcher.traits.standardised and is_riskless(self.batcher, pick(point, None))[0]:
                return InputError(NO_SPREAD.format(where=where))
            return InputError(
                "the objective or its gradient is NaN or infinite at a feasible portfolio, "
                f"{where}. Check your own functions for a division by zero or a root or logarithm "
                "of a negative, and the data for overflow."
            )
        return ConvergenceError(
            f"no optimum was proved {where}, so none is returned. If the objective has a function "
            "of your own, check it for jumps. Otherwise try more starts=, or finite Bounds."
        )


def neighbour_pairs(axes: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each axis and direction, the points of a grid and those next to them in value."""
    grid = np.arange(np.prod([axis.size for axis in axes])).reshape([axis.size for axis in axes])
    for number, axis in enumerate(axes):
        order = np.argsort(axis, kind="stable")
        low, high = grid.take(order[:-1], number).ravel(), grid.take(order[1:], number).ravel()
        yield low, high
        yield high, low
