"""Whether a match holds on scenarios that it has not seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.matching.matcher import MAX_STEPS, TOLERANCE, Matcher
from jaxpo.analysis.matching.questions import finished
from jaxpo.analysis.matching.result import part_removed
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.core.distribution.discrepancies import Discrepancy
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.pytree import pick
from jaxpo.errors import InputError, warn
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.numbers import whole
from jaxpo.model.pdf import GainPDF
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target
from jaxpo.runtime.programs import run


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Displayed):
    """A match judged in sample and on held-out scenarios.

    Attributes:
        discrepancy: By case: "start", "in sample" and "out of sample".
        tail_probability: For the same cases, the probability of the target's ``Region``; with
            any other weight, the weighted probability.
        pdf: Of the held-out gains.
        folds: For each scenario, the fold in which it was held out; -1 if it cannot happen.
        weights: The portfolio of each fold, one to a row.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> jaxpo.cross_validate(problem, target, start=1 / 40).discrepancy.index.tolist()
        ['start', 'in sample', 'out of sample']
    """

    discrepancy: pd.Series
    tail_probability: pd.Series
    pdf: GainPDF
    folds: np.ndarray
    weights: np.ndarray

    @property
    def removed(self) -> pd.Series:
        """For each case, the part of the start's discrepancy that is gone."""
        return self.discrepancy.map(
            lambda left: part_removed(left, self.discrepancy["start"])
        ).rename("removed")

    def _summary(self) -> Summary:
        table = pd.concat([self.discrepancy, self.removed, self.tail_probability], axis=1)
        return Summary("Cross-validated match", {"folds": len(self.weights)}, table)


def cross_validate(
    problem: Problem,
    target: Target,
    *,
    start: Any,
    folds: int = 5,
    seed: int = 0,
    batch_size: int | None = None,
    discrepancy: Discrepancy | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    default: float | None = None,
) -> CrossValidation:
    """Match on all folds but one, in one batch, and judge on the fold that was left out.

    Each scenario's gain is taken under the portfolio that did not see it, and those gains make
    one PDF. The target and the start are taken as given, although they usually come from all
    scenarios.

    Args:
        problem: The problem.
        target: What to match.
        start: As for ``match``.
        folds: How many parts the scenarios are dealt into.
        seed: Of the dealing.
        batch_size: As for ``match_many``.
        discrepancy: As for ``match``.
        tolerance: As for ``match``.
        max_steps: As for ``match``.
        default: The share of assets that a mapping leaves out.

    Returns:
        The discrepancy and the wanted probability, in and out of sample.

    Raises:
        InputError: If the target, the start or an option cannot be used.
        InfeasibleError: If no portfolio meets the constraints.
        ConvergenceError: If it is still improving after ``max_steps``, or is not finite.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> removed = jaxpo.cross_validate(problem, target, start=1 / 40).removed
        >>> bool(removed["out of sample"] < removed["in sample"])
        True
    """
    matcher = Matcher(problem, discrepancy, tolerance, max_steps, batch_size=batch_size)
    task, probabilities = matcher.task(target, start, default), matcher.probabilities
    possible = np.flatnonzero(probabilities)
    if whole(folds, "folds", 2) > possible.size:
        raise InputError(f"{folds} folds need as many scenarios, but there are {possible.size}.")
    fold = np.full(probabilities.size, -1)
    fold[np.random.default_rng(whole(seed, "seed", 0)).permutation(possible)] = (
        np.arange(possible.size) % folds
    )
    # The last row leaves nothing out: it is the match itself.
    training = np.where(fold == np.arange(folds + 1)[:, None], 0, probabilities)
    results = matcher.run([task] * (folds + 1), training / training.sum(axis=1, keepdims=True))
    weights = np.array([finished(found).weights for found in results])
    gains = np.array([gains_of(problem, shares) for shares in weights])
    cases = {
        "start": gains_of(problem, task.start),
        "in sample": gains[-1],
        "out of sample": gains[fold, np.arange(fold.size)],
    }

    mismatch = pick(matcher.mismatch([task]), 0)
    pdfs = {name: task.pdf(problem, each) for name, each in cases.items()}
    left = {
        name: float(run(Measure.__call__, mismatch, each, probabilities))
        for name, each in cases.items()
    }
    tails = {
        name: target.region.probability(pdf)
        if target.region
        else float(np.trapezoid(target.weight * pdf.density, pdf.grid))
        for name, pdf in pdfs.items()
    }
    for note in task.notes:
        warn(note)
    return CrossValidation(
        pd.Series(left, name="discrepancy"),
        pd.Series(tails, name="tail probability"),
        pdfs["out of sample"],
        fold,
        weights[:-1],
    )
