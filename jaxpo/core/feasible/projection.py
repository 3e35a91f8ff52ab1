"""Exact Euclidean projection onto the polytope.

The projection onto the bounds and the plane starts the dual active-set method of Goldfarb and
Idnani (1983), which adds broken constraints one at a time. Each block supplies the facet that cuts
a point off. If the polytope is empty, the method ends on a set of constraints that conflict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.feasible.box import box_gap, centred_shift, settle
from jaxpo.core.feasible.constraints import Constraints, on_shares
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import choose
from jaxpo.core.status import RUNNING, Status, first_status
from jaxpo.core.tolerances import roundoff, tolerances
from jaxpo.errors import InputError

EMPTY, PLANE = -1, -2


class Cut(NamedTuple):
    """The constraint ``normal @ p <= limit`` while it is being added."""

    number: Array  # its place in Constraints.places, or EMPTY
    normal: Array
    limit: Array
    multiplier: Array


class Face(NamedTuple):
    """Up to N independent constraints that hold with equality, one to a slot."""

    shares: Array
    numbers: Array  # (N,) places in Constraints.places, or EMPTY or PLANE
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
    conflict: Array  # (N + 1,) places in Constraints.places, the broken one last; negative is none
    gaps: Array  # (N + 1,) how far each must give if the others hold; the last is always the miss


def starting_face(point: Array, shift: Array, polytope: Constraints) -> Face:
    """The face of the projection onto the bounds, whose pseudo-inverse has a closed form."""
    size, dtype = point.size, point.dtype
    index, identity = jnp.arange(size, dtype=jnp.int32), jnp.eye(size, dtype=dtype)
    normal, limit = polytope.plane
    shares = jnp.clip(point - shift * normal, polytope.lower, polytope.upper)
    push = point - shift * normal - shares
    balances = (index == jnp.argmin(jnp.where(normal == 0, jnp.inf, jnp.abs(push)))) & (normal != 0)
    sign = jnp.where(balances, 0, jnp.sign(push))
    free = (1 - sign**2) * normal
    even = free / jnp.where(jnp.any(balances), free @ free, 1)
    numbers = jnp.where(sign == 0, EMPTY, jnp.where(sign > 0, index + size, index))
    return Face(
        shares=shares,
        numbers=jnp.where(balances, PLANE, numbers),
        normals=jnp.where(balances[:, None], normal[None], sign[:, None] * identity),
        limits=jnp.where(balances, limit, sign * shares),
        inverse=jnp.where(
            balances[:, None], even[None], sign[:, None] * (identity - jnp.outer(normal, even))
        ),
        multipliers=sign * push,
        cut=Cut(
            jnp.int32(EMPTY), jnp.zeros_like(point), jnp.zeros_like(shift), jnp.zeros_like(shift)
        ),
        slack=jnp.full_like(shift, tolerances(point).slope),
        steps=jnp.int32(0),
        status=jnp.int32(RUNNING),
    )


def worst_cut(shares: Array, polytope: Constraints) -> Cut:
    """The facet that ``shares`` are furthest beyond."""
    size, plane = shares.size, jnp.array(polytope.equalities[:1], int)
    excess = polytope.excess(on_shares(shares)).at[plane].set(-jnp.inf)
    number = jnp.argmax(excess).astype(jnp.int32)
    unit = (jnp.arange(size, dtype=jnp.int32) == number % size).astype(shares.dtype)
    row = polytope.normals(shares)[jnp.maximum(number - 2 * size, 0)]
    normal = jnp.where(number < size, -unit, jnp.where(number < 2 * size, unit, row))
    limit = polytope.join(
        {name: block.cuts(polytope.limits[name], shares) for name, block in polytope.blocks.items()}
    )[number]
    # An equality can be broken from either side.
    sign = jnp.where((normal @ shares < limit) & (excess[number] > 0), -1, 1).astype(shares.dtype)
    return Cut(number, sign * normal, sign * limit, jnp.zeros_like(limit))


def add_or_drop(face: Face, polytope: Constraints, max_steps: int) -> Face:
    """Move toward the cut until it holds, or until another constraint's multiplier reaches 0."""
    tolerance = tolerances(face.shares)
    shares = face.shares + (face.limits - face.normals @ face.shares) @ face.inverse
    fresh = face.cut.number == EMPTY
    cut = choose(fresh, worst_cut(shares, polytope), face.cut)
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

    # Far out, a row that others imply seems broken by the rounding of the shares.
    noise = roundoff(jnp.sum(jnp.abs(shares)))
    done, stuck = fresh & (excess <= face.slack + noise), jnp.isinf(step)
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

    empty = stuck & (excess > tolerance.feasible + noise)
    stopped = face._replace(
        shares=shares,
        numbers=jnp.where(empty & ~done & (rates > -tolerance.pivot), EMPTY, face.numbers),
        cut=cut._replace(number=jnp.where(empty, cut.number, EMPTY)),
        slack=jnp.maximum(face.slack, 1.01 * excess),
    )
    face = choose(done | stuck, stopped, moved)
    status = first_status(
        (done, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        (~jnp.all(jnp.isfinite(shares)), Status.NON_FINITE),
        (face.steps >= max_steps, Status.MAX_STEPS),
    )
    return face._replace(steps=face.steps + 1, status=status)


def nearest(point: Array, polytope: Constraints) -> Projection:
    """Project ``point`` onto ``polytope``, and report how that went."""
    lower, upper, tolerance = polytope.lower, polytope.upper, tolerances(point)
    shift = jnp.zeros_like(point[0])
    if polytope.equalities:
        point, shift = centred_shift(point, lower, upper, polytope.plane)
    shares = jnp.clip(point - shift * polytope.plane.normal, lower, upper)
    gap, allowed = box_gap(polytope), tolerance.plane
    status = first_status(
        (gap > allowed, Status.INFEASIBLE),
        (~jnp.all(jnp.isfinite(shares)) | jnp.isnan(gap), Status.NON_FINITE),
        otherwise=Status.CONVERGED,
    )
    conflict, rates = jnp.full(point.size + 1, EMPTY, jnp.int32), jnp.ones_like(point)

    if not polytope.is_box:
        # A shortcut projects onto a larger set, so its answer stands if it is feasible.
        closed_form = shares
        for name in polytope.others:
            other = polytope.blocks[name].shortcut(polytope.limits[name], point, shares, polytope)
            closed_form = jnp.where(jnp.any(other != shares), other, closed_form)
        shares = closed_form
        easy = (polytope.violation(shares) <= tolerance.slope) | (status != Status.CONVERGED)
        start = starting_face(point, shift, polytope)
        rows = sum(polytope.limits[name].size for name in polytope.others)
        max_steps = 100 + 20 * (point.size * (1 + 4 * len(polytope.caps)) + min(rows, point.size))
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
        settle(shares, polytope, tolerance.rounding), status, conflict, gap / jnp.append(rates, 1)
    )


