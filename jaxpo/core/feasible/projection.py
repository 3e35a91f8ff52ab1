"""Exact Euclidean projection onto the polytope.

The projection onto the bounds and the plane starts the dual active-set method of Goldfarb and
Idnani (1983), which adds violated constraints one at a time. Each block supplies the facet that
cuts a point off. If the polytope is empty, the method ends on a set of constraints that conflict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import on_shares
from jaxpo.core.feasible.box import box_gap, refine_shift, settle
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.precision import as_float, full_precision
from jaxpo.core.pytree import choose
from jaxpo.core.status import RUNNING, Status, first_status
from jaxpo.core.tolerances import roundoff, tolerances
from jaxpo.errors import InputError

# What a slot of the active set holds, if it is not the place of an inequality.
EMPTY = -1
PLANE = -2


class Cut(NamedTuple):
    """The constraint ``normal @ p <= limit`` while it is being added."""

    number: Array  # its place in Constraints.places, or EMPTY
    normal: Array
    limit: Array
    multiplier: Array


class Face(NamedTuple):
    """The method's state: an active set of up to N independent constraints, one to a slot."""

    shares: Array
    numbers: Array  # (N,) places in Constraints.places, or EMPTY or PLANE
    normals: Array  # (N, N)
    limits: Array  # (N,)
    inverse: Array  # (N, N): the pseudo-inverse of normals, transposed
    multipliers: Array  # (N,)
    cut: Cut
    slack: Array  # violations up to this size are tolerated
    steps: Array
    status: Array


class Projection(NamedTuple):
    """The nearest feasible point or, where there is none, the reason."""

    shares: Array
    status: Array
    # (N + 1,) places in Constraints.places, the violated one last; negative is none
    conflict: Array
    gaps: Array  # (N + 1,) how far each must give if the others hold; the last is always the miss


def initial_face(point: Array, shift: Array, polytope: Constraints) -> Face:
    """Build the active set of the projection onto the box, whose multiplier is ``shift``.

    Slot i holds the bound that share i is pushed against, if any. The plane takes the slot of the
    share that is pushed least. The normals are then unit vectors but for one, so their
    pseudo-inverse has a closed form.

    Returns:
        A state with no pending cut.
    """
    index = jnp.arange(point.size, dtype=jnp.int32)
    identity = jnp.eye(point.size, dtype=point.dtype)
    lower, upper, (normal, limit) = polytope.box
    shares = jnp.clip(point - shift * normal, lower, upper)
    push = point - shift * normal - shares
    least_pushed = jnp.argmin(jnp.where(normal == 0, jnp.inf, jnp.abs(push))).astype(jnp.int32)
    is_plane = (index == least_pushed) & (normal != 0)
    sign = jnp.where(is_plane, 0, jnp.sign(push))  # 1 on an upper bound, -1 on a lower one
    free = (1 - sign**2) * normal
    plane_inverse = free / jnp.where(jnp.any(is_plane), free @ free, 1)
    bound_inverse = sign[:, None] * (identity - jnp.outer(normal, plane_inverse))
    bounds = jnp.where(sign > 0, index + polytope.places["upper"].start, index)
    zero = jnp.zeros_like(shift)
    return Face(
        shares=shares,
        numbers=jnp.where(is_plane, PLANE, jnp.where(sign == 0, EMPTY, bounds)),
        normals=jnp.where(is_plane[:, None], normal[None], sign[:, None] * identity),
        limits=jnp.where(is_plane, limit, sign * shares),
        inverse=jnp.where(is_plane[:, None], plane_inverse[None], bound_inverse),
        multipliers=sign * push,
        cut=Cut(jnp.int32(EMPTY), jnp.zeros_like(point), zero, zero),
        slack=jnp.full_like(shift, tolerances(point).slope),
        steps=jnp.int32(0),
        status=jnp.int32(RUNNING),
    )


