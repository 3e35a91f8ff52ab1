"""Risk parity: each asset's contribution to the risk is a given part of it."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxpo.analysis.optimum.portfolio import Solution, solution
from jaxpo.analysis.optimum.questions import optimize
from jaxpo.analysis.optimum.readings import violations_of
from jaxpo.core.distribution.shares import LogBarrier
from jaxpo.core.feasible.blocks import Ceilings, Floors, MostInvested
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from jaxpo.model.constraints import Bounds
from jaxpo.model.labels import one_each
from jaxpo.model.numbers import expect
from jaxpo.model.problem import Problem
from jaxpo.runtime.batch import Batcher

# A minimiser that adds up to more than this may be on its way to infinity.
FAR_OUT = 100.0
NO_PARITY = (
    "there is no risk parity: some long-only portfolio has no positive risk, so no shares give "
    "each asset a part of it. Leave out riskless assets, or use a deviation."
)


def checked_parts(problem: Problem, parts: Any, default: float | None) -> np.ndarray:
    """The parts, scaled to add up to 1. Refuses a problem for which they have no meaning."""
    for wrong, reason in (
        (not problem.gain.linear, "a risk that grows with the shares, which that of ROI does not"),
        (
            problem.trading is not None,
            "a risk that grows with the shares, and trading costs do not",
        ),
        (not problem.risk.traits.convex, f"a convex risk, which {problem.risk} is not"),
        (problem.extra is not None, "no objective, so an extra term has no place in it"),
    ):
        if wrong:
            raise InputError(f"risk parity has no meaning here: it takes {reason}.")
    values = one_each(1.0 if parts is None else parts, problem.assets, "parts", default=default)
    if (values < 0).any() or not values.any():
        raise InputError("parts must not be negative, and not all zero.")
    return values / values.sum()


def degree_and_risk(
    batcher: Batcher, point: ArrayProblem, shares: np.ndarray
) -> tuple[float, float]:
    """The power of their size by which the risk of some shares grows, and that risk."""
    one, two, four = batcher.judge(point.at(np.ones(3)), np.outer([1, 2, 4], shares))[0].risk
    if one <= 0:
        raise UnboundedError(NO_PARITY)
    if two <= one or not math.isclose(four * one, two**2, rel_tol=1e-9):
        raise InputError(
            "risk parity has no meaning here: it takes a risk that grows as one power of the "
            "shares. A benchmark, a threshold or a sum of different degrees spoils that."
        )
    return math.log2(two / one), one


def risk_parity(problem: Problem, parts: Any = None, *, default: float | None = None) -> Solution:
    """The long-only, fully invested portfolio in which each asset has its part of the risk.

    It is the y that minimises ``risk(y) - sum(parts * log(y))``, scaled to add up to 1. That leaves
    nothing to choose, so the problem's constraints can only be checked.

    Args:
        problem: Its risk must be convex, and grow as a power of the shares.
        parts: For each asset, in any unit; equal by default. An asset with none is not held.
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
    parts, arrays = checked_parts(problem, parts, default), problem.to_arrays()
    # The methods need some row, so the sum of the shares has a limit that is infinite.
    blocks = Floors(), Ceilings(), MostInvested(np.ones((1, parts.size)), np.zeros(1))
    limits = np.zeros_like(parts), np.where(parts > 0, np.inf, 0), np.array([np.inf])
    free = arrays._replace(blocks={}, limits={}, riskless_rate=None)
    for block, limit in zip(blocks, limits, strict=True):
        free = free.with_block(block, limit)
    returns, chances = problem.scenarios.tables["returns"], problem.scenarios.tables.probabilities
    spreads = np.sqrt(np.maximum(chances @ returns**2 - (chances @ returns) ** 2, 0))
    start = parts / np.maximum(spreads, 1e-3 * spreads.max() or 1)
    start /= start.sum()

    # With this weight on the barrier, the minimiser adds up to about 1 already.
    point = free._replace(extra=-LogBarrier(parts))
    batcher = Batcher(point)
    degree, risk = degree_and_risk(batcher, point, start)
    point = point._replace(extra=-LogBarrier(degree * risk * parts)).at(1.0)
    found = pick(batcher.solve(point, start[None]), 0)
    if found.status != Status.CONVERGED or found.weights.sum() > FAR_OUT:
        held = problem.replace(constraints=[Bounds(upper=1.0 * (parts > 0))])
        if optimize(held, risk_aversion=1).risk <= DOUBLE.gap * risk:
            raise UnboundedError(NO_PARITY)
    if found.status != Status.CONVERGED:
        raise ConvergenceError("no risk parity was proved, so none is returned.")

    shares = found.weights / found.weights.sum()
    if broken := violations_of(problem, shares):
        raise InfeasibleError(
            f"these parts leave one portfolio, and there {broken[0]}. Change the parts, or leave "
            "the constraint out."
        )
    figures = pick(batcher.judge(point, shares[None])[0], 0)
    multipliers = {
        block.slot: 0 * np.isfinite(arrays.limits[name]) for name, block in arrays.blocks.items()
    }
    answer = Answer(
        shares, -figures.risk, figures.mean, figures.risk, found.status, 0.0, multipliers
    )
    # The barrier's slope is the risk's, and at a corner it tells which of the slopes there.
    slopes = parts / np.where(parts > 0, shares, 1)
    return dataclasses.replace(solution(problem, answer, True, None), _risk_gradient=slopes)
