"""Read a study file: what to solve, on which data, and what to report."""

import functools
import os
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.holdings import check_counts
from jaxpo.analysis.costs.least_budget import check_priced
from jaxpo.analysis.optimum.parity import check_parity, risk_parity
from jaxpo.analysis.optimum.portfolio import Solution
from jaxpo.analysis.optimum.questions import optimize
from jaxpo.analysis.optimum.ratio import best_ratio, check_ratio
from jaxpo.analysis.sweeps.questions import axes_of, check_points
from jaxpo.analysis.validation.folds import Folds
from jaxpo.core.distribution.gains import Gain
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.tails import CVaRDeviation
from jaxpo.errors import InputError, naming
from jaxpo.model.constraints import Constraint
from jaxpo.model.discrete import Projects
from jaxpo.model.labels import align_values
from jaxpo.model.mandate import TradingCosts
from jaxpo.model.numbers import BALANCED, aversion, finite_list, number, whole
from jaxpo.model.problem import Problem, check_distribution
from jaxpo.runtime import sizes
from jaxpo.search import check_time_limit
from jaxpo.study.fields import (
    PER_ASSET,
    build_instance,
    build_named,
    choices_of,
    find_class,
    schema_of,
)
from jaxpo.study.inputs import SOURCE, Inputs
from jaxpo.study.requests import (
    Reshaping,
    WantedChance,
    read_chance,
    read_named_scenarios,
    read_portfolios,
    read_reshaping,
    read_validation,
)
from jaxpo.study.section import Schema, Section, choice
from jaxpo.tables.reading.sources import read_bytes
from jaxpo.tables.reading.text import as_utf8

FORMAT_VERSION = 1
DEEPEST = 32
STUDY: Schema = {
    "format": int,
    "title": str,
    "scenarios": dict,
    "assets": SOURCE,
    "problem": dict,
    "constraints": list,
    "target": dict,
    "sweep": dict,
    "chance": dict,
    "portfolios": dict,
    "validation": (dict, bool),
    "report": dict,
}
PROBLEM: Schema = {
    "gain": (str, dict),
    "risk": (str, dict),
    "extra": dict,
    "objective": str,
    "parts": PER_ASSET,
    "riskless_rate": float,
    "trading": dict,
    "risk_aversion": float,
    "budget": float,
    "unit_prices": PER_ASSET,
    "owned": PER_ASSET,
    "starts": int,
    "seed": int,
    "time_limit": float,
}
SWEEP: Schema = {
    "budgets": (list, dict),
    "risk_aversions": (list, dict),
    "limits": dict,
    "probabilities": dict,
    "batch_size": int,
}
REPORT: Schema = {
    "budget_unit": str,
    "quantity_unit": str,
    "group_by": str,
    "folds": int,
    "holdings": list,
    "explain": bool,
    "scenarios": list,
    "loss_below": float,
}


@dataclass(frozen=True)
class Study:
    """A study file, checked and with its data loaded."""

    title: str
    problem: Problem
    optimum: Callable[[Problem], Solution]
    objective: str  # the name of what it optimises
    risk_aversion: float
    starts: dict[str, Any]  # the options starts and seed
    time_limit: float | None  # for all its searches together
    holdings: np.ndarray | None  # the limits on holdings to price
    reshaping: Reshaping | None
    chance: WantedChance | None
    portfolios: dict[str, pd.Series]  # the user's own, to compare
    earlier_runs: dict[str, pd.Series]  # the quantities of those that are such
    explains: bool  # whether to run ``explain``
    named_scenarios: list[int]  # their rows
    validation: dict[str, int] | None  # the options of its folds
    sweep: dict[str, Any]  # the arguments of the sweep; empty for none
    loss_below: float  # a smaller gain is a loss
    budget_unit: str
    quantity_unit: str | None
    groups: pd.Series | None
    folds: int  # of the match; 1 if there is only one scenario
    paths: list[Path]
    read_reports: dict[str, dict[str, str]]  # what was understood of each input

    @property
    def has_projects(self) -> bool:
        """Whether the assets are projects to build."""
        return has_projects(self.problem)


def has_projects(problem: Problem) -> bool:
    """Whether ``Projects`` is among the constraints."""
    return any(isinstance(each, Projects) for each in problem.constraints)