def most_violated_cut(shares: Array, polytope: Constraints) -> Cut:
    """Find the facet that ``shares`` violate most. The plane is always active, so it is skipped."""
    plane = jnp.array(polytope.equalities[:1], int)
    excess = polytope.excess(on_shares(shares)).at[plane].set(-jnp.inf)
    number = jnp.argmax(excess).astype(jnp.int32)
    unit = (jnp.arange(shares.size, dtype=jnp.int32) == number % shares.size).astype(shares.dtype)
    row = polytope.normals(shares)[jnp.maximum(number - polytope.rows.start, 0)]
    normal = jnp.where(number < polytope.rows.start, unit, row)
    normal = jnp.where(number < polytope.places["upper"].start, -unit, normal)
    blocks, limits = polytope
    facets = {name: block.facet_limits(limits[name], shares) for name, block in blocks.items()}
    limit = polytope.join(facets)[number]
    # An equality can be violated from either side.
    sign = jnp.where((normal @ shares < limit) & (excess[number] > 0), -1, 1).astype(shares.dtype)
    return Cut(number, sign * normal, sign * limit, jnp.zeros_like(limit))


def add_or_drop(face: Face, polytope: Constraints, max_steps: int) -> Face:
    """Take one step of the dual active-set method.

    The cut is the pending one, or else the most violated facet. The shares move toward it within
    the active constraints, while its multiplier grows and theirs change at the ``rates`` that
    express its normal in theirs. The step ends in one of four ways:

    - The cut holds. It is added to the active set.
    - An active multiplier reaches 0 first. That constraint is dropped, and the cut stays pending.
    - Neither can happen, as the cut depends on the active set. The polytope is empty, unless one
      of those constraints need give no more than the tolerance. It is then loosened by that much.
    - No facet is violated. The shares are the projection.

    Returns:
        The next state. Its pseudo-inverse comes from an update of rank one.
    """
    tolerance = tolerances(face.shares)
    # Return to the active constraints, so that rounding errors do not add up over the steps.
    shares = face.shares + (face.limits - face.normals @ face.shares) @ face.inverse
    fresh = face.cut.number == EMPTY
    cut = choose(fresh, most_violated_cut(shares, polytope), face.cut)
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

    # With very large shares, rounding makes a row that others imply look violated.
    noise = roundoff(jnp.sum(jnp.abs(shares)))
    done = fresh & (excess <= face.slack + noise)
    stuck = jnp.isinf(step)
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

    # Loosening an active inequality by 1 lowers the cut's excess by minus its rate.
    relief = jnp.where(stuck & ~done & (face.numbers >= 0), -rates, 0)
    is_loosened = (jnp.arange(shares.size) == jnp.argmax(relief)) & (relief > 1)
    conflict = excess / jnp.maximum(1, jnp.max(relief))
    # If the polytope is empty, only the constraints that oppose the cut stay, as the conflict.
    empty = stuck & (conflict > tolerance.feasible + noise)
    # Farkas' certificate: by these rates, the active normals must add up to that of the cut.
    certified = length <= (100 * tolerance.pivot) ** 2 * (1 + rates @ rates)
    stopped = face._replace(
        shares=shares,
        numbers=jnp.where(empty & ~done & (rates > -tolerance.pivot), EMPTY, face.numbers),
        limits=face.limits + jnp.where(is_loosened & ~empty, conflict, 0),
        cut=cut._replace(number=jnp.where(empty, cut.number, EMPTY)),
        slack=jnp.maximum(face.slack, 1.01 * conflict),
    )
    face = choose(done | stuck, stopped, moved)
    status = first_status(
        (done, Status.CONVERGED),
        (empty & certified, Status.INFEASIBLE),
        (~jnp.all(jnp.isfinite(shares)), Status.NON_FINITE),
        (empty | (face.steps >= max_steps), Status.MAX_STEPS),
    )
    return face._replace(steps=face.steps + 1, status=status)


