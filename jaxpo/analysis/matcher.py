"""Prepare matches of one problem, run them in a batch and label the results."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import pandas as pd

from jaxpo.analysis.portfolio import Holdings, labelled
from jaxpo.core.distribution.density import inner_nodes
from jaxpo.core.distribution.discrepancies import Discrepancy, Goal, Lp, Mismatch
from jaxpo.core.distribution.kernels import kernel_named
from jaxpo.core.solver.batch import double_precision, pick
from jaxpo.core.solver.matching import Matched, match_batch
from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.model import sizes
from jaxpo.model.conflicts import infeasibility, projected
from jaxpo.model.display import Summary
from jaxpo.model.numbers import expect, number, whole
from jaxpo.model.pdf import GainPDF, bandwidth_for, pdf_of
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target

TOLERANCE, MAX_STEPS = 1e-3, 10_000
# Below this overlap with the target, a discrepancy between densities feels no pull toward it.
NO_OVERLAP = 1e-6
# Matches run side by side while their kernel tables stay within this many numbers.
TABLE_BOUND = 2**24
# A descent that stalls may sit in a shallow minimum. It starts again from as far beyond its end
# as it came, and then from equal shares.
DETOURS = (
    lambda start, end: 2 * end - start,
    lambda start, end: np.full_like(start, 1 / start.size),
)


@dataclass(frozen=True, eq=False, repr=False)
class Match(Holdings):
    """The portfolio whose gain PDF came closest to a target. It is a local optimum at best.

    Attributes:
        problem: The problem.
        weights: The shares, by asset.
        discrepancy: That of these shares.
        initial_discrepancy: That of the start.
        history: The discrepancy at the start and after each step.
        status: ``CONVERGED`` once the tolerance is met or progress has stalled.
        start: The shares at the start, once feasible.
        notes: What the user should know of this match.
        is_global: False.
    """

    discrepancy: float
    initial_discrepancy: float
    history: np.ndarray
    status: Status
    start: pd.Series
    notes: tuple[str, ...]
    _task: "Task"
    is_global: bool = False

    @functools.cached_property
    def pdf(self) -> GainPDF:
        """The gain PDF of the result, on the target's grid."""
        return self._task.pdf(self.problem, self.problem._gains(self.weights.to_numpy()))

    @property
    def removed(self) -> float:
        """The part of the initial discrepancy that is gone."""
        return part_removed(self.discrepancy, self.initial_discrepancy)

    @property
    def mass_outside(self) -> float:
        """The probability that lies off the target's grid, where the match cannot see it."""
        return self.pdf.mass_outside

    def _summary(self) -> Summary:
        facts = {
            "discrepancy": f"{self.initial_discrepancy:.6g} -> {self.discrepancy:.6g} ({self.removed:.2%} removed)",
            "steps": len(self.history) - 1,
            "status": self.status.name.lower(),
            "mass outside the grid": f"{self.mass_outside:.2g}",
        }
        table = pd.DataFrame(
            {"start": self.start, "weight": self.weights, "change": self.weights - self.start}
        )
        table = table.iloc[np.argsort(-table["change"].abs().to_numpy(), kind="stable")]
        return Summary("Match (local)", facts, table[table["change"] != 0], self.notes)


def part_removed(final: float, initial: float) -> float:
    """``1 - final / initial``; all of nothing counts as all."""
    return 1 - final / initial if initial else 1.0


class Task(NamedTuple):
    """One match, ready to run."""

    target: Target
    bandwidth: float
    start: np.ndarray
    notes: tuple[str, ...]

    def pdf(self, problem: Problem, gains: np.ndarray) -> GainPDF:
        """The PDF of some gains as the match sees it."""
        options: dict[str, Any] = {
            "grid": self.target.grid,
            "bandwidth": self.bandwidth,
            "kernel": self.target.kernel,
        }
        return pdf_of(gains, problem.scenarios._values(None), label=problem.gain.label, **options)


