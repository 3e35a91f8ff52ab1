"""The precision of matrix products."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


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
