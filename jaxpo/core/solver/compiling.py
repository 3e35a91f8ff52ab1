"""``jax.jit`` for the large programs that the top-level functions call."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxpo.core.precision import full_precision

# On the CPU with JAX 0.10 these halve the time to compile, and the programs run as fast.
# Later versions refuse the first and gain nothing from the second.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def program(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function with these static arguments, for calls outside any transformation."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        function = full_precision(function)

        # Asking for the backend starts it, which must wait for jax.distributed.initialize.
        @functools.cache
        def compiled() -> Callable[..., Any]:
            quick = jax.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
            return jax.jit(
                function,
                static_argnames=static,
                compiler_options=QUICK_TO_COMPILE if quick else None,
            )

        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate
