"""Whether a match holds on scenarios that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.matching.matcher import MAX_STEPS, TOLERANCE, Matcher
from jaxpo.analysis.matching.questions import finished
from jaxpo.analysis.matching.result import Task, part_removed
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.analysis.validation.folds import Folds
from jaxpo.core.distribution.discrepancies import Discrepancy, Mismatch
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.pytree import pick, replaced
from jaxpo.errors import warn
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.pdf import GainPDF, spread_of
from jaxpo.model.problem import Problem
from jaxpo.model.smoothing import effective_count
from jaxpo.model.target import Target
from jaxpo.runtime.programs import run

DRAWS = 51
# In place of Scott's 1.06, at which the bumps that are left made the estimate too low by a tenth.
SMOOTHER = 1.6


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Displayed):
    """A match judged in sample and on held-out scenarios.

    Attributes:
        discrepancy: By case: "start", "in sample" and "out of sample", which is the one to expect
            on fresh scenarios.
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


def fold_matches(
    matcher: Matcher, task: Task, folds: Folds, matcher_for: Callable[[Problem], Matcher]
) -> np.ndarray:
    """The match without each fold, and last the match itself."""
    if folds.smoothing:
        results = [each.run([task])[0] for each in (*map(matcher_for, folds.problems()), matcher)]
    else:
        training = np.vstack([folds.training, folds.probabilities])
        results = matcher.run([task] * len(training), training)
    return np.array([finished(found).weights for found in results])


def fresh_discrepancy(mismatch: Mismatch, gains: np.ndarray, folds: Folds) -> float:
    """The discrepancy to expect on many fresh scenarios, from a few held-out gains.

    Their own PDF has bumps that fresh scenarios will not have, so it is smoothed, at the same
    variance. Fresh scenarios differ from those in hand as bootstrap draws do.

    Returns:
        The median over the draws.
    """
    noise, left = 1 / np.hypot(1, effective_count(folds.probabilities) ** 0.2 / SMOOTHER), []
    for chances in folds.bootstrap(DRAWS):
        mean, spread = chances @ gains, spread_of(gains, chances)
        width: Any = np.hypot(mismatch.target.bandwidth, noise * spread)
        wider = replaced(mismatch, target=mismatch.target._replace(bandwidth=width))
        drawn_in = mean + np.sqrt(1 - noise**2) * (gains - mean)
        left.append(run(Measure.__call__, wider, drawn_in, chances))
    return float(np.median(left))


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
    block: int = 1,
) -> CrossValidation:
    """Match on all folds but one, in one batch, and judge on the fold that was left out.

    Each scenario's gain is taken under the portfolio that did not see it, and those gains make
    one PDF. The target and the start are taken as given, although they usually come from all
    scenarios. Resampled scenarios are dealt as they were observed, and resampled for each fold.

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
        block: For a time series, how many rows in sequence stay together.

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
    options = discrepancy, tolerance, max_steps
    matcher = Matcher(problem, *options, batch_size=batch_size)
    task, dealt = (
        matcher.task(target, start, default),
        Folds(problem, folds, block=block, seed=seed),
    )
    weights = fold_matches(matcher, task, dealt, lambda each: Matcher(each, *options))
    mismatch = pick(matcher.mismatch([task]), 0)
    held_out = dealt.held_out(weights[:-1])[0]
    cases = {
        "start": (gains_of(problem, task.start), matcher.probabilities),
        "in sample": (gains_of(problem, weights[-1]), matcher.probabilities),
        "out of sample": (held_out, dealt.probabilities),
    }
    left = {
        name: float(run(Measure.__call__, mismatch, *cases[name]))
        for name in ("start", "in sample")
    } | {"out of sample": fresh_discrepancy(mismatch, held_out, dealt)}
    pdfs = {name: task.pdf(problem, *sample) for name, sample in cases.items()}
    tails = {
        name: task.target.region.probability(pdf)
        if task.target.region
        else float(np.trapezoid(task.target.weight * pdf.density, pdf.grid))
        for name, pdf in pdfs.items()
    }
    for note in task.notes:
        warn(note)
    return CrossValidation(
        pd.Series(left, name="discrepancy"),
        pd.Series(tails, name="tail probability"),
        pdfs["out of sample"],
        dealt.dealt[0],
        weights[:-1],
    )
