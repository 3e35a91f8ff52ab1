"""Projection onto a box, which is bounds and one equality: a root search in one multiplier."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.feasible.blocks import BoundedPlane
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.hardware import prefers_few_steps

# To try all kinks at once takes the square of the number of shares, so there is a limit to it.
MOST_SHARES_AT_ONCE = 512


def shift_to_plane(point: Array, box: BoundedPlane) -> Array:
    """Find the multiplier t that puts ``clip(point - t * normal, lower, upper)`` on the plane.

    The residual of the equality is piecewise linear and never rises with t. It has a kink where a
    share leaves or reaches a bound. A bracket on t narrows, each time at the kink nearest to the
    Newton step, until no kink is left inside. An accelerator tries all kinks at once instead. One
    more Newton step is then exact.

    Returns:
        That t, or the one that comes nearest if the bounds miss the plane.
    """
    lower, upper, (normal, limit) = box
    ends = jnp.stack([point - upper, point - lower]) / jnp.where(normal == 0, 1, normal)[None]
    # A share lies strictly between its bounds while t is between these two.
    free_from = jnp.min(ends, axis=0)
    free_until = jnp.max(ends, axis=0)
    kinks = jnp.where(jnp.isfinite(ends), ends, point[None]).ravel()
    squares = normal**2

    def residual(shift: Array) -> Array:
        return jnp.sum(normal * jnp.clip(point - shift * normal, lower, upper)) - limit

    def newton_step(shift: Array, excess: Array, free: Array) -> Array:
        slope = jnp.sum(jnp.where(free, squares, 0))
        return shift + excess / jnp.where(slope > 0, slope, 1)

    def narrow(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Move one end to the trial. The next trial is NaN if no kink is left inside."""
        low, high, trial = bracket
        excess = residual(trial)
        low = jnp.where(excess > 0, trial, low)
        high = jnp.where(excess > 0, high, trial)
        guess = newton_step(trial, excess, (free_from < trial) & (trial < free_until))
        distance = jnp.where((kinks > low) & (kinks < high), jnp.abs(kinks - guess), jnp.inf)
        nearest = jnp.argmin(distance)
        return low, high, jnp.where(distance[nearest] < jnp.inf, kinks[nearest], jnp.nan)

    if prefers_few_steps() and point.size <= MOST_SHARES_AT_ONCE:
        high = jnp.min(jnp.where(jax.vmap(residual)(kinks) > 0, jnp.inf, kinks))
        low = jnp.max(jnp.where(kinks < high, kinks, -jnp.inf))
    else:
        first = newton_step(jnp.zeros_like(limit), jnp.sum(normal * point) - limit, normal != 0)
        whole_line = (jnp.full_like(first, -jnp.inf), jnp.full_like(first, jnp.inf), first)
        low, high, _ = lax.while_loop(lambda bracket: ~jnp.isnan(bracket[2]), narrow, whole_line)
    end = jnp.where(jnp.isfinite(high), high, low)
    free = (free_from <= low) & (free_until >= high) & (normal != 0)
    # For a very distant point a share's two kinks round to one number, where the residual jumps.
    jump = jnp.where(residual(low / 2 + high / 2) <= 0, jnp.where(jnp.isfinite(low), low, end), end)
    return jnp.where(
        jnp.any(free), jnp.clip(newton_step(end, residual(end), free), low, high), jump
    )


def refine_shift(
    point: Array, box: BoundedPlane, small: float = 4.0, max_turns: int = 4
) -> tuple[Array, Array]:
    """Solve ``shift_to_plane`` with iterative refinement, so that a distant point loses no digits.

    Subtracting a large shift cancels the digits that the shares need. Moving the point along the
    normal does not change its projection, so it is moved by the shift and the search is repeated.

    Args:
        point: What to project.
        box: The bounds and the plane.
        small: A shift up to this size, a few times a share's, costs no accuracy.
        max_turns: The most searches. Each gains the digits of one floating-point number.

    Returns:
        The moved point, and the shift that remains.
    """

    def is_large(state: tuple[Array, Array, Array]) -> Array:
        _, shift, turns = state
        return (turns == 0) | ((jnp.abs(shift) > small) & (turns < max_turns))

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, shift, turns = state
        point -= shift * box.plane.normal
        return point, shift_to_plane(point, box), turns + 1

    return lax.while_loop(is_large, move, (point, jnp.zeros_like(point[0]), jnp.int32(0)))[:2]


def project_onto_box(point: Array, box: BoundedPlane) -> Array:
    """The nearest point of a box whose normal is 1 for each share that can move."""
    return jnp.clip(jnp.subtract(*refine_shift(point, box)), box.lower, box.upper)


def highest(direction: Array, lower: Array, upper: Array) -> Array:
    """The largest ``direction @ shares`` within the bounds."""
    return jnp.sum(direction * jnp.where(direction > 0, upper, jnp.where(direction < 0, lower, 0)))


def implied_upper(constraints: Constraints) -> Array:
    """The upper bounds, lowered to what the plane leaves each share if the others are least."""
    lower, upper, (normal, limit) = constraints.box
    room = limit + highest(-normal, lower, upper)
    implied = lower + room / jnp.where(normal > 0, normal, 1)
    return jnp.where((normal > 0) & jnp.isfinite(room), jnp.minimum(upper, implied), upper)


def box_gap(constraints: Constraints) -> Array:
    """By how much the bounds cross, or miss the plane; not positive if they leave a portfolio."""
    lower, upper, (normal, limit) = constraints.box
    shortfall = limit - highest(normal, lower, upper)
    excess = -highest(-normal, lower, upper) - limit
    return jnp.maximum(jnp.maximum(shortfall, excess), jnp.max(lower - upper))


def settle(shares: Array, constraints: Constraints, within: float) -> Array:
    """Snap shares to the bounds that they are ``within`` of, and restore the equality.

    The residual of the equality is divided among the shares in proportion to their distance from
    the nearer bound, so that those on a bound stay there. If the others lack the room, and the
    residual is more than rounding, every share that can move the right way takes a part.

    Returns:
        Shares within the bounds.
    """
    lower, upper, (normal, limit) = constraints.box
    shares = jnp.where(shares <= lower + within, lower, shares)
    shares = jnp.where(shares >= upper - within, upper, shares)
    room = jnp.minimum(jnp.minimum(shares - lower, upper - shares), 1)
    missing = limit - jnp.sum(normal * shares)
    lacks_room = (jnp.sum(jnp.abs(normal) * room) <= jnp.abs(missing)) & (jnp.abs(missing) > 1e-13)
    room_ahead = jnp.where(missing * normal > 0, upper - shares, shares - lower)
    room = jnp.sign(normal) * jnp.where(lacks_room, jnp.minimum(room_ahead, 1), room)
    portions = room / jnp.maximum(jnp.sum(normal * room), jnp.finfo(shares.dtype).tiny)
    return jnp.clip(shares + missing * portions, lower, upper)
