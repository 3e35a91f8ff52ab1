"""A mandate under the caller's vmap and grad."""

import jax
import numpy as np
import pytest

from benchmarks.mandates import Risk
from jaxpo import Status, core
from tests.support import assert_optimal, full_mandate, mandate

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def test_a_batch_over_a_limit_on_risk():
    stated = full_mandate()
    limits = np.linspace(0, 0.014, 8)
    arrays = stated.problem().to_jax()

    def solved(limit):
        own = arrays.limits._replace(risk_limits=arrays.limits.risk_limits.at[0].set(limit))
        return core.solve(arrays._replace(limits=own), 0.05, 1.0)

    optima = jax.vmap(solved)(limits)
    assert optima.status[0] == Status.INFEASIBLE
    for limit, shares in zip(limits[2:], np.asarray(optima.weights[2:]), strict=True):
        assert_optimal(stated.but(limits=((stated.limits[0][0], limit), stated.limits[1])), shares)


@pytest.mark.parametrize(
    "stated",
    [
        full_mandate(),
        mandate(risk=Risk("Gini"), risk_aversion=0.3),
        mandate(risk=Risk("EVaR", 0.7)),
    ],
    ids=["mandate", "Gini", "EVaR"],
)
def test_derivatives_in_every_leaf_against_finite_differences(stated):
    arrays = stated.problem().to_jax()
    rng = np.random.default_rng(0)
    direction = jax.tree.map(
        lambda leaf: np.nan_to_num(leaf, posinf=0) * rng.normal(size=leaf.shape), arrays
    )
    direction = direction._replace(
        **jax.tree.map(
            np.zeros_like, {"blocks": arrays.blocks, "probabilities": arrays.probabilities}
        )
    )

    def statistics(step):
        moved = jax.tree.map(lambda leaf, way: leaf + step * way, arrays, direction)
        return core.solve(moved, stated.risk_aversion, 1.0)[:4]

    _, slopes = jax.jvp(statistics, (0.0,), (1.0,))
    for slope, higher, lower in zip(slopes, statistics(1e-7), statistics(-1e-7), strict=True):
        np.testing.assert_allclose(
            slope, (higher - lower) / 2e-7, rtol=1e-4, atol=1e-5 * np.abs(slope).max()
        )
