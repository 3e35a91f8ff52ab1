"""Reshape the gain PDF toward a target: freely, at a price, or many at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpo.analysis.costs.changes import OtherPortfolio
from jaxpo.analysis.costs.questions import price_on
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.discrete.effort import searching
from jaxpo.analysis.matching.matcher import MAX_STEPS, TOLERANCE, Matcher
from jaxpo.analysis.matching.priced import MatchCurve, PricedSearch
from jaxpo.analysis.matching.result import Match, Task
from jaxpo.analysis.optimum import evaluate
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.core.distribution.discrepancies import Discrepancy
from jaxpo.core.solver.projected_gradient.matching import Matched, Optimizer
from jaxpo.core.status import Status
from jaxpo.errors import ConvergenceError, InputError, warn
from jaxpo.model.numbers import BALANCED, aversion, finite_list, number, whole
from jaxpo.model.pdf import GainPDF
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target

FLAT = (
    "the optimal value is flat in the budget, so no cost buys any room; match_curve prices a "
    "match in objective given up instead."
)


def finished(found: Matched) -> Matched:
    """``found``, if it converged."""
    if found.status == Status.NON_FINITE:
        raise ConvergenceError(
            "the discrepancy or its gradient became NaN or infinite. Check the target's units, "
            "and lower the learning rate of your own optimizer."
        )
    if found.status != Status.CONVERGED:
        raise ConvergenceError(
            f"the match was still improving after {found.steps} steps, with "
            f"{found.discrepancy / found.history[0]:.2%} of the discrepancy left. Raise max_steps "
            "or tolerance; match_many returns the best iterate whatever the status."
        )
    return found


def priced_search(
    matcher: Matcher, task: Task, risk_aversion: float
) -> tuple[ValueCurve, PricedSearch]:
    """What it takes to match under floors on the objective."""
    free = finished(matcher.run([task])[0])
    value = ValueCurve(
        Solver(matcher.problem), aversion(risk_aversion), np.array([task.start, free.weights])
    )
    return value, PricedSearch(matcher, task, value, free)


def match(
    problem: Problem,
    target: Target | GainPDF,
    *,
    start: Any,
    discrepancy: Discrepancy | None = None,
    risk_aversion: float = BALANCED,
    max_cost: float | None = None,
    starts: int = 1,
    seed: int = 0,
    optimizer: Optimizer | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    default: float | None = None,
    time_limit: float | None = None,
) -> Match:
    """The feasible portfolio whose gain PDF comes closest to ``target``, by projected gradient.

    A target out of reach is no error: the result is the best iterate. Spectral steps that stall
    far from the target start twice more from other points, and keep a clearly better end.

    Args:
        problem: Its scenarios, gain, budget and constraints are used.
        target: What to match. A gain PDF counts everywhere alike.
        start: Shares to start from. Infeasible ones are projected, with a warning.
        discrepancy: ``Lp(2)`` by default; or ``Lp(p)``, ``KullbackLeibler()``, ``Wasserstein()``.
        risk_aversion: The one at which ``max_cost`` is judged.
        max_cost: The largest size of the marginal cost, in budget units. The objective then
            stays at or above the lowest optimal value over the feasible budgets that near to B.
        starts: A match that stalls also tries one less than this many random starts.
        seed: Of those.
        optimizer: Any optax optimizer, instead of spectral steps. Its steps are kept feasible.
            Where it stalls, spectral steps go on; under ``max_cost``, the solver does.
        tolerance: The match ends when this part of the initial discrepancy is left, or when
            50 steps gain less than a tenth of that.
        max_steps: Beyond this many, ``ConvergenceError`` is raised.
        default: The share of assets that a mapping for ``start`` leaves out.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        The best iterate, with its discrepancy and the way there.

    Raises:
        InputError: If the target, the start or an option cannot be used.
        InfeasibleError: If no portfolio meets the constraints.
        ConvergenceError: If it is still improving after ``max_steps``, or is not finite.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> jaxpo.match(problem, target, start=1 / 40).removed > 0.99
        True
    """
    matcher = Matcher(
        problem, discrepancy, tolerance, max_steps, optimizer, starts=starts, seed=seed
    )
    task = matcher.task(target, start, default)
    if max_cost is None:
        found = matcher.run([task])[0]
    else:
        allowance = np.array([number(max_cost, "max_cost, a size,", low=0)])
        with searching(time_limit):
            value, search = priced_search(matcher, task, risk_aversion)
            floors = value.lowest_within(allowance)
        task = task._replace(notes=task.notes + (FLAT,) * value.is_flat + value.notes)
        (found,) = search.search(floors)
    result = matcher.result(task, finished(found))
    for note in result.notes:
        warn(note)
    return result


def match_many(
    problem: Problem,
    targets: Target | Sequence[Target],
    *,
    starts: Any,
    batch_size: int | None = None,
    discrepancy: Discrepancy | None = None,
    optimizer: Optimizer | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    default: float | None = None,
) -> list[Match]:
    """Several matches in one batched call. None raises or warns: see its ``status`` and ``notes``.

    Args:
        problem: The problem.
        targets: One target, or a list.
        starts: One portfolio, a list of them, or a table with one to a row. Two lists are paired in
            order.
        batch_size: How many go into one compiled call: by default 1 on a CPU, and all elsewhere.
            Those that still run step side by side, as many at a time as suits the device.
        discrepancy: As for ``match``.
        optimizer: As for ``match``.
        tolerance: As for ``match``.
        max_steps: As for ``match``.
        default: The share of assets that a mapping leaves out.

    Returns:
        One match for each pair.

    Raises:
        InputError: If the target, the start or an option cannot be used.
        InfeasibleError: If no portfolio meets the constraints.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> starts = [[1 / 40] * 40, [1 / 20, 0] * 20]
        >>> matches = jaxpo.match_many(problem, target, starts=starts)
        >>> all(each.removed > 0.9 for each in matches)
        True
    """
    matcher = Matcher(problem, discrepancy, tolerance, max_steps, optimizer, batch_size=batch_size)
    wanted = list(targets) if isinstance(targets, Sequence) else [targets]
    if hasattr(starts, "iterrows"):
        starts = [row for _, row in starts.iterrows()]
    listed = isinstance(starts, list | tuple) and not all(map(np.isscalar, starts))
    given = list(starts) if listed or getattr(starts, "ndim", 1) == 2 else [starts]
    count = max(len(wanted), len(given))
    if {len(wanted), len(given)} - {1, count}:
        raise InputError(
            f"there are {len(wanted)} targets and {len(given)} starts; give one of either, or as "
            "many of each."
        )
    tasks = [
        matcher.task(wanted[number % len(wanted)], given[number % len(given)], default)
        for number in range(count)
    ]
    return list(map(matcher.result, tasks, matcher.run(tasks)))


def floors_for(
    value: ValueCurve, search: PricedSearch, costs: Any, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The costs of a curve, given or at these parts of the full cost; and the floor of each."""
    if costs is not None and value.is_flat:
        raise InputError(
            "the optimal value is flat in the budget, so costs buy no room. Leave costs out to "
            "price in objective given up."
        )
    if costs is not None:
        allowances = finite_list(costs, "each cost, a size,", low=0)
    else:
        full = price_on(value, [OtherPortfolio(search.free.weights)])[0].delta_budget
        allowances = steps * (np.nan if full is None else abs(full) * (1 + 1e-9))
    if np.isnan(allowances).any():
        floors = np.interp(steps, [0, 1], [search.optimum.objective, search.free.objective])
    else:
        floors = value.lowest_within(allowances)
    return allowances, floors


