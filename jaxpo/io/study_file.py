"""Read a study file: what to solve, on which data, and what to report."""

import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.sweeps import check_points
from jaxpo.core.distribution import moments, tails
from jaxpo.core.distribution.discrepancies import Discrepancy, KullbackLeibler, Lp, Wasserstein
from jaxpo.core.distribution.gains import ROI, Return, TotalReturn
from jaxpo.errors import InputError
from jaxpo.io.section import Schema, Section, choice
from jaxpo.io.study_inputs import FILE, Inputs
from jaxpo.io.tables import naming
from jaxpo.io.text import decoded, read_bytes
from jaxpo.model import reshaping
from jaxpo.model.constraints import Bounds, Capacity, Constraint, Group, Linear, Turnover
from jaxpo.model.numbers import aversion, finite_list, whole
from jaxpo.model.pdf import GainPDF
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target

FORMAT_VERSION = 1
PER_ASSET = (float, str, dict, list)
STUDY: Schema = {
    "format": int,
    "title": str,
    "scenarios": dict,
    "assets": FILE,
    "problem": dict,
    "constraints": list,
    "target": dict,
    "sweep": dict,
    "report": dict,
}
PROBLEM: Schema = {
    "gain": str,
    "risk": str,
    "level": float,
    "risk_aversion": float,
    "budget": float,
    "unit_prices": PER_ASSET,
    "starts": int,
    "seed": int,
}
SWEEP: Schema = {"budgets": (list, dict), "risk_aversions": (list, dict), "batch_size": int}
REPORT: Schema = {"budget_unit": str, "group_by": str, "folds": int}
SIDES: Schema = {"lower": float, "upper": float, "absolute": bool}
CONSTRAINTS: dict[str, tuple[type[Constraint], Schema]] = {
    "bounds": (Bounds, {"lower": PER_ASSET, "upper": PER_ASSET, "default": (float, list)}),
    "capacity": (Capacity, {"capacity": PER_ASSET, "default": float}),
    "group": (Group, {"members": (list, dict), **SIDES}),
    "linear": (Linear, {"coefficients": PER_ASSET, "default": float, **SIDES}),
    "turnover": (Turnover, {"current": PER_ASSET, "upper": float, "default": float}),
}
REQUIRED = {
    "capacity": ["capacity"],
    "group": ["members"],
    "linear": ["coefficients"],
    "turnover": ["current", "upper"],
}
GAINS = {kind.__name__: kind for kind in (Return, TotalReturn, ROI)}
RISKS = {
    kind.__name__: kind
    for kind in (
        tails.CVaRDeviation,
        tails.CVaR,
        tails.VaR,
        tails.WorstCase,
        moments.Variance,
        moments.StandardDeviation,
        moments.Semivariance,
        moments.MeanAbsoluteDeviation,
    )
}
# For each kind of target: what builds it, its gains, and its amount of probability.
TARGETS: dict[str, tuple[Callable[..., Target], tuple[str, ...], str]] = {
    "high_gains": (reshaping.boost_high_gains, ("above",), "extra"),
    "band": (reshaping.boost_band, ("above", "below"), "extra"),
    "losses": (reshaping.trim_losses, ("below",), "remove"),
}
DISCREPANCIES = {
    "L2": Lp(2),
    "L1": Lp(1),
    "KullbackLeibler": KullbackLeibler(),
    "Wasserstein1": Wasserstein(1),
    "Wasserstein2": Wasserstein(2),
}


@dataclass(frozen=True)
class Reshaping:
    """How a study makes its target from the optimum's PDF, and matches it."""

    target: Callable[[GainPDF], Target]
    discrepancy: Discrepancy
    max_cost: float | None


@dataclass(frozen=True)
class Study:
    """A study file, checked and with its data loaded."""

    title: str
    problem: Problem
    risk_aversion: float
    starts: dict[str, Any]  # the options starts and seed
    reshaping: Reshaping | None
    sweep: dict[str, Any]  # the arguments of the sweep; empty for none
    budget_unit: str
    groups: pd.Series | None
    folds: int
    paths: list[Path]


def constraint_from(values: Any, number: int, inputs: Inputs) -> Constraint:
    """One [[constraints]] entry."""
    where = f"[[constraints]] number {number}"
    if not isinstance(values, dict) or "type" not in values:
        raise InputError(f"{where} needs the key 'type'.")
    kind, schema = choice(values["type"], CONSTRAINTS, f"the type of {where}")
    section = Section(values, where, {"type": str, "name": str, **schema})
    arguments = {
        key: section[key] for key in REQUIRED.get(kind.__name__.lower(), [])
    } | section.only("name", *schema)
    for key, value in arguments.items():
        if schema.get(key) == PER_ASSET:
            arguments[key] = inputs.per_asset(value)
        elif key == "members":
            arguments[key] = (
                inputs.members(value) if isinstance(value, dict) else [str(each) for each in value]
            )
    return kind(**arguments)