def nearest(point: Array, polytope: Constraints) -> Projection:
    """Project ``point`` onto ``polytope``, and report how that went.

    The projection onto the box comes first, then any closed form that a block has. Each is onto a
    larger set, so it is the answer if it is feasible. Otherwise the active-set method runs.

    Returns:
        The shares and a status. For an empty polytope, also the constraints that conflict.
    """
    box = polytope.box
    tolerance = tolerances(point)
    shift = jnp.zeros_like(point[0])
    if polytope.equalities:
        point, shift = refine_shift(point, box)
    on_box = shares = jnp.clip(point - shift * box.plane.normal, box.lower, box.upper)
    gap = box_gap(polytope)
    status = first_status(
        (gap > tolerance.plane, Status.INFEASIBLE),
        (~jnp.all(jnp.isfinite(shares)) | jnp.isnan(gap), Status.NON_FINITE),
        otherwise=Status.CONVERGED,
    )
    conflict = jnp.full(point.size + 1, EMPTY, jnp.int32)
    rates = jnp.ones_like(point)

    if not polytope.is_box:
        if polytope.equalities:
            for name in polytope.others:
                other = polytope.blocks[name].project(polytope.limits[name], point, on_box, box)
                shares = jnp.where(jnp.any(other != on_box), other, shares)
        easy = (polytope.violation(shares) <= tolerance.slope) | (status != Status.CONVERGED)
        rows = polytope.row_count
        # A cap has many facets, so it may take several steps for each asset.
        max_steps = 100 + 20 * (point.size * (1 + 4 * len(polytope.caps)) + min(rows, point.size))
        face = lax.while_loop(
            lambda face: face.status == RUNNING,
            lambda face: add_or_drop(face, polytope, max_steps),
            initial_face(point, shift, polytope)._replace(status=jnp.where(easy, status, RUNNING)),
        )
        shares = jnp.where(easy, shares, face.shares)
        status = face.status
        conflict = jnp.where(easy, conflict, jnp.append(face.numbers, face.cut.number))
        rates = jnp.where(face.numbers >= 0, -face.inverse @ face.cut.normal, 1)
        missed = face.cut.normal @ face.shares - face.cut.limit
        gap = jnp.where(easy, gap, jnp.where(status == Status.CONVERGED, face.slack, missed))
    shares = settle(shares, polytope, tolerance.rounding)
    return Projection(shares, status, conflict, gap / jnp.append(rates, 1))


def kinks(shares: Array, polytope: Constraints) -> list[tuple[int, Array]]:
    """For each family of hinges, the place of its limit and how far each share is from a kink."""
    at = on_shares(shares)
    return [
        (place, family.values(at))
        for place, cap in enumerate(polytope.caps, polytope.rows.start)
        for family in cap.measure.hinges(at)
    ]


def along_face(tangent: Array, shares: Array, polytope: Constraints, change: Constraints) -> Array:
    """Differentiate a projection, with its binding constraints held.

    A share on a bound, or on a kink of a binding cap, moves with that bound or kink. The others
    move with the point, plus the least correction that keeps the binding rows binding.

    Args:
        tangent: The change in the point that was projected.
        shares: The projection.
        polytope: The constraints.
        change: The change in their limits and coefficients.

    Returns:
        The change in the projection.
    """
    near = tolerances(shares).feasible
    tight = polytope.excess(on_shares(shares)) >= -near

    def distances(moved: Constraints) -> tuple[dict[str, Array], list[Array]]:
        return moved.margins(on_shares(shares)), [each for _, each in kinks(shares, moved)]

    _, (widening, drifts) = jax.jvp(distances, (polytope,), (change,))
    held = [
        (tight[place] & (jnp.abs(values) <= near), -drift)
        for (place, values), drift in zip(kinks(shares, polytope), drifts, strict=True)
    ]
    on_bound = polytope.split(tight)
    held += [(on_bound["upper"], widening["upper"]), (on_bound["lower"], -widening["lower"])]
    fixed = jnp.zeros(shares.size, bool)
    for holds, move in held:
        fixed |= holds
        tangent = jnp.where(holds, move, tangent)

    binding = tight[polytope.rows]
    normals = polytope.normals(shares)
    residual = polytope.join(widening)[polytope.rows] - normals @ tangent
    inverse = jnp.linalg.pinv(jnp.where(binding[:, None] & ~fixed[None], normals, 0))
    return tangent + inverse @ jnp.where(binding, residual, 0)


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
    """The feasible shares that are nearest to ``point`` in the Euclidean norm.

    The projection is exact. It is differentiable in ``point`` and in the polytope's limits; the
    derivative assumes that the same constraints stay binding.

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
    point = as_float(point)
    if point.shape != polytope.lower.shape:
        raise InputError(
            f"the point has shape {point.shape}, but the polytope has {polytope.lower.size} assets."
        )
    return _compiled(point, polytope.like(point))
