"""A match: what it sets out to do, and its result."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.analysis.optimum.portfolio import Allocation
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.core.status import Status
from jaxpo.model.display import Searched, Summary
from jaxpo.model.pdf import GainPDF, estimate_pdf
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
        own = problem.scenarios.tables.probabilities if probabilities is None else probabilities
        options: dict[str, Any] = {"bandwidth": self.bandwidth, "kernel": self.target.kernel}
        return estimate_pdf(gains, own, grid=self.target.grid, label=problem.gain.label, **options)


@dataclass(frozen=True, eq=False, repr=False)
class Match(Allocation, Searched):
    """The portfolio whose gain PDF came closest to a target. It is a local optimum at best.

    Attributes:
        problem: The problem.
        weights: The shares, by asset.
        discrepancy: The discrepancy of these shares from the target.
        initial_discrepancy: The discrepancy of the start.
        history: The discrepancy at the start and after each step.
        status: ``CONVERGED`` once the tolerance is met or progress has stalled.
        start: The shares at the start, once feasible.
        notes: What the user should know of this match.
        is_global: Always False.
        is_cut_short: Whether a search that it rests on ended early, as at a time limit.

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
        change = self.weights - self.start
        table = pd.DataFrame({"start": self.start, "weight": self.weights, "change": change})
        table = table.iloc[np.argsort(-table["change"].abs().to_numpy(), kind="stable")]
        return Summary("Match (local)", facts, table[table["change"] != 0], self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class MatchCurve(Searched):
    """The least discrepancy found at each price. Each array has one row for each price.

    Attributes:
        costs: The largest marginal cost allowed, in budget units; NaN where there is none.
        objective_given_up: How far each portfolio's objective is below the optimum.
        discrepancy: The discrepancy of each portfolio.
        weights: The portfolios.
        status: How each search ended.
        assets: The labels of the columns of ``weights``.
        initial_discrepancy: The discrepancy of the start.
        is_cut_short: Whether a search that it rests on ended early, as at a time limit.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> list(jaxpo.match_curve(problem, target, start=1 / 40, points=2).to_pandas())
        ['cost', 'objective_given_up', 'discrepancy', 'removed']
    """

    costs: np.ndarray
    objective_given_up: np.ndarray
    discrepancy: np.ndarray
    weights: np.ndarray
    status: np.ndarray
    assets: pd.Index
    initial_discrepancy: float

    def to_pandas(self) -> pd.DataFrame:
        """The curve as a table.

        Returns:
            One row for each price, without the weights.
        """
        table = pd.DataFrame({"cost": self.costs, "objective_given_up": self.objective_given_up})
        removed = 1 - self.discrepancy / (self.initial_discrepancy or 1)
        return table.assign(discrepancy=self.discrepancy, removed=removed)

    def _summary(self) -> Summary:
        facts = {"initial discrepancy": self.initial_discrepancy}
        return Summary("Mismatch against cost", facts, self.to_pandas())


def part_removed(final: float, initial: float) -> float:
    """``1 - final / initial``; 1 if there was no discrepancy to remove."""
    return 1 - final / initial if initial else 1.0