class Matcher:
    """A problem, with the options of its matches."""

    def __init__(
        self,
        problem: Problem,
        discrepancy: Discrepancy | None,
        tolerance: float,
        max_steps: int,
        optimizer: optax.GradientTransformation | None = None,
        batch_size: int | None = None,
    ) -> None:
        expect(problem, Problem, "the first argument", "a jaxpo.Problem")
        self.problem, self.discrepancy = problem, Lp() if discrepancy is None else discrepancy
        expect(
            self.discrepancy, Discrepancy, "discrepancy", "Lp(), KullbackLeibler() or Wasserstein()"
        )
        if optimizer is not None:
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
        self.batch_size = None if batch_size is None else whole(batch_size, "batch_size")
        self.probabilities = problem.scenarios._values(None)

    def task(self, target: Target, start: Any, default: float | None = None) -> Task:
        """Check a target, and make a start feasible."""
        problem = self.problem
        expect(target, Target, "target", "a jaxpo.Target, such as boost_high_gains returns")
        if not kernel_named(target.kernel).has_gradient:
            raise InputError(
                f"the {target.kernel} kernel makes a histogram, which has no gradient: a small change of the shares leaves "
                "it as it is. Match with the gaussian, triangular or epanechnikov kernel."
            )
        if self.discrepancy.reaches_far and not target.density.any():
            raise InputError(
                "the target's density is zero on the whole grid, so it has no quantiles to match."
            )
        shares = problem._shares(start, "start", default)
        broken, notes = problem._feasible.violations(shares, problem.budget), ()
        found = projected(shares, self.polytope)
        if found.status != Status.CONVERGED:
            raise infeasibility(problem._feasible, problem.budget)
        if broken:
            moved = np.abs(found.shares - shares).sum()
            more = f", and {len(broken) - 1} more" if len(broken) > 1 else ""
            notes = (
                f"the start is infeasible ({broken[0]}{more}), so it was projected onto the constraints, which moved {moved:.3g} of the shares.",
            )
        shares = np.asarray(found.shares)
        return Task(
            target,
            target.bandwidth or bandwidth_for(problem._gains(shares), self.probabilities, None),
            shares,
            notes,
        )

    def mismatch(self, tasks: list[Task]) -> Mismatch:
        """The tasks' discrepancies, stacked. Short grids repeat their last point, adding no area."""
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
        goal = Goal(*np.swapaxes(columns, 0, 1), np.array([task.bandwidth for task in tasks]))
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
        # On the CPU each lane would wait for the slowest. And under vmap, the binned estimate
        # would also run its direct fallback.
        fitting = max(1, TABLE_BOUND // (scenarios * mismatch.goal.grid.shape[1]))
        width = (
            1
            if mismatch.nodes
            else min(
                count, fitting, self.batch_size or (1 if jax.default_backend() == "cpu" else count)
            )
        )
        rows = np.minimum(np.arange(count + -count % width), count - 1)

        def descend(starts: list[np.ndarray], initials: list[float]) -> list[Matched]:
            batch = pick((mismatch, np.array(starts), chances, np.array(initials)), rows)
            settings = np.float64(self.problem.budget), np.float64(self.tolerance)
            with double_precision():
                found = jax.tree.map(
                    np.asarray,
                    match_batch(
                        shared,
                        self.polytope,
                        *settings,
                        *batch,
                        self.max_steps,
                        self.optimizer,
                        width,
                    ),
                )
            return [
                each._replace(history=each.history[: each.steps + 1].copy())
                for each in (pick(found, row) for row in range(count))
            ]

        results = descend([task.start for task in tasks], [np.nan] * count)
        for detour in DETOURS:
            stalled = [
                self._stalled(task, found) for task, found in zip(tasks, results, strict=True)
            ]
            if any(stalled):
                starts = [
                    np.asarray(projected(detour(task.start, found.weights), self.polytope).shares)
                    for task, found in zip(tasks, results, strict=True)
                ]
                # An infinite initial value ends the descents that need no detour at once.
                others = descend(
                    starts,
                    [
                        found.history[0] if wanted else np.inf
                        for found, wanted in zip(results, stalled, strict=True)
                    ],
                )
                results = [
                    self._better(*pair) if wanted else pair[0]
                    for *pair, wanted in zip(results, others, stalled, strict=True)
                ]
        return results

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
                "the gain PDF does not overlap the target, so this discrepancy has no gradient toward it. "
                "Use discrepancy=jaxpo.Wasserstein(), which pulls from any distance.",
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
