"""Sums and look-ups by index that round the same way in every run, derivatives included.

A GPU adds the values that share an index in no fixed order, and the derivative of a look-up is such
a sum. There both become products with matrices of zeros and ones. A CPU adds in order anyway.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.precision import full_precision

# The products take so many indices at a time.
INDEX_BLOCK = 2**15


def sum_over_blocks(function: Callable[..., Array], arrays: tuple[Array, ...], block: int) -> Array:
    """Add up a function of ``block`` rows at a time. Rows of zeros must add nothing."""
    count = len(arrays[0])
    if count <= block:
        return function(*arrays)

    def split(array: Array) -> Array:
        padding = [(0, -count % block)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, block, *array.shape[1:])

    @jax.checkpoint
    def add(total: Array, rows: list[Array]) -> tuple[Array, None]:
        return total + function(*rows), None

    zeros = jnp.zeros_like(jax.eval_shape(function, *(each[:block] for each in arrays)))
    return lax.scan(add, zeros, [split(each) for each in arrays])[0]


@full_precision
def add_by_products(values: Array, index: Array, size: int) -> Array:
    """``add_rows`` by a matrix product.

    One indicator for each index would take ``size`` numbers for each row of values. So an index is
    split into a high and a low digit, and each has its own indicator, of about the root of that.

    Returns:
        The sums, in ``size`` rows.
    """
    base = 2 ** max(0, (size - 1).bit_length() // 2 - 1)

    @jax.checkpoint
    def add(values: Array, index: Array) -> Array:
        high = jax.nn.one_hot(index // base, -(-size // base), dtype=values.dtype)
        low = jax.nn.one_hot(index % base, base, dtype=values.dtype)
        by_low_digit = (low[:, :, None] * values[:, None, :]).reshape(len(values), -1)
        return (high.T @ by_low_digit).reshape(-1, values.shape[1])[:size]

    return sum_over_blocks(add, (values, index), INDEX_BLOCK)


def take_by_products(table: Array, index: Array) -> Array:
    """``take_rows`` as the transpose of ``add_by_products``."""
    values = jnp.zeros((index.size, table.shape[1]), table.dtype)
    return jax.vjp(lambda values: add_by_products(values, index, len(table)), values)[1](table)[0]


def add_rows(values: Array, index: Array, size: int) -> Array:
    """A table of ``size`` rows, each the sum of the rows of ``values`` that have its index."""

    def scatter(values: Array, index: Array) -> Array:
        return jnp.zeros((size, values.shape[1]), values.dtype).at[index].add(values)

    by_products: Any = functools.partial(add_by_products, size=size)
    return lax.platform_dependent(values, index, cpu=scatter, default=by_products)


def take_rows(table: Array, index: Array) -> Array:
    """``table[index]``, for indices within it."""
    return lax.platform_dependent(table, index, cpu=operator.getitem, default=take_by_products)


def interpolate(x: Array, places: Array, values: Array) -> Array:
    """``jnp.interp`` for x within the places, which rise or stay."""
    interval = jnp.clip(jnp.searchsorted(places, x, side="right") - 1, 0, places.size - 2)
    table = jnp.stack([places[:-1], jnp.diff(places), values[:-1], jnp.diff(values)], axis=1)
    start, width, first, rise = take_rows(table, interval).T
    is_empty = width <= jnp.finfo(width.dtype).eps ** 2
    return first + jnp.where(is_empty, 0, (x - start) / jnp.where(is_empty, 1, width) * rise)
