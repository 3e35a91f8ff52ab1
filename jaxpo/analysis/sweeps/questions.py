"""Optima over a grid of budgets, risk aversions, confidence levels, limits and probabilities."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpo.analysis.optimum.efficient import EfficientFrontier
from jaxpo.analysis.optimum.frontier_limits import MEAN_FLOOR
from jaxpo.analysis.sweeps.grid import Grid
from jaxpo.analysis.sweeps.result import STATISTICS, Sweep
from jaxpo.core.distribution.tails import check_level
from jaxpo.errors import InputError, expect, listing
from jaxpo.model.constraints import Limit
from jaxpo.model.discrete import check_discrete
from jaxpo.model.labels import scenario_row
from jaxpo.model.numbers import BALANCED, aversion, finite_list, floats, whole
from jaxpo.model.problem import Problem
from jaxpo.model.tracing import traceable_as
from jaxpo.runtime import sizes
from jaxpo.search import Engine, check_problem, deadline

RESERVED = (
    *STATISTICS,
    "weights",
    "asset",
    "budget",
    "risk_aversion",
    "level",
    "min_mean",
    "is_cut_short",
)


def check_points(problem: Problem, count: int) -> None:
    """Refuse a sweep whose result would not fit."""
    values = count * (len(problem.assets) + len(STATISTICS))
    sizes.check_size(f"a sweep of {count:,} points", values, sizes.SWEEP, 16.0 * values)


def probability_axes(
    problem: Problem, probabilities: Mapping[Any, Any]
) -> dict[str, tuple[int, np.ndarray]]:
    """Check the probabilities to sweep. By the name of each axis: its scenario's row and values."""
    scenarios = problem.scenarios
    axes = {}
    for label, values in probabilities.items():
        row = scenario_row(label, scenarios.index, "probabilities")
        name = f"probability of {scenarios.index[row]}"
        if name in axes:
            raise InputError(f"probabilities names the scenario {listing([label])} twice.")
        axes[name] = row, finite_list(values, f"each {name}", low=0, high=1)
    if (total := sum(values.max() for _, values in axes.values())) > 1 + 1e-12:
        raise InputError(f"the largest probabilities to sweep add up to {total:.9g}, above 1.")
    if axes and not np.delete(scenarios.tables.probabilities, [x for x, _ in axes.values()]).any():
        raise InputError(
            "no other scenario has any probability, so none can take what these leave. Leave one "
            "scenario out of probabilities."
        )
    return axes


def axes_of(
    problem: Problem,
    budgets: Any = None,
    risk_aversions: Any = None,
    levels: Any = None,
    limits: Mapping[Limit | str, Any] | None = None,
    probabilities: Mapping[Any, Any] | None = None,
) -> tuple[dict[str, np.ndarray], dict[str, Limit | str], dict[str, int]]:
    """Check the axes of a sweep. Their size comes first, before any of them takes memory.

    Returns:
        The values on each axis by name; the limit that each of them moves, if any; and likewise the
        row of the scenario whose probability it is.

    Raises:
        InputError: If there is no axis, or one cannot be used.
    """
    if probabilities is not None:
        expect(probabilities, Mapping, "probabilities", "a mapping from scenarios to lists")
    named = *(limits or {}).values(), *(probabilities or {}).values()
    lists = [x for x in (budgets, risk_aversions, levels, *named) if x is not None]
    if not lists:
        raise InputError(
            "there is nothing to sweep: give budgets, risk_aversions, levels, limits or "
            "probabilities."
        )
    lengths = [len(x) if isinstance(x, list | tuple | range) else np.size(x) for x in lists]
    check_points(problem, math.prod(lengths))

    axes = {}
    moved = {}
    if budgets is not None:
        axes["budget"] = finite_list(budgets, "each budget", positive=True)
    if risk_aversions is not None:
        axes["risk_aversion"] = finite_list(risk_aversions, "each risk aversion", low=0, high=1)
    if levels is not None:
        axes["level"] = finite_list(levels, "each level")
        for level in {axes["level"].min(), axes["level"].max()}:
            check_level(float(level))
        if not any(leaf is Ellipsis for leaf in jax.tree.leaves(problem.risk.at_level(...))):
            raise InputError(f"the risk {problem.risk} has no confidence level to sweep.")
    for limit, values in (limits or {}).items():
        part, _ = problem.feasible_set.find(limit)
        is_taken = str(limit) in RESERVED or (problem.feasible_set.discrete and str(limit) == "gap")
        name = f"{limit} limit" if is_taken else str(limit)
        given = np.atleast_1d(floats(values, name))
        # An infinite limit on the loose side is no limit, which is a fair point of a sweep.
        loose = {"upper": np.inf, "lower": -np.inf}.get(part.side, np.nan)
        finite_list(np.where(given == loose, 0, given), f"each value of {name}")
        check_discrete(part, given)
        if (given > 1).all():  # a sweep may well end where the limit no longer binds
            problem.feasible_set.check_meant(part, given)
        axes[name] = given.copy()
        moved[name] = limit
    varied = probability_axes(problem, probabilities or {})
    axes |= {name: values for name, (_, values) in varied.items()}
    return axes, moved, {name: row for name, (row, _) in varied.items()}