def match_curve(
    problem: Problem,
    target: Target,
    *,
    start: Any,
    risk_aversion: float = BALANCED,
    costs: Any = None,
    points: int = 9,
    discrepancy: Discrepancy | None = None,
    optimizer: Optimizer | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    default: float | None = None,
    time_limit: float | None = None,
) -> MatchCurve:
    """Mismatch against cost: ``match(max_cost=c)`` for many c in one batch.

    Args:
        problem: The problem.
        target: What to match.
        start: As for ``match``.
        risk_aversion: The one at which costs are judged.
        costs: The values of c, in budget units.
        points: Without ``costs``, there are this many from 0 to the cost of a plain match. Where
            that has no marginal cost, as when V is flat in the budget, they are spaced in objective
            given up instead.
        discrepancy: As for ``match``.
        optimizer: As for ``match``.
        tolerance: As for ``match``.
        max_steps: As for ``match``.
        default: The share of assets that a mapping leaves out.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        The portfolio and its discrepancy at each price.

    Raises:
        InputError: If the target, the start or an option cannot be used.
        InfeasibleError: If no portfolio meets the constraints.
        ConvergenceError: If it is still improving after ``max_steps``, or is not finite.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> curve = jaxpo.match_curve(problem, target, start=1 / 40, points=2)
        >>> bool(curve.discrepancy[1] < curve.discrepancy[0])
        True
    """
    matcher = Matcher(problem, discrepancy, tolerance, max_steps, optimizer)
    task = matcher.task(target, start, default)
    steps = np.linspace(0, 1, whole(points, "points", 2))
    with searching(time_limit):
        value, search = priced_search(matcher, task, risk_aversion)
        allowances, floors = floors_for(value, search, costs, steps)
    results = search.search(floors)
    weights = np.array([found.weights for found in results])
    objectives = np.array(
        [evaluate(problem, shares, risk_aversion=risk_aversion).objective for shares in weights]
    )
    for note in task.notes + value.notes:
        warn(note)
    return MatchCurve(
        costs=allowances,
        objective_given_up=np.maximum(search.optimum.objective - objectives, 0),
        discrepancy=np.array([found.discrepancy for found in results]),
        weights=weights,
        status=np.array([found.status for found in results], np.int32),
        assets=problem.assets,
        initial_discrepancy=search.start.discrepancy,
    )
