"""The core is for users' own programs, so it must run under JAX's strictest settings."""

import jax
import pytest


@pytest.fixture(autouse=True)
def strict_promotion():
    # Set for the process and not as a context, so that it reaches the threads that compile.
    usual = jax.config.jax_numpy_dtype_promotion
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    with jax.numpy_rank_promotion("raise"):
        yield
    jax.config.update("jax_numpy_dtype_promotion", usual)
