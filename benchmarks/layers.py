"""A gradient through many solves on different data, against the differentiable solvers of JAX."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

import jaxpo
from benchmarks.timing import Row, typical
from jaxpo import core

SETS, SCENARIOS, ASSETS = 64, 104, 30
AVERSION, CAP = 0.9, 0.2
Layer = Callable[[Array], Array]
"""From a table of returns to the optimal shares."""


def jaxpo_layer(example: np.ndarray) -> Layer:
    """By ``core.solve``."""
    limits = [jaxpo.Bounds(upper=CAP)]
    problem = jaxpo.Problem(jaxpo.Scenarios(example), risk=jaxpo.Variance(), constraints=limits)
    arrays = problem.to_jax()
    return lambda returns: core.solve(arrays.replace(returns=returns), AVERSION, 1.0).weights


def quadratic_terms(returns: Array) -> tuple[Array, Array]:
    """The Hessian and the linear term of the loss, at order one."""
    mean = returns.mean(axis=0)
    centred = returns - mean
    return 2e3 * AVERSION * centred.T @ centred / len(returns), 1e3 * (AVERSION - 1) * mean


# The budget, and then the bounds, as rows that are at most these limits.
ROWS = np.vstack([np.ones(ASSETS), -np.eye(ASSETS), np.eye(ASSETS)])
LIMITS = np.concatenate([[1], np.zeros(ASSETS), np.full(ASSETS, CAP)])


def moreau_layer() -> Layer:
    """By Moreau, at its defaults."""
    import moreau
    from moreau.jax import Solver

    dense, rows = sparse.csr_array(np.ones((ASSETS, ASSETS))), sparse.csr_array(ROWS)
    cones = moreau.Cones(num_zero_cones=1, num_nonneg_cones=2 * ASSETS)
    solver = Solver(
        ASSETS, len(ROWS), dense.indptr, dense.indices, rows.indptr, rows.indices, cones
    )

    def layer(returns: Array) -> Array:
        hessian, linear = quadratic_terms(returns)
        return solver.solve(hessian.ravel(), jnp.asarray(rows.data), linear, jnp.asarray(LIMITS)).x

    return layer


def qpax_layer() -> Layer:
    """By qpax, with so little smoothing that its gradient is the optimum's."""
    import qpax

    limits = ROWS[:1], LIMITS[:1], ROWS[1:], LIMITS[1:]
    tight = {"solver_tol": 1e-9, "target_kappa": 1e-9}
    return lambda returns: qpax.solve_qp_primal(*quadratic_terms(returns), *limits, **tight)


def timed_gradient(layer: Layer, data: Array) -> tuple[float, float, np.ndarray]:
    """The time of a gradient in all the data, that of its compilation, and the gradient."""

    def earned(data: Array) -> Array:
        return jnp.sum(jax.vmap(layer)(data[:, :-1]) * data[:, -1])

    jax.clear_caches()
    began = time.perf_counter()
    program: Any = jax.jit(jax.grad(earned)).lower(data).compile()
    compilation = time.perf_counter() - began
    usual, gradient = typical(lambda: np.asarray(program(data)))
    return usual, compilation, gradient[:, :-1]


@contextlib.contextmanager
def float64_in_all_threads() -> Iterator[None]:
    """Moreau calls back to Python from XLA's threads, which ``jax.enable_x64`` does not reach."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def gradients() -> Iterator[Row]:
    """The slope of the next return in the data that chose the shares, under a variance."""
    sets = [jaxpo.datasets.market(SCENARIOS + 1, ASSETS, seed=seed) for seed in range(SETS)]
    work = f"A gradient through {SETS} data sets of {SCENARIOS} x {ASSETS}"
    with float64_in_all_threads():
        data = jnp.asarray(np.array(sets))
        ours, compilation, slopes = timed_gradient(jaxpo_layer(np.asarray(data[0, :-1])), data)
        for name, layer in ("Moreau", moreau_layer()), ("qpax", qpax_layer()):
            theirs, waited, other = timed_gradient(layer, data)
            errors = np.abs(slopes - other).max(axis=(1, 2)) / np.abs(slopes).max()
            found = f"gradients within {errors.max():.0e} of the largest"
            yield Row(work, name, ours, theirs, compilation, found)
        yield Row("Compiling that gradient", name, compilation, waited, None, "")
