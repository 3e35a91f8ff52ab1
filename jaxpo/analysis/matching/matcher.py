"""Prepare matches of one problem, run them in a batch and label the results."""

import copy
import functools
from typing import Any

import jax
import numpy as np

from jaxpo.analysis.discrete.domain import Domain, relaxation
from jaxpo.analysis.matching.keeper import Keeper
from jaxpo.analysis.matching.result import Match, Task
from jaxpo.analysis.optimum.cap_conflicts import why_infeasible
from jaxpo.analysis.optimum.conflicts import projected
from jaxpo.analysis.optimum.denominators import check_problem
from jaxpo.analysis.optimum.discrete_conflicts import exists, none_found
from jaxpo.analysis.optimum.portfolio import labelled
from jaxpo.analysis.optimum.readings import gains_of, shares_of, violations_of, without_objective
from jaxpo.analysis.optimum.solver import random_starts
from jaxpo.core.distribution.density import inner_nodes
from jaxpo.core.distribution.discrepancies import Discrepancy, Lp, Mismatch, TargetDensity
from jaxpo.core.distribution.kernels import kernel_named
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.pytree import pick, widened
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.projected_gradient.matching import Matched, Optimizer, match_batch
from jaxpo.core.status import Status
from jaxpo.errors import ConvergenceError, InputError
from jaxpo.model.numbers import expect, number, whole
from jaxpo.model.pdf import GainPDF, bandwidth_for
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target
from jaxpo.runtime import sizes
from jaxpo.runtime.host import constraints_of
from jaxpo.runtime.process import in_threads
from jaxpo.runtime.programs import run

TOLERANCE, MAX_STEPS = 1e-3, 10_000
# Below this overlap with the target, a discrepancy between densities feels no pull toward it.
NO_OVERLAP = 1e-6
# At this many bandwidths between points, the integral of a squared kernel is off by up to 2.5%.
COARSEST = 1.5
# An optimizer that leaves this part of the initial discrepancy to spectral steps is badly tuned.
POOR_STALL = 0.2
# Matches run side by side while their kernel tables stay within this many numbers. On a CPU
# a wider group falls out of the cache.
TABLE_BOUND, CPU_TABLE_BOUND = 2**24, 2**18


def coarseness(target: Target) -> float:
    """The distance between the grid's points, on average over the weighted target."""
    steps, wanted = np.diff(target.grid), target.weight * target.density
    mass = steps * (wanted[1:] + wanted[:-1])
    return float(np.average(steps, weights=mass if mass.any() else None))


def followed_by(first: Matched, second: Matched) -> Matched:
    """Two descents as one."""
    return second._replace(
        history=np.append(first.history, second.history),
        steps=first.steps + second.steps + 1,
        handed_over=first.handed_over,
    )


