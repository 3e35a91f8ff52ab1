"""Decisions that all lanes of a ``vmap`` take together, so that it can skip work."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpo.core.pytree import choose

T = TypeVar("T")


@custom_vmap
def in_any_lane(flag: Array) -> Array:
    """Whether a flag is set in any lane of the enclosing ``vmap``s. All lanes share the result."""
    return flag


@in_any_lane.def_vmap
def _reduce_lanes(count: int, has_lanes: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags)), False


@custom_vmap
def mean_over_lanes(value: Array) -> Array:
    """The mean of a value over the lanes of the enclosing ``vmap``s. All lanes share the result."""
    return value


@mean_over_lanes.def_vmap
def _average_lanes(count: int, has_lanes: Any, values: Array) -> tuple[Array, bool]:
    return mean_over_lanes(jnp.mean(values)), False


def replace_if(is_needed: Array, compute: Callable[[], T], usual: T) -> T:
    """``compute()`` where it is needed, else ``usual``. It runs only if some lane needs it."""
    # With a flag for each lane, lax.cond would run both sides.
    return choose(is_needed, lax.cond(in_any_lane(is_needed), compute, lambda: usual), usual)
