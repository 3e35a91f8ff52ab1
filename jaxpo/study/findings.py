"""Carry out a study, and put what it found into words and plain data."""

import dataclasses
import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs import MarginalCost, marginal_cost
from jaxpo.analysis.matching import match
from jaxpo.analysis.matching.result import Match
from jaxpo.analysis.optimum import evaluate, gain_pdf
from jaxpo.analysis.optimum.portfolio import Portfolio, Solution
from jaxpo.analysis.sweeps import sweep
from jaxpo.analysis.sweeps.result import Sweep
from jaxpo.analysis.validation import CrossValidation, cross_validate
from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.io.saved_sweeps import plain
from jaxpo.model.feasible_set import LONG_ONLY
from jaxpo.model.pdf import GainPDF
from jaxpo.model.target import Target
from jaxpo.study.file import Reshaping, Study

SUMMARY_VERSION = 1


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
    folds = min(study.folds, pdf.gains.size)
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
    """The optimum and its PDF; then the match and the sweep, if the study asks for them."""
    optimum = study.optimum()
    if optimum.risk_aversion is not None:
        study = dataclasses.replace(study, risk_aversion=optimum.risk_aversion)
    pdf = gain_pdf(study.problem, optimum.weights)
    reshaped = None if study.reshaping is None else reshape(study, study.reshaping, optimum, pdf)
    options: dict[str, Any] = study.sweep | study.starts
    options |= {} if "risk_aversions" in options else {"risk_aversion": study.risk_aversion}
    return Findings(
        study, optimum, pdf, reshaped, sweep(study.problem, **options) if study.sweep else None
    )


def status_counts(swept: Sweep) -> dict[str, int]:
    """How many points ended with each status."""
    return {
        each.name.lower(): count for each in Status if (count := int(np.sum(swept.status == each)))
    }


def book_sentences(best: Solution) -> str:
    """Cash, short positions and the cost of trading, where there are any."""
    problem, shares, words = best.problem, best.weights, []
    if problem.feasible_set.has_cash:
        words += [f"{shares.sum():z.1%} of the budget is invested, and {best.cash:z.1%} is cash."]
    if (shares < 0).any():
        long, short = shares.clip(lower=0).sum(), -shares.clip(upper=0).sum()
        words += [
            f"Long positions add up to {long:.1%} of the budget, and short ones to {short:.1%}."
        ]
    if problem.trading is not None:
        words += [f"Trading costs {best.trading_cost:.3%} of the budget; the gains are net of it."]
    return " ".join(words)


def contributions(best: Solution) -> pd.Series | None:
    """Each asset's part of the risk, where that has a meaning."""
    if not best.problem.gain.linear or not best.risk:
        return None
    try:
        return best.risk_contributions / best.risk
    except InputError:
        return None


def problem_sentence(study: Study) -> str:
    """What is to be solved."""
    problem = study.problem
    return (
        f"{len(problem.assets)} assets, {len(problem.scenarios.index)} scenarios, a budget of "
        f"{problem.budget:g} {study.budget_unit}. Gain: {problem.gain.label}. Risk: "
        f"{problem.risk}, at risk aversion {study.risk_aversion:g}."
    )


def sentences(found: Findings) -> dict[str, str]:
    """The findings in a few lines, by heading."""
    study, best, unit = found.study, found.optimum, found.study.budget_unit
    problem = study.problem
    aims = {"best_ratio": f"the best ratio {best.objective:.6g}", "risk_parity": "at risk parity"}
    aim = aims.get(study.objective, f"objective {best.objective:.6g}")
    lines = {
        "Problem": problem_sentence(study),
        "Optimum": (
            f"Mean gain {best.mean:.5g}, risk {best.risk:.5g}, {aim}, in "
            f"{np.count_nonzero(best.weights)} assets. The optimum is "
            f"{'global' if best.is_global else 'local, as the problem is not convex'}."
        ),
    }
    if book := book_sentences(best):
        lines["Book"] = book
    if (reshaped := found.reshaped) is not None:
        cost, (before, after) = reshaped.cost, reshaped.probabilities
        moved = (
            (reshaped.match.quantities - best.quantities)
            .mul(problem.unit_prices)
            .clip(lower=0)
            .sum()
        )
        lines["Match"] = (
            f"{reshaped.match.removed:.1%} of the mismatch is removed by moving {moved:.3g} "
            f"{unit}. The probability of a gain {reshaped.target.region} goes from {before:.1%} "
            f"to {after:.1%}. Mean gain {reshaped.figures.mean:.5g}, risk "
            f"{reshaped.figures.risk:.5g}."
        )
        lines["Marginal cost"] = (
            cost.reason
            if cost.delta_budget is None
            else f"{cost.delta_budget:+.4g} {unit}. {cost.reason}"
        )
        if (check := reshaped.check) is not None:
            subject = (
                "the match"
                if study.reshaping and study.reshaping.max_cost is None
                else "a match without the limit on cost"
            )
            lines["Out of sample"] = (
                f"On held-out scenarios ({len(check.weights)} folds), {subject} removes "
                f"{check.removed['out of sample']:.1%} of the mismatch, and that probability is "
                f"{check.tail_probability['out of sample']:.1%}."
            )
    if found.sweep is not None:
        counts = ", ".join(f"{count} {name}" for name, count in status_counts(found.sweep).items())
        lines["Sweep"] = f"{' x '.join(map(str, found.sweep.status.shape))} points: {counts}."
    return lines


def allocation_table(found: Findings) -> pd.DataFrame:
    """Shares and quantities of each portfolio, by asset."""
    portfolios = {"optimal": found.optimum} | (
        {} if found.reshaped is None else {"matched": found.reshaped.match}
    )
    columns = {
        f"{name}_{kind}": values
        for name, held in portfolios.items()
        for kind, values in (("weight", held.weights), ("quantity", held.quantities))
    }
    return pd.DataFrame(columns).rename_axis("asset")


def jsonable(value: Any) -> Any:
    """Nested data as JSON allows it: null stands for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(each) for each in value]
    return (
        None
        if value is None or (isinstance(value, float) and not math.isfinite(value))
        else plain(value)
    )


def summary_json(found: Findings) -> str:
    """The findings for programs to read."""

    def fields(source: Any, *names: str) -> dict[str, Any]:
        return {name: getattr(source, name) for name in names}

    study, figures = found.study, ("objective", "mean", "risk")
    summary = {
        "format": SUMMARY_VERSION,
        **fields(study, "title", "risk_aversion", "budget_unit"),
        "budget": study.problem.budget,
        "gain": type(study.problem.gain).__name__,
        "risk": str(study.problem.risk),
        "optimum": fields(
            found.optimum, *figures, "is_global", "budget_slope", "cash", "trading_cost"
        )
        | {"binding": found.binding.to_dict("records")},
    }
    if (reshaped := found.reshaped) is not None:
        summary["match"] = fields(reshaped.figures, *figures) | fields(
            reshaped.match, "initial_discrepancy", "discrepancy", "mass_outside", "notes"
        )
        summary["match"] |= dict(
            zip(("probability_before", "probability_after"), reshaped.probabilities, strict=True)
        )
        summary["marginal_cost"] = fields(
            reshaped.cost, "delta_budget", "first_order", "other_roots", "objective_gap", "reason"
        )
        if reshaped.check is not None:
            summary["cross_validation"] = {
                name: getattr(reshaped.check, name).to_dict()
                for name in ("discrepancy", "tail_probability")
            }
    if found.sweep is not None:
        summary["sweep"] = status_counts(found.sweep)
    return json.dumps(jsonable(summary), indent=2) + "\n"
