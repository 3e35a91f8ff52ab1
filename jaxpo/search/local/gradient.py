"""Minimise a discrepancy by projected gradient, with restarts, and within any caps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpo.core.distribution.discrepancies import Mismatch
from jaxpo.core.hardware import CPU
from jaxpo.core.pytree import pick
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.projected_gradient.matching import (
    Matched,
    Optimizer,
    group_size,
    match_batch,
)
from jaxpo.core.status import Status
from jaxpo.runtime import sizes
from jaxpo.runtime.host import constraints_of
from jaxpo.runtime.placement import Devices, Placement
from jaxpo.runtime.process import usable_cores
from jaxpo.runtime.programs import run
from jaxpo.search.answer import Answer, History, descent_answers, join_descents, rewind_descents
from jaxpo.search.continuous import ContinuousSolver
from jaxpo.search.effort import must_stop
from jaxpo.search.feasibility import is_feasible, project_shares
from jaxpo.search.local.improve import LocalSearch
from jaxpo.search.local.passes import SequentialPasses


@dataclass(frozen=True)
class GradientSteps:
    """A ``LocalMethod`` that minimises a risk that is never negative, within the polytope alone.

    Attributes:
        tolerance: A descent ends when this part of the initial risk is left, or when 50 steps gain
            less than a tenth of that.
        max_steps: One that is still gaining after so many has the status ``MAX_STEPS``.
        optimizer: Takes the steps; by default they are spectral.
        placement: Chooses the device, and how many descents go into one compiled call. Only a
            ``Mismatch`` can have one. By default they run one at a time, on the host.
    """

    tolerance: float
    max_steps: int
    optimizer: Optimizer | None = None
    placement: Placement | None = None

    def __call__(
        self,
        solver: ContinuousSolver,
        points: ArrayProblem,
        starts: np.ndarray,
        initial: np.ndarray | float = np.nan,
    ) -> Answer:
        """The best iterate from each start. The ``initial`` risk is by default the start's."""
        values = len(starts) * (self.max_steps + points.shape[0])
        sizes.check_size("the batch of matches", values, sizes.SWEEP, 32.0 * values)
        lanes = starts, np.broadcast_to(initial, len(starts))
        static: dict[str, Any] = {"max_steps": self.max_steps, "optimizer": self.optimizer}
        placement = self.placement or Placement(is_serial=True)
        width = placement.choose_width(len(starts))

        def fit(lanes: int) -> int:
            size = points.shape[0], self.max_steps, lanes, placement.hardware
            return group_size(points.risk, *size) if lanes > 1 else 1

        # On an accelerator a chunk is one group, so that halving it saves memory.
        width = width if placement.hardware.kind == CPU else fit(width)

        def run_chunk(places: np.ndarray, devices: Devices) -> Matched:
            (rows,) = places
            own, initials = pick(lanes, rows)
            initials[rows < 0] = np.inf  # so a vacant lane is done at once
            data = points.take(rows), own, initials, self.tolerance
            group = fit(rows.size)
            return pick(run(match_batch, *data, device=devices[0], group=group, **static), None)

        if width > 1:
            found: Any = placement.map_wide(run_chunk, len(starts), width)
        else:
            found = placement.map_narrow(run_chunk, len(starts), usable_cores())
        ends = zip(found.history, found.steps + 1, strict=True)
        histories = [History(losses[:end].copy()) for losses, end in ends]
        return descent_answers(found.weights, found.discrepancy, histories, found.status)


@dataclass(frozen=True)
class MatchDescent:
    """A ``LocalMethod`` for points whose risk is a ``Mismatch``.

    Attributes:
        steps: The settings of each descent. Their placement is chosen anew.
        restarts: Portfolios from which a descent that stalls starts again.
        overlaps_target: Whether a discrepancy has a gradient toward its target from some shares. A
            descent from a start that has none is not restarted.
        batch_size: The most descents in one compiled call.
    """

    steps: GradientSteps
    restarts: np.ndarray
    overlaps_target: Callable[[Mismatch, np.ndarray], bool]
    batch_size: int | None = None

    def __call__(
        self, solver: ContinuousSolver, points: ArrayProblem, starts: np.ndarray
    ) -> Answer:
        """Descend from each feasible start.

        1. Projected gradient steps ignore the caps that are no faces of the polytope.
        2. An optimizer may stall anywhere, so spectral steps go on from where it does.
        3. Those may stall in a shallow minimum, and then start again elsewhere.
        4. A portfolio that breaks a cap goes to ``SequentialPasses``, and so does its start.

        Returns:
            The best portfolio of each point, with the discrepancy after each step.
        """
        placement = Placement(len(starts), self.batch_size, is_serial=solver.placement.is_serial)
        steps = replace(self.steps, placement=placement)
        search = LocalSearch(solver, points, steps(solver, points, starts))
        initial = np.array([each.losses[0] for each in search.best.history])
        goals = steps.tolerance * initial
        spectral = replace(steps, optimizer=None)

        def go_on(rows: np.ndarray, origins: np.ndarray, *, is_restart: bool) -> None:
            def method(solver: ContinuousSolver, own: ArrayProblem, origins: np.ndarray) -> Answer:
                found = spectral(solver, own, origins, initial[rows])
                found = join_descents(search.best[rows], found, takes_over=not is_restart)
                return found.with_failure(Status.MAX_STEPS, is_restart & ~found.is_converged)

            search.try_starts(rows, origins, method, goals if is_restart else goals / 10)

        def stalled_above(losses: np.ndarray) -> np.ndarray:
            return np.flatnonzero(search.best.is_converged & (search.best.risk > losses))

        if steps.optimizer is not None:
            rows = stalled_above(goals)
            go_on(rows, search.best.weights[rows], is_restart=False)
        pulled = [
            row
            for row in stalled_above(5 * goals)
            if self.overlaps_target(pick(points.risk, row), starts[row])
        ]
        for origins in self._restarts(starts, search.best.weights):
            rows = np.intersect1d(stalled_above(5 * goals), np.array(pulled, int))
            if not rows.size or must_stop():
                break
            inside = [
                project_shares(origins[row], constraints_of(points.take(row)).polytope)
                for row in rows
            ]
            go_on(rows, np.array([each.shares for each in inside]), is_restart=True)

        best = search.best
        for row in np.flatnonzero(best.is_feasible):
            if not is_feasible(points.take(row), best.weights[row]):
                passes = SequentialPasses(goals[row] / 10, goals[row])
                origins = np.array([best.weights[row], starts[row]])
                found = passes(solver, points.take([row, row]), origins)
                found = join_descents(
                    rewind_descents(best[[row]], starts[[row]]), found[found.ranking()[:1]]
                )
                best = best.with_rows(np.array([row]), found)
        return best

    def _restarts(self, starts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
        """For all points: as far beyond the end as the descent came, then each of ``restarts``."""
        return [2 * ends - starts, *(np.broadcast_to(each, ends.shape) for each in self.restarts)]
