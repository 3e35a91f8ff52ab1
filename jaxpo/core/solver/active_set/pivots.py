"""A primal active-set method for a ``Subproblem``: exact, and fast from a nearby point.

It keeps n directions, one to a slot. A slot holds a bound, a row on its kink, or nothing; its
direction leaves what it holds and keeps all other slots. Free directions are conjugate in the
Hessian (Best and Ritter, 1988), so linear and quadratic programs take the same rank-one updates.
One step may cross many hinges (Barrodale and Roberts, 1973). A cap with hinges is a row whose
normal turns at each of their kinks, so while it is held a step stops at the first of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.solver.subproblem import RowCosts, Step, Subproblem
from jaxpo.core.tolerances import tolerances

# Slots that hold no constraint: an untried direction, and a conjugate one.
LOOSE, FREE = -1, -2
# Minimise on the current face before leaving it, unless leaving is this much steeper.
STAY_ON_FACE = 100.0
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Piece(NamedTuple):
    """One linear piece of the hinges."""

    side: Array  # 1 above the kink, -1 below it, 0 if held in a slot or without weight
    gradient: Array  # (n,), counting the rows that are below their kink
    normals: Array  # (C, n) of the caps, counting their hinges likewise
    margins: Array


class Basis(NamedTuple):
    """The method's state."""

    x: Array  # (n,)
    piece: Piece
    directions: Array  # (n, n), one to a row
    held: Array  # (n,) places in Subproblem.offsets, or LOOSE or FREE
    pivots: Array
    stopped: Array
    unbounded: Array


class RatioTest(NamedTuple):
    """The long-step ratio test: along one direction, from kink to kink."""

    piece: Piece  # its margins are those at the start, if the piece reached back that far
    rates: Array
    slope: Array  # of the piecewise-linear part, at the start of the direction
    kink: Array  # the last one looked at
    length: Array
    blocked: Array
    done: Array


def starting_basis(subproblem: Subproblem, costs: RowCosts, x: Array) -> Basis:
    """Hold the bounds that ``x`` is on. Each equality takes the slot of a variable with room."""
    size, tolerance = x.size, tolerances(x)
    index = jnp.arange(size, dtype=jnp.int32)
    room = jnp.minimum(x - subproblem.lower, subproblem.upper - x)
    on_lower, on_upper = x <= subproblem.lower, x >= subproblem.upper
    held = jnp.where(on_lower, index, jnp.where(on_upper, index + size, LOOSE))
    directions = jnp.diag(jnp.where(held >= size, -1, 1).astype(x.dtype))
    for row in subproblem.equalities:
        normal = subproblem.matrix[row]
        rates = jnp.where(held < 2 * size, jnp.abs(directions @ normal), 0)
        slot = jnp.argmax(jnp.where(rates >= jnp.max(rates) / 2, room, -jnp.inf))
        independent = rates[slot] > tolerance.pivot
        directions = jnp.where(independent, exchange(directions, normal, slot), directions)
        held = jnp.where(independent & (index == slot), 2 * size + row.astype(jnp.int32), held)

    # Hinges that tie could make the method circle, so each is moved by a different perturbation.
    count = costs.weights.size
    perturbation = jnp.arange(count, dtype=x.dtype) ** 2 * GOLDEN_RATIO % 1 - 0.5
    margins = costs.net(subproblem.offsets + subproblem.rates(x))
    margins += jnp.where(costs.soft, tolerance.slope * perturbation, 0)
    in_slot = jnp.zeros(count, bool).at[jnp.where(held >= 0, held, count)].set(True, mode="drop")
    side = jnp.where(
        in_slot | costs.equal | ~costs.live, 0, jnp.where(costs.soft & (margins < 0), -1, 1)
    ).astype(x.dtype)
    charged = jnp.where(side[None] < 0, costs.charges, 0)[:, 2 * size :]
    piece = Piece(
        side=side,
        gradient=subproblem.slope(x)
        - subproblem.pullback(costs.saturated(jnp.zeros_like(side), side < 0)),
        normals=subproblem.matrix[: len(charged)] + charged @ subproblem.matrix,
        margins=margins,
    )
    return Basis(x, piece, directions, held, jnp.int32(0), jnp.bool_(False), jnp.bool_(False))


