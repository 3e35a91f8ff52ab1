"""Weighted order statistics by counting, which beats sorting on the CPU."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.hardware import prefers_few_steps

# A pass over the values leaves an accelerator time for about so many comparisons of each.
PARTS = 32


def weight_rounding(like: Array) -> float:
    """By how much a sum of weights may miss 1 through rounding."""
    return 1e-11 if like.dtype == jnp.float64 else 1e-5


def upper_quantile(values: Array, weights: Array) -> Array:
    """The smallest value of positive weight with a weight of at most 1 strictly above it.

    It bisects on the value, and sums the weights above each trial. An accelerator divides the
    bracket into many parts at a time. The comparison allows for rounding, so that five weights of
    0.01 / (1 - 0.95) make 1.

    Returns:
        One of the values. It carries no derivative.
    """
    values, weights = lax.stop_gradient((values, weights))
    allowed = 1 + weight_rounding(values)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) / 2
        above = values > jnp.where(middle < high, middle, low)
        fits = jnp.sum(jnp.where(above, weights, 0)) <= allowed
        # Snapping to the data ends the search after about log2(S) halvings, on an exact value.
        side = jnp.where(fits, 1, -1).astype(values.dtype)
        edge = side * jnp.max(jnp.where((above != fits) & (weights > 0), side * values, -jnp.inf))
        return jnp.where(fits, low, edge), jnp.where(fits, edge, high)

    def divide(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        trials = low + (high - low) * (jnp.arange(1, PARTS, dtype=values.dtype) / PARTS)
        trials = jnp.where(trials < high, trials, low)
        fits = jnp.sum(jnp.where(values[None] > trials[:, None], weights[None], 0), 1) <= allowed
        high = jnp.min(jnp.where(fits, trials, high))
        too_low = jnp.max(jnp.where(fits, -jnp.inf, trials))
        is_inside = (low <= values) & (too_low < values) & (values <= high)
        return support(values, jnp.where(is_inside, weights, 0))

    step = divide if prefers_few_steps() else halve
    start = support(values, weights)
    return lax.while_loop(lambda bracket: bracket[0] < bracket[1], step, start)[1]


def support(values: Array, weights: Array) -> tuple[Array, Array]:
    """The lowest and the highest value of positive weight."""
    return (
        jnp.min(jnp.where(weights > 0, values, jnp.inf)),
        jnp.max(jnp.where(weights > 0, values, -jnp.inf)),
    )


def beyond_support(values: Array, weights: Array) -> Array:
    """Which values lie below or above all those of positive weight."""
    low, high = support(values, weights)
    return (values < low) | (values > high)


@jax.custom_jvp
def tracked_quantile(values: Array, weights: Array) -> Array:
    """``upper_quantile`` with a derivative: that of the mean of the values tied at it."""
    return upper_quantile(values, weights)


@tracked_quantile.defjvp
def _quantile_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    level = tracked_quantile(*primals)
    values, weights = lax.stop_gradient(primals)
    # XLA may compute the values twice and round them differently, so that none equals the level.
    nearest = jnp.argmin(
        jnp.where(weights > 0, jnp.abs(values - lax.stop_gradient(level)), jnp.inf)
    )
    tied = jnp.where(values == level, weights, 0)
    tied = tied.at[nearest].set(weights[nearest])
    return level, jnp.sum(tied / jnp.sum(tied) * tangents[0])
