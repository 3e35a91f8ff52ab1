"""What tells the checkpoint of one sweep from that of another."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxpo.core.feasible.blocks import RiskCaps, Rows
from jaxpo.model.feasible_set import FeasibleSet
from jaxpo.model.mandate import with_benchmarks
from jaxpo.model.problem import Problem
from jaxpo.runtime.chunks import judge_portfolios
from jaxpo.runtime.programs import run


def probe(problem: Problem) -> np.ndarray:
    """The objective at a few fixed portfolios. It tells users' own functions apart."""
    assets = len(problem.assets)
    shares = 1.1 + np.sin(np.arange(1, 4)[:, None] * np.arange(1, assets + 1))
    points = problem.to_arrays().at([0.1, 0.5, 0.9])
    figures, _ = run(judge_portfolios, points, shares / shares.sum(axis=1, keepdims=True))
    return np.asarray(figures, dtype="<f8").ravel()


def limit_arrays(feasible: FeasibleSet) -> list[np.ndarray]:
    """The limits as format 1 hashes them: its own kinds in a fixed order, then any others."""
    blocks, limits, assets = dict(feasible.blocks), feasible.limits(), len(feasible.assets)
    rows = blocks.pop("rows", Rows(np.zeros((0, assets)), np.zeros(0)))
    centres = np.reshape(jax.tree.leaves(blocks.pop("turnover", ())), (-1, assets))
    kinds = ("lower", "upper", "capacity", "rows", "turnover")
    known = [limits.pop(name, np.zeros((1, 0))) for name in kinds]
    if np.array_equal(limits.get("invested", []), [[1]]):
        del blocks["invested"], limits["invested"]
    return [*jax.tree.leaves(rows), centres, *known, *jax.tree.leaves((blocks, limits))]


def fingerprint(problem: Problem, axes: dict[str, np.ndarray], options: list[Any]) -> str:
    """A hash of the data and settings that decide a sweep's result, and of nothing else."""
    scenarios, feasible = problem.scenarios, problem.feasible_set
    terms = [
        term
        for measure in (problem.risk, problem.extra)
        if measure
        for _, _, term in measure.terms()
    ]
    words = [
        *(type(each).__name__ for each in (problem.gain, *terms)),
        *problem.assets,
        *axes,
        *options,
    ]
    words += [f"{part.name} {part.side}" for part in feasible.parts]
    words += sorted(feasible.discrete)
    capped = feasible.blocks.get(RiskCaps.name, RiskCaps(()))
    words += [str(measure) for measure in capped.measures]
    digest = hashlib.sha256("\0".join(map(str, words)).encode())
    tables = [scenarios.tables[name] for name in problem.gain.tables]
    arrays = [*tables, scenarios.tables.probabilities, *limit_arrays(feasible)]
    stated = problem.to_arrays()
    measures = with_benchmarks((problem.risk, problem.extra), scenarios.index)
    for array in [
        *arrays,
        *jax.tree.leaves((measures, stated.riskless_rate, stated.trading)),
        *axes.values(),
    ]:
        digest.update(str(np.shape(array)).encode())
        digest.update(np.ascontiguousarray(array, dtype="<f8").ravel().data)
    return digest.hexdigest()