def normal_of(subproblem: Subproblem, piece: Piece, place: Array) -> Array:
    """The gradient of one margin."""
    size = subproblem.lower.size
    index = jnp.arange(size, dtype=jnp.int32)
    bound = (index == place).astype(subproblem.linear.dtype) - (index + size == place).astype(
        subproblem.linear.dtype
    )
    row = lax.dynamic_index_in_dim(
        subproblem.matrix,
        jnp.maximum(place - 2 * size, 0),
        keepdims=False,
        allow_negative_indices=False,
    )
    for number, normal in enumerate(piece.normals):
        row = jnp.where(place == 2 * size + number, normal, row)
    return jnp.where(place < 2 * size, bound, row)


def weight_of(costs: RowCosts, piece: Piece, place: Array) -> Array:
    """A row's weight in the objective. A hinge has that of its cap, while the cap is broken."""
    broken = jnp.where(piece.side[costs.caps] < 0, costs.weights[costs.caps], 0)
    return costs.weights[place] + jnp.sum(broken * costs.charges[:, place])


def turned(
    subproblem: Subproblem, costs: RowCosts, piece: Piece, place: Array, side: Array
) -> tuple[Piece, Array]:
    """The piece with one row on another side, and the multiple of it that each cap gains."""
    change = jnp.minimum(piece.side[place], 0) - jnp.minimum(side, 0)
    normal, charges = normal_of(subproblem, piece, place), change * costs.charges[:, place]
    weight = jnp.where(change == 0, 0, change * weight_of(costs, piece, place))
    return Piece(
        piece.side.at[place].set(side),
        piece.gradient - weight * normal,
        piece.normals + jnp.outer(charges, normal),
        with_row(costs, piece.margins, charges, place),
    ), charges


def with_row(costs: RowCosts, entries: Array, charges: Array, place: Array) -> Array:
    """An entry for each row, with multiples of one row's added to the caps'."""
    return entries.at[costs.caps].add(charges * entries[place]) if charges.size else entries


def ratio_test(
    subproblem: Subproblem, costs: RowCosts, holding: Array, curvature: Array, start: RatioTest
) -> RatioTest:
    """Minimise along a direction of unit length, crossing hinges while the slope is negative.

    ``holding`` says which caps are in a slot.

    Returns:
        The step length, the piece there, and the row that blocked the step if one did.
    """
    tolerance = tolerances(curvature)

    def to_next_kink(state: RatioTest) -> RatioTest:
        piece = state.piece
        closing = -piece.side * state.rates
        distance = jnp.maximum(piece.side * piece.margins, 0)
        # The added rounding error breaks ties toward the largest pivot (Harris, 1973).
        order = jnp.where(
            closing > tolerance.pivot / 10, (distance + tolerance.rounding) / closing, jnp.inf
        )
        kink = jnp.argmin(order).astype(jnp.int32)
        length = jnp.where(order[kink] < jnp.inf, distance[kink] / closing[kink], jnp.inf)
        bottom = jnp.where(curvature > 0, -state.slope / curvature, jnp.inf)
        slope = state.slope + weight_of(costs, piece, kink) * closing[kink]
        reaches = length < bottom
        crosses = reaches & (slope + curvature * length < -tolerance.rounding)
        crosses &= ~jnp.any(holding & (costs.charges[:, kink] > 0))
        # A hinge that stops the step is held on its kink, where it adds nothing to the gradient.
        was = piece.side[kink]
        piece, charges = turned(
            subproblem, costs, piece, kink, jnp.where(crosses, -was, jnp.where(reaches, 0, was))
        )
        rates = with_row(costs, state.rates, charges, kink)
        return RatioTest(piece, rates, slope, kink, jnp.minimum(length, bottom), reaches, ~crosses)

    return lax.while_loop(lambda state: ~state.done, to_next_kink, start)


