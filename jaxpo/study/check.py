"""Show what was understood of a table or of a whole study, and solve nothing."""

from pathlib import Path

import numpy as np

from jaxpo.analysis.optimum.conflicts import infeasibility, overreach
from jaxpo.analysis.optimum.denominators import check_problem
from jaxpo.analysis.optimum.discrete_conflicts import discrete_conflict, exists
from jaxpo.errors import InputError, naming
from jaxpo.study.file import read_study
from jaxpo.study.inputs import read_input
from jaxpo.study.prose import problem_sentence
from jaxpo.tables.schema.options import Options


def checked_study(path: Path) -> dict[str, dict[str, str]]:
    """The account of each input, and of the problem, once its constraints are seen to be met."""
    study = read_study(path)
    problem, feasible = study.problem, study.problem.feasible_set
    with naming(path):
        check_problem(problem)
    if overreach(feasible, problem.budget):
        raise infeasibility(feasible, problem.budget)
    is_met = exists(point := problem.to_arrays()) if feasible.discrete else True
    if is_met is False:
        raise discrete_conflict(feasible, point)
    lines = {
        "Problem": problem_sentence(study),
        "Constraints": (
            "They can all be met." if is_met else "A short search did not meet them all."
        )
        + " Limits on risks were not tried: that takes a solve." * feasible.has_risk_limits,
    }
    if study.sweep:
        axes = [study.sweep.get(key) for key in ("budgets", "risk_aversions")]
        axes += study.sweep.get("limits", {}).values()
        lines["Sweep"] = " x ".join(str(np.size(x)) for x in axes if x is not None) + " points."
    return study.accounts | {study.title: lines}


def checked(path: Path, options: Options) -> dict[str, dict[str, str]]:
    """Lines by heading, for each part of a study or for one table."""
    if path.suffix.lower() != ".toml":
        return {str(path): read_input(path, options, whole=True)[1]}
    if options != Options():
        raise InputError("the options for reading a table go into the study file, beside its name.")
    return checked_study(path)
