"""The continuous solve: run points through their schedule of methods, with no discrete limits."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpo.core.feasible.blocks import Block
from jaxpo.core.pytree import map_own
from jaxpo.core.solver.interior_point.method import InteriorPoint
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim, Stage
from jaxpo.core.status import UNPROVED, Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.runtime.batch import Batcher
from jaxpo.runtime.chunks import evaluate_portfolios, project_portfolios
from jaxpo.runtime.moments import Moments
from jaxpo.runtime.placement import Placement
from jaxpo.runtime.plan import Plan
from jaxpo.search.answer import Answer
from jaxpo.search.large_units import cancelling_rows, follow_mean


@dataclass
class ContinuousSolver:
    """Solves and evaluates any points. It pads and places each kind of them once.

    Attributes:
        placement: Chooses the devices and the widths.
        spare: Lists the constraints that a user is likely to add next. If it is given, a small
            problem is padded coarsely and gets them with infinite limits, to share its program.
        idle_blocks: Constraints that the search itself may add. All points get them, with infinite
            limits where they are unused, so that adding one compiles nothing.
        most_plans: Each holds a padded copy of the data, so the oldest are dropped.
    """

    placement: Placement = field(default_factory=Placement)
    spare: Callable[[ArrayProblem], dict[str, Block]] | None = None
    idle_blocks: tuple[Block, ...] = ()
    most_plans: int = 6
    _plans: dict[Any, Plan] = field(default_factory=dict)

    def plan(self, points: ArrayProblem) -> Plan:
        """The plan for points with these scenarios and blocks, and these kinds of measure."""
        measures = jax.tree.structure((points.risk, points.extra))
        data = points.tables, points.probabilities, *points.blocks.values()
        key = *map(id, data), measures
        plan = self._plans.pop(key, None)
        if plan is None:
            point = points.take(0)
            for block in self.idle_blocks:
                if block.name not in point.blocks:
                    point = point.with_block(block, np.full(block.size, np.inf))
            alike = (each for each in self._plans.values() if each.has_data_of(point))
            moments = next((each.moments for each in alike), None) or Moments(point)
            plan = Plan(point, self.placement, self.spare, moments)
        self._plans[key] = plan
        if len(self._plans) > self.most_plans:
            del self._plans[next(iter(self._plans))]
        return plan

    def solve(
        self,
        points: ArrayProblem,
        starts: np.ndarray | None = None,
        aim: Aim = Aim.OPTIMUM,
        *,
        chained: bool = False,
    ) -> Answer:
        """Solve each point by the methods of its schedule. Each takes what the one before left.

        Args:
            points: A batch.
            starts: One for each point. By default ``Plan.default_starts``.
            aim: Chooses the schedule.
            chained: Whether consecutive points are alike. If they are convex and have no
                first-order stage, each then starts from the answer before it.

        Returns:
            Answers that are proved where they converged and the points are convex.
        """
        plan = self.plan(points)
        starts = plan.default_starts(points) if starts is None else starts
        answers = self._solve_once(plan, points, starts, aim, chained)
        if aim not in (Aim.PROBE, Aim.PROGRESS):  # whose callers judge the answers afresh
            answers = self._take_level_off(points, answers)
            # Last, since a further solve at the true risk aversion would lose the mean again.
            answers = follow_mean(functools.partial(self._solve_once, plan), points, answers)
        return answers.with_gap(0.0) if plan.is_convex else answers

    def _solve_once(
        self, plan: Plan, points: ArrayProblem, starts: np.ndarray, aim: Aim, chained: bool = False
    ) -> Answer:
        """Run the schedule, and again on the scenarios where their moments were not enough."""
        answers = self._run_schedule(plan, plan.batcher, points, starts, aim, chained)
        if plan.on_moments:  # a covariance lacks the digits for a nearly riskless optimum
            shares = np.where(answers.is_converged[:, None], answers.weights, 0)
            if (rows := np.flatnonzero(plan.moments.is_nearly_riskless(shares))).size:
                again = points.take(rows), shares[rows], Aim.ALTERNATIVE
                found = self._run_schedule(plan, plan.on_scenarios, *again)
                answers = answers.with_rows(rows[found.is_converged], found[found.is_converged])
        return answers

    def _take_level_off(self, points: ArrayProblem, answers: Answer) -> Answer:
        """Solve the ``cancelling_rows`` again, without the level that all returns share."""
        if not (rows := cancelling_rows(points, answers)).size:
            return answers
        own = points.take(rows)
        returns = np.asarray(points.tables["returns"])
        centred = own._replace(tables=own.tables | {"returns": returns - returns[0].mean()})
        found = self._solve_once(self.plan(centred), centred, answers.weights[rows], Aim.OPTIMUM)
        true = self.evaluate(own, found.weights, wide=False)
        moved = answers[rows].replace(
            weights=found.weights, objective=true.objective, mean=true.mean, risk=true.risk
        )
        return answers.with_rows(rows[found.is_converged], moved[found.is_converged])

    def _run_schedule(
        self,
        plan: Plan,
        batcher: Batcher,
        points: ArrayProblem,
        starts: np.ndarray,
        aim: Aim,
        chained: bool = False,
    ) -> Answer:
        """Run the stages of one of a plan's batchers."""
        first = batcher.schedule(aim, len(starts)).stages[0]
        chained = chained and plan.is_convex and not batcher.guess_steps
        with plan.counting_time():
            answers = run_stage(batcher, first, points, starts, chained)
        if aim is Aim.DESCENT and not first.method.descends:
            # An interior path may end below its start, from which the next method goes on.
            before = self.evaluate(points, starts)
            is_worse = before.is_feasible & (
                before.objective > answers.objective + answers.resolution
            )
            answers = answers.replace(
                status=np.where(is_worse, UNPROVED, answers.status),
                weights=np.where(is_worse[:, None], starts, answers.weights),
            )
        if isinstance(first.method, InteriorPoint) and first.method.low_rank:
            answers = rule_out_by_cap(self, points, answers)
        if batcher.padding.is_coarse and (answers.status == UNPROVED).any():
            # Later stages are rare and take many rounds, which coarse sizes would make very slow.
            batcher = plan.on_scenarios
        for stage in batcher.schedule(aim, len(starts)).stages[1:]:
            left = np.flatnonzero(answers.status == UNPROVED)
            if left.size:
                found = run_stage(batcher, stage, points.take(left), answers.weights[left], False)
                answers = answers.with_rows(left, found)
        return answers.with_failure(Status.MAX_STEPS, answers.status == UNPROVED)

    def evaluate(self, points: ArrayProblem, shares: np.ndarray, *, wide: bool = True) -> Answer:
        """Take one portfolio as the answer at each point, with no prices and no proof.

        Args:
            points: A batch. Discrete limits are not checked.
            shares: One portfolio for each point.
            wide: Whether to run hundreds side by side. That does not suit a costly measure.

        Returns:
            Their statistics, with the status ``INFEASIBLE`` for those that break a constraint.
        """
        batcher = self.plan(points).as_stated
        statistics, violation = batcher.for_portfolios(
            evaluate_portfolios, points, shares, wide=wide and len(shares) > 1
        )
        is_feasible = (violation <= DOUBLE.step_feasible) & np.isfinite(statistics.objective)
        sizes = batcher.padding.counts
        return Answer.of(
            np.where(is_feasible, Status.CONVERGED, Status.INFEASIBLE).astype(np.int32),
            weights=shares.copy(),
            budget_slope=np.zeros(len(shares)),
            multipliers={name: np.zeros((len(shares), size)) for name, size in sizes.items()},
            **statistics._asdict(),
        )

    def project(self, points: ArrayProblem, shares: np.ndarray) -> np.ndarray:
        """Project one portfolio onto the polytope of each point."""
        batcher = self.plan(points).as_stated
        projections = batcher.for_portfolios(project_portfolios, points, shares, wide=True)
        return projections[:, : shares.shape[1]]


