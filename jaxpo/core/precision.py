"""The kind and the precision of a user's arrays, and the precision of matrix products."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def as_float(values: jax.typing.ArrayLike) -> jax.Array:
    """Convert to a JAX array of floats. Floats keep their precision; others get the default."""
    array = jnp.asarray(values)
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def namespace(*values: Any) -> Any:
    """``jax.numpy`` if any value is a JAX array, and else NumPy.

    A formula written with it serves a trace, and also the host, where it compiles nothing.

    Returns:
        The module.
    """
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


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
