"""The precision of a user's arrays, and of matrix products."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
T = TypeVar("T")


def as_float(values: jax.typing.ArrayLike) -> jax.Array:
    """Convert to a JAX array of floats. Floats keep their precision; others get the default."""
    array = jnp.asarray(values)
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Keep the function's float32 products from being rounded to TF32 on a GPU.

    JAX traces a custom derivative or batching rule later than the call that it belongs to, so
    each rule needs this for itself.

    Returns:
        The wrapped function.
    """

    @functools.wraps(function)
    def precise(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return precise