@traceable_as("solve under jax.vmap")
def sweep(
    problem: Problem,
    *,
    budgets: Any = None,
    risk_aversions: Any = None,
    levels: Any = None,
    limits: Mapping[Limit | str, Any] | None = None,
    probabilities: Mapping[Any, Any] | None = None,
    risk_aversion: float | None = None,
    starts: int = 1,
    seed: int = 0,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Sweep:
    """The optimum at every combination of the values given, on all of JAX's devices.

    The result has one axis for each list, in the order of the arguments here. A point that has
    no answer raises no error: it gets NaN, and its status says why.

    Args:
        problem: The problem. It sets whatever is not swept.
        budgets: The budgets to sweep.
        risk_aversions: The risk aversions to sweep.
        levels: Confidence levels, for every tail measure in the risk.
        limits: Values for limits, by constraint name or ``Limit``.
        probabilities: Values for the probabilities of some scenarios, by their labels. The others
            keep their proportions. Each axis is named "probability of" and the label.
        risk_aversion: The risk aversion if it is not swept; 0.5 by default.
        starts: For a problem that is not convex, how many starts each point gets. A point that
            a neighbour's portfolio beats is then solved again from that portfolio.
        seed: The seed of the random starts.
        batch_size: The most points that a device solves side by side: by default 1 on a CPU, and
            up to 1,024 on an accelerator. It shrinks to fit the memory.
        checkpoint: A file that keeps finished points. The same call resumes from it.
        progress: Whether to show a progress bar. By default one appears after a few seconds, in
            terminals and notebooks.
        time_limit: As for ``optimize``, and for all points together. Once it is up, each point
            that is left gets the best of the other points' portfolios and its own rounded optimum.

    Returns:
        The objective, mean, risk, status and shares at each point.

    Raises:
        InputError: If an axis cannot be used, or the checkpoint belongs to something else.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.sweep(problem, budgets=[100, 200, 300], risk_aversion=0).mean.round(6).tolist()
        [0.14, 0.095, nan]
    """
    check_problem(problem)
    if risk_aversion is not None and risk_aversions is not None:
        raise InputError(
            "give risk_aversions to sweep them or risk_aversion to hold one, not both."
        )
    axes, moved, varied = axes_of(problem, budgets, risk_aversions, levels, limits, probabilities)
    held = BALANCED if risk_aversion is None else aversion(risk_aversion)
    count = math.prod(axis.size for axis in axes.values())
    engine = Engine(
        problem, starts=starts, seed=seed, points=count, batch_size=batch_size, all_devices=True
    )
    with deadline(time_limit, progress):
        return Grid(engine, axes, moved, held, varied).solve(checkpoint, progress)


@traceable_as("solve under jax.vmap")
def landscape(
    problem: Problem,
    *,
    budgets: Any,
    risk_aversions: Any,
    starts: int = 1,
    seed: int = 0,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Sweep:
    """The optimal value over budgets (rows) and risk aversions (columns).

    Args:
        problem: The problem.
        budgets: One for each row.
        risk_aversions: One for each column.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        batch_size: As for ``sweep``.
        checkpoint: As for ``sweep``.
        progress: As for ``sweep``.
        time_limit: As for ``sweep``.

    Returns:
        A sweep with those two axes.

    Raises:
        InputError: If an axis cannot be used, or the checkpoint belongs to something else.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.landscape(problem, budgets=[100, 200], risk_aversions=[0, 0.5, 1]).weights.shape
        (2, 3, 2)
    """
    if budgets is None or risk_aversions is None:
        raise InputError("a landscape needs both budgets and risk_aversions.")
    options: dict[str, Any] = {"starts": starts, "seed": seed, "batch_size": batch_size}
    options |= {"checkpoint": checkpoint, "progress": progress, "time_limit": time_limit}
    return sweep(problem, budgets=budgets, risk_aversions=risk_aversions, **options)


@traceable_as("solve under jax.vmap")
def frontier(
    problem: Problem,
    *,
    risk_aversions: Any = None,
    points: int | None = None,
    starts: int = 1,
    seed: int = 0,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Sweep:
    """The efficient frontier, at given risk aversions or at points evenly spaced in mean.

    Args:
        problem: The problem.
        risk_aversions: One for each point.
        points: Instead, this many from the least risk to the highest mean; 20 if neither is given.
            The axis is then "min_mean", and the objective is minus the risk.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        batch_size: As for ``sweep``.
        checkpoint: As for ``sweep``.
        progress: As for ``sweep``.
        time_limit: As for ``sweep``.

    Returns:
        A sweep with one axis.

    Raises:
        InputError: If an axis cannot be used, or the checkpoint belongs to something else.
        InfeasibleError: With ``points``, if no portfolio meets the constraints.
        UnboundedError: With ``points``, if the frontier has no end.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> jaxpo.frontier(jaxpo.Problem(scenarios), points=3).mean.round(6).tolist()
        [0.05, 0.125, 0.2]
    """
    options: dict[str, Any] = {"starts": starts, "seed": seed, "batch_size": batch_size}
    if risk_aversions is not None:
        if points is not None:
            raise InputError("give risk_aversions or points, not both.")
        options |= {"checkpoint": checkpoint, "progress": progress, "time_limit": time_limit}
        return sweep(problem, risk_aversions=risk_aversions, **options)
    count = whole(20 if points is None else points, "points")
    check_problem(problem)
    check_points(problem, count)
    efficient = EfficientFrontier(Engine(problem, points=count, all_devices=True, **options))
    with deadline(time_limit, progress) as searches:
        means = efficient.even_means(count)
        grid = Grid(efficient.engine, {MEAN_FLOOR.name: means}, {}, 1.0)
        ends_are_cut_short = searches.is_cut_short
        found = grid.solve(checkpoint, progress, efficient.solve)
    # A checkpoint keeps the means of its first run, whose ends may have been cut short.
    has_moved = not np.allclose(found.axes[MEAN_FLOOR.name], means, 1e-9, 1e-6 * np.ptp(means))
    if ends_are_cut_short or has_moved:  # then the means may span less than the whole frontier
        return dataclasses.replace(found, _cut_short=np.ones(count, bool))
    return found
