"""A primal active-set method for a ``Program``: exact, and fast from a nearby point.

It keeps n directions, one to a slot. A slot holds a bound, a row on its kink, the sum of the
shares, or nothing; its direction leaves what it holds and keeps all other slots. Free directions
are conjugate in the Hessian (Best and Ritter, 1988), so linear and quadratic programs take the
same rank-one updates. One step may cross many hinges (Barrodale and Roberts, 1973).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.solver.program import Program, Step
from jaxpo.core.status import tolerances

# Slots that hold no constraint: an untried direction, a conjugate one, and the sum of the shares.
LOOSE, FREE, SUM = -1, -2, -3
# Minimise on the current face before leaving it, unless leaving is this much steeper.
STAY_ON_FACE = 100.0
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Basis(NamedTuple):
    """The method's state."""

    x: Array  # (n,)
    gradient: Array  # (n,), counting the hinges that are below their kink
    directions: Array  # (n, n), one to a row
    held: Array  # (n,) places in Program.offsets, or LOOSE, FREE or SUM
    margins: Array
    side: Array  # 1 above the kink, -1 below it, 0 if held in a slot or without weight
    pivots: Array
    stopped: Array
    unbounded: Array


class Search(NamedTuple):
    """A walk along one direction, from kink to kink."""

    side: Array
    gradient: Array
    slope: Array  # of the piecewise-linear part, at the start of the direction
    kink: Array  # the last one looked at
    length: Array
    blocked: Array
    done: Array


def starting_basis(program: Program, x: Array) -> Basis:
    """Hold the bounds that ``x`` is on. The share with most room balances the sum."""
    size, tolerance, weights = x.size, tolerances(x), program.weights
    index = jnp.arange(size, dtype=jnp.int32)
    room = jnp.minimum(x - program.lower, program.upper - x)
    balances = index == jnp.argmax(jnp.where(program.shares > 0, room, -jnp.inf))
    on_lower = (x <= program.lower) & ~balances
    on_upper = (x >= program.upper) & ~balances & ~on_lower
    edges = jnp.eye(size, dtype=x.dtype) - jnp.outer(
        jnp.where(balances, 0, program.shares), balances.astype(x.dtype)
    )

    # Hinges that tie could make the method circle, so each is moved by a different hair.
    hair = jnp.arange(weights.size, dtype=x.dtype) ** 2 * GOLDEN_RATIO % 1 - 0.5
    soft = jnp.isfinite(weights)
    margins = program.offsets + program.rates(x) + jnp.where(soft, tolerance.slope * hair, 0)
    idle = jnp.concatenate([on_lower, on_upper, jnp.zeros(program.weight.size, bool)]) | (
        weights == 0
    )
    side = jnp.where(idle, 0, jnp.where(soft & (margins < 0), -1, 1)).astype(x.dtype)
    return Basis(
        x=x,
        gradient=program.slope(x) - program.force(jnp.where(side < 0, weights, 0)),
        directions=jnp.where(on_upper[:, None], -edges, edges),
        held=jnp.where(
            on_lower, index, jnp.where(on_upper, index + size, jnp.where(balances, SUM, LOOSE))
        ),
        margins=margins,
        side=side,
        pivots=jnp.int32(0),
        stopped=jnp.bool_(False),
        unbounded=jnp.bool_(False),
    )


def normal_of(program: Program, place: Array) -> Array:
    """The gradient of one margin."""
    size = program.lower.size
    index = jnp.arange(size, dtype=jnp.int32)
    bound = (index == place).astype(program.linear.dtype) - (index + size == place).astype(
        program.linear.dtype
    )
    row = lax.dynamic_index_in_dim(
        program.matrix,
        jnp.maximum(place - 2 * size, 0),
        keepdims=False,
        allow_negative_indices=False,
    )
    return jnp.where(place < 2 * size, bound, row)


def walk(
    program: Program, weights: Array, margins: Array, rates: Array, curvature: Array, start: Search
) -> Search:
    """Minimise along a direction of unit length, crossing hinges while the slope is negative."""
    tolerance = tolerances(rates)

    def to_next_kink(search: Search) -> Search:
        closing = -search.side * rates
        distance = jnp.maximum(search.side * margins, 0)
        # The added rounding error breaks ties toward the largest pivot (Harris, 1973).
        order = jnp.where(
            closing > tolerance.pivot / 10, (distance + tolerance.rounding) / closing, jnp.inf
        )
        kink = jnp.argmin(order).astype(jnp.int32)
        length = jnp.where(order[kink] < jnp.inf, distance[kink] / closing[kink], jnp.inf)
        bottom = jnp.where(curvature > 0, -search.slope / curvature, jnp.inf)
        slope = search.slope + weights[kink] * closing[kink]
        reaches = length < bottom
        crosses = reaches & (slope + curvature * length < -tolerance.rounding)
        # A hinge that stops the walk is held on its kink, where it adds nothing to the gradient.
        was = search.side[kink]
        now = jnp.where(crosses, -was, jnp.where(reaches, 0, was))
        change = jnp.minimum(now, 0) - jnp.minimum(was, 0)
        return Search(
            side=search.side.at[kink].set(now),
            gradient=search.gradient
            + jnp.where(change == 0, 0, change * weights[kink]) * normal_of(program, kink),
            slope=slope,
            kink=kink,
            length=jnp.minimum(length, bottom),
            blocked=reaches,
            done=~crosses,
        )

    return lax.while_loop(lambda search: ~search.done, to_next_kink, start)


