"""The convex model of a statement around a portfolio, as a ``Subproblem``.

Its variables are the changes of the shares and of the thresholds. Its rows are the constraints,
then the hinges of a working set. A cap that projection does not keep is soft: an exact penalty.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.gains import Totals
from jaxpo.core.distribution.hinges import Payoff, Smoothing
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.solver.lifting import Family, Lifting, hessian_along, typical_size
from jaxpo.core.solver.sequential.screening import WorkingSet, working_set
from jaxpo.core.solver.statement import ActiveSet, Scale, Statement
from jaxpo.core.solver.subproblem import Step, Subproblem
from jaxpo.core.tolerances import roundoff, tolerances

# The subsolver's tolerances allow a Hessian this much larger than the gradient.
LARGEST_HESSIAN = 1e4
# A variance in large units starts far steeper than the mean. Once it has flattened, a unit above
# this many spreads would hide the mean's slope from the subsolver.
STEEPEST = 100.0


class Position(NamedTuple):
    """A portfolio and what one pass over the scenarios says of it."""

    shares: Array
    totals: Totals
    thresholds: Array  # (T,)
    loss: Array
    violations: Array  # (C,) by how much each soft cap is broken


class Duals(NamedTuple):
    """The multipliers of the constraints and the tails of the hinges, as a ``Result`` has them."""

    multipliers: dict[str, Array]
    tails: tuple[Array, ...]
    ranked_by: Array | None


class Expansion(NamedTuple):
    """A subproblem, and what it takes to read its answer."""

    subproblem: Subproblem
    lifting: Lifting
    members: list[WorkingSet]
    weights: list[Array]  # of the members
    scale: Scale
    units: Array  # of each term, the amount that is 1 in the subproblem
    noise: Array  # the rounding error of each term
    ranked_by: Array | None
    # What a penalty weight of 1 is in the subproblem. It must not grow with the damping.
    penalty_unit: Array


def soft_caps(statement: Statement) -> Array:
    """Which caps a portfolio may break on the way."""
    return jnp.array([not cap.is_polyhedral for cap in statement.constraints.caps], bool)


def position_at(
    statement: Statement, shares: Array, totals: Totals, smoothing: Smoothing
) -> Position:
    """Evaluate the loss and the caps at ``shares``."""
    at = statement.payoff(shares, totals)
    lifting = Lifting(statement, at)
    thresholds = lifting.thresholds(at)
    tails = tuple((each < 0).astype(shares.dtype) for each in lifting.hinge_margins(at, thresholds))
    loss, *capped = lifting.terms(at, ActiveSet(thresholds, tails), smoothing)
    excess = [
        term - cap.limit for term, cap in zip(capped, statement.constraints.caps, strict=True)
    ]
    violations = jnp.where(soft_caps(statement), jnp.maximum(jnp.array(excess, loss.dtype), 0), 0)
    return Position(shares, totals, thresholds, loss, violations)


def hessian_at(
    statement: Statement, at: Position, duals: Duals, smoothing: Smoothing, newton: bool
) -> Array:
    """The curvature of the Lagrangian, with that of the gain itself if ``newton``."""
    gains, linearised = jax.linearize(statement.gains, at.totals)
    lifting = Lifting(statement, statement.payoff(at.shares, at.totals), duals.ranked_by)
    active, plane = ActiveSet(at.thresholds, duals.tails), statement.constraints.plane

    def lagrangian(step: Array) -> Array:
        change = statement.totals(step)
        moved = (
            statement.gains(jax.tree.map(jnp.add, at.totals, change))
            if newton
            else gains + linearised(change)
        )
        payoff = Payoff(moved, statement.probabilities, at.shares + step)
        return lifting.lagrangian(payoff, duals.multipliers, active, smoothing)

    columns = plane.parallel(jnp.eye(at.shares.size, dtype=gains.dtype))
    hessian = plane.parallel(hessian_along(lagrangian, columns, gains.size))
    hessian = (hessian + hessian.T) / 2
    if statement.traits.convex and not newton:
        return hessian
    convex, lost = without_negative_curvature(hessian)

    def by_face() -> Array:
        # Curvature across active constraints would leak into the face, and hide a gentle slope.
        along = onto_face(statement.constraints.linear, at.shares, duals.multipliers)
        across = columns - along
        return without_negative_curvature(along @ hessian @ along)[0] + across @ convex @ across

    return lax.cond(lost > tolerances(lost).path, by_face, lambda: convex)


def without_negative_curvature(hessian: Array) -> tuple[Array, Array]:
    """The nearest positive semidefinite matrix, and the relative size of what it lacks."""
    values, vectors = jnp.linalg.eigh(hessian)
    convex = (vectors * jnp.maximum(values, 0)[None]) @ vectors.T
    return convex, -values[0] / jnp.max(jnp.abs(values))


def onto_face(constraints: Constraints, shares: Array, multipliers: dict[str, Array]) -> Array:
    """The projector onto the moves that keep each linear row with a multiplier binding."""
    free, rows = constraints.face(constraints.join(multipliers) > 0)
    normals = jnp.where(rows[:, None] & free[None], constraints.normals(shares), 0)
    return jnp.diag(free.astype(shares.dtype)) - jnp.linalg.pinv(normals) @ normals


def hinge_rows(
    statement: Statement, partials: Totals, family: Family, members: WorkingSet
) -> Array:
    """The gradients in the shares of the members' margins."""
    hinges = family.hinges
    if hinges.on_shares:
        return jnp.eye(hinges.weight.size, dtype=hinges.weight.dtype)
    rows = hinges.gradients(functools.partial(statement.rows, partials), members.take)
    if hinges.centred:
        mean = statement.weighted_gradient(partials, statement.probabilities)
        rows -= hinges.sign * statement.constraints.plane.parallel(mean)[None]
    return jnp.where(members.take(hinges.weight)[:, None] > 0, rows, 0)