def problem_from(section: Section, constraints: list[Any], inputs: Inputs) -> Problem:
    """The [problem] table, with the constraints."""
    risk = choice(section.get("risk", "CVaRDeviation"), RISKS, "the risk")
    if "level" in section and not issubclass(risk, tails.Tail):
        raise InputError(f"the risk {risk.__name__} has no level; remove that key from [problem].")
    return Problem(
        inputs.scenarios,
        gain=choice(section["gain"], GAINS, "the gain")() if "gain" in section else None,
        risk=risk(**section.only("level")),
        budget=section.get("budget", 1.0),
        unit_prices=inputs.per_asset(section.get("unit_prices", 1.0)),
        constraints=[
            constraint_from(values, number, inputs) for number, values in enumerate(constraints, 1)
        ],
    )


def reshaping_from(values: dict[str, Any]) -> Reshaping:
    """The [target] table. Each gain in it is a number, or a quantile of the optimum's PDF."""
    build, edges, amount = choice(values.get("type", "high_gains"), TARGETS, "the type of [target]")
    keys = [*edges, *(f"{edge}_quantile" for edge in edges), amount, "max_cost"]
    section = Section(
        values, "[target]", {"type": str, "discrepancy": str} | dict.fromkeys(keys, float)
    )
    given, probability = (
        {edge: section.one_of(edge, f"{edge}_quantile") for edge in edges},
        section[amount],
    )

    def target(pdf: GainPDF) -> Target:
        gains = {
            edge: section[key] if key == edge else pdf.quantile(section[key])
            for edge, key in given.items()
        }
        return build(pdf, **gains, **{amount: probability})

    return Reshaping(
        target,
        choice(section.get("discrepancy", "L2"), DISCREPANCIES, "the discrepancy"),
        section.get("max_cost"),
    )


def sweep_from(values: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """The [sweep] table. An axis is a list, or a range: { from = 0, to = 1, points = 11 }."""
    section = Section(values, "[sweep]", SWEEP)
    options: dict[str, Any] = {
        key: whole(value, key) for key, value in section.only("batch_size").items()
    }
    for name, given in section.only("budgets", "risk_aversions").items():
        if isinstance(given, dict):
            span = Section(given, f"{name} in [sweep]", {"from": float, "to": float, "points": int})
            check_points(problem, whole(span["points"], f"the points of {name}"))
            given = np.linspace(span["from"], span["to"], span["points"])
        options[name] = finite_list(given, f"each of {name}")
    if options and "risk_aversions" not in options:
        raise InputError(
            "[sweep] needs the key 'risk_aversions'; with budgets too it makes a landscape."
        )
    return options


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file and the data that it names."""
    with naming(path):
        try:
            values = tomllib.loads(decoded(read_bytes(path)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"it is not valid TOML: {error}. Text needs straight quotes, paths forward "
                "slashes, and numbers a decimal point."
            ) from error
        if isinstance(values.get("format"), int) and values["format"] > FORMAT_VERSION:
            raise InputError(
                f"it has format {values['format']}, and this jaxpo reads up to {FORMAT_VERSION}. "
                "Upgrade jaxpo."
            )
        study = Section(values, "the study", STUDY)
        settings, report = (
            Section(study.get("problem", {}), "[problem]", PROBLEM),
            Section(study.get("report", {}), "[report]", REPORT),
        )
        wanted = reshaping_from(study["target"]) if "target" in study else None
        inputs = Inputs(Path(os.path.expanduser(path)), study["scenarios"], study.get("assets"))
        problem = problem_from(settings, study.get("constraints", []), inputs)
        return Study(
            title=study.get("title", "Portfolio study"),
            problem=problem,
            risk_aversion=aversion(settings.get("risk_aversion", 0.5)),
            starts=settings.only("starts", "seed"),
            reshaping=wanted,
            sweep=sweep_from(study.get("sweep", {}), problem),
            budget_unit=report.get("budget_unit", "budget units"),
            groups=inputs.classes(report["group_by"]) if "group_by" in report else None,
            folds=whole(report.get("folds", 5), "folds", 2),
            paths=inputs.paths,
        )
