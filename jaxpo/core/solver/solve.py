"""The whole solver as one traceable, differentiable function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.distribution.traced import is_foreign, static_parts, trace_functions
from jaxpo.core.functions import digest_of, to_second_order
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.derivatives import anchor_optimum, track_loss, track_optimum
from jaxpo.core.solver.lanes import solve_statement
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status, first_status


class Optimum(NamedTuple):
    """What ``core.solve`` returns. Unless the status is 0, the rest is NaN, derivatives too.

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


def _digest_user_classes(problem: ArrayProblem) -> str:
    """Hash what the user's own classes compute, so that a change in them compiles afresh."""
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
    """Solve without derivatives, and then attach them to the answer.

    ``digest`` is only a key of ``jit``'s cache.

    Returns:
        The optimum, multiplied by NaN if the solve failed.
    """
    statement = problem.statement()
    in_range = (problem.risk_aversion >= 0) & (problem.risk_aversion <= 1) & (problem.budget > 0)
    # Every method gives up at once on a start that is not finite.
    start = problem.variables(jnp.where(~in_range, jnp.nan, start))
    fixed = lax.stop_gradient(statement)
    result = solve_statement(fixed, lax.stop_gradient(start))
    status = first_status((~in_range, Status.NON_FINITE), otherwise=result.status)

    unknowns, anchor = anchor_optimum(fixed, result._replace(status=status))
    unknowns = track_optimum(unknowns, statement, anchor)
    at = problem.payoff(unknowns[: problem.shape[1]])
    loss = track_loss(lax.stop_gradient(problem.loss.value(at)), unknowns, statement, anchor)
    fields = at.shares, -loss, at.probabilities @ at.gains, problem.risk.value(at)
    return Optimum._make([*(anchor.valid * field for field in fields), status])


def solve(
    problem: ArrayProblem,
    risk_aversion: ArrayLike,
    budget: ArrayLike,
    *,
    start: ArrayLike | None = None,
) -> Optimum:
    """Maximise ``(1 - a) * mean - a * risk``, inside your own ``jit``, ``vmap`` and ``grad``.

    Every field but the status is differentiable, in forward and reverse mode, with respect to the
    risk aversion, the budget, each array in ``problem`` and any array that a custom function closes
    over. Where the optimum has a kink, the derivative is that of the active set on which the solver
    ended: for the objective, a value between the one-sided derivatives. If the optimum lies on a
    corner of a custom function, the status is ``MAX_STEPS``; ``jaxpo.optimize`` can solve that.

    Under ``vmap``, nested or not, all problems are solved as one batch by a method that suits it.

    Args:
        problem: From ``Problem.to_jax()``. Its dtype is that of the whole solve.
        risk_aversion: a, from 0 to 1.
        budget: Positive. If it or a is out of range, the status is ``NON_FINITE``.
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
    dtype = jnp.result_type(*problem.tables.values())
    scenarios, assets = problem.shape
    start = jnp.full(assets, 1 / assets) if start is None else jnp.asarray(start)
    point = trace_functions(
        problem._replace(risk_aversion=risk_aversion, budget=budget), scenarios, dtype
    )
    point, start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (point, start))
    return _solve(point, start, _digest_user_classes(point))
