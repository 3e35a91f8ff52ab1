"""The bounds and one equality: a projection onto them is a search in one multiplier."""

from types import ModuleType

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.feasible.constraints import Constraints, Plane

SMALL_SHIFT, MOST_MOVES = 4.0, 4


def shift_to_plane(point: Array, lower: Array, upper: Array, plane: Plane) -> Array:
    """The t that puts ``clip(point - t * normal, lower, upper)`` on the plane, or nearest to it."""
    normal, squares = plane.normal, plane.normal**2
    ends = jnp.stack([point - upper, point - lower]) / jnp.where(normal == 0, 1, normal)[None]
    enters, leaves = jnp.min(ends, axis=0), jnp.max(ends, axis=0)
    kinks = jnp.where(jnp.isfinite(ends), ends, point[None]).ravel()

    def surplus(shift: Array) -> Array:
        return jnp.sum(normal * jnp.clip(point - shift * normal, lower, upper)) - plane.limit

    def newton(shift: Array, excess: Array, free: Array) -> Array:
        slope = jnp.sum(jnp.where(free, squares, 0))
        return shift + excess / jnp.where(slope > 0, slope, 1)

    def narrow(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, trial = bracket
        excess = surplus(trial)
        low, high = jnp.where(excess > 0, trial, low), jnp.where(excess > 0, high, trial)
        # Try the kink nearest to Newton's guess, among those still inside the bracket.
        distance = jnp.abs(kinks - newton(trial, excess, (enters < trial) & (trial < leaves)))
        distance = jnp.where((kinks > low) & (kinks < high), distance, jnp.inf)
        nearest = jnp.argmin(distance)
        return low, high, jnp.where(distance[nearest] < jnp.inf, kinks[nearest], jnp.nan)

    first = newton(jnp.zeros_like(plane.limit), jnp.sum(normal * point) - plane.limit, normal != 0)
    everywhere = (jnp.full_like(first, -jnp.inf), jnp.full_like(first, jnp.inf), first)
    low, high, _ = lax.while_loop(lambda bracket: ~jnp.isnan(bracket[2]), narrow, everywhere)
    # No kink is left between low and high, so the surplus is linear there.
    end = jnp.where(jnp.isfinite(high), high, low)
    free = (enters <= low) & (leaves >= high) & (normal != 0)
    # Far out a share's two kinks round to one, and the surplus jumps there.
    jump = jnp.where(surplus(low / 2 + high / 2) <= 0, jnp.where(jnp.isfinite(low), low, end), end)
    return jnp.where(jnp.any(free), jnp.clip(newton(end, surplus(end), free), low, high), jump)


def centred_shift(point: Array, lower: Array, upper: Array, plane: Plane) -> tuple[Array, Array]:
    """``shift_to_plane`` for any point, which moves along the normal until the shift is small.

    A large shift lacks the digits that the shares need.

    Returns:
        The moved point, and its shift.
    """

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, shift, turns = state
        point -= shift * plane.normal
        return point, shift_to_plane(point, lower, upper, plane), turns + 1

    return lax.while_loop(
        lambda state: (
            (state[2] == 0) | ((jnp.abs(state[1]) > SMALL_SHIFT) & (state[2] < MOST_MOVES))
        ),
        again,
        (point, jnp.zeros_like(point[0]), jnp.int32(0)),
    )[:2]


def highest(direction: Array, lower: Array, upper: Array, xp: ModuleType = jnp) -> Array:
    """The largest ``direction @ shares`` within the bounds."""
    return xp.sum(direction * xp.where(direction > 0, upper, xp.where(direction < 0, lower, 0)))


def box_gap(constraints: Constraints, xp: ModuleType = jnp) -> Array:
    """By how much the bounds cross, or miss the plane; not positive if they leave a portfolio."""
    lower, upper, (normal, limit) = constraints.lower, constraints.upper, constraints.plane
    above, below = highest(normal, lower, upper, xp), -highest(-normal, lower, upper, xp)
    return xp.maximum(xp.maximum(limit - above, below - limit), xp.max(lower - upper))


def settle(shares: Array, constraints: Constraints, within: float) -> Array:
    """Put shares that are ``within`` of a bound on it, and let the others return to the plane."""
    lower, upper, (normal, limit) = constraints.lower, constraints.upper, constraints.plane
    shares = jnp.where(shares <= lower + within, lower, shares)
    shares = jnp.where(shares >= upper - within, upper, shares)
    room = jnp.minimum(jnp.minimum(shares - lower, upper - shares), 1)
    missing = limit - jnp.sum(normal * shares)
    # With every share on a bound, one leaves it only for more than rounding.
    stuck = (jnp.sum(jnp.abs(normal) * room) <= jnp.abs(missing)) & (jnp.abs(missing) > 1e-13)
    ahead = jnp.where(missing * normal > 0, upper - shares, shares - lower)
    room = jnp.sign(normal) * jnp.where(stuck, jnp.minimum(ahead, 1), room)
    spread = room / jnp.maximum(jnp.sum(normal * room), jnp.finfo(shares.dtype).tiny)
    return jnp.clip(shares + missing * spread, lower, upper)
