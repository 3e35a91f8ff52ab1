"""The one record in which an answer comes back up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.solver.derivatives import budget_slope, is_strict_vertex, least_reduced_cost
from jaxpo.core.solver.lifting import Lifting
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.statement import Method


class Statistics(NamedTuple):
    """What a portfolio is worth at a point."""

    objective: Any
    mean: Any
    risk: Any


class Answer(NamedTuple):
    """Where a solve ended, whatever its status. In a batch each leaf has a first axis."""

    weights: Any
    objective: Any
    mean: Any
    risk: Any
    status: Any
    budget_slope: Any
    multipliers: Any = None  # by block: the objective's gain for a unit more room
    least_reduced_cost: Any = None
    spread: Any = None  # of the assets' gains: how much the mean typically changes with the shares
    risk_scale: Any = None  # likewise for the risk; only at the risk aversions 0 and 1
    unique: Any = None  # whether it is known there that no other portfolio ties
    riskless: Any = None  # whether it failed because the optimum would have no spread
    gap: Any = None  # under discrete limits, a bound on what it lacks of the optimum; NaN for none


def noticeable(answers: Answer) -> Any:
    """The least difference in objective that is more than the solver's own error."""
    return 1e-11 * abs(answers.risk) + 1e-13 * (abs(answers.objective) + abs(answers.mean))


def statistics_of(at: Payoff, point: ArrayProblem) -> Statistics:
    """The reported figures, from the portfolio alone."""
    mean, risk = at.probabilities @ at.gains, point.risk.value(at)
    objective = (1 - point.risk_aversion) * mean - point.risk_aversion * risk
    if point.extra is not None:
        objective += point.extra.value(at)
    return Statistics(objective, mean, risk)


def risk_scale(at: Payoff, risk: Measure, value: Array, spread: Array) -> Array:
    """What the risk makes of gains that are spread by this much more."""
    shaken = at._replace(gains=at.gains + spread * (2 * (jnp.arange(at.gains.size) % 2) - 1))
    change = jnp.abs(risk.smooth(shaken, None) - risk.smooth(at, None))
    hinged = sum(family.scale * spread for family in risk.around(at).hinges(at))
    size = jnp.nan_to_num(change, posinf=0) + hinged + jnp.abs(value)
    return jnp.where(size > 0, size, spread)


def solve_point(point: ArrayProblem, start: Array, method: Method) -> Answer:
    """One solve by one method."""
    statement, no = point.statement(), jnp.bool_(False)
    result = method(statement, point.variables(start))
    at, spread = statement.payoff(result.shares, result.totals), result.scale.gain_scale
    lifting, convex = Lifting(statement, at, result.active.ranked_by), statement.is_convex
    shares = point.snapped(result.shares[: start.size])
    slots = {block.slot: point.limits[name].size for name, block in point.blocks.items()}
    at = at if point.trading is None else point.payoff(shares)
    figures = statistics_of(at, point)

    def about_ties() -> tuple[Array, Array]:
        unique = is_strict_vertex(lifting, result) if convex and method.ends_on_vertex else no
        return risk_scale(at, point.risk, figures.risk, spread), unique

    at_end = (point.risk_aversion == 0) | (point.risk_aversion == 1)
    scale, unique = lax.cond(at_end, about_ties, lambda: (spread, no))
    flattest = jnp.full_like(spread, jnp.inf) if convex else least_reduced_cost(lifting, result)
    return Answer(
        shares,
        *figures,
        result.status,
        budget_slope(point, result),
        {name: result.multipliers[name][:size] for name, size in slots.items()},
        flattest,
        spread,
        scale,
        unique,
        riskless=no,
    )


def judge_point(point: ArrayProblem, shares: Array) -> tuple[Statistics, Array]:
    """The figures of any portfolio, and the most by which it breaks a constraint."""
    at = point.payoff(shares)
    return statistics_of(at, point), jnp.max(point.constraints().excess(at))
