"""The marginal cost of a portfolio, inside a trace."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.hardware import Hardware, default_hardware
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.arguments import as_point, as_shares, digest_user_classes, normalise
from jaxpo.core.solver.lanes import merging_lanes
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.solve import attach_derivatives, statistics_at
from jaxpo.core.solver.statement import Result
from jaxpo.core.status import Status
from jaxpo.core.study.nearest_root import search_lanes
from jaxpo.core.study.roots import Widths
from jaxpo.core.tangents import call_gated, refusal_term


class Cost(NamedTuple):
    """What ``core.marginal_cost`` returns.

    Attributes:
        delta_budget: The budget less the nearest one at which the optimum is worth as much as the
            portfolio; NaN unless the status is 0.
        status: A code of ``Status``.
        has_derivative: Whether the status is 0, and the optimal value is not flat at that budget.
    """

    delta_budget: Array
    status: Array
    has_derivative: Array


@jax.custom_jvp
def track_root(root: Array, point: ArrayProblem, shares: Array, result: Result) -> Array:
    """Return ``root``, with the derivative that keeps it one. ``result`` is the optimum there."""
    return root


@track_root.defjvp
@full_precision
def _track_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The implicit function theorem: d root = -(drift of the residual) / (its slope)."""
    _, point, shares, result = primals
    root = track_root(*primals)

    def residual(root: Array, point: ArrayProblem, shares: Array) -> Array:
        optimum = attach_derivatives(point._replace(budget=root), result)
        return optimum.objective - statistics_at(point, shares).objective

    _, linear = jax.linearize(residual, root, point, shares)
    slope = linear(jnp.ones_like(root), *jax.tree.map(jnp.zeros_like, (point, shares)))
    return root, -linear(jnp.zeros_like(root), *tangents[1:3]) / slope


@functools.partial(jax.jit, static_argnames=("hardware", "digest"))
@full_precision
def _marginal_cost(point: ArrayProblem, shares: Array, hardware: Hardware, digest: str) -> Cost:
    """Search without derivatives, and then attach them. ``digest`` is only a key of the cache."""
    fixed = lax.stop_gradient((normalise(point), shares))
    root, status = merging_lanes(search_lanes, hardware)(*fixed)
    has_slope = (status == Status.CONVERGED) & (root.slope != 0)
    # One more Newton step is free. An optimal portfolio takes none, so that its cost is exactly 0.
    step = -root.residual / root.slope
    is_short = jnp.abs(step) < Widths.of(step).wide * root.budget
    step = jnp.where(is_short & (root.budget != fixed[0].budget), step, 0)
    found = call_gated(track_root, has_slope, root.budget, point, shares, root.result)
    delta = point.budget - found - step
    delta += refusal_term((point, shares), ~has_slope)
    delta += jnp.where(status == Status.CONVERGED, 0, jnp.nan).astype(delta.dtype)
    return Cost(delta, status, has_slope)


def marginal_cost(
    arrays: ArrayProblem, weights: ArrayLike, risk_aversion: ArrayLike, budget: ArrayLike
) -> Cost:
    """What a portfolio costs in budget units, inside your own ``jit``, ``vmap`` and ``grad``.

    The cost is the dB at which the optimum for the budget B - dB has the objective that the
    portfolio has at B. Of several, it is the one whose budget is nearest to B. It is differentiable
    in every argument, unless the optimal value is flat there: the derivatives are then NaN.

    Args:
        arrays: From ``Problem.to_jax()``.
        weights: The shares, in the order of the assets. They may break constraints.
        risk_aversion: a, from 0 to 1.
        budget: B, which is positive.

    Returns:
        ``delta_budget``, ``status`` and ``has_derivative``. The status is ``INFEASIBLE`` if no
        budget has that value, and ``MAX_STEPS`` if the search could not tell. If there is no
        optimum at B, it is that of ``core.solve``. Unless it is 0, the cost is NaN. The gradient of
        a batch is finite if ``jnp.where`` masks out the lanes that have no derivative.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> arrays = jaxpo.Problem(scenarios, constraints=[jaxpo.Capacity([60, 200])]).to_jax()
        >>> round(float(marginal_cost(arrays, [0.5, 0.5], 0.0, 100.0).delta_budget), 2)
        -20.0
    """
    point = as_point(arrays, risk_aversion, budget)
    shares = as_shares(weights, "weights", point)
    return _marginal_cost(point, shares, default_hardware(), digest_user_classes(point))
