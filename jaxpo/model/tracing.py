"""Tell a caller inside ``jit``, ``vmap`` or ``grad`` which function of ``jaxpo.core`` to use."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax

from jaxpo.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def holds_tracer(value: Any) -> bool:
    """Whether a value is traced, or holds one that is. Labels may not sort, as pytrees need."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(holds_tracer, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, jax.core.Tracer)


def traceable_as(counterpart: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a top-level function refuse a tracer, and name its ``counterpart`` in ``jaxpo.core``."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def checked(*arguments: P.args, **options: P.kwargs) -> T:
            if holds_tracer((arguments, options)):
                raise InputError(
                    f"jaxpo.{function.__name__} cannot run inside jit, vmap or grad, and was given "
                    f"a traced value. Use jaxpo.core.{counterpart} there, with problem.to_jax()."
                )
            return function(*arguments, **options)

        return checked

    return decorate