def units_of(at: Payoff, scale: Scale, sensitivity: Array) -> tuple[Array, Array]:
    """The amount of each term that is to be 1 in the subproblem, and the rounding error of each."""
    # Cash counts too, or its return would seem that of the few shares beside it.
    units, invested = scale.slopes, jnp.maximum(1, jnp.sum(jnp.abs(at.shares)))
    # The subsolver must not follow a slope that is only the gradient's rounding error.
    size = at.probabilities @ jnp.abs(at.gains)
    # What the spread cannot explain is common to all assets, and cancels between long and short.
    typical = jnp.maximum(size / invested, size - scale.gain_scale * invested)
    rounding = sensitivity * roundoff(typical + scale.gain_scale)
    units = jnp.maximum(units, rounding / tolerances(units).slope)
    return units, rounding * invested


def expand(
    statement: Statement,
    at: Position,
    scale: Scale,
    hessian: Array | None,
    penalties: Array,
    working_size: int,
) -> Expansion:
    """The model at ``at``. ``penalties`` are the scaled weights of the soft caps."""
    constraints, payoff = statement.constraints, statement.payoff(at.shares, at.totals)
    lifting = Lifting(statement, payoff)
    partials = statement.partials(at.totals)
    dtype = at.loss.dtype
    families, count, assets = lifting.families, lifting.threshold_count, at.shares.size
    margins = lifting.hinge_margins(payoff, at.thresholds)
    members = [
        working_set(each, hinges.weight, each.size if hinges.on_shares else working_size)
        for each, (hinges, _, _) in zip(margins, families, strict=True)
    ]
    rows = [hinge_rows(statement, partials, *each) for each in zip(families, members, strict=True)]
    spreads = [
        typical_size(each)
        for each, family in zip(rows, families, strict=True)
        if not family.hinges.on_shares
    ]
    spread = jnp.max(jnp.stack([scale.gain_scale, *spreads]))
    folded = ActiveSet(at.thresholds, tuple(each.folded.astype(dtype) for each in members))
    slopes = lifting.slopes(payoff, partials, folded, scale.smoothing, spread)
    scale = Scale(spread, jnp.maximum(scale.slopes, slopes.sizes), scale.smoothing)
    sizes = scale.slopes
    if statement.is_convex and statement.traits.curved:
        sizes = sizes.at[0].min(jnp.maximum(slopes.sizes[0], STEEPEST * spread))
    units, noise = units_of(payoff, scale._replace(slopes=sizes), slopes.sensitivity)
    undamped = jnp.where(units[0] > 0, units[0], spread)
    if hessian is not None:
        units = units.at[0].max(jnp.max(jnp.abs(hessian)) / LARGEST_HESSIAN)
    units = jnp.where(units > 0, units, spread)
    penalty_unit = undamped / units[0]
    gradients = (
        jnp.concatenate([slopes.shares, slopes.thresholds * spread], axis=1) / units[:, None]
    )

    room = lifting.constraint_margins(payoff, list(slopes.values))[2 * assets :]
    caps = units.size - 1
    matrix = [-gradients[1:], jnp.pad(-constraints.linear.normals(at.shares), ((0, 0), (0, count)))]
    # Rows that imply each other cannot all be mended by what is only the rounding of the shares.
    real = jnp.abs(room) > roundoff(jnp.sum(jnp.abs(at.shares)))
    offset = [room[:caps] / units[1:], jnp.where(real, room, 0)[caps:]]
    for family, each, margin, chosen in zip(families, rows, margins, members, strict=True):
        block = jnp.pad(each / family.size(spread), ((0, 0), (0, count)))
        if family.threshold is not None:
            block = block.at[:, assets + family.threshold].set(1)
        matrix.append(block)
        offset.append(chosen.take(margin) / family.size(spread))
    weights = [each.take(family.weights) for family, each in zip(families, members, strict=True)]
    charges = lifting.charges(weights, spread, units, room.size)
    row_weights = (
        jnp.full_like(room, jnp.inf)
        .at[:caps]
        .set(jnp.where(soft_caps(statement), penalty_unit * penalties, jnp.inf))
    )
    free = jnp.full(count, jnp.inf, dtype)
    subproblem = Subproblem(
        hessian=None if hessian is None else jnp.pad(hessian / units[0], (0, count)),
        linear=gradients[0],
        lower=jnp.concatenate([constraints.lower - at.shares, -free]),
        upper=jnp.concatenate([constraints.upper - at.shares, free]),
        matrix=jnp.concatenate(matrix),
        offset=jnp.concatenate(offset),
        weight=jnp.concatenate([row_weights, charges[0, room.size :]]),
        equalities=jnp.array(constraints.equalities, jnp.int32) - 2 * assets,
        # Caps without hinges are plain rows.
        charges=charges[1 : 1 + max((family.term for family in families), default=0)],
    )
    noise += roundoff(jnp.abs(slopes.values))
    ranked_by = payoff.gains if statement.traits.ranked else None
    return Expansion(
        subproblem, lifting, members, weights, scale, units, noise, ranked_by, penalty_unit
    )


def no_duals(statement: Statement, at: Position) -> Duals:
    """Zeros in the shape of the multipliers."""
    payoff = statement.payoff(at.shares, at.totals)
    tails = tuple(family.hinges.weight for family in Lifting(statement, payoff).families)
    multipliers, tails = jax.tree.map(jnp.zeros_like, (statement.constraints.limits, tails))
    return Duals(multipliers, tails, payoff.gains if statement.traits.ranked else None)


def duals_of(model: Expansion, step: Step) -> Duals:
    """The multipliers of a step, for all scenarios and in units of the loss."""
    multipliers, tails = model.lifting.unscaled(
        step.multipliers, model.subproblem.costs, model.units, [each.size for each in model.weights]
    )
    spread = [members.spread(tail) for members, tail in zip(model.members, tails, strict=True)]
    return Duals(multipliers, tuple(spread), model.ranked_by)
