"""Projections that are a search in one multiplier."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.feasible.polytope import Polytope


def shift_to_total(point: Array, lower: Array, upper: Array, total: Array | float) -> Array:
    """The t with ``sum(clip(point - t, lower, upper)) == total``, or the nearest there is."""
    kinks = jnp.concatenate([point - upper, point - lower])
    kinks = jnp.where(jnp.isfinite(kinks), kinks, jnp.concatenate([point, point]))

    def surplus(shift: Array) -> Array:
        return jnp.sum(jnp.clip(point - shift, lower, upper)) - total

    def narrow(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, trial = bracket
        excess = surplus(trial)
        low, high = jnp.where(excess > 0, trial, low), jnp.where(excess > 0, high, trial)
        # Try the kink nearest to Newton's guess, among those still inside the bracket.
        free = jnp.sum((point - trial > lower) & (point - trial < upper), dtype=point.dtype)
        distance = jnp.abs(kinks - trial - excess / jnp.maximum(free, 1))
        distance = jnp.where((kinks > low) & (kinks < high), distance, jnp.inf)
        nearest = jnp.argmin(distance)
        return low, high, jnp.where(distance[nearest] < jnp.inf, kinks[nearest], jnp.nan)

    first = jnp.mean(point) - total / point.size
    everywhere = (jnp.full_like(first, -jnp.inf), jnp.full_like(first, jnp.inf), first)
    low, high, _ = lax.while_loop(lambda bracket: ~jnp.isnan(bracket[2]), narrow, everywhere)
    # No kink is left between low and high, so the sum is linear there.
    end = jnp.where(jnp.isfinite(high), high, low)
    free = jnp.sum((point - upper <= low) & (point - lower >= high), dtype=point.dtype)
    return jnp.where(free > 0, jnp.clip(end + surplus(end) / jnp.maximum(free, 1), low, high), end)


def settle(shares: Array, lower: Array, upper: Array, within: float) -> Array:
    """Put shares that are ``within`` of a bound on it, and let the others restore the sum."""
    shares = jnp.where(shares <= lower + within, lower, shares)
    shares = jnp.where(shares >= upper - within, upper, shares)
    room = jnp.minimum(jnp.minimum(shares - lower, upper - shares), 1)
    missing = 1 - jnp.sum(shares)
    # With every share on a bound, one leaves it only for more than rounding.
    stuck = (jnp.sum(room) <= jnp.abs(missing)) & (jnp.abs(missing) > 1e-13)
    room = jnp.where(
        stuck, jnp.minimum(jnp.where(missing > 0, upper - shares, shares - lower), 1), room
    )
    spread = room / jnp.maximum(jnp.sum(room), jnp.finfo(shares.dtype).tiny)
    return jnp.clip(shares + missing * spread, lower, upper)


def onto_turnover(point: Array, polytope: Polytope) -> Array:
    """The nearest point within the bounds that uses up the first turnover limit.

    The sum of the shares fixes the totals bought and sold, so each has its own multiplier.
    """
    lower, upper, current = polytope.lower, polytope.upper, polytope.current[0]
    held = jnp.clip(current, lower, upper)
    spare = polytope.turnover[0] - jnp.sum(jnp.abs(held - current))
    net = 1 - jnp.sum(held)
    buy = shift_to_total(point, held, upper, jnp.sum(held) + (spare + net) / 2)
    sell = shift_to_total(point, lower, held, jnp.sum(held) - (spare - net) / 2)
    bought = jnp.clip(point - buy, held, upper)
    return jnp.where(bought > held, bought, jnp.clip(point - sell, lower, held))