def exchange(directions: Array, normal: Array, slot: Array) -> Array:
    """The directions once ``slot`` holds the constraint with this normal."""
    rates = directions @ normal
    leaving = directions[slot] / rates[slot]
    here = jnp.arange(normal.size) == slot
    return jnp.where(here[:, None], leaving[None], directions - jnp.outer(rates, leaving))


def absorb(directions: Array, normal: Array, pool: Array) -> tuple[Array, Array]:
    """Like ``exchange``, but give up one combination of the directions in ``pool``.

    A Householder reflection keeps the rest of the pool conjugate.

    Returns:
        The directions, and the slot taken.
    """
    rates = directions @ normal
    pooled = jnp.where(pool, rates, 0)
    slot = jnp.argmax(jnp.abs(pooled))
    size = jnp.sign(pooled[slot]) * jnp.sqrt(pooled @ pooled)
    combined = pooled @ directions
    leaving = combined / size**2
    reflected = (combined + size * directions[slot]) / (size * (size + pooled[slot]))
    rest = directions - rates[:, None] * jnp.where(pool[:, None], reflected[None], leaving[None])
    return jnp.where((jnp.arange(normal.size) == slot)[:, None], leaving[None], rest), slot


def slots_of_caps(costs: RowCosts, held: Array) -> Array:
    """For each cap, whether each slot holds it."""
    return jnp.arange(costs.caps.start, costs.caps.stop, dtype=held.dtype)[:, None] == held[None]


def keeping_caps(directions: Array, cap_slots: Array, charges: Array, slot: Array) -> Array:
    """The directions once the held caps have gained multiples of the row in ``slot``."""
    if not charges.size:
        return directions
    return directions.at[slot].add(-(charges @ cap_slots.astype(charges.dtype)) @ directions)


def cap_multipliers(costs: RowCosts, basis: Basis, slopes: Array) -> Array:
    """The slope of a held cap, the weight of a broken one, and 0 for one that is slack."""
    broken = jnp.where(basis.piece.side[costs.caps] < 0, costs.weights[costs.caps], 0)
    return broken + slots_of_caps(costs, basis.held).astype(slopes.dtype) @ slopes


