"""What tells the checkpoint of one sweep from that of another."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxpo.core.distribution.traced import is_foreign, static_parts
from jaxpo.core.feasible.blocks import RiskCaps, Rows
from jaxpo.core.functions import Pinned, digest_of
from jaxpo.io.checkpoints import Identity
from jaxpo.model.benchmarks import align_measures
from jaxpo.model.feasible_set import FeasibleSet
from jaxpo.model.problem import Problem
from jaxpo.runtime.chunks import evaluate_portfolios
from jaxpo.runtime.process import double_precision
from jaxpo.runtime.programs import run
from jaxpo.search import risks_at


def identify(problem: Problem, axes: dict[str, np.ndarray], options: list[Any]) -> Identity:
    """Identify a sweep: its data by a hash, and users' functions by what they compute."""
    assets = len(problem.assets)
    shares = 1.1 + np.sin(np.arange(1, 4)[:, None] * np.arange(1, assets + 1))
    shares /= shares.sum(axis=1, keepdims=True)
    point = problem.to_arrays()
    points = point.at([0.1, 0.5, 0.9])
    statistics, _ = run(evaluate_portfolios, points, shares)
    trace = ""
    capped = []
    if any(isinstance(x, Pinned) or is_foreign(x) for x in static_parts(jax.tree.structure(point))):
        with double_precision():
            # A digest ignores the values of arguments, and the points hold those that a function
            # reads. So they are closed over instead.
            trace = digest_of(lambda: evaluate_portfolios(*jax.device_put((points, shares))))
        for each in *shares, *np.eye(min(assets, 8), assets):
            capped += [values for values, _ in risks_at(point, each).values()]
    values = np.asarray(statistics, "<f8").ravel()
    return Identity(
        fingerprint(problem, axes, options), values, trace, np.array(capped, "<f8").ravel()
    )


def limit_arrays(feasible: FeasibleSet) -> list[np.ndarray]:
    """The limits as format 1 hashes them: its own kinds in a fixed order, then any others."""
    blocks = dict(feasible.blocks)
    limits = feasible.limits()
    assets = len(feasible.assets)
    rows = blocks.pop("rows", Rows(np.zeros((0, assets)), np.zeros(0)))
    centres = np.reshape(jax.tree.leaves(blocks.pop("turnover", ())), (-1, assets))
    kinds = ("lower", "upper", "capacity", "rows", "turnover")
    known = [limits.pop(name, np.zeros((1, 0))) for name in kinds]
    if np.array_equal(limits.get("invested", []), [[1]]):
        del blocks["invested"], limits["invested"]
    return [*jax.tree.leaves(rows), centres, *known, *jax.tree.leaves((blocks, limits))]


def fingerprint(problem: Problem, axes: dict[str, np.ndarray], options: list[Any]) -> str:
    """Hash the data and the settings that decide a sweep's result, and nothing else.

    Stored checkpoints hold this hash. So the names of the classes and blocks that go into it, and
    the order of their arrays, are part of the file format.

    Returns:
        A SHA-256 digest.
    """
    scenarios = problem.scenarios
    feasible = problem.feasible_set
    terms = [term for each in (problem.risk, problem.extra) if each for *_, term in each.terms()]
    words: list[Any] = [type(each).__name__ for each in (problem.gain, *terms)]
    words += [*problem.assets, *axes, *options]
    words += [f"{part.name} {part.side}" for part in feasible.parts]
    words += [
        *sorted(feasible.discrete),
        *feasible.blocks.get(RiskCaps.name, RiskCaps(())).measures,
    ]
    digest = hashlib.sha256("\0".join(map(str, words)).encode())
    stated = problem.to_arrays()
    measures = align_measures((problem.risk, problem.extra), scenarios)
    arrays = [scenarios.tables[name] for name in problem.gain.tables]
    arrays += [scenarios.tables.probabilities, *limit_arrays(feasible)]
    arrays += jax.tree.leaves((measures, stated.riskless_rate, stated.trading))
    arrays += jax.tree.leaves((stated.owned, stated.choices))
    for array in *arrays, *axes.values():
        digest.update(str(np.shape(array)).encode())
        digest.update(np.ascontiguousarray(array, dtype="<f8").ravel().data)
    return digest.hexdigest()
