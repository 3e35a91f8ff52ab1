"""Exact Euclidean projection onto the polytope.

The projection onto the bounds starts the dual active-set method of Goldfarb and Idnani (1983),
which adds broken constraints one at a time. A turnover ball enters through its most violated
facet. If the polytope is empty, the method ends on a set of constraints that conflict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.feasible.box import onto_turnover, settle, shift_to_total
from jaxpo.core.feasible.polytope import Polytope
from jaxpo.core.status import RUNNING, Status, first_status, tolerances
from jaxpo.errors import InputError

EMPTY, SUM = -1, -2
# The shares are promised to sum to 1 within 1e-12, so bounds may fall short by less than that.
SUM_TOLERANCE = 5e-13


class Cut(NamedTuple):
    """The constraint ``normal @ p <= limit`` while it is being added."""

    number: Array  # its place in Polytope.excess, or EMPTY
    normal: Array
    limit: Array
    multiplier: Array


class Face(NamedTuple):
    """Up to N independent constraints that hold with equality, one to a slot."""

    shares: Array
    numbers: Array  # (N,) places in Polytope.excess, or EMPTY or SUM
    normals: Array  # (N, N)
    limits: Array  # (N,)
    inverse: Array  # (N, N): the pseudo-inverse of normals, transposed
    multipliers: Array  # (N,)
    cut: Cut
    slack: Array  # violations up to this size are let stand
    steps: Array
    status: Array


class Projection(NamedTuple):
    """The nearest feasible point or, where there is none, the reason."""

    shares: Array
    status: Array
    conflict: Array  # (N + 1,) places in Polytope.excess, the broken one last; negative is none
    gaps: Array  # (N + 1,) how far each must give if the others hold; the last is always the miss


def starting_face(point: Array, shift: Array, polytope: Polytope) -> Face:
    """The face of the projection onto the bounds, whose pseudo-inverse has a closed form."""
    size, dtype = point.size, point.dtype
    index, identity = jnp.arange(size, dtype=jnp.int32), jnp.eye(size, dtype=dtype)
    shares = jnp.clip(point - shift, polytope.lower, polytope.upper)
    push = point - shift - shares
    carries_sum = index == jnp.argmin(jnp.abs(push))
    sign = jnp.where(carries_sum, 0, jnp.sign(push))
    even = (1 - sign**2) / jnp.sum(1 - sign**2)
    numbers = jnp.where(sign == 0, EMPTY, jnp.where(sign > 0, index + size, index))
    return Face(
        shares=shares,
        numbers=jnp.where(carries_sum, SUM, numbers),
        normals=jnp.where(carries_sum[:, None], 1, sign[:, None] * identity),
        limits=jnp.where(carries_sum, 1, sign * shares),
        inverse=jnp.where(
            carries_sum[:, None], even[None], sign[:, None] * (identity - even[None])
        ),
        multipliers=sign * push,
        cut=Cut(
            jnp.int32(EMPTY), jnp.zeros_like(point), jnp.zeros_like(shift), jnp.zeros_like(shift)
        ),
        slack=jnp.full_like(shift, tolerances(point).slope),
        steps=jnp.int32(0),
        status=jnp.int32(RUNNING),
    )


def worst_cut(shares: Array, polytope: Polytope) -> Cut:
    """The constraint that ``shares`` break the most."""
    size = shares.size
    facets = jnp.sign(shares[None] - polytope.current)
    reach = polytope.turnover + jnp.sum(facets * polytope.current, axis=1)
    limits = jnp.concatenate([-polytope.lower, polytope.upper, polytope.limit, reach])
    number = jnp.argmax(polytope.excess(shares)).astype(jnp.int32)
    unit = (jnp.arange(size, dtype=jnp.int32) == number % size).astype(shares.dtype)
    row = jnp.concatenate([polytope.matrix, facets])[jnp.maximum(number - 2 * size, 0)]
    normal = jnp.where(number < size, -unit, jnp.where(number < 2 * size, unit, row))
    return Cut(number, normal, limits[number], jnp.zeros_like(limits[0]))


def add_or_drop(face: Face, polytope: Polytope, max_steps: int) -> Face:
    """Move toward the cut until it holds, or until another constraint's multiplier reaches 0."""
    tolerance = tolerances(face.shares)
    shares = face.shares + (face.limits - face.normals @ face.shares) @ face.inverse
    fresh = face.cut.number == EMPTY
    cut = jax.tree.map(lambda *both: jnp.where(fresh, *both), worst_cut(shares, polytope), face.cut)
    excess = cut.normal @ shares - cut.limit

    # Orthogonalising twice keeps the direction accurate when the cut is nearly dependent.
    rates = face.inverse @ cut.normal
    rates += face.inverse @ (cut.normal - rates @ face.normals)
    direction = cut.normal - rates @ face.normals
    length = direction @ direction
    independent = (length > (10 * tolerance.pivot) ** 2) & jnp.any(face.numbers == EMPTY)
    to_cut = jnp.where(independent, jnp.maximum(excess, 0) / length, jnp.inf)
    shrinking = (face.numbers >= 0) & (rates > tolerance.pivot)
    to_zero = jnp.where(shrinking, jnp.maximum(face.multipliers, 0) / rates, jnp.inf)
    step = jnp.minimum(to_cut, jnp.min(to_zero))

    done, stuck = fresh & (excess <= face.slack), jnp.isinf(step)
    adds = to_cut <= step
    slot = jnp.where(adds, jnp.argmax(face.numbers == EMPTY), jnp.argmin(to_zero))
    here = jnp.arange(shares.size) == slot
    dropped = face.inverse[slot]
    row = jnp.where(adds, direction / length, dropped / (dropped @ dropped))
    inverse = face.inverse - jnp.outer(jnp.where(adds, rates, face.inverse @ dropped), row)
    moved = face._replace(
        shares=shares - jnp.where(independent, step, 0) * direction,
        numbers=jnp.where(here, jnp.where(adds, cut.number, EMPTY), face.numbers),
        normals=jnp.where(here[:, None], jnp.where(adds, cut.normal, 0)[None], face.normals),
        limits=jnp.where(here, jnp.where(adds, cut.limit, 0), face.limits),
        inverse=jnp.where(here[:, None], jnp.where(adds, row, 0)[None], inverse),
        multipliers=jnp.where(
            here, jnp.where(adds, cut.multiplier + step, 0), face.multipliers - step * rates
        ),
        cut=cut._replace(
            number=jnp.where(adds, EMPTY, cut.number), multiplier=cut.multiplier + step
        ),
    )

    empty = stuck & (excess > tolerance.feasible)
    stopped = face._replace(
        shares=shares,
        numbers=jnp.where(empty & ~done & (rates > -tolerance.pivot), EMPTY, face.numbers),
        cut=cut._replace(number=jnp.where(empty, cut.number, EMPTY)),
        slack=jnp.maximum(face.slack, 1.01 * excess),
    )
    face = jax.tree.map(lambda *both: jnp.where(done | stuck, *both), stopped, moved)
    status = first_status(
        (done, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        (~jnp.all(jnp.isfinite(shares)), Status.NON_FINITE),
        (face.steps >= max_steps, Status.MAX_STEPS),
    )
    return face._replace(steps=face.steps + 1, status=status)


@jax.jit
def nearest(point: Array, polytope: Polytope) -> Projection:
    """Project ``point`` onto ``polytope``, and report how that went."""
    lower, upper, tolerance = polytope.lower, polytope.upper, tolerances(point)
    shift = shift_to_total(point, lower, upper, 1.0)
    shares = jnp.clip(point - shift, lower, upper)
    gap = jnp.maximum(jnp.maximum(jnp.sum(lower) - 1, 1 - jnp.sum(upper)), jnp.max(lower - upper))
    allowed = max(SUM_TOLERANCE, 10 * tolerance.rounding)
    status = first_status(
        (gap > allowed, Status.INFEASIBLE),
        (~jnp.all(jnp.isfinite(shares)) | jnp.isnan(gap), Status.NON_FINITE),
        otherwise=Status.CONVERGED,
    )
    conflict, rates = jnp.full(point.size + 1, EMPTY, jnp.int32), jnp.ones_like(point)

    others = polytope.limit.size + polytope.turnover.size
    if others:
        if polytope.turnover.size:
            too_far = polytope.excess(shares)[-polytope.turnover.size] > 0
            shares = jnp.where(too_far, onto_turnover(point, polytope), shares)
        easy = (polytope.violation(shares) <= tolerance.slope) | (status != Status.CONVERGED)
        start = starting_face(point, shift, polytope)
        max_steps = 100 + 20 * (
            point.size * (1 + 4 * polytope.turnover.size) + min(others, point.size)
        )
        face = lax.while_loop(
            lambda face: face.status == RUNNING,
            lambda face: add_or_drop(face, polytope, max_steps),
            start._replace(status=jnp.where(easy, status, RUNNING)),
        )
        shares, status = jnp.where(easy, shares, face.shares), face.status
        conflict = jnp.where(easy, conflict, jnp.append(face.numbers, face.cut.number))
        rates = jnp.where(face.numbers >= 0, -face.inverse @ face.cut.normal, 1)
        missed = face.cut.normal @ face.shares - face.cut.limit
        gap = jnp.where(easy, gap, jnp.where(status == Status.CONVERGED, face.slack, missed))
    return Projection(
        settle(shares, lower, upper, tolerance.rounding),
        status,
        conflict,
        gap / jnp.append(rates, 1),
    )


def along_face(tangent: Array, shares: Array, polytope: Polytope, shift: Polytope) -> Array:
    """How a projection moves when its point moves by ``tangent`` and its limits by ``shift``."""
    near = tolerances(shares).feasible
    tight = polytope.excess(shares) >= -near
    balls = tight[tight.size - polytope.turnover.size :]
    untraded = jnp.any(balls[:, None] & (jnp.abs(shares[None] - polytope.current) <= near), axis=0)
    on_lower, on_upper = tight[: shares.size], tight[shares.size : 2 * shares.size]
    fixed = on_lower | on_upper | untraded
    moved = jnp.where(on_lower, shift.lower, jnp.where(on_upper, shift.upper, 0))
    moved = jnp.where(fixed, moved, tangent)

    holds = jnp.append(tight[2 * shares.size :], True)
    facets = jnp.sign(shares[None] - polytope.current)
    normals = jnp.concatenate([polytope.matrix, facets, jnp.ones_like(shares)[None]])
    wanted = jnp.concatenate(
        [shift.limit - shift.matrix @ shares, shift.turnover, jnp.zeros_like(shares[:1])]
    )
    inverse = jnp.linalg.pinv(jnp.where(holds[:, None] & ~fixed[None], normals, 0))
    return moved + inverse @ jnp.where(holds, wanted - normals @ moved, 0)


@jax.custom_jvp
def _project(point: Array, polytope: Polytope) -> Array:
    found = nearest(point, polytope)
    return jnp.where(found.status == Status.CONVERGED, found.shares, jnp.nan)


@_project.defjvp
def _project_jvp(
    primals: tuple[Array, Polytope], tangents: tuple[Array, Polytope]
) -> tuple[Array, Array]:
    shares = _project(*primals)
    return shares, along_face(tangents[0], shares, primals[1], tangents[1])


def project(point: Array, polytope: Polytope) -> Array:
    """The feasible point nearest to ``point``; NaN if the polytope is empty.

    Differentiable in ``point`` and in the limits, with the binding constraints held.
    """
    point = jnp.asarray(point)
    point = point.astype(jnp.result_type(point.dtype, float))
    if point.shape != polytope.lower.shape:
        raise InputError(
            f"the point has shape {point.shape}, but the polytope has {polytope.lower.size} assets."
        )
    with jax.default_matmul_precision("highest"):
        return _project(point, polytope.like(point))
