"""The one entry to every search: from points and starts to answers."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpo.core.feasible.blocks import Block
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.errors import JaxpoError
from jaxpo.model.numbers import whole
from jaxpo.model.problem import Problem
from jaxpo.runtime.clock import TimeBudget, seconds_left
from jaxpo.runtime.host import constraints_of
from jaxpo.runtime.placement import Placement
from jaxpo.search.answer import Answer
from jaxpo.search.certificates import mark_unresolved
from jaxpo.search.continuous import ContinuousSolver, LocalMethod, descend
from jaxpo.search.diagnosis.denominators import check_problem, mark_undefined
from jaxpo.search.diagnosis.failure import failure_error, start_error
from jaxpo.search.discrete.cuts import possible_cuts
from jaxpo.search.discrete.domain import is_discrete
from jaxpo.search.discrete.incumbent import WIDEST_BATCH
from jaxpo.search.discrete.points import FEW_SEARCHES, solve_discrete, solve_on_supports
from jaxpo.search.effort import Effort, deadline
from jaxpo.search.feasibility import nearest_feasible, project_shares
from jaxpo.search.local.improve import LocalSearch, Points
from jaxpo.search.local.multistart import multistart, random_starts
from jaxpo.search.local.neighbours import repair_grid, share_portfolios
from jaxpo.search.rounding import solve_and_round


class Engine:
    """Answers points on the data of one problem.

    A point may differ from the problem in its risk aversion, budget, limits and probabilities. It
    may also have another objective, and further caps.

    Attributes:
        arrays: The problem as arrays. ``arrays.at(...)`` makes points of it.
        is_convex: Whether its local optima are global, discrete limits aside.
        is_discrete: Whether it has discrete limits, so that every answer takes a search.
        usual_effort: What each of many points around a known one gets. Without a proof to reach,
            that is a short search.
        further_starts: The random starts of a problem that is not convex.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        starts: int = 1,
        seed: int = 0,
        points: int = 1,
        batch_size: int | None = None,
        all_devices: bool = False,
        spare: Callable[[ArrayProblem], dict[str, Block]] | None = None,
    ) -> None:
        """Check the problem and the options.

        Args:
            problem: The problem whose data all points share.
            starts: The number of starts at each point, the default one included.
            seed: The seed of the random starts.
            points: About how many points a batch will have.
            batch_size: The most points that a device solves side by side.
            all_devices: Whether to divide a batch among all devices.
            spare: As for ``ContinuousSolver``.
        """
        check_problem(problem)
        points *= whole(starts, "starts")
        self.problem = problem
        self.seed = seed
        self.arrays = problem.to_arrays()
        self.is_convex = self.arrays.is_convex
        self.is_discrete = is_discrete(self.arrays)
        self.usual_effort = Effort.PROOF if self.is_convex else Effort.HEURISTIC
        if self.is_discrete:  # a search is many solves, and the clock decides how many
            points = max(points, WIDEST_BATCH)
            spare = None
        width = None if batch_size is None else whole(batch_size, "batch_size")
        placement = Placement(points, width, all_devices=all_devices, is_serial=self.is_discrete)
        self._solver = ContinuousSolver(placement, spare, possible_cuts(self.arrays))
        count = 0 if self.is_convex else int(starts) - 1
        self.further_starts = random_starts(count, len(problem.assets), seed)

    def solve(
        self,
        points: ArrayProblem,
        starts: np.ndarray | None = None,
        *,
        effort: Effort = Effort.PROOF,
        method: LocalMethod = descend,
        chained: bool = False,
        hint: np.ndarray | None = None,
        leaves_time: bool = False,
    ) -> Answer:
        """Find the best portfolio at each point, within the ``deadline`` that is in force.

        Args:
            points: A batch.
            starts: Portfolios that broadcast to (starts, points, assets). By default the engine
                takes its own starts, and then runs the heuristics that suit the points.
            effort: What to do about discrete limits.
            method: Leads from each of ``starts`` to a local optimum.
            chained: Whether consecutive points are alike, so that one may start from the last.
            hint: A portfolio, or several, whose support a discrete search tries first. By default
                it is the last of each point's ``starts``, if there are any.
            leaves_time: Whether to take only 30% of the time left, since further solves follow.

        Returns:
            An answer for each point. One that failed has a status, which ``error`` explains.
        """
        hints = None if hint is None else np.broadcast_to(hint, (points.budget.size, *hint.shape))
        with TimeBudget(1).spend(0.3) if leaves_time else contextlib.nullcontext():
            if starts is None:
                relaxed = self._multistart(points, chained=chained)
                return solve_discrete(
                    self._solver, points, relaxed, effort, self._multistart, hints
                )
            rows, starts = flatten_starts(points, starts)
            found = within_limits(method, effort)(self._solver, points.take(rows), starts)
            if effort in (Effort.SAME_SUPPORT, Effort.ROUNDED):
                return found.best_of_each(rows)
            if hints is None:
                hints = starts.reshape(-1, points.budget.size, starts.shape[1])[-1]
            return solve_discrete(
                self._solver, points, found.best_of_each(rows), effort, hints=hints
            )

    def improve(
        self,
        points: Points,
        answers: Answer,
        starts: np.ndarray | None = None,
        *,
        axes: Sequence[np.ndarray] = (),
        method: LocalMethod = descend,
    ) -> Answer:
        """Try more starts at the points whose answers are not proved.

        Under discrete limits each start keeps its holdings and its lots.

        Args:
            points: A batch.
            answers: The best so far, one for each point.
            starts: As for ``solve``.
            axes: If the points are a grid with these axes, the last fastest, the starts include
                each neighbour's portfolio that is better; under discrete limits, any point's.
            method: As for ``solve``.

        Returns:
            Answers that are no worse.
        """
        search = LocalSearch(self._solver, points, answers)
        own = within_limits(method, Effort.SAME_SUPPORT)
        is_open = ~answers.is_proved
        if self.is_convex and method is descend:  # another start cannot overturn these verdicts
            is_open &= ~np.isin(answers.status, (Status.INFEASIBLE, Status.UNBOUNDED))
        if starts is not None and is_open.any():
            batch = points.take(slice(None))
            rows, starts = flatten_starts(batch, starts)
            search.try_starts(rows[is_open[rows]], starts[is_open[rows]], own)
            search.best = self._mark_meaningless(batch, search.best)
        if axes and self.is_discrete and method is descend:
            share_portfolios(search, own)
        repair_grid(search, axes, own, wide=method is descend)
        return search.best

    def _multistart(self, points: ArrayProblem, *, chained: bool = False) -> Answer:
        with deadline() as searches:
            answers = multistart(
                self._solver, points, self.further_starts, self.seed, chained=chained
            )
        answers = answers.replace(is_cut_short=np.full(len(answers), searches.is_cut_short))
        return self._mark_meaningless(points, answers)

    def _mark_meaningless(self, points: ArrayProblem, answers: Answer) -> Answer:
        return mark_undefined(self.problem, points, mark_unresolved(points, answers))

    def evaluate(self, points: ArrayProblem, starts: np.ndarray, *, wide: bool = True) -> Answer:
        """The best of some portfolios at each point, as they are. See ``ContinuousSolver``."""
        rows, shares = flatten_starts(points, starts)
        return self._solver.evaluate(points.take(rows), shares, wide=wide).best_of_each(rows)

    def make_feasible(self, point: ArrayProblem, shares: np.ndarray) -> np.ndarray:
        """The nearest portfolio found that meets all limits of a point, or the reason for none."""
        found = project_shares(shares, constraints_of(point).polytope)
        is_inside = found.status == Status.CONVERGED
        inside = (
            nearest_feasible(self._solver, point, np.array(found.shares)) if is_inside else None
        )
        if inside is None:
            is_conflict = found.status in (Status.CONVERGED, Status.INFEASIBLE)
            raise start_error(self._solver, self.problem, point, is_conflict=is_conflict)
        return inside

    def error(self, points: ArrayProblem, answers: Answer, row: Any) -> JaxpoError:
        """The error that says why one of some points has no answer."""
        return failure_error(self._solver, self.problem, points.take(row), answers[row])

    def single(self, points: ArrayProblem, answers: Answer) -> Answer:
        """The answer in a batch of one point. If it did not converge, its error is raised."""
        if not answers.is_converged[0]:
            raise self.error(points, answers, 0)
        return answers[0]

    def block_size(self, points: ArrayProblem, total: int, *, is_saved: bool) -> int:
        """Choose how many points of a long sweep to solve in one call.

        Args:
            points: Any of them.
            total: Their number.
            is_saved: Whether each block goes to a checkpoint, so that little should be at risk.

        Returns:
            Under discrete limits, enough for searches to learn from each other. Otherwise up to 16
            chunks for each thread, to even out their work.
        """
        if self.is_discrete and not seconds_left():  # all that is left is rounded in one batch
            return max(FEW_SEARCHES, min(total, 1024))
        if self.is_discrete:
            return 1 if is_saved else max(FEW_SEARCHES, total // 16)
        fitting = 2**17 // self.problem.scenarios.tables["returns"].size
        chunks = 1 if is_saved else max(1, min(16, fitting))
        return self._solver.plan(points).batcher.chunk_size(total) * chunks


def flatten_starts(points: ArrayProblem, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One start to a row, each with the number of its point."""
    count, assets = points.limits["lower"].shape
    shape = np.broadcast_shapes(starts.shape, (1, count, assets))
    return np.tile(np.arange(count), shape[0]), np.broadcast_to(starts, shape).reshape(-1, assets)


def within_limits(method: LocalMethod, effort: Effort) -> LocalMethod:
    """The method, made to keep discrete limits if the effort does that without a search."""
    wrappers = {Effort.SAME_SUPPORT: solve_on_supports, Effort.ROUNDED: solve_and_round}
    return functools.partial(wrappers[effort], method=method) if effort in wrappers else method