def loss_threshold(problem: Problem) -> float:
    """0; but 1 for an ROI whose returns are revenues, and so are of the size of the costs."""
    if problem.gain.denominator is None:
        return 0.0
    tables = problem.scenarios.tables
    ratio = np.sum(tables["returns"]) / np.sum(tables[problem.gain.denominator])
    return float(ratio > 0.7 and tables["returns"].min() >= 0)


def problem_section(values: dict[str, Any]) -> Section:
    """The [problem] table. The arguments of a risk that is only named stand among its keys."""
    risk = values.get("risk", CVaRDeviation.__name__)
    if not isinstance(risk, str):
        return Section(values, "[problem]", PROBLEM)
    kind = find_class(Measure, risk, "the risk")
    own = {key: values[key] for key in schema_of(kind) if key in values and key not in PROBLEM}
    for key in values.keys() - own.keys() - PROBLEM.keys():
        if any(key in schema_of(other) for other in choices_of(Measure).values()):
            raise InputError(
                f"the risk {kind.__name__} has no {key}; remove that key from [problem]."
            )
    values = values | {"risk": {"type": risk, **own}}
    return Section(values, "[problem]", {**schema_of(kind), **PROBLEM})


def read_extra(values: dict[str, Any], inputs: Inputs) -> Measure:
    """The extra term: a measure's table, with its ``weight``."""
    own = {key: value for key, value in values.items() if key != "weight"}
    weight = Section({key: values[key] for key in values.keys() - own}, "extra", {"weight": float})
    return weight["weight"] * build_named(Measure, own, "extra", inputs)


def read_trading(values: dict[str, Any], inputs: Inputs) -> TradingCosts:
    """The trading costs."""
    return build_instance(TradingCosts, Section(values, "trading", schema_of(TradingCosts)), inputs)


def read_optimum(
    section: Section, problem: Problem, inputs: Inputs
) -> "functools.partial[Solution]":
    """How the study finds its portfolio."""
    starts = section.only("starts", "seed")
    a = section.get("risk_aversion", BALANCED)
    whole(section.get("starts", 1), "starts")
    whole(section.get("seed", 0), "seed", 0)
    parts = inputs.per_asset(section.get("parts"))
    if parts is not None:
        align_values(parts, problem.assets, "parts")
    ways = {
        "mean_risk": functools.partial(optimize, risk_aversion=a, **starts),
        "best_ratio": functools.partial(best_ratio, **starts),
        "risk_parity": functools.partial(risk_parity, parts=parts),
    }
    way = choice(section.get("objective", "mean_risk"), ways, "the objective")
    if "parts" in section and way.func is not risk_parity:
        raise InputError("parts in [problem] are those of objective = 'risk_parity'.")
    if "risk_aversion" in section and way.func is best_ratio:
        raise InputError(
            "the best ratio sets its own risk aversion; remove that key from [problem]."
        )
    if way.func is best_ratio:
        check_ratio(problem)
    if way.func is risk_parity:
        check_parity(problem, parts)
    return way


def read_problem(section: Section, constraints: list[Any], inputs: Inputs) -> Problem:
    """The [problem] table, with the constraints."""
    owned = inputs.held_shares(section.get("owned"))
    return Problem(
        inputs.scenarios,
        gain=build_named(Gain, section["gain"], "the gain", inputs) if "gain" in section else None,
        risk=build_named(Measure, section["risk"], "the risk", inputs),
        extra=read_extra(section["extra"], inputs) if "extra" in section else None,
        trading=read_trading(section["trading"], inputs) if "trading" in section else None,
        **section.only("budget", "riskless_rate"),
        unit_prices=inputs.per_asset(section.get("unit_prices", 1.0)),
        owned=owned.fillna(0) if isinstance(owned, pd.Series) else owned,  # a blank cell is none
        constraints=[
            build_named(Constraint, values, f"[[constraints]] number {place}", inputs)
            for place, values in enumerate(constraints, 1)
        ],
    )


def read_axis(given: Any, name: str, problem: Problem) -> np.ndarray:
    """A list, or a range: { from = 0, to = 1, points = 11 }."""
    if isinstance(given, dict):
        span = Section(given, f"{name} in [sweep]", {"from": float, "to": float, "points": int})
        check_points(problem, whole(span["points"], f"the points of {name}"))
        given = np.linspace(span["from"], span["to"], span["points"])
    return finite_list(given, f"each of {name}")


