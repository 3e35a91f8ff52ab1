"""Show what was understood of a table or of a whole study, and solve nothing."""

from pathlib import Path

import numpy as np

from jaxpo.errors import InputError, naming
from jaxpo.search import check_feasible, check_problem
from jaxpo.study.file import read_study
from jaxpo.study.inputs import read_input
from jaxpo.study.prose import problem_sentence
from jaxpo.tables.schema.options import Options


def describe_study(path: Path) -> dict[str, dict[str, str]]:
    """The account of each input, and of the problem, once its constraints are seen to be met."""
    study = read_study(path)
    with naming(path):
        check_problem(study.problem)
    is_met = check_feasible(study.problem)
    verdict = "They can all be met." if is_met else "A short search did not meet them all."
    if study.problem.feasible_set.has_risk_limits:
        verdict += " Limits on risks were not tried: that takes a solve."
    lines = {"Problem": problem_sentence(study), "Constraints": verdict}
    if study.sweep:
        axes = [study.sweep.get(key) for key in ("budgets", "risk_aversions")]
        axes += [
            x for key in ("limits", "probabilities") for x in study.sweep.get(key, {}).values()
        ]
        lines["Sweep"] = " x ".join(str(np.size(x)) for x in axes if x is not None) + " points."
    return study.read_reports | {study.title: lines}


def describe_file(path: Path, options: Options) -> dict[str, dict[str, str]]:
    """Lines by heading, for each part of a study or for one table."""
    if path.suffix.lower() != ".toml":
        return {str(path): read_input(path, options, whole=True)[1]}
    if options != Options():
        raise InputError("the options for reading a table go into the study file, beside its name.")
    return describe_study(path)
