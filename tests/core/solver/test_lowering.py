"""The batched programs lower for CUDA, at full precision. That shows nothing of how they run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpo
from benchmarks.steps import as_accelerator
from jaxpo import core
from jaxpo.analysis.matching.matcher import Matcher
from jaxpo.core.hardware import ACCELERATOR, PLANNED_FOR, Hardware
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.projected_gradient.matching import match_batch
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.runtime.chunks import guess_chunk, solve_chunk
from tests.support import grouped

LANES = 4


def assert_lowers(function, arguments, dtype):
    """Export refuses host callbacks."""
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda leaf: np.asarray(leaf, dtype), arguments))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    with as_accelerator(), PLANNED_FOR(ACCELERATOR):
        exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.out_avals[0].dtype == dtype
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", exported.mlir_module())
    assert products
    assert [line for line in products if line.count("HIGHEST") != 2] == []


def roi_problem(copies):
    case = grouped(current=np.full(8, 1 / 8), turnover=0.5)
    returns = np.tile(case.returns, (copies, 1))
    case = case.but(returns=1 + returns, costs=1 + returns[::-1], probabilities=None)
    return case.problem(risk=jaxpo.CVaR() + jaxpo.StandardDeviation())


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.mark.slow
def test_a_vmap_of_solves_and_its_derivatives(dtype):
    def slopes(problem, a):
        def value(problem, a):
            optimum = core.solve(problem, a, 1.0)
            return optimum.objective + optimum.weights[0]

        return jax.jvp(lambda a: jax.grad(value)(problem, a), (a,), (jnp.ones_like(a),))

    assert_lowers(jax.vmap(slopes, (None, 0)), (roi_problem(1).to_jax(), np.ones(LANES)), dtype)


@pytest.mark.slow
def test_a_screened_sweep_and_a_batch_of_matches(dtype):
    problem, one = roi_problem(20), np.float64(1)
    matcher = Matcher(problem, None, 1e-3, 100)
    tasks = [matcher.prepare(jaxpo.Target.from_samples(np.arange(5.0)), np.full(8, 1 / 8))] * LANES
    with jax.enable_x64(True):
        arrays = jax.tree.map(np.asarray, problem.to_arrays())
    points, starts = arrays.at(np.ones(LANES)).take(None), np.full((1, LANES, 8), 1 / 8)
    method = (
        schedule(
            problem.to_jax()._replace(risk_aversion=0.5, budget=1.0).statement(),
            Setting(Hardware(ACCELERATOR, 2**31), LANES),
        )
        .stages[0]
        .method
    )

    def sweep(points, starts):
        starts = guess_chunk(points, starts, 12)
        return solve_chunk(points, starts, jnp.ones((1, LANES), jnp.int32), method)

    assert_lowers(full_precision(sweep), (points, starts), dtype)
    matches = matcher.points(tasks), starts[0], np.ones(LANES), one
    assert_lowers(full_precision(lambda *given: match_batch(*given, 100, None, 2)), matches, dtype)


def test_the_derivatives_of_a_density_and_of_a_projection(dtype):
    def slopes(shares, gains, polytope):
        density = jax.grad(
            lambda gains: jnp.sum(core.kde(gains, jnp.linspace(0, 2, 64, dtype=dtype), 0.1) ** 2)
        )
        return jax.jacfwd(density)(gains), jax.jacfwd(core.project)(shares, polytope)

    assert_lowers(slopes, (np.ones(8), np.ones(60), roi_problem(1).polytope()), dtype)