def read_sweep_options(values: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """The [sweep] table."""
    section = Section(values, "[sweep]", SWEEP)
    options: dict[str, Any] = {
        key: whole(value, key) for key, value in section.only("batch_size").items()
    }
    for name, given in section.only("budgets", "risk_aversions").items():
        options[name] = read_axis(given, name, problem)
    for key, axes in section.only("limits", "probabilities").items():
        options[key] = {name: read_axis(given, name, problem) for name, given in axes.items()}
    if options and not options.keys() & {"risk_aversions", "limits", "probabilities"}:
        raise InputError(
            "[sweep] needs the key 'risk_aversions', 'limits' or 'probabilities'; with budgets too "
            "the first makes a landscape."
        )
    if options:
        axes_of(problem, **{key: options[key] for key in options.keys() - {"batch_size"}})
    return options


def toml_values(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keys and values of a study file."""
    text = as_utf8(read_bytes(path, sizes.STUDY))[0].decode()
    too_deep = InputError(f"its tables and lists are nested more than {DEEPEST} deep.")
    if re.search(rf"^[ \t\[]*([\w\"' -]+\.){{{DEEPEST}}}", text, re.MULTILINE):
        raise too_deep  # tomllib would take the square of the depth
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(
            f"it is not valid TOML: {error}. Text needs straight quotes, paths forward "
            "slashes, and numbers a decimal point."
        ) from error
    level: list[Any] = [values]
    for _ in range(DEEPEST):
        nested = [each for each in level if isinstance(each, dict | list)]
        level = [x for each in nested for x in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise too_deep
    return values


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file and the data that it names. Nothing is solved.

    Returns:
        The problem, and the questions that the file asks of it.

    Raises:
        InputError: If the file has a later format, or a key or value that cannot be used.
    """
    with naming(path):
        values = toml_values(path)
        if isinstance(values.get("format"), int) and values["format"] > FORMAT_VERSION:
            raise InputError(
                f"it has format {values['format']}, and this jaxpo reads up to {FORMAT_VERSION}. "
                "Upgrade jaxpo."
            )
        study = Section(values, "the study", STUDY)
        settings = problem_section(study.get("problem", {}))
        report = Section(study.get("report", {}), "[report]", REPORT)
        wanted = read_reshaping(study["target"]) if "target" in study else None
        inputs = Inputs(Path(os.path.expanduser(path)), study["scenarios"], study.get("assets"))
        problem = read_problem(settings, study.get("constraints", []), inputs)
        optimum = read_optimum(settings, problem, inputs)
        chance = read_chance(study["chance"]) if "chance" in study else None
        if chance or wanted:
            check_distribution(problem, "[chance]" if chance else "[target]")
        if (chance and chance.costs is not None) or (wanted and wanted.max_cost is not None):
            check_priced(problem)
        possible = np.count_nonzero(problem.scenarios.source[0].tables.probabilities)
        folds = min(whole(report.get("folds", 5), "folds", 2), int(possible))
        if wanted and folds > 1:
            Folds(problem, folds)  # refuses scenarios on which the match cannot be cross-validated
        portfolios, earlier_runs = read_portfolios(study.get("portfolios", {}), problem, inputs)
        explains = report.get("explain", has_projects(problem) and optimum.func is optimize)
        if explains and optimum.func is not optimize:
            raise InputError("explain in [report] takes objective = 'mean_risk'.")
        return Study(
            title=study.get("title", "Portfolio study"),
            problem=problem,
            optimum=optimum,
            objective=optimum.func.__name__,
            risk_aversion=aversion(settings.get("risk_aversion", BALANCED)),
            starts=settings.only("starts", "seed"),
            time_limit=check_time_limit(settings.get("time_limit")),
            holdings=check_counts(report["holdings"], "holdings in [report]")
            if "holdings" in report
            else None,
            reshaping=wanted,
            chance=chance,
            portfolios=portfolios,
            earlier_runs=earlier_runs,
            explains=explains,
            named_scenarios=read_named_scenarios(report.get("scenarios"), problem.scenarios.index),
            validation=read_validation(study.get("validation", True)),
            sweep=read_sweep_options(study.get("sweep", {}), problem),
            loss_below=number(report.get("loss_below", loss_threshold(problem)), "loss_below"),
            budget_unit=report.get("budget_unit", "budget units"),
            quantity_unit=report.get("quantity_unit"),
            groups=inputs.classes(report["group_by"], to_show=True)
            if "group_by" in report
            else None,
            folds=folds,
            paths=inputs.paths,
            read_reports=inputs.read_reports,
        )
