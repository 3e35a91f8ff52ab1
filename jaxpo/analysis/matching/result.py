"""A match: what it sets out to do, and its result."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.analysis.optimum.portfolio import Allocation
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.core.status import Status
from jaxpo.model.display import Summary
from jaxpo.model.pdf import GainPDF, pdf_of
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target


class Task(NamedTuple):
    """One match, ready to run."""

    target: Target
    bandwidth: float
    start: np.ndarray
    notes: tuple[str, ...]

    def pdf(self, problem: Problem, gains: np.ndarray, probabilities: Any = None) -> GainPDF:
        """The PDF of some gains as the match sees it."""
        options: dict[str, Any] = {
            "grid": self.target.grid,
            "bandwidth": self.bandwidth,
            "kernel": self.target.kernel,
        }
        chances = problem.scenarios.tables.probabilities if probabilities is None else probabilities
        return pdf_of(gains, chances, label=problem.gain.label, **options)


@dataclass(frozen=True, eq=False, repr=False)
class Match(Allocation):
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

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> found = jaxpo.match(problem, target, start=1 / 40)
        >>> found.status.name, round(float(found.weights.sum()), 9)
        ('CONVERGED', 1.0)
    """

    discrepancy: float
    initial_discrepancy: float
    history: np.ndarray
    status: Status
    start: pd.Series
    notes: tuple[str, ...]
    _task: Task
    is_global: bool = False

    @functools.cached_property
    def pdf(self) -> GainPDF:
        """The gain PDF of the result, on the target's grid."""
        return self._task.pdf(self.problem, gains_of(self.problem, self.weights.to_numpy()))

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
            "discrepancy": f"{self.initial_discrepancy:.6g} -> {self.discrepancy:.6g}",
            "removed": f"{self.removed:.2%}",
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
