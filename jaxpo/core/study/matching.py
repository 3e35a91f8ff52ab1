"""The discrepancy from a target, and its descent, inside a trace."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.distribution.bandwidth import rule_of_thumb
from jaxpo.core.distribution.density import inner_nodes
from jaxpo.core.distribution.discrepancies import (
    Discrepancy,
    Mismatch,
    TargetDensity,
    check_discrepancy,
)
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.kernels import check_has_gradient
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.functions import digest_of, to_second_order
from jaxpo.core.hardware import Hardware, default_hardware
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.arguments import (
    as_point,
    as_shares,
    compiled,
    has_user_classes,
    is_in_range,
    normalise,
    normalise_at,
)
from jaxpo.core.solver.lanes import merging_lanes
from jaxpo.core.solver.problem import ArrayProblem, refuse_risk_limits
from jaxpo.core.solver.projected_gradient.matching import (
    MAX_STEPS,
    TOLERANCE,
    Optimizer,
    check_optimizer,
    group_size,
    match_batch,
)
from jaxpo.core.status import Status, first_status
from jaxpo.core.study.portfolio import PDF, if_rising, payoff_of
from jaxpo.core.tangents import forbid_derivatives
from jaxpo.errors import InputError, expect

NOT_UNIQUE = (
    "core.match has no derivative: many portfolios match a target equally well, so a match is not "
    "unique. Differentiate core.discrepancy instead, or hold the match fixed with "
    "jax.lax.stop_gradient on its arguments."
)


class MatchResult(NamedTuple):
    """What ``core.match`` returns.

    Attributes:
        weights: The best shares that the descent met.
        discrepancy: Theirs.
        initial_discrepancy: That of the start, once it was projected onto the constraints.
        steps: How many were taken.
        status: A code of ``Status``.
    """

    weights: Array
    discrepancy: Array
    initial_discrepancy: Array
    steps: Array
    status: Array


def _as_mismatch(
    point: ArrayProblem, target: TargetDensity | PDF, discrepancy: Discrepancy | None
) -> ArrayProblem:
    """The point whose risk, and whole objective, is the discrepancy from a target."""
    if isinstance(target, PDF):
        weight = jnp.ones_like(target.grid)
        target = TargetDensity(target.grid, target.density, weight, target.bandwidth, target.kernel)
    kinds = "the result of Target.to_jax(), or of a function such as core.boost_high_gains"
    expect(target, TargetDensity, "target", kinds)
    shapes = [jnp.shape(each) for each in (target.grid, target.density, target.weight)]
    if len(set(shapes)) > 1 or len(shapes[0]) > 1:
        raise InputError(
            "the target's grid, density and weight must be flat and of one length, but their "
            f"shapes are {shapes}. Use jax.vmap for many targets."
        )
    target = jax.tree.map(lambda leaf: jnp.asarray(leaf, point.dtype), target)
    nodes = inner_nodes(point.shape[0], target.grid, target.bandwidth, target.kernel)
    return point._replace(risk=Mismatch(target, check_discrepancy(discrepancy), nodes), extra=None)


def _complete(mismatch: Mismatch, at: Payoff) -> Mismatch:
    """Give a target without a bandwidth that of this portfolio, and one without meaning NaN."""
    grid, density, weight, width, kernel = mismatch.target
    width = rule_of_thumb(at.gains, at.probabilities) if width is None else width
    width = jnp.where((width > 0) & (jnp.min(weight) >= 0), width, jnp.nan)
    target = TargetDensity(if_rising(grid), density, weight, width, kernel)
    return Mismatch(target, mismatch.discrepancy, mismatch.nodes)


@compiled
def _discrepancy(point: ArrayProblem, shares: Array) -> Array:
    at = payoff_of(normalise_at(point, shares, point.risk), shares)
    return _complete(point.risk, at).value(at)


def discrepancy(
    arrays: ArrayProblem,
    weights: ArrayLike,
    target: TargetDensity | PDF,
    budget: ArrayLike,
    *,
    discrepancy: Discrepancy | None = None,
) -> Array:
    """How far a portfolio's gain PDF is from a target, differentiable in every array.

    Args:
        arrays: From ``Problem.to_jax()``.
        weights: The shares, in the order of the assets.
        target: As for ``core.match``. If it has no bandwidth, that of this portfolio is taken.
        budget: If it is not positive, the result is NaN.
        discrepancy: ``Lp(2)`` by default; or ``Lp(p)``, ``KullbackLeibler()``, ``Wasserstein()``.

    Returns:
        One number, which is never negative. It is NaN if the grid falls, or a weight is negative.

    Example:
        >>> import jaxpo
        >>> arrays = jaxpo.Problem(jaxpo.datasets.energy().scenarios).to_jax()
        >>> own = jaxpo.core.gain_pdf(arrays, 1 / 40, 1.0)
        >>> round(float(discrepancy(arrays, 1 / 40, own, 1.0)), 6)
        0.0
    """
    point = _as_mismatch(as_point(arrays, 1.0, budget), target, discrepancy)
    return _discrepancy(point, as_shares(weights, "weights", point))


@functools.partial(
    jax.jit, static_argnames=("tolerance", "max_steps", "optimizer", "hardware", "digest")
)
@full_precision
def _match(
    given: ArrayProblem,
    start: Array,
    tolerance: float,
    max_steps: int,
    optimizer: Optimizer | None,
    hardware: Hardware,
    digest: str,
) -> MatchResult:
    """Project the start, and descend from there. ``digest`` is only a key of the cache."""
    point, origin = lax.stop_gradient((normalise(given), start))
    inside = nearest(origin, point.polytope(point.budget))
    status = first_status((~is_in_range(point), Status.NON_FINITE), otherwise=inside.status)
    # A lane whose start is not finite ends at once.
    origin = jnp.where(status == Status.CONVERGED, inside.shares, jnp.nan)
    at = point.payoff(origin)
    point = point._replace(risk=_complete(point.risk, at))

    def descend(
        points: ArrayProblem, starts: Array, batched: ArrayProblem, hardware: Hardware
    ) -> tuple[Array, ...]:
        group = group_size(points.risk, point.shape[0], 0, len(starts), hardware)
        initials = jnp.full_like(starts[:, 0], jnp.nan)
        options = tolerance, max_steps, optimizer, group
        found = match_batch(points, starts, initials, *options, batched=batched, has_history=False)
        return found.weights, found.discrepancy, found.steps, found.status

    weights, least, steps, ended = merging_lanes(descend, hardware)(point, origin)
    status = jnp.where(status == Status.CONVERGED, ended, status)
    has_iterate = (status == Status.CONVERGED) | (status == Status.MAX_STEPS)
    figures = (jnp.where(has_iterate, x, jnp.nan) for x in (weights, least, point.risk.value(at)))
    return forbid_derivatives(
        MatchResult._make([*figures, steps, status]), (given, start), NOT_UNIQUE
    )


def match(
    arrays: ArrayProblem,
    target: TargetDensity | PDF,
    start: ArrayLike,
    budget: ArrayLike,
    *,
    discrepancy: Discrepancy | None = None,
    optimizer: Optimizer | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> MatchResult:
    """Descend toward a target by projected gradient, inside your own ``jit`` and ``vmap``.

    This is the first descent of ``jaxpo.match``, which also restarts one that stalls. A match is
    not unique, so differentiating it raises an ``InputError``.

    Args:
        arrays: From ``Problem.to_jax()``, without a ``RiskLimit``.
        target: From ``Target.to_jax()``, or a function such as ``core.boost_high_gains``. The
            result of ``core.gain_pdf`` is matched with equal weight at all gains.
        start: Shares to start from. They are projected onto the constraints.
        budget: Positive.
        discrepancy: ``Lp(2)`` by default; or ``Lp(p)``, ``KullbackLeibler()``, ``Wasserstein()``.
        optimizer: Any optax optimizer, in place of the default spectral projected gradient.
        tolerance: The match ends when this fraction of the initial discrepancy is left, or when 50
            steps gain less than a tenth of that.
        max_steps: A match that still gains after so many has the status ``MAX_STEPS``.

    Returns:
        ``weights``, ``discrepancy``, ``initial_discrepancy``, ``steps`` and ``status``. A target
        out of reach is no failure. With the status ``INFEASIBLE`` or ``NON_FINITE``, the first
        three are NaN.

    Raises:
        InputError: If there is a ``RiskLimit``, or the target or an option cannot be used.

    Example:
        >>> import jaxpo
        >>> arrays = jaxpo.Problem(jaxpo.datasets.energy().scenarios).to_jax()
        >>> pdf = jaxpo.core.gain_pdf(arrays, 1 / 40, 1.0)
        >>> target = jaxpo.core.boost_high_gains(pdf, above=1.2, extra=0.1)
        >>> found = match(arrays, target, 1 / 40, 1.0)
        >>> bool(found.discrepancy < 0.01 * found.initial_discrepancy)
        True
    """
    point = _as_mismatch(as_point(arrays, 1.0, budget), target, discrepancy)
    refuse_risk_limits(point.blocks)
    check_has_gradient(point.risk.target.kernel)
    check_optimizer(optimizer)
    if not (tolerance > 0 and isinstance(max_steps, int | np.integer) and max_steps > 0):
        raise InputError(
            f"tolerance must be positive and max_steps a whole number, 1 or more, not "
            f"{tolerance!r} and {max_steps!r}."
        )
    start = as_shares(start, "start", point)
    digest = (
        digest_of(to_second_order(_discrepancy), point, start) if has_user_classes(point) else ""
    )
    options = float(tolerance), int(max_steps), optimizer
    return _match(point, start, *options, default_hardware(), digest)
