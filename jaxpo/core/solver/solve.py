"""The whole solver as one traceable, differentiable function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.hardware import CPU, Hardware, default_hardware
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import choose
from jaxpo.core.solver.arguments import (
    as_point,
    as_shares,
    digest_user_classes,
    is_in_range,
    normalise,
    normalise_at,
    onset_term,
)
from jaxpo.core.solver.derivatives import anchor_optimum, shares_in, track_loss, track_optimum
from jaxpo.core.solver.lanes import merging_lanes, solve_lanes
from jaxpo.core.solver.point import Statistics, statistics_of
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.core.solver.starts import sparse_starts
from jaxpo.core.solver.statement import Result
from jaxpo.core.status import Status
from jaxpo.core.tangents import call_gated


class Optimum(NamedTuple):
    """What ``core.solve`` returns. Unless the status is 0, the rest is NaN or the fallback's.

    Attributes:
        weights: The optimal shares, in the order of the assets.
        objective: ``(1 - a) * mean - a * risk``.
        mean: The mean gain.
        risk: The value of the problem's risk measure.
        status: A code of ``Status``.
    """

    weights: Array
    objective: Array
    mean: Array
    risk: Array
    status: Array


def statistics_at(point: ArrayProblem, shares: Array) -> Statistics:
    """The statistics of a portfolio, with all their slopes, at a point as the user gave it."""
    point = normalise_at(point, shares, point.loss)
    at = point.payoff(shares)
    objective, mean, risk = statistics_of(at, point)
    return Statistics(
        objective - onset_term(point.loss, at), mean, risk + onset_term(point.risk, at)
    )


def attach_derivatives(point: ArrayProblem, result: Result) -> Optimum:
    """Make the result of a solve a differentiable function of the point.

    Args:
        point: As the user gave it, before ``normalise``.
        result: It carries no derivative.

    Returns:
        The optimum, multiplied by NaN if the solve failed.
    """
    assets = point.shape[1]
    measures = sum(point.capped, point.loss)
    statement = normalise_at(point, result.shares[:assets], measures).statement()
    unknowns, anchor = anchor_optimum(lax.stop_gradient(statement), result)
    unknowns = track_optimum(unknowns, statement, anchor)
    shares = shares_in(unknowns, statement, anchor)[:assets]
    objective, mean, risk = statistics_at(point, shares)
    loss = track_loss(lax.stop_gradient(-objective), unknowns, statement, anchor)
    fields = shares, -loss, mean, risk
    return Optimum._make([*(anchor.valid * field for field in fields), result.status])


def default_start(point: ArrayProblem, hardware: Hardware) -> Array:
    """A start near a vertex if pivots will set out from it, and else equal shares."""
    first = schedule(point.statement(), Setting(hardware, 1, is_traced=True))
    if hardware.kind == CPU and not first.guess_steps:
        return sparse_starts(point.take(None))[0]
    return as_shares(1 / point.shape[1], "start", point)


@functools.partial(jax.jit, static_argnames=("hardware", "digest"))
@full_precision
def _solve(
    point: ArrayProblem,
    start: Array | None,
    fallback: Array | None,
    hardware: Hardware,
    digest: str,
) -> Optimum:
    """Solve without derivatives, and then attach them. ``digest`` is only a key of the cache."""
    fixed = normalise(lax.stop_gradient(point))
    start = default_start(fixed, hardware) if start is None else start
    start = fixed.variables(jnp.where(is_in_range(fixed), lax.stop_gradient(start), jnp.nan))
    result = merging_lanes(solve_lanes, hardware)(fixed, start)
    if fallback is None:
        return attach_derivatives(point, result)

    is_solved = result.status == Status.CONVERGED
    is_finite = jnp.isfinite(sum(statistics_at(fixed, lax.stop_gradient(fallback))))
    found = call_gated(lambda *both: attach_derivatives(*both)[:-1], is_solved, point, result)
    statistics = call_gated(statistics_at, ~is_solved & is_finite, point, fallback)
    return Optimum._make([*choose(is_solved, found, (fallback, *statistics)), result.status])


def solve(
    problem: ArrayProblem,
    risk_aversion: ArrayLike,
    budget: ArrayLike,
    *,
    start: ArrayLike | None = None,
    fallback: ArrayLike | None = None,
) -> Optimum:
    """Maximise ``(1 - a) * mean - a * risk``, inside your own ``jit``, ``vmap`` and ``grad``.

    Every field but the status is differentiable, in forward and reverse mode, with respect to the
    risk aversion, the budget, each array in ``problem`` and any array that a custom function closes
    over. Where the optimum has a kink, the derivative is that of the active set on which the solver
    ended: for the objective, a value between the one-sided derivatives. If the optimum lies on a
    corner of a custom function, the status is ``MAX_STEPS``; ``jaxpo.optimize`` can solve that.
    The slope in a probability of zero is the one-sided one, or NaN if a measure jumps there.

    Under ``vmap``, nested or not, all problems are solved as one batch by a method that suits it.

    Args:
        problem: From ``Problem.to_jax()``. Its dtype is that of the whole solve. Its probabilities
            are divided by their sum.
        risk_aversion: a, from 0 to 1.
        budget: Positive. If it, a or a probability is out of range, the status is ``NON_FINITE``.
        start: Shares to start from. It matters if the problem is not convex, which by default
            starts from equal shares.
        fallback: Shares to report, with their statistics, if the solve fails. The status stays. A
            failed lane then leaves the gradient of its batch finite.

    Returns:
        ``weights``, ``objective``, ``mean``, ``risk`` and ``status``. Nothing is raised: unless the
        status is 0 or there is a fallback, the rest is NaN, and so are its derivatives.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Capacity([60, 200])]).to_jax()
        >>> round(float(solve(problem, 0.0, 100.0).objective), 4)
        0.14
    """
    point = as_point(problem, risk_aversion, budget)
    start = None if start is None else as_shares(start, "start", point)
    fallback = None if fallback is None else as_shares(fallback, "fallback", point)
    return _solve(point, start, fallback, default_hardware(), digest_user_classes(point))
