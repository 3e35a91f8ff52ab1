"""The whole solver as one traceable, differentiable function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.distribution.traced import is_foreign, static_parts, traced
from jaxpo.core.functions import digest_of, to_second_order
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.derivatives import anchored, moving_loss, moving_optimum
from jaxpo.core.solver.lanes import solve_statement
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status, first_status


class Optimum(NamedTuple):
    """What ``core.solve`` returns. Unless the status is 0, the rest is NaN, derivatives too."""

    weights: Array
    objective: Array
    mean: Array
    risk: Array
    status: Array


def _present_digest(problem: ArrayProblem) -> str:
    """What the classes that the user defined compute now; nothing if there are none."""
    if not any(map(is_foreign, static_parts(jax.tree.structure(problem)))):
        return ""

    def values(problem: ArrayProblem, shares: Array) -> Array:
        statement = problem.statement()
        at = statement.payoff(problem.variables(shares))
        return jnp.stack([measure.value(at) for measure in statement.measures])

    return digest_of(to_second_order(values), problem, problem.limits["lower"])


@functools.partial(jax.jit, static_argnames="digest")
@full_precision
def _solve(problem: ArrayProblem, start: Array, digest: str) -> Optimum:
    statement, risk_aversion, budget = problem.statement(), problem.risk_aversion, problem.budget
    meaningless = ~((risk_aversion >= 0) & (risk_aversion <= 1) & (budget > 0))
    # Every method gives up at once on a start that is not finite.
    fixed, start = lax.stop_gradient(
        (statement, problem.variables(jnp.where(meaningless, jnp.nan, start)))
    )
    result = solve_statement(fixed, start)
    status = first_status((meaningless, Status.NON_FINITE), otherwise=result.status)

    unknowns, anchor = anchored(fixed, result._replace(status=status))
    unknowns = moving_optimum(unknowns, statement, anchor)
    at = problem.payoff(unknowns[: problem.shape[1]])
    loss = moving_loss(lax.stop_gradient(problem.loss.value(at)), unknowns, statement, anchor)
    figures = at.shares, -loss, at.probabilities @ at.gains, problem.risk.value(at)
    return Optimum._make([*(anchor.valid * figure for figure in figures), status])


def solve(
    problem: ArrayProblem,
    risk_aversion: ArrayLike,
    budget: ArrayLike,
    *,
    start: ArrayLike | None = None,
) -> Optimum:
    """Maximise ``(1 - a) * mean - a * risk``, inside your own ``jit``, ``vmap`` and ``grad``.

    Every field but the status is differentiable, forward and in reverse, in the risk aversion,
    the budget, each leaf of ``problem`` and what a custom function closes over. At a kink the
    derivative is that of the active set on which the solver ended: for the objective, a value
    between the one-sided derivatives. An optimum on a corner of a custom function gets the status
    ``MAX_STEPS`` here.
    Under ``vmap``, nested or not, all lanes are solved as one batch by a method that suits it.

    Args:
        problem: From ``Problem.to_jax()``. Its dtype is that of the whole solve.
        risk_aversion: a, from 0 to 1.
        budget: Positive. Outside these ranges the status is ``NON_FINITE``.
        start: Shares to start from; equal by default. It matters if the problem is not convex.

    Returns:
        ``weights``, ``objective``, ``mean``, ``risk`` and ``status``. Nothing is raised: unless the
        status is 0, the rest is NaN.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Capacity([60, 200])]).to_jax()
        >>> round(float(solve(problem, 0.0, 100.0).objective), 4)
        0.14
    """
    dtype, assets = jnp.result_type(*problem.tables.values()), problem.shape[1]
    start = jnp.full(assets, 1 / assets) if start is None else jnp.asarray(start)
    point = problem._replace(risk_aversion=risk_aversion, budget=budget)
    point, start = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype), (traced(point, problem.shape[0], dtype), start)
    )
    return _solve(point, start, _present_digest(point))