class Matcher:
    """A problem, with the options of its matches."""

    def __init__(
        self,
        problem: Problem,
        discrepancy: Discrepancy | None,
        tolerance: float,
        max_steps: int,
        optimizer: Optimizer | None = None,
        *,
        batch_size: int | None = None,
        starts: int = 1,
        seed: int = 0,
    ) -> None:
        check_problem(problem)
        self.problem, self.discrepancy = problem, Lp() if discrepancy is None else discrepancy
        expect(
            self.discrepancy, Discrepancy, "discrepancy", "Lp(), KullbackLeibler() or Wasserstein()"
        )
        if optimizer is not None:
            import optax

            expect(
                optimizer,
                optax.GradientTransformation | optax.MultiSteps,
                "optimizer",
                "an optax transform such as optax.adam(1e-3)",
            )
        self.tolerance = number(tolerance, "tolerance", positive=True)
        self.max_steps = whole(max_steps, "max_steps")
        self.optimizer = optimizer
        # A descent that stalls may sit in a shallow minimum. It starts again from as far beyond
        # its end as it came, and then from each of these.
        self.other_starts = random_starts(whole(starts, "starts"), len(problem.assets), seed)
        self.batch_size = None if batch_size is None else whole(batch_size, "batch_size")
        self.probabilities = problem.scenarios.tables.probabilities
        self.keep(without_objective(problem.to_arrays()))

    def keep(self, point: ArrayProblem) -> None:
        """Take the limits of this point."""
        self.arrays, self.keeper = relaxation(point), Keeper(point)
        self.polytope = constraints_of(point).polytope

    def on_support(self, shares: np.ndarray) -> "Matcher":
        """The same for the assets that a portfolio holds, and with no discrete limits left."""
        other, points = copy.copy(self), self.keeper.point.at(1.0)
        other.keep(relaxation(Domain(points).on_supports(shares[None], lots=False).take(0)))
        return other

    def task(self, target: Target | GainPDF, start: Any, default: float | None = None) -> Task:
        """Check a target, and make a start feasible."""
        problem = self.problem
        target = Target.from_pdf(target) if isinstance(target, GainPDF) else target
        expect(target, Target, "target", "a jaxpo.Target, such as boost_high_gains returns")
        if not kernel_named(target.kernel).has_gradient:
            raise InputError(
                f"the {target.kernel} kernel makes a histogram, which has no gradient: a small "
                "change of the shares leaves it as it is. Match with the gaussian, triangular or "
                "epanechnikov kernel."
            )
        if self.discrepancy.reaches_far and not target.density.any():
            raise InputError(
                "the target's density is zero on the whole grid, so it has no quantiles to match."
            )
        shares = shares_of(problem, start, default, "start")
        notes: tuple[str, ...] = ()
        found = projected(shares, self.polytope)
        inside = self.keeper.restored(found.shares) if found.status == Status.CONVERGED else None
        if inside is None:
            conflicts = found.status in (Status.INFEASIBLE, Status.CONVERGED)
            if self.keeper.domain is not None and exists(self.keeper.point) is None:
                raise none_found(self.keeper.point, "near the start")
            raise (conflicts and why_infeasible(problem, self.keeper.point)) or ConvergenceError(
                "the start could not be projected onto the constraints. Start from a feasible "
                "portfolio, such as the optimum."
            )
        broken = violations_of(problem, shares)
        if broken:
            moved = np.abs(inside - shares).sum()
            more = f", and {len(broken) - 1} more" if len(broken) > 1 else ""
            notes = (
                f"the start is infeasible ({broken[0]}{more}), so it was projected onto the "
                f"constraints, which moved {moved:.3g} of the shares.",
            )
        shares = np.asarray(inside)
        width = target.bandwidth or bandwidth_for(
            gains_of(problem, shares), self.probabilities, None
        )
        if (step := coarseness(target) / width) > COARSEST:
            notes += (
                f"the target's grid is too coarse: its points are {step:.3g} bandwidths apart, so "
                "gains can hide between them and the discrepancy misleads. Give it more points, "
                "or a larger bandwidth.",
            )
        return Task(target, width, shares, notes + self.keeper.notes)

    def mismatch(self, tasks: list[Task]) -> Mismatch:
        """The tasks' discrepancies, stacked. Short grids repeat their last point: no area."""
        if len({task.target.kernel for task in tasks}) > 1:
            raise InputError("the targets of one batch must share a kernel.")
        kernel, points = tasks[0].target.kernel, max(task.target.grid.size for task in tasks)
        columns = [
            [
                np.pad(values, (0, points - values.size), mode="edge")
                for values in (task.target.grid, task.target.density, task.target.weight)
            ]
            for task in tasks
        ]
        density = TargetDensity._make(
            [*np.swapaxes(columns, 0, 1), np.array([task.bandwidth for task in tasks])]
        )
        nodes = max(
            inner_nodes(self.probabilities.size, task.target.grid, task.bandwidth, kernel)
            for task in tasks
        )
        return Mismatch(density, self.discrepancy, kernel, nodes)

    def descend(
        self,
        losses: Measure,
        starts: np.ndarray,
        initials: np.ndarray,
        optimizer: Optimizer | None,
        probabilities: np.ndarray | None = None,
        widths: tuple[int, int] = (1, 1),
    ) -> list[Matched]:
        """Descend each row of ``losses`` from its start; see ``match_batch`` and ``_widths``."""
        count, (width, group) = len(starts), widths
        chances = np.zeros((count, self.arrays.shape[0]))
        chances[:, : self.probabilities.size] = (
            self.probabilities if probabilities is None else probabilities
        )
        static: dict[str, Any] = {
            "max_steps": self.max_steps,
            "optimizer": optimizer,
            "group": group,
        }
        results = []
        for first in range(0, count, width):
            lanes = np.arange(first, min(first + width, count))
            batch = pick((losses, starts, chances, initials), np.resize(lanes, width))
            # The copies that fill up the last batch have nothing to do.
            batch[-1][lanes.size :] = np.inf
            (found,) = in_threads(
                lambda batch: run(match_batch, self.arrays, self.tolerance, *batch, **static),
                [batch],
            )
            for each in (pick(found, lane) for lane in range(lanes.size)):
                results.append(each._replace(history=each.history[: each.steps + 1].copy()))
        return results

    def run(self, tasks: list[Task], probabilities: np.ndarray | None = None) -> list[Matched]:
        """Descend from each task's start; each may have its own row of probabilities."""
        mismatch, count = self.mismatch(tasks), len(tasks)
        scenarios = self.arrays.shape[0]
        values = count * (self.max_steps + scenarios)
        sizes.check_size("the batch of matches", values, sizes.SWEEP, 32.0 * values)
        widths = self._widths(count, scenarios * mismatch.target.grid.shape[1], mismatch.nodes)
        starts, initials = np.array([task.start for task in tasks]), np.full(count, np.nan)
        results = self.descend(mismatch, starts, initials, self.optimizer, probabilities, widths)
        initials[:] = [found.history[0] for found in results]

        def by_spectral_steps(starts: dict[int, np.ndarray]) -> list[tuple[int, Matched]]:
            if not (rows := list(starts)):
                return []
            losses, earlier, chances = pick((mismatch, initials, probabilities), np.array(rows))
            found = self.descend(
                losses, np.array(list(starts.values())), earlier, None, chances, widths
            )
            return list(zip(rows, found, strict=True))

        # An optimizer may stall anywhere, and spectral steps only at a stationary point.
        ends = {
            row: found.weights
            for row, found in enumerate(results)
            if self.optimizer is not None and self._is_short(found, 1)
        }
        for row, found in by_spectral_steps(ends):
            stalled = float(results[row].discrepancy)
            if stalled - found.discrepancy > self.tolerance / 10 * initials[row]:
                results[row] = followed_by(results[row], found)._replace(handed_over=stalled)
        is_pulled = functools.cache(lambda row: self._is_pulled(tasks[row], tasks[row].start))
        for other in [None, *self.other_starts]:
            fresh = {
                row: 2 * found.weights - task.start if other is None else other
                for row, (task, found) in enumerate(zip(tasks, results, strict=True))
                if self._is_short(found, 5) and is_pulled(row)
            }
            fresh = {row: projected(start, self.polytope).shares for row, start in fresh.items()}
            for row, found in by_spectral_steps(fresh):
                gain = (results[row].discrepancy - found.discrepancy) / initials[row]
                if found.status == Status.CONVERGED and gain > self.tolerance:
                    results[row] = followed_by(results[row], found)
        return [
            self._kept(task, pick(mismatch, row), found, pick(probabilities, row))
            for row, (task, found) in enumerate(zip(tasks, results, strict=True))
        ]

    def _kept(self, task: Task, mismatch: Mismatch, free: Matched, chances: Any) -> Matched:
        """A match of the polytope, brought within the other limits."""
        keeper = self._keeper_for(chances)
        if keeper.domain is None or free.status == Status.NON_FINITE or keeper.holds(free.weights):
            return keeper.mended(mismatch, task.start, free, self.tolerance)
        tried = [Matched(task.start, free.history[0], free.history[:1], 0, Status.CONVERGED)]
        weights = self.probabilities if chances is None else chances
        for start in task.start, keeper.restored(free.weights):
            if start is None:
                continue
            (found,) = self.on_support(start).run([task._replace(start=start)], pick(chances, None))
            if (shares := keeper.restored(found.weights)) is None:
                continue
            if shares is not found.weights:  # the steps before the rounding were not allowed
                left = run(Measure.__call__, mismatch, gains_of(self.problem, shares), weights)
                found = Matched(shares, left, np.array([left]), 0, found.status)
            tried.append(followed_by(tried[0], found))
        return min(tried, key=lambda each: each.discrepancy)

    def _keeper_for(self, probabilities: np.ndarray | None) -> Keeper:
        """A match on other probabilities keeps the limits on risks under those."""
        if probabilities is None:
            return self.keeper
        return Keeper(
            self.keeper.point._replace(probabilities=widened(probabilities, self.arrays.shape[0]))
        )

    def _widths(self, count: int, table_size: int, nodes: int) -> tuple[int, int]:
        """How many matches make a batch, and how many of them step side by side."""
        on_cpu = jax.default_backend() == "cpu"
        width = min(count, self.batch_size or (1 if on_cpu else count))
        fitting = (CPU_TABLE_BOUND if on_cpu else TABLE_BOUND) // table_size
        # Under vmap, the binned estimate would also run its direct fallback.
        return width, 1 if nodes else max(1, min(width, fitting))

    def _is_short(self, found: Matched, tolerances: int) -> bool:
        """Whether a descent came to rest with more than this many tolerances left."""
        left = tolerances * self.tolerance * found.history[0]
        return found.status == Status.CONVERGED and found.discrepancy > left

    def _is_pulled(self, task: Task, shares: np.ndarray) -> bool:
        """Whether the discrepancy has a gradient toward the target from these shares."""
        if self.discrepancy.reaches_far:
            return True
        target, pdf = task.target, task.pdf(self.problem, gains_of(self.problem, shares))
        overlap, wanted = np.trapezoid(
            target.weight * [np.minimum(pdf.density, target.density), target.density], target.grid
        )
        return overlap >= NO_OVERLAP * wanted

    def result(self, task: Task, found: Matched) -> Match:
        """A finished descent, with labels and notes."""
        problem, notes, history = self.problem, task.notes, found.history
        if found.discrepancy > self.tolerance * history[0] and not self._is_pulled(
            task, found.weights
        ):
            notes += (
                "the gain PDF does not overlap the target, so this discrepancy has no gradient "
                "toward it. Use discrepancy=jaxpo.Wasserstein(), which pulls from any distance.",
            )
        if (found.handed_over or 0) - found.discrepancy > POOR_STALL * history[0]:
            notes += (
                f"the optimizer stalled short of a stationary point, with "
                f"{found.handed_over / history[0]:.1%} of the discrepancy left, and spectral steps "
                "went on from there. Try another learning rate.",
            )
        weights, start = labelled(problem, found.weights), labelled(problem, task.start)
        return Match(
            problem,
            weights,
            float(found.discrepancy),
            float(history[0]),
            history,
            Status(found.status),
            start,
            notes,
            task,
        )
