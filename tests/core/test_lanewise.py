"""Decisions that the lanes of a batch take together."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.steps import counting
from jaxpo.core.lanewise import mean_over_lanes, replace_if


def test_a_batch_runs_the_branch_only_if_a_lane_needs_it():
    def halve_if_negative(x):
        return replace_if(x < 0, lambda: jax.lax.fori_loop(0, 3, lambda _, y: y / 2, x), x)

    counted = counting(jax.vmap(jax.vmap(jax.value_and_grad(halve_if_negative))))
    (values, slopes), steps = counted(jnp.array([[1.0, 2.0], [3.0, 4.0]]))
    assert (values.tolist(), slopes.min(), steps) == ([[1, 2], [3, 4]], 1, 0)
    (values, slopes), steps = counted(jnp.array([[1.0, 2.0], [-8.0, 4.0]]))
    np.testing.assert_array_equal([values, slopes], [[[1, 2], [-1, 4]], [[1, 1], [1 / 8, 1]]])
    assert steps >= 3


def test_a_mean_is_over_all_enclosing_lanes():
    assert jax.vmap(jax.vmap(mean_over_lanes))(jnp.eye(4)).tolist() == [[0.25] * 4] * 4
    assert mean_over_lanes(jnp.float32(3)) == 3