def corners(shares: Array, polytope: Constraints) -> list[tuple[int, Array]]:
    """For each family of hinges, the place of its limit and how far each share is from a kink."""
    at = on_shares(shares)
    return [
        (place, family.values(at))
        for place, cap in enumerate(polytope.caps, 2 * shares.size)
        for family in cap.measure.hinges(at)
    ]


def along_face(tangent: Array, shares: Array, polytope: Constraints, shift: Constraints) -> Array:
    """How a projection moves when its point moves by ``tangent`` and its limits by ``shift``."""
    near, size, at = tolerances(shares).feasible, shares.size, on_shares(shares)
    tight = polytope.excess(at) >= -near
    _, (widening, drifts) = jax.jvp(
        lambda constraints: (
            constraints.margins(at),
            [values for _, values in corners(shares, constraints)],
        ),
        (polytope,),
        (shift,),
    )
    held = [
        (tight[place] & (jnp.abs(values) <= near), -drift)
        for (place, values), drift in zip(corners(shares, polytope), drifts, strict=True)
    ]
    held += [(tight[size : 2 * size], widening["upper"]), (tight[:size], -widening["lower"])]
    fixed, moved = jnp.zeros(size, bool), tangent
    for holds, move in held:
        fixed, moved = fixed | holds, jnp.where(holds, move, moved)

    holds, normals = tight[2 * size :], polytope.normals(shares)
    wanted = polytope.join(widening)[2 * size :]
    inverse = jnp.linalg.pinv(jnp.where(holds[:, None] & ~fixed[None], normals, 0))
    return moved + inverse @ jnp.where(holds, wanted - normals @ moved, 0)


@jax.custom_jvp
@full_precision
def _project(point: Array, polytope: Constraints) -> Array:
    found = nearest(point, polytope)
    return jnp.where(found.status == Status.CONVERGED, found.shares, jnp.nan)


@_project.defjvp
@full_precision
def _project_jvp(
    primals: tuple[Array, Constraints], tangents: tuple[Array, Constraints]
) -> tuple[Array, Array]:
    shares = _project(*primals)
    return shares, along_face(tangents[0], shares, primals[1], tangents[1])


_compiled = jax.jit(_project)


def project(point: Array, polytope: Constraints) -> Array:
    """The feasible point nearest to ``point``.

    Differentiable in ``point`` and in the limits, with the binding constraints held.

    Args:
        point: One number for each asset. Its dtype is that of the result.
        polytope: From ``Problem.polytope()``.

    Returns:
        The shares; NaN if the polytope is empty.

    Raises:
        InputError: If the point has another shape than the shares.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> polytope = jaxpo.Problem(scenarios, constraints=[jaxpo.Bounds(upper=0.75)]).polytope()
        >>> project(jnp.array([2.0, 0.0]), polytope).tolist()
        [0.75, 0.25]
    """
    point = jnp.asarray(point)
    point = point.astype(jnp.result_type(point.dtype, float))
    if point.shape != polytope.lower.shape:
        raise InputError(
            f"the point has shape {point.shape}, but the polytope has {polytope.lower.size} assets."
        )
    return _compiled(point, polytope.like(point))