def run_stage(
    batcher: Batcher, stage: Stage, points: ArrayProblem, starts: np.ndarray, chained: bool
) -> Answer:
    """The answers of one method."""
    return Answer.of(**batcher.by_stage(stage, points, starts, chained)._asdict())


def minimize_capped(
    solver: ContinuousSolver, points: ArrayProblem, lifted: list[tuple[str, int]]
) -> tuple[ArrayProblem, Answer]:
    """Remove the caps at some places, and minimise the measure of the first of them.

    Returns:
        The points that state this, and their answers without discrete limits.
    """
    count = points.budget.size
    limits = {name: np.array(limit) for name, limit in points.limits.items()}
    for name, position in lifted:
        limits[name][:, position] = np.inf
    name, position = lifted[0]
    measure = map_own(
        lambda leaf: np.broadcast_to(np.asarray(leaf, float), (count, *np.shape(leaf))),
        points.blocks[name].measures[position],
    )
    points = points._replace(risk=measure, extra=None, limits=limits, risk_aversion=np.ones(count))
    return points, solver.solve(points)


def rule_out_by_cap(solver: ContinuousSolver, points: ArrayProblem, answers: Answer) -> Answer:
    """Find which of some unproved points are infeasible, by minimising a capped measure.

    An interior path seldom yields a certificate through a cap's hinges, and with many assets the
    pivots are far too slow. If the least value under the other limits is above the cap, that is the
    certificate.

    Returns:
        The answers, with the status ``INFEASIBLE`` for those points.
    """
    rows = np.flatnonzero(answers.status == UNPROVED)
    caps = [
        (name, position)
        for name, block in points.blocks.items()
        for position in range(len(block.measures))
        if np.isfinite(points.limits[name][rows, position]).all()
    ]
    if not (rows.size and caps):
        return answers
    name, position = caps[-1]
    _, least = minimize_capped(solver, points.take(rows), caps[-1:])
    limit = points.limits[name][rows, position]
    allowed = DOUBLE.feasible * (np.abs(limit) + points.blocks[name].is_polyhedral)
    is_empty = np.zeros(len(answers), bool)
    is_empty[rows] = least.is_converged & (least.risk > limit + allowed)
    is_empty[rows] |= least.status == Status.INFEASIBLE
    return answers.with_failure(Status.INFEASIBLE, is_empty)


LocalMethod = Callable[[ContinuousSolver, ArrayProblem, np.ndarray], Answer]
"""From one start at each point to the local optimum near it."""


def descend(solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray) -> Answer:
    """The usual ``LocalMethod``: the exact optimum near each start, and no worse than it."""
    return solver.solve(points, starts, Aim.DESCENT)
