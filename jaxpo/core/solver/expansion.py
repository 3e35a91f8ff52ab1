"""The convex model of an instance around a portfolio, as a ``Program`` for the kernel.

Its variables are the change of the shares, of one threshold for each family of hinges, and of
the amounts sold. Its rows are the polytope's, the floor on the mean, then the hinges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.gains import Totals
from jaxpo.core.distribution.measure import Hinges, Tip
from jaxpo.core.distribution.quantile import upper_quantile
from jaxpo.core.solver.lifting import least_sold, row_margins, row_normals
from jaxpo.core.solver.problem import Instance, about_mean
from jaxpo.core.solver.program import Program, Step
from jaxpo.core.solver.screening import WorkingSet, working_set
from jaxpo.core.status import tolerances

SAMPLE_ROWS = 64
# The kernel's tolerances allow a Hessian this much larger than the gradient.
STIFFEST = 1e4
# The Hessian is built from about this many numbers at a time, to bound the memory.
HESSIAN_BLOCK = 2**23


class Position(NamedTuple):
    """A portfolio and what one pass over the scenarios says of it."""

    shares: Array
    totals: Totals
    thresholds: Array  # (F,)
    loss: Array
    shortfall: Array  # of the mean below its floor


class Scale(NamedTuple):
    """The sizes by which the model is brought to order one."""

    spread: Array  # of the single assets' gains
    slope: Array  # of the loss, for a unit change of the shares
    tip: Tip


class Duals(NamedTuple):
    """The multipliers, in units of the loss."""

    lower: Array  # (N,)
    upper: Array  # (N,)
    sold: Array  # (T * N,), of "sold >= 0"
    rows: Array  # as in lifting.row_margins
    floor: Array  # ()
    paid: Array  # (F, S): the part of each hinge's weight that counts


class Expansion(NamedTuple):
    """A program, and what it takes to read its answer."""

    program: Program
    members: list[WorkingSet]
    scale: Scale
    unit: Array  # the loss that is 1 in the program
    penalty: Array  # the loss for a unit of shortfall
    noise: Array  # the rounding error of the loss


def position_at(instance: Instance, shares: Array, totals: Totals, tip: Tip) -> Position:
    """Evaluate the loss at ``shares``."""
    gains, probabilities = instance.gains(totals), instance.probabilities
    loss, thresholds = instance.loss.smooth(gains, probabilities, tip), []
    for family in instance.loss.hinges(gains, probabilities):
        losses = -family.values(gains, probabilities)
        threshold = (
            jnp.zeros_like(loss) if family.centred else upper_quantile(losses, family.weight)
        )
        loss += family.scale * (threshold + family.weight @ jnp.maximum(losses - threshold, 0))
        thresholds.append(threshold)
    floor = -jnp.inf if instance.min_mean is None else instance.min_mean
    shortfall = jnp.maximum(floor - probabilities @ gains, 0)
    return Position(shares, totals, jnp.array(thresholds, shares.dtype), loss, shortfall)


def first_scale(instance: Instance, totals: Totals) -> Scale:
    """A scale from a sample of the scenarios; each expansion raises it as needed."""
    stride, probabilities = (
        max(1, instance.probabilities.size // SAMPLE_ROWS),
        instance.probabilities,
    )
    rows = instance.rows(instance.partials(totals), lambda each: each[::stride])
    spread = jnp.sqrt(jnp.mean(jnp.where(probabilities[::stride, None] > 0, rows, 0) ** 2))
    size, tolerance = probabilities @ jnp.abs(instance.gains(totals)), tolerances(spread)
    spread = jnp.maximum(spread, tolerance.rounding * size)
    spread = jnp.where(spread > 0, spread, tolerance.slope)
    tilt = jnp.zeros_like(probabilities if instance.loss.traits.conic else spread)
    return Scale(spread, jnp.zeros_like(spread), Tip(spread / 10, tilt))


def pulls(
    instance: Instance, gains: Array, paid: Array | list[Array], floor: Array | float
) -> Array:
    """The hinges' and the floor's share of the Lagrangian, given how much of each is paid."""
    probabilities = instance.probabilities
    families = instance.loss.hinges(lax.stop_gradient(gains), probabilities)
    return -floor * (probabilities @ gains) - sum(
        family.scale * (family.weight * part) @ family.values(gains, probabilities)
        for family, part in zip(families, paid, strict=True)
    )


def hessian_at(instance: Instance, at: Position, duals: Duals, tip: Tip, newton: bool) -> Array:
    """The curvature of the smooth part, with that of the gain itself if ``newton``."""
    gains, linearised = jax.linearize(instance.gains, at.totals)

    def lagrangian(step: Array) -> Array:
        change = instance.totals(step)
        if not newton:
            return instance.loss.smooth(gains + linearised(change), instance.probabilities, tip)
        moved = instance.gains(jax.tree.map(jnp.add, at.totals, change))
        return instance.loss.smooth(moved, instance.probabilities, tip) + pulls(
            instance, moved, duals.paid, duals.floor
        )

    size = at.shares.size
    _, product = jax.linearize(jax.grad(lagrangian), jnp.zeros_like(at.shares))
    columns = about_mean(jnp.eye(size, dtype=gains.dtype))
    hessian = lax.map(product, columns, batch_size=min(size, max(1, HESSIAN_BLOCK // gains.size)))
    hessian = about_mean(hessian)
    hessian = (hessian + hessian.T) / 2
    if instance.loss.traits.convex and not newton:
        return hessian
    values, vectors = jnp.linalg.eigh(hessian)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


def expand(
    instance: Instance,
    at: Position,
    scale: Scale,
    hessian: Array | None,
    strictness: Array,
    working_size: int,
) -> Expansion:
    """The model at ``at``. A unit of shortfall costs ``strictness`` in the scaled loss."""
    polytope, probabilities, dtype = instance.polytope, instance.probabilities, at.shares.dtype
    gains, partials = instance.gains(at.totals), instance.partials(at.totals)
    families = instance.loss.hinges(gains, probabilities)

    def in_shares(cotangent: Array) -> Array:
        return instance.in_shares({name: cotangent * each for name, each in partials.items()})

    def rows_of(family: Hinges, members: WorkingSet) -> Array:
        rows = instance.rows(partials, members.take)
        rows = rows - in_shares(probabilities)[None] if family.centred else rows
        return jnp.where(members.take(family.weight)[:, None] > 0, family.sign * rows, 0)

    margins = [
        family.values(gains, probabilities) + t
        for family, t in zip(families, at.thresholds, strict=True)
    ]
    members = [
        working_set(m, family.weight, working_size)
        for m, family in zip(margins, families, strict=True)
    ]
    hinge_rows = list(map(rows_of, families, members))
    folded = [each.folded.astype(dtype) for each in members]
    cotangent = jax.grad(
        lambda gains: (
            instance.loss.smooth(gains, probabilities, scale.tip)
            + pulls(instance, gains, folded, 0.0)
        )
    )(gains)
    gradient = in_shares(cotangent)

    scales = jnp.array([family.scale for family in families], dtype)
    spread = jnp.max(
        jnp.stack([scale.spread, *(jnp.sqrt(jnp.mean(rows**2)) for rows in hinge_rows)])
    )
    slope = jnp.maximum(
        scale.slope, jnp.maximum(jnp.max(jnp.abs(gradient)), jnp.sum(scales) * spread)
    )
    unit = slope if hessian is None else jnp.maximum(slope, jnp.max(jnp.abs(hessian)) / STIFFEST)
    # Nor must the kernel follow a slope that is only the gradient's rounding error.
    leverage, invested = (
        jnp.sum(jnp.abs(cotangent)) + 2 * jnp.sum(scales),
        jnp.sum(jnp.abs(at.shares)),
    )
    rounding = 4 * jnp.finfo(dtype).eps * (probabilities @ jnp.abs(gains) / invested + spread)
    unit = jnp.maximum(unit, leverage * rounding / tolerances(unit).slope)
    unit = jnp.where(unit > 0, unit, spread)

    sold, count = least_sold(at.shares, polytope), len(families)
    others = count + sold.size
    on_shares, on_sold = row_normals(at.shares, sold, polytope)
    hard = row_margins(at.shares, sold, polytope)
    blocks = [
        (
            jnp.concatenate([on_shares, jnp.zeros((hard.size, count), dtype), on_sold], axis=1),
            hard,
            jnp.full_like(hard, jnp.inf),
        )
    ]
    floor, mean_row = jnp.full(1, jnp.inf, dtype), jnp.zeros_like(gradient)
    if instance.min_mean is not None:
        floor, mean_row = (
            (probabilities @ gains - instance.min_mean)[None],
            in_shares(probabilities),
        )
    blocks.append((jnp.pad(mean_row / spread, (0, others))[None], floor / spread, strictness[None]))
    for number, (family, each) in enumerate(zip(families, members, strict=True)):
        rows = (
            jnp.pad(hinge_rows[number] / spread, ((0, 0), (0, others)))
            .at[:, at.shares.size + number]
            .set(1)
        )
        blocks.append(
            (
                rows,
                each.take(margins[number]) / spread,
                family.scale * spread / unit * each.take(family.weight),
            )
        )
    matrix, offset, weight = (jnp.concatenate(parts) for parts in zip(*blocks, strict=True))

    unfolded = 1 - jnp.array(
        [family.weight @ part for family, part in zip(families, folded, strict=True)], dtype
    )
    reach = jnp.array([0 if family.centred else jnp.inf for family in families], dtype)
    program = Program(
        hessian=None if hessian is None else jnp.pad(hessian / unit, (0, others)),
        linear=jnp.concatenate([gradient, scales * unfolded * spread, jnp.zeros_like(sold)]) / unit,
        shares=jnp.pad(jnp.ones_like(gradient), (0, others)),
        lower=jnp.concatenate([polytope.lower - at.shares, -reach, -sold]),
        upper=jnp.concatenate([polytope.upper - at.shares, reach, jnp.full_like(sold, jnp.inf)]),
        matrix=matrix,
        offset=offset,
        weight=weight,
    )
    penalty = strictness * unit / spread
    leverage += 0 if instance.min_mean is None else penalty
    noise = leverage * rounding * invested + 4 * jnp.finfo(dtype).eps * jnp.abs(at.loss)
    return Expansion(program, members, Scale(spread, slope, scale.tip), unit, penalty, noise)


def no_duals(instance: Instance, at: Position) -> Duals:
    """Zeros in the shape of the multipliers."""
    sold = least_sold(at.shares, instance.polytope)
    rows = row_margins(at.shares, sold, instance.polytope)
    paid = jnp.zeros((at.thresholds.size, instance.probabilities.size), at.shares.dtype)
    return jax.tree.map(jnp.zeros_like, Duals(at.shares, at.shares, sold, rows, at.loss, paid))


def duals_of(expansion: Expansion, step: Step, like: Duals) -> Duals:
    """The multipliers of a step, in units of the loss."""
    size, assets, rows = step.x.size, like.lower.size, like.rows.size
    lower, upper, on_rows = jnp.split(step.multipliers * expansion.unit, [size, 2 * size])
    weights = expansion.program.weight[rows + 1 :]
    paid = step.multipliers[2 * size + rows + 1 :] / jnp.where(weights > 0, weights, 1)
    parts = jnp.split(paid, len(expansion.members)) if expansion.members else []
    paid = jnp.array(
        [members.spread(part) for members, part in zip(expansion.members, parts, strict=True)],
        paid.dtype,
    )
    return Duals(
        lower=lower[:assets],
        upper=upper[:assets],
        sold=lower[size - like.sold.size :],
        rows=on_rows[:rows],
        floor=on_rows[rows] / expansion.scale.spread,
        paid=paid.reshape(like.paid.shape),
    )
