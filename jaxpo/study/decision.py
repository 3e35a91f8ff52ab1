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
from jaxpo.analysis.validation.outlook import Validation, enough_folds, outlook, tail_notes
from jaxpo.errors import ConvergenceError, InputError, JaxpoError, JaxpoWarning
from jaxpo.model.pdf import GainPDF, gridless_pdf
from jaxpo.model.problem import Problem
from jaxpo.model.target import Region, Target
from jaxpo.runtime.clock import in_turn, part_of_the_time, seconds_left
from jaxpo.study.asked import BEST_CHANCE, MATCH, OPTIMUM
from jaxpo.study.file import Study

Fit = Callable[[Problem, np.ndarray], Any]
"""An option's shares on the scenarios of one fold, given the optimum there."""


@dataclass(frozen=True)
class Option:
    """One portfolio to choose."""

    weights: pd.Series
    figures: pd.Series  # its row of ``compare``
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


def refitted(folds: Folds, fit: Fit, starts: Iterable[np.ndarray], count: int) -> np.ndarray:
    """An option's shares without each of the first folds."""
    # One at a time, these need no program but the one that is compiled already.
    with warnings.catch_warnings(action="ignore", category=JaxpoWarning):
        found = in_turn(lambda pair: fit(*pair), zip(folds.problems(), starts, strict=False), count)
    return np.array([each.weights for each in found])


def only_in_time(fit: Fit, problem: Problem, start: np.ndarray) -> Any:
    """A fit, unless it takes searches and their time is up."""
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
    # The other options take longer than the optimum, and so get one dealing.
    tasks: dict[str, tuple[Fit, int]] = {
        OPTIMUM: (lambda each, _: study.optimum(each), len(folds.training))
    } | {name: (functools.partial(only_in_time, fit), folds.count) for name, fit in fits.items()}
    starts: Any = itertools.repeat(shares[OPTIMUM].to_numpy())
    for place, (name, (fit, count)) in enumerate(tasks.items()):
        try:
            with part_of_the_time(1 / (len(tasks) - place)):
                weights = refitted(folds, fit, starts, count)
            gains[name] = folds.held_out(weights)
        except JaxpoError as error:
            notes.append(f"There is no estimate on fresh scenarios for the option {name}: {error}")
        else:
            starts = weights if name == OPTIMUM else starts
    return gains


def decide(
    study: Study, optimum: Solution, pdf: GainPDF, target: Target | None, matched: pd.Series | None
) -> Decision:
    """Find the best chance, if the study asks for it, and judge all options alike."""
    problem, a, fits = study.problem, study.risk_aversion, dict[str, Fit]()
    shares = study.portfolios | {OPTIMUM: optimum.weights}
    region, chances, notes = target.region if target else None, None, list(tail_notes(problem))
    if study.chance is not None:
        edge, costs = study.chance.edge(pdf), study.chance.costs
        with part_of_the_time(1 / 3):
            found = chance_at(study, problem, edge, costs)
        chances = found if costs else ChanceCurve((found,))
        chosen = chances.dearest
        shares[BEST_CHANCE], region = chosen.weights, chosen.region
        fits[BEST_CHANCE] = lambda each, _: chance_at(study, each, edge, chosen.max_cost)
    if study.reshaping is not None and target is not None:
        wanted = {"discrepancy": study.reshaping.discrepancy, "max_cost": study.reshaping.max_cost}
        options: dict[str, Any] = wanted | {"risk_aversion": a}
        shares[MATCH] = matched
        fits[MATCH] = lambda each, start: match(each, target, start=start, **options)

    with part_of_the_time(1 if study.validation is None else 1 / 2):
        table = compare(problem, shares, risk_aversion=a, **study.starts)
    folds, gains = None, {}
    if study.validation is not None:
        try:
            folds = enough_folds(problem, **study.validation)
        except InputError as error:
            notes.append(f"There is no estimate on fresh scenarios, as {error}")
        else:
            gains = held_out_gains(study, folds, shares, fits, notes)

    def option(name: str) -> Option:
        now = gridless_pdf(
            gains_of(problem, shares[name].to_numpy()),
            problem.scenarios.tables.probabilities,
            pdf.bandwidth,
        )
        probability = region.probability(now) if region else None
        if folds is None or name not in gains:
            return Option(shares[name], table.loc[name], probability, None, None)
        fresh = [gridless_pdf(row, folds.probabilities, pdf.bandwidth) for row in gains[name]]
        return Option(
            shares[name],
            table.loc[name],
            probability,
            outlook(folds, shares[name].to_numpy(), gains[name], a),
            float(np.mean(list(map(region.probability, fresh)))) if region else None,
        )

    return Decision({name: option(name) for name in shares}, region, chances, tuple(notes))
