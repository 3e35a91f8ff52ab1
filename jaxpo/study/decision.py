"""The options of a study side by side: what each costs, buys, and will do on fresh scenarios."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.decisions import ChanceCurve, best_chance, compare
from jaxpo.analysis.matching import match
from jaxpo.analysis.optimum.portfolio import Solution
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.analysis.validation.folds import Folds
from jaxpo.analysis.validation.outlook import (
    Validation,
    folds_for_estimate,
    tail_notes,
    to_validation,
)
from jaxpo.errors import ConvergenceError, InputError, JaxpoError, JaxpoWarning
from jaxpo.model.pdf import GainPDF, gridless_pdf
from jaxpo.model.problem import Problem
from jaxpo.model.target import Region, Target
from jaxpo.runtime.clock import TimeBudget, in_turn, seconds_left
from jaxpo.study.file import Study
from jaxpo.study.requests import BEST_CHANCE, MATCH, OPTIMUM

Fit = Callable[[Problem, np.ndarray], Any]
"""An option's shares on the scenarios of one fold, given the optimum there."""


@dataclass(frozen=True)
class Option:
    """One portfolio to choose."""

    weights: pd.Series
    statistics: pd.Series  # its row of ``compare``
    probability: float | None  # of the gains that the study asks about
    outlook: Validation | None
    fresh_probability: float | None


@dataclass(frozen=True)
class Decision:
    """The options by name. Trades are counted from the first."""

    options: dict[str, Option]
    region: Region | None
    chances: ChanceCurve | None
    warnings: tuple[str, ...]


def chance_at(study: Study, problem: Problem, edge: dict[str, float], cost: Any) -> Any:
    """``best_chance`` as the study asks for it."""
    options: dict[str, Any] = edge | study.starts
    return best_chance(problem, risk_aversion=study.risk_aversion, max_cost=cost, **options)


def refit(folds: Folds, fit: Fit, starts: Iterable[np.ndarray], count: int) -> np.ndarray:
    """An option's shares without each of the first folds."""
    # One at a time, these need no program but the one that is compiled already.
    with warnings.catch_warnings(action="ignore", category=JaxpoWarning):
        found = in_turn(lambda pair: fit(*pair), zip(folds.problems(), starts, strict=False), count)
    return np.array([each.weights for each in found])


def fit_in_time(fit: Fit, problem: Problem, start: np.ndarray) -> Any:
    """Run a fit, unless it takes searches and their time is up."""
    if problem.feasible_set.discrete and not seconds_left():
        raise ConvergenceError("the time_limit left no time for it.")
    return fit(problem, start)


def held_out_gains(
    study: Study, folds: Folds, shares: dict[str, pd.Series], fits: dict[str, Fit], notes: list[str]
) -> dict[str, np.ndarray]:
    """For each option that has any, the gains on scenarios that it was not fitted to."""
    gains = {
        name: gains_of(folds.observed, shares[name].to_numpy())[None] for name in study.portfolios
    }
    tasks: dict[str, Fit] = {OPTIMUM: lambda each, _: study.optimum(each)}
    tasks |= {name: functools.partial(fit_in_time, fit) for name, fit in fits.items()}
    starts: Any = itertools.repeat(shares[OPTIMUM].to_numpy())
    budget = TimeBudget(len(tasks))
    for name, fit in tasks.items():
        # The other options take longer than the optimum, and so get one split.
        count = len(folds.training) if name == OPTIMUM else folds.count
        try:
            with budget.spend():
                weights = refit(folds, fit, starts, count)
            gains[name] = folds.held_out(weights)
        except JaxpoError as error:
            notes.append(f"There is no estimate on fresh scenarios for the option {name}: {error}")
        else:
            starts = weights if name == OPTIMUM else starts
    return gains


def decide(
    study: Study, optimum: Solution, pdf: GainPDF, matched: tuple[Target, pd.Series] | None
) -> Decision:
    """Find the best chance if the study asks for it, then compare and validate all options.

    Args:
        study: The study, which may list portfolios of the user's own.
        optimum: Its optimal portfolio.
        pdf: The gain PDF of that. All probabilities are read at its bandwidth.
        matched: The target and the shares that match it, if the study has one.

    Returns:
        The options, with a warning for each estimate that could not be made.
    """
    problem = study.problem
    a = study.risk_aversion
    shares = study.portfolios | {OPTIMUM: optimum.weights}
    fits: dict[str, Fit] = {}
    region = None if matched is None else matched[0].region
    chances = folds = None
    notes = list(tail_notes(problem))
    budget = TimeBudget(1 + (study.chance is not None) + (study.validation is not None))
    if study.chance is not None:
        edge = study.chance.edge(pdf)
        with budget.spend():
            found = chance_at(study, problem, edge, study.chance.costs)
        chances = found if study.chance.costs else ChanceCurve((found,))
        chosen = chances.dearest
        shares[BEST_CHANCE] = chosen.weights
        region = chosen.region
        fits[BEST_CHANCE] = lambda each, _: chance_at(study, each, edge, chosen.max_cost)
    if study.reshaping is not None and matched is not None:
        target, shares[MATCH] = matched
        wanted = {"discrepancy": study.reshaping.discrepancy, "max_cost": study.reshaping.max_cost}
        options: dict[str, Any] = wanted | {"risk_aversion": a}
        fits[MATCH] = lambda each, start: match(each, target, start=start, **options)

    with budget.spend():
        table = compare(problem, shares, risk_aversion=a, **study.starts)
    try:
        folds = (
            None if study.validation is None else folds_for_estimate(problem, **study.validation)
        )
    except InputError as error:
        notes.append(f"There is no estimate on fresh scenarios, as {error}")
    gains = {} if folds is None else held_out_gains(study, folds, shares, fits, notes)

    def probability(rows: np.ndarray, probabilities: np.ndarray) -> float | None:
        pdfs = (gridless_pdf(row, probabilities, pdf.bandwidth) for row in rows)
        return None if region is None else float(np.mean(list(map(region.probability, pdfs))))

    def option(name: str) -> Option:
        own = shares[name].to_numpy()
        now = probability(gains_of(problem, own)[None], problem.scenarios.tables.probabilities)
        if folds is None or name not in gains:
            return Option(shares[name], table.loc[name], now, None, None)
        fresh = probability(gains[name], folds.probabilities)
        outlook = to_validation(folds, own, gains[name], a)
        return Option(shares[name], table.loc[name], now, outlook, fresh)

    return Decision({name: option(name) for name in shares}, region, chances, tuple(notes))
