"""Risk parity: each asset's contribution to the risk is a given part of it."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxpo.analysis.optimum.portfolio import Solution, to_solution
from jaxpo.analysis.optimum.questions import optimize
from jaxpo.analysis.optimum.readings import violations_of
from jaxpo.core.distribution.shares import LogBarrier
from jaxpo.core.feasible.blocks import Ceilings, Floors, MostInvested
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError, expect
from jaxpo.model.constraints import Bounds
from jaxpo.model.labels import align_values
from jaxpo.model.problem import Problem
from jaxpo.search import Engine

NO_PARITY = (
    "there is no risk parity: some long-only portfolio has no positive risk, so no shares give "
    "each asset a part of it. Leave out riskless assets, or use a deviation."
)


def check_parts(problem: Problem, parts: Any, default: float | None) -> np.ndarray:
    """The parts, scaled to add up to 1. Refuses a problem for which they have no meaning."""
    for wrong, reason in (
        (not problem.gain.linear, "a risk that grows with the shares, which that of ROI does not"),
        (bool(problem.trading), "a risk that grows with the shares, and trading costs do not"),
        (problem.owned.any(), "a risk that grows with the shares, and that of owned does not"),
        (not problem.risk.traits.convex, f"a convex risk, which {problem.risk} is not"),
        (problem.extra is not None, "no objective, so an extra term has no place in it"),
    ):
        if wrong:
            raise InputError(f"risk parity has no meaning here: it takes {reason}.")
    values = align_values(1.0 if parts is None else parts, problem.assets, "parts", default=default)
    if (values < 0).any() or not values.any():
        raise InputError("parts must not be negative, and not all zero.")
    return values / values.sum()


def degree_and_risk(engine: Engine, point: ArrayProblem, shares: np.ndarray) -> tuple[float, float]:
    """The degree to which the risk is homogeneous in some shares, and its value there."""
    one, two, four = engine.evaluate(point.at(np.ones(3)), np.outer([1, 2, 4], shares)).risk
    if one <= 0:
        raise UnboundedError(NO_PARITY)
    if two <= one or not math.isclose(four * one, two**2, rel_tol=1e-9):
        raise InputError(
            "risk parity has no meaning here: it takes a risk that grows as one power of the "
            "shares. A benchmark, a threshold or a sum of different degrees spoils that."
        )
    return math.log2(two / one), one


def barrier_problem(engine: Engine, parts: np.ndarray) -> tuple[ArrayProblem, np.ndarray, float]:
    """State risk parity as a minimum.

    Returns:
        The point, a start by inverse volatility, and the risk of that start.

    Raises:
        InputError: If the risk is not homogeneous.
    """
    returns = engine.problem.scenarios.tables["returns"]
    probabilities = engine.problem.scenarios.tables.probabilities
    deviations = np.sqrt(np.maximum(probabilities @ returns**2 - (probabilities @ returns) ** 2, 0))
    start = parts / np.maximum(deviations, 1e-3 * deviations.max() or 1)
    start /= start.sum()
    # The methods need some row, so the sum of the shares has a limit that is infinite.
    point = engine.arrays._replace(blocks={}, limits={}, riskless_rate=None)
    point = point.with_block(Floors(), 0 * parts).with_block(Ceilings(), np.where(parts, np.inf, 0))
    point = point.with_block(
        MostInvested(np.ones((1, parts.size)), np.zeros(1)), np.array([np.inf])
    )
    degree, risk = degree_and_risk(engine, point._replace(extra=-LogBarrier(parts)), start)

    # With this weight on the barrier the minimiser adds up to about 1, unless there is none.
    point = point._replace(extra=-LogBarrier(degree * risk * parts)).at(1.0)
    return point, start, risk


def check_parity(problem: Problem, parts: Any) -> None:
    """Refuse a problem for which risk parity has no meaning, and solve nothing."""
    parts = check_parts(problem, parts, None)
    barrier_problem(Engine(problem), parts)


def risk_parity(problem: Problem, parts: Any = None, *, default: float | None = None) -> Solution:
    """The long-only, fully invested portfolio with given risk contributions.

    It is the y that minimises ``risk(y) - sum(parts * log(y))``, scaled to add up to 1. That leaves
    nothing to choose, so the problem's constraints can only be checked.

    Args:
        problem: Its risk must be convex, and positively homogeneous in the shares.
        parts: The risk budget of each asset, in any unit; equal by default. An asset whose part is
            0 is not held.
        default: The part of assets that a mapping leaves out.

    Returns:
        A solution whose ``risk_contributions`` are those parts. Its objective is minus the risk.

    Raises:
        InputError: Under ROI or trading costs, or for a risk without such parts.
        InfeasibleError: If the portfolio breaks a constraint.
        UnboundedError: If some long-only portfolio has no risk.
        ConvergenceError: If no optimum could be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, risk=jaxpo.Variance())
        >>> jaxpo.risk_parity(problem).weights.round(6).to_dict()
        {'wind': 0.333333, 'gas': 0.666667}
    """
    expect(problem, Problem, "the first argument", "a jaxpo.Problem")
    parts = check_parts(problem, parts, default)
    engine = Engine(problem)
    point, start, risk = barrier_problem(engine, parts)
    found = engine.solve(point, start)[0]
    if not found.is_converged or found.weights.sum() > 100:
        held = problem.replace(constraints=[Bounds(upper=1.0 * (parts > 0))])
        if optimize(held, risk_aversion=1).risk <= DOUBLE.gap * risk:
            raise UnboundedError(NO_PARITY)
    if not found.is_converged:
        raise ConvergenceError("no risk parity was proved, so none is returned.")

    shares = found.weights / found.weights.sum()
    if broken := violations_of(problem, shares):
        raise InfeasibleError(
            f"these parts leave one portfolio, and there {broken[0]}. Change the parts, or leave "
            "the constraint out."
        )
    answer = engine.evaluate(point, shares)[0]
    limits = engine.arrays.limits
    no_prices = {
        each.slot: np.zeros(limits[name].size) for name, each in engine.arrays.blocks.items()
    }
    answer = answer.replace(objective=-answer.risk, multipliers=no_prices).with_gap(0.0)
    # The barrier's gradient is the risk's, and at a corner it tells which of the subgradients.
    gradient = parts / np.where(parts > 0, shares, 1)
    return dataclasses.replace(to_solution(problem, answer), _risk_gradient=gradient)