def exchange(directions: Array, normal: Array, slot: Array) -> Array:
    """The directions once ``slot`` holds the constraint with this normal."""
    rates = directions @ normal
    leaving = directions[slot] / rates[slot]
    here = jnp.arange(normal.size) == slot
    return jnp.where(here[:, None], leaving[None], directions - jnp.outer(rates, leaving))


def absorb(directions: Array, normal: Array, pool: Array) -> tuple[Array, Array]:
    """Like ``exchange``, but give up one combination of the directions in ``pool``.

    A Householder reflection keeps the rest of the pool conjugate. Also returns the slot taken.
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


def pivot(program: Program, weights: Array, flat: Array | float, basis: Basis) -> Basis:
    """Take the steepest edge, or Newton's step on the face, as far as it descends."""
    tolerance, slots = tolerances(basis.x), jnp.arange(basis.x.size)
    free = basis.held == FREE
    slopes = basis.directions @ basis.gradient
    ceiling = jnp.where(basis.held >= 0, weights[jnp.maximum(basis.held, 0)], 0)
    descent = jnp.where(basis.held == SUM, 0, jnp.maximum(-slopes, slopes - ceiling))
    steepness = descent * lax.rsqrt(jnp.sum(basis.directions**2, axis=1))
    steepness = jnp.where(
        steepness > tolerance.slope, jnp.where(free, STAY_ON_FACE, 1) * steepness, 0
    )
    slot = jnp.argmax(steepness)
    moves, newton = steepness[slot] > 0, free[slot]

    sense = -jnp.sign(slopes[slot])
    direction = sense * basis.directions[slot]
    if program.hessian is not None:
        direction = jnp.where(newton, -jnp.where(free, slopes, 0) @ basis.directions, direction)
    direction = jnp.where(moves, direction * lax.rsqrt(direction @ direction), 0)
    bend = jnp.zeros_like(direction) if program.hessian is None else program.hessian @ direction
    curvature = direction @ bend
    curvature = jnp.where(newton | (curvature > flat), curvature, 0)

    released = jnp.where(moves, basis.held[slot], LOOSE)
    paid = jnp.where(moves & (sense < 0), ceiling[slot], 0)
    gradient = basis.gradient - paid * normal_of(program, released)
    side = jnp.where(jnp.arange(weights.size, dtype=jnp.int32) == released, sense, basis.side)
    rates = program.rates(direction)
    start = Search(
        side,
        gradient,
        gradient @ direction,
        jnp.int32(0),
        jnp.zeros_like(curvature),
        jnp.bool_(False),
        ~moves,
    )
    found = walk(program, weights, basis.margins, rates, curvature, start)

    directions, normal = basis.directions, normal_of(program, found.kink)
    held = basis.held
    if program.hessian is None:
        directions = lax.cond(
            found.blocked, exchange, lambda same, *_: same, directions, normal, slot
        )
    else:
        frees = moves & ~newton & (curvature > 0)
        directions = lax.cond(
            frees, exchange, lambda same, *_: same, directions, bend * lax.rsqrt(curvature), slot
        )
        held = jnp.where(frees & (slots == slot), FREE, held)
        pool = jnp.where(curvature > 0, held == FREE, slots == slot)
        directions, slot = lax.cond(
            found.blocked, absorb, lambda same, *_: (same, slot), directions, normal, pool
        )

    unbounded = jnp.isinf(found.length)
    length = jnp.where(unbounded, 0, found.length)
    return Basis(
        x=basis.x + length * direction,
        gradient=found.gradient + length * bend,
        directions=directions,
        held=jnp.where(found.blocked & (slots == slot), found.kink, held),
        margins=basis.margins + length * rates,
        side=found.side,
        pivots=basis.pivots + 1,
        stopped=~moves | unbounded,
        unbounded=unbounded,
    )


def read_off(program: Program, basis: Basis) -> Step:
    """Put x exactly on what the slots hold, and find the multipliers, from the data itself."""
    weights, holds, place = program.weights, basis.held >= 0, jnp.maximum(basis.held, 0)
    margins = program.offsets + program.rates(basis.x)
    error = jnp.where(
        holds, margins[place], jnp.where(basis.held == SUM, program.shares @ basis.x, 0)
    )
    x = basis.x - error @ basis.directions
    paid = jnp.where(basis.side < 0, weights, 0)
    slopes = basis.directions @ (program.slope(x) - program.force(paid))
    multipliers = paid.at[place].add(jnp.where(holds, jnp.clip(slopes, 0, weights[place]), 0))
    return Step(x, multipliers, basis.unbounded)


def by_pivots(program: Program, start: Array, max_pivots: int) -> Step:
    """Solve ``program`` from the feasible step ``start``."""
    weights = program.weights
    # A smaller curvature is the Hessian's own rounding.
    stiffest = 0.0 if program.hessian is None else jnp.max(jnp.abs(program.hessian))
    flat = 10 * tolerances(start).rounding * stiffest
    basis = lax.while_loop(
        lambda basis: ~basis.stopped & (basis.pivots < max_pivots),
        lambda basis: pivot(program, weights, flat, basis),
        starting_basis(program, start),
    )
    return read_off(program, basis)
