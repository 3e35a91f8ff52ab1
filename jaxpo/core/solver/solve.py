"""The whole solver as one traceable, differentiable function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.solver.derivatives import active_set, moving_loss, moving_optimum
from jaxpo.core.solver.outer import begin, descend, reopened
from jaxpo.core.solver.plans import guess_steps, plans_for
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.warm_start import first_guess
from jaxpo.core.status import Status, first_status


class Optimum(NamedTuple):
    """What ``core.solve`` returns. Unless the status is 0, the rest is NaN, derivatives too."""

    weights: Array
    objective: Array
    mean: Array
    risk: Array
    status: Array


@jax.jit
def _solve(problem: ArrayProblem, risk_aversion: Array, budget: Array, start: Array) -> Optimum:
    instance, plans = problem.at(risk_aversion, budget), plans_for(problem)
    fixed, start = lax.stop_gradient((instance, start))
    if steps := guess_steps(problem):
        start = first_guess(fixed, start, steps)
    outcome = begin(fixed, start)
    meaningless = ~((risk_aversion >= 0) & (risk_aversion <= 1) & (budget > 0))
    outcome = outcome._replace(
        status=first_status((meaningless, Status.NON_FINITE), otherwise=outcome.status)
    )
    # The last plan's loop makes no round unless the first gave up, under vmap too.
    outcome = descend(fixed, plans[-1], reopened(descend(fixed, plans[0], outcome)))

    unknowns, active = active_set(fixed, outcome)
    unknowns = moving_optimum(unknowns, instance, active)
    shares = unknowns[: start.size]
    gains = instance.gains(instance.totals(shares))
    loss = moving_loss(
        fixed.loss.value(active.gains, fixed.probabilities), unknowns, instance, active
    )
    figures = (
        shares,
        -loss,
        instance.probabilities @ gains,
        problem.risk.value(gains, instance.probabilities),
    )
    return Optimum._make([*(active.valid * figure for figure in figures), outcome.status])


def solve(
    problem: ArrayProblem,
    risk_aversion: ArrayLike,
    budget: ArrayLike,
    *,
    start: ArrayLike | None = None,
) -> Optimum:
    """Maximise ``(1 - a) * mean - a * risk``, inside your own ``jit``, ``vmap`` and ``grad``.

    Every field but the status is differentiable, forward and in reverse, in the risk aversion,
    the budget and each leaf of ``problem``. At a kink the derivative is that of the active set
    on which the solver ended: for the objective, a value between the one-sided derivatives.

    Args:
        problem: From ``Problem.to_jax()``. Its dtype is that of the whole solve.
        risk_aversion: a, from 0 to 1.
        budget: Positive. Outside these ranges the status is ``NON_FINITE``.
        start: Shares to start from; equal by default. It matters if the problem is not convex.
    """
    dtype, assets = jnp.result_type(*problem.tables.values()), problem.shape[1]
    start = jnp.full(assets, 1 / assets) if start is None else jnp.asarray(start)
    inputs = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype), (problem, risk_aversion, budget, start)
    )
    with jax.default_matmul_precision("highest"):
        return _solve(*inputs)