def pivot(subproblem: Subproblem, costs: RowCosts, flat: Array | float, basis: Basis) -> Basis:
    """Take the steepest edge, or Newton's step on the face, as far as it descends."""
    tolerance, slots = tolerances(basis.x), jnp.arange(basis.x.size)
    free, holds, place = basis.held == FREE, basis.held >= 0, jnp.maximum(basis.held, 0)
    slopes = basis.directions @ basis.piece.gradient
    ceiling = costs.weights[place] + cap_multipliers(costs, basis, slopes) @ costs.charges[:, place]
    upward = jnp.where(holds, costs.floors[place], 0) - slopes
    downward = slopes - jnp.where(holds, ceiling, 0)
    steepness = jnp.maximum(upward, downward) * lax.rsqrt(jnp.sum(basis.directions**2, axis=1))
    steepness = jnp.where(
        steepness > tolerance.slope, jnp.where(free, STAY_ON_FACE, 1) * steepness, 0
    )
    slot = jnp.argmax(steepness)
    moves, newton = steepness[slot] > 0, free[slot]

    sense = jnp.where(upward[slot] >= downward[slot], 1, -1).astype(slopes.dtype)
    released = jnp.where(moves & holds[slot], sense, basis.piece.side[place[slot]])
    piece, charges = turned(subproblem, costs, basis.piece, place[slot], released)
    cap_slots = slots_of_caps(costs, basis.held) & (slots != slot)[None]
    directions = keeping_caps(basis.directions, cap_slots, charges, slot)
    direction = sense * directions[slot]
    if subproblem.hessian is not None:
        direction = jnp.where(newton, -jnp.where(free, slopes, 0) @ directions, direction)
    direction = jnp.where(moves, direction * lax.rsqrt(direction @ direction), 0)
    gradient_change = (
        jnp.zeros_like(direction) if subproblem.hessian is None else subproblem.hessian @ direction
    )
    curvature = direction @ gradient_change
    curvature = jnp.where(newton | (curvature > flat), curvature, 0)

    rates = subproblem.rates(direction)
    rates = rates.at[costs.caps].set(piece.normals @ direction) if charges.size else rates
    start = RatioTest(
        piece,
        rates,
        piece.gradient @ direction,
        jnp.int32(0),
        jnp.zeros_like(curvature),
        jnp.bool_(False),
        ~moves,
    )
    found = ratio_test(subproblem, costs, jnp.any(cap_slots, axis=1), curvature, start)

    normal, held = normal_of(subproblem, found.piece, found.kink), basis.held
    if subproblem.hessian is None:
        directions = lax.cond(
            found.blocked, exchange, lambda same, *_: same, directions, normal, slot
        )
    else:
        frees = moves & ~newton & (curvature > 0)
        directions = lax.cond(
            frees,
            exchange,
            lambda same, *_: same,
            directions,
            gradient_change * lax.rsqrt(curvature),
            slot,
        )
        held = jnp.where(frees & (slots == slot), FREE, held)
        pool = jnp.where(curvature > 0, held == FREE, slots == slot)
        directions, slot = lax.cond(
            found.blocked, absorb, lambda same, *_: (same, slot), directions, normal, pool
        )
    from_below = found.blocked & (piece.side[found.kink] < 0)
    charges = jnp.where(from_below, -costs.charges[:, found.kink], 0)

    unbounded = jnp.isinf(found.length)
    length = jnp.where(unbounded, 0, found.length)
    return Basis(
        x=basis.x + length * direction,
        piece=found.piece._replace(
            gradient=found.piece.gradient + length * gradient_change,
            margins=found.piece.margins + length * found.rates,
        ),
        directions=keeping_caps(directions, cap_slots, charges, slot),
        held=jnp.where(found.blocked & (slots == slot), found.kink, held),
        pivots=basis.pivots + 1,
        stopped=~moves | unbounded,
        unbounded=unbounded,
    )


def read_off(subproblem: Subproblem, costs: RowCosts, basis: Basis) -> Step:
    """Put x exactly on what the slots hold, and find the multipliers, from the data itself."""
    holds, place, below = basis.held >= 0, jnp.maximum(basis.held, 0), basis.piece.side < 0
    margins = subproblem.offsets + subproblem.rates(basis.x)
    margins = costs.charged(margins, jnp.where(below, -margins, 0))
    x = basis.x - jnp.where(holds, margins[place], 0) @ basis.directions
    fixed = costs.saturated(jnp.zeros_like(margins), below)
    slopes = basis.directions @ (subproblem.slope(x) - subproblem.pullback(fixed))
    multipliers = fixed.at[place].add(jnp.where(holds, slopes, 0))
    return Step(x, costs.clipped(costs.saturated(multipliers, below)), basis.unbounded)


def by_pivots(subproblem: Subproblem, start: Array, max_pivots: int) -> Step:
    """Solve ``subproblem`` from the feasible step ``start``."""
    costs = subproblem.costs
    # A smaller curvature is the Hessian's own rounding.
    largest = 0.0 if subproblem.hessian is None else jnp.max(jnp.abs(subproblem.hessian))
    flat = 10 * tolerances(start).rounding * largest
    basis = lax.while_loop(
        lambda basis: ~basis.stopped & (basis.pivots < max_pivots),
        lambda basis: pivot(subproblem, costs, flat, basis),
        starting_basis(subproblem, costs, start),
    )
    return read_off(subproblem, costs, basis)
