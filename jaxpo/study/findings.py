"""Carry out a study."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs import HoldingsCurve, MarginalCost, holdings_curve, marginal_cost
from jaxpo.analysis.discrete.effort import searching
from jaxpo.analysis.matching import match
from jaxpo.analysis.matching.result import Match
from jaxpo.analysis.optimum import evaluate, gain_pdf
from jaxpo.analysis.optimum.portfolio import Allocation, Portfolio, Solution
from jaxpo.analysis.sweeps import sweep
from jaxpo.analysis.sweeps.result import Sweep
from jaxpo.analysis.validation import CrossValidation, cross_validate
from jaxpo.core.status import Status
from jaxpo.model.feasible_set import LONG_ONLY
from jaxpo.model.pdf import GainPDF
from jaxpo.model.target import Target
from jaxpo.runtime.clock import part_of_the_time
from jaxpo.study.asked import Reshaping
from jaxpo.study.decision import Decision, decide
from jaxpo.study.file import Study

# The part of a study's time limit that its optimum gets.
FOR_THE_OPTIMUM = 0.5


@dataclass(frozen=True)
class Reshaped:
    """The matched portfolio, its price and its check."""

    target: Target
    match: Match
    figures: Portfolio
    cost: MarginalCost
    check: CrossValidation | None  # of the match without a price; None for a single scenario
    probabilities: tuple[float, float]  # of the target's region, before and after


@dataclass(frozen=True)
class Findings:
    """All that a study computes."""

    study: Study
    optimum: Solution
    pdf: GainPDF
    reshaped: Reshaped | None
    sweep: Sweep | None
    decision: Decision
    holdings: HoldingsCurve | None

    @property
    def is_priced(self) -> bool:
        """Whether limits have a price in budget units."""
        return abs(self.optimum.budget_slope) > 0

    @property
    def binding(self) -> pd.DataFrame:
        """The binding limits that the user stated, the dearest first."""
        table = self.optimum.binding[self.optimum.binding["constraint"] != LONG_ONLY]
        return table.sort_values("shadow_price", key=abs, ascending=False, kind="stable")


def reshape(study: Study, wanted: Reshaping, optimum: Solution, pdf: GainPDF) -> Reshaped:
    """Match the study's target from the optimum, then price and check the result."""
    problem, a, target = study.problem, study.risk_aversion, wanted.target(pdf)
    options: dict[str, Any] = {"start": optimum.weights, "discrepancy": wanted.discrepancy}
    matched = match(problem, target, risk_aversion=a, max_cost=wanted.max_cost, **options)
    folds = min(
        study.folds, int(np.count_nonzero(problem.scenarios.source[0].tables.probabilities))
    )
    assert target.region is not None
    return Reshaped(
        target,
        matched,
        evaluate(problem, matched.weights, risk_aversion=a),
        marginal_cost(problem, matched.weights, risk_aversion=a, **study.starts),
        cross_validate(problem, target, folds=folds, **options) if folds > 1 else None,
        (target.region.probability(pdf), target.region.probability(matched.pdf)),
    )


def carry_out(study: Study) -> Findings:
    """The optimum and its PDF; then the match, the best chance and the sweeps, if asked for."""
    with searching(study.time_limit):
        problem, later = study.problem, bool(study.sweep) + (study.holdings is not None)
        with part_of_the_time(FOR_THE_OPTIMUM):
            optimum = study.optimum(problem)
        if optimum.risk_aversion is not None:
            study = dataclasses.replace(study, risk_aversion=optimum.risk_aversion)
        pdf, wanted = gain_pdf(problem, optimum.weights), study.reshaping
        with part_of_the_time(1 / (2 + later)):
            reshaped = None if wanted is None else reshape(study, wanted, optimum, pdf)
        target, matched = (reshaped.target, reshaped.match.weights) if reshaped else (None, None)
        with part_of_the_time(1 / (1 + later)):
            decision = decide(study, optimum, pdf, target, matched)
        options: dict[str, Any] = study.starts | {"risk_aversion": study.risk_aversion}
        with part_of_the_time(1 / max(1, later)):
            counts = study.holdings
            holdings = None if counts is None else holdings_curve(problem, upper=counts, **options)
        options = study.sweep | (study.starts if "risk_aversions" in study.sweep else options)
        swept = sweep(problem, **options) if study.sweep else None
    return Findings(study, optimum, pdf, reshaped, swept, decision, holdings)


def status_counts(swept: Sweep) -> dict[str, int]:
    """How many points ended with each status."""
    return {
        each.name.lower(): count for each in Status if (count := int(np.sum(swept.status == each)))
    }


def allocation_table(found: Findings) -> pd.DataFrame:
    """Shares and quantities of each portfolio, by asset."""
    portfolios: dict[str, Allocation] = {"optimal": found.optimum} | (
        {} if found.reshaped is None else {"matched": found.reshaped.match}
    )
    if (chances := found.decision.chances) is not None:
        portfolios["chance"] = chances.dearest
    columns = {
        f"{name}_{kind}": values
        for name, held in portfolios.items()
        for kind, values in (("weight", held.weights), ("quantity", held.quantities))
    }
    return pd.DataFrame(columns).rename_axis("asset")
