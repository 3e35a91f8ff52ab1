"""Prepare matches of one problem, run them in a batch and label the results."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpo.analysis.match_result import Match, Task
from jaxpo.analysis.portfolio import labelled
from jaxpo.analysis.solver import random_starts
from jaxpo.core.distribution.density import inner_nodes
from jaxpo.core.distribution.discrepancies import Discrepancy, Goal, Lp, Mismatch
from jaxpo.core.distribution.kernels import kernel_named
from jaxpo.core.pytree import pick
from jaxpo.core.solver.matching import Matched, match_batch
from jaxpo.core.status import Status
from jaxpo.errors import ConvergenceError, InputError
from jaxpo.model import sizes
from jaxpo.model.conflicts import infeasibility, projected
from jaxpo.model.numbers import expect, number, whole
from jaxpo.model.pdf import bandwidth_for
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target
from jaxpo.runtime.process import in_threads
from jaxpo.runtime.programs import run

if TYPE_CHECKING:
    import optax

TOLERANCE, MAX_STEPS = 1e-3, 10_000
# Below this overlap with the target, a discrepancy between densities feels no pull toward it.
NO_OVERLAP = 1e-6
# Matches run side by side while their kernel tables stay within this many numbers. On a CPU
# a wider group falls out of the cache.
TABLE_BOUND, CPU_TABLE_BOUND = 2**24, 2**18


class Matcher:
    """A problem, with the options of its matches."""

    def __init__(
        self,
        problem: Problem,
        discrepancy: Discrepancy | None,
        tolerance: float,
        max_steps: int,
        optimizer: "optax.GradientTransformation | None" = None,
        *,
        batch_size: int | None = None,
        starts: int = 1,
        seed: int = 0,
    ) -> None:
        expect(problem, Problem, "the first argument", "a jaxpo.Problem")
        self.problem, self.discrepancy = problem, Lp() if discrepancy is None else discrepancy
        expect(
            self.discrepancy, Discrepancy, "discrepancy", "Lp(), KullbackLeibler() or Wasserstein()"
        )
        if optimizer is not None:
            import optax

            expect(
                optimizer,
                optax.GradientTransformation,
                "optimizer",
                "an optax transform such as optax.adam(1e-3)",
            )
        self.tolerance, self.max_steps = (
            number(tolerance, "tolerance", positive=True),
            whole(max_steps, "max_steps"),
        )
        self.optimizer, self.polytope = optimizer, problem._feasible.polytope(problem.budget)
        # A descent that stalls may sit in a shallow minimum. It starts again from as far beyond
        # its end as it came, and then from each of these.
        self.other_starts = random_starts(whole(starts, "starts"), len(problem.assets), seed)
        self.batch_size = None if batch_size is None else whole(batch_size, "batch_size")
        self.probabilities = problem.scenarios._values(None)

    def task(self, target: Target, start: Any, default: float | None = None) -> Task:
        """Check a target, and make a start feasible."""
        problem = self.problem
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
        shares = problem._shares(start, "start", default)
        broken = problem._feasible.violations(shares, problem.budget)
        notes: tuple[str, ...] = ()
        found = projected(shares, self.polytope)
        if found.status == Status.INFEASIBLE:
            raise infeasibility(problem._feasible, problem.budget)
        if found.status != Status.CONVERGED:
            raise ConvergenceError(
                "the start could not be projected onto the constraints. Start from a feasible "
                "portfolio, such as the optimum."
            )
        if broken:
            moved = np.abs(found.shares - shares).sum()
            more = f", and {len(broken) - 1} more" if len(broken) > 1 else ""
            notes = (
                f"the start is infeasible ({broken[0]}{more}), so it was projected onto the "
                f"constraints, which moved {moved:.3g} of the shares.",
            )
        shares = np.asarray(found.shares)
        return Task(
            target,
            target.bandwidth or bandwidth_for(problem._gains(shares), self.probabilities, None),
            shares,
            notes,
        )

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
        goal = Goal._make(
            [*np.swapaxes(columns, 0, 1), np.array([task.bandwidth for task in tasks])]
        )
        nodes = max(
            inner_nodes(self.probabilities.size, task.target.grid, task.bandwidth, kernel)
            for task in tasks
        )
        return Mismatch(goal, self.discrepancy, kernel, nodes)

    def run(self, tasks: list[Task], probabilities: np.ndarray | None = None) -> list[Matched]:
        """Descend from each task's start; each may have its own row of probabilities."""
        shared, mismatch, count = self.problem._shared(), self.mismatch(tasks), len(tasks)
        scenarios = shared.probabilities.size
        values = count * (self.max_steps + scenarios)
        sizes.check_size("the batch of matches", values, sizes.SWEEP, 32.0 * values)
        chances = np.zeros((count, scenarios))
        chances[:, : self.probabilities.size] = (
            self.probabilities if probabilities is None else probabilities
        )
        width, group = self._widths(count, scenarios * mismatch.goal.grid.shape[1], mismatch.nodes)
        settings = (
            shared,
            self.polytope,
            np.float64(self.problem.budget),
            np.float64(self.tolerance),
        )
        static: dict[str, Any] = {
            "max_steps": self.max_steps,
            "optimizer": self.optimizer,
            "group": group,
        }
        starts, initials = np.array([task.start for task in tasks]), np.full(count, np.nan)

        def descend(rows: list[int]) -> Iterator[Matched]:
            for first in range(0, len(rows), width):
                lanes = rows[first : first + width]
                batch = pick((mismatch, starts, chances, initials), np.resize(lanes, width))
                # The copies that fill up the last batch have nothing to do.
                batch[-1][len(lanes) :] = np.inf
                (found,) = in_threads(
                    lambda batch: run(match_batch, *settings, *batch, **static), [batch]
                )
                for each in (pick(found, lane) for lane in range(len(lanes))):
                    yield each._replace(history=each.history[: each.steps + 1].copy())

        results = list(descend(list(range(count))))
        initials[:] = [found.history[0] for found in results]
        for other in [None, *self.other_starts]:
            rows = [row for row in range(count) if self._stalled(tasks[row], results[row])]
            for row in rows:
                beyond = 2 * results[row].weights - tasks[row].start
                starts[row] = projected(beyond if other is None else other, self.polytope).shares
            for row, found in zip(rows, descend(rows), strict=True):
                results[row] = self._better(results[row], found)
        return results

    def _widths(self, count: int, table_size: int, nodes: int) -> tuple[int, int]:
        """How many matches make a batch, and how many of them step side by side."""
        on_cpu = jax.default_backend() == "cpu"
        width = min(count, self.batch_size or (1 if on_cpu else count))
        fitting = (CPU_TABLE_BOUND if on_cpu else TABLE_BOUND) // table_size
        # Under vmap, the binned estimate would also run its direct fallback.
        return width, 1 if nodes else max(1, min(width, fitting))

    def _stalled(self, task: Task, found: Matched) -> bool:
        """Whether spectral steps came to rest short of a target that they were pulled toward."""
        short = (
            found.status == Status.CONVERGED
            and found.discrepancy > 5 * self.tolerance * found.history[0]
        )
        return short and self.optimizer is None and self._is_pulled(task, task.start)

    def _better(self, first: Matched, second: Matched) -> Matched:
        """The first descent, unless the second is worth the further move."""
        gain = (first.discrepancy - second.discrepancy) / first.history[0]
        if second.status != Status.CONVERGED or gain <= self.tolerance:
            return first
        return second._replace(
            history=np.append(first.history, second.history), steps=first.steps + second.steps + 1
        )

    def _is_pulled(self, task: Task, shares: np.ndarray) -> bool:
        """Whether the discrepancy has a gradient toward the target from these shares."""
        target, pdf = task.target, task.pdf(self.problem, self.problem._gains(shares))
        overlap, wanted = np.trapezoid(
            target.weight * [np.minimum(pdf.density, target.density), target.density], target.grid
        )
        return self.discrepancy.reaches_far or overlap >= NO_OVERLAP * wanted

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
