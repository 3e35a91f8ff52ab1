"""The forms that an accelerator takes compute what a CPU's do, and add in a fixed order."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpo
from jaxpo import core
from jaxpo.core.distribution import indexing
from jaxpo.core.distribution.discrepancies import Mismatch, TargetDensity
from jaxpo.core.distribution.hinges import successors
from jaxpo.core.distribution.quantile import upper_quantile
from jaxpo.core.hardware import PLANNED_FOR


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("count", "size"), [(5, 1), (230, 2048), (2**17 - 1, 37)])
def test_sums_in_fixed_point_are_accurate(count, size, dtype, x64):
    generator = np.random.default_rng(size)
    index = generator.integers(size, size=count, dtype=np.int32)
    columns = generator.normal(size=count), np.ones(count), np.zeros(count), index % 2 * 1e-30
    values = np.stack(columns, 1).astype(dtype)
    values[index == 1] *= 1e-4
    sums, sizes = np.zeros((2, size, 4), np.longdouble)
    np.add.at(sums, index, values)
    np.add.at(sizes, index, abs(values))
    add = jax.jit(indexing.add_in_fixed_point, static_argnums=2)
    # In float32 the second integer has 14 digits left for the most values.
    lost = np.bincount(index, minlength=size)[:, None] * 2.0**-45 * sizes.sum(0)
    allowed = 4 * np.finfo(dtype).eps * sizes + (lost if dtype == np.float32 else 0)
    assert (abs(np.asarray(add(values, index, size)) - sums) <= allowed).all()


def test_a_sum_in_fixed_point_is_the_same_in_any_order():
    values = np.array([1, 1e-8, -1, 1e-8], np.float32)  # whose sizes add up to 2 in any order
    orders = np.array(list(itertools.permutations(values)))[..., None]

    def sums(add):
        return np.unique(jax.vmap(lambda each: add(each, np.zeros(4, np.int32), 1))(orders))

    assert sums(indexing.add_in_fixed_point) == pytest.approx([2e-8], rel=1e-6)
    assert len(sums(indexing.scatter)) > 1


def test_the_sum_and_the_look_up_are_the_transposes_of_each_other(x64):
    generator = np.random.default_rng(0)
    index = generator.integers(7, size=(3, 20))
    values, table = generator.normal(size=(3, 20, 4)), generator.normal(size=(3, 7, 4))
    values[0, 0, 0] = np.nan

    def with_derivatives(both):
        def loss(values, table, index):
            taken, sums = both(values, table, index)
            return jnp.sum(jnp.sin(taken) * values) + jnp.sum(sums**3 * table)

        def of_lane(values, table, index):
            slopes = jax.grad(lambda *pair: loss(*pair, index), (0, 1))
            return jax.jvp(slopes, (values, table), (values**2, table**2))

        return jax.tree.leaves(jax.jit(jax.vmap(of_lane))(values, table, index))

    plain = with_derivatives(lambda v, t, i: (t[i], jnp.zeros_like(t).at[i].add(v)))
    for found, expected in zip(with_derivatives(indexing.take_and_add), plain, strict=True):
        np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-12, atol=1e-12)
        assert np.isnan(found[0]).any()


def test_interpolation_and_its_slopes_are_those_of_jax(x64):
    places, values = np.array([0, 0, 0.2, 0.5, 0.5, 0.9, 1, 1]), np.arange(8.0) ** 2
    x = np.linspace(0.01, 0.99, 30)

    def with_slopes(interpolate):
        total = jax.value_and_grad(lambda *all: interpolate(*all) @ np.cos(9 * x), (0, 1, 2))
        return np.hstack(jax.tree.leaves(jax.jit(total)(x, places, values)))

    np.testing.assert_allclose(with_slopes(indexing.interpolate), with_slopes(jnp.interp), 1e-12)


@pytest.mark.parametrize(("count", "span"), [(1, 1), (5, 4), (7, 2)])
def test_successors(count, span):
    ranks = np.arange(count)[None] + np.arange(1, span + 1)[:, None]
    found = jax.jit(successors, static_argnums=1)(np.arange(count), span)
    assert found.tolist() == np.minimum(ranks, count - 1).ravel().tolist()


@pytest.mark.parametrize("discrepancy", [jaxpo.Lp(), jaxpo.Wasserstein()])
def test_a_binned_discrepancy_and_its_derivatives_scatter_only_integers_on_a_gpu(discrepancy):
    grid = jnp.linspace(-4, 4, 64)
    target = TargetDensity(grid, jnp.exp(-(grid**2)), jnp.ones(64), 0.3)
    slopes = jax.grad(Mismatch(target, discrepancy, 2048))
    function = jax.jit(jax.vmap(lambda gains: jax.jvp(slopes, (gains,), (gains,))))
    traced = function.trace(jnp.zeros((2, 600)))
    texts = [traced.lower(lowering_platforms=(each,)).as_text() for each in ("cpu", "cuda")]
    added = [set(re.findall(r'"stablehlo.scatter".*?tensor<(\w+)>', x, re.DOTALL)) for x in texts]
    assert added == [{"f32"}, {"i32"}]


def test_lanes_that_need_the_direct_sum_get_it_beside_lanes_that_do_not(x64):
    gains, grid = np.random.default_rng(0).normal(size=600), np.linspace(-3, 3, 50)
    widths = np.array([[0.3, 0.001], [0.2, 0.4]])

    def densities(method):
        total = jax.value_and_grad(lambda h: core.kde(gains, grid, h, method=method) @ grid**2)
        return np.array(jax.jit(jax.vmap(jax.vmap(total)))(widths))

    binned, direct = densities("binned"), densities("direct")
    np.testing.assert_allclose(binned, direct, rtol=1e-4)
    np.testing.assert_allclose(binned[:, 0, 1], direct[:, 0, 1], rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_quantile_in_few_steps_is_the_one_that_sorting_finds(dtype, x64):
    generator = np.random.default_rng(0)
    values = generator.standard_t(1, size=(60, 200)).astype(dtype)
    values[::3] = values[::3].round()
    values[1::6] = 1 + np.finfo(dtype).eps * generator.integers(4, size=(10, 200))
    weights = generator.integers(3, size=values.shape) / 2.0 ** generator.integers(9, size=(60, 1))
    with PLANNED_FOR("accelerator"):
        found = jax.jit(jax.vmap(upper_quantile))(values, weights.astype(dtype))
    for level, own, weight in zip(np.asarray(found), values, weights, strict=True):
        assert level == min(each for each in own[weight > 0] if weight[own > each].sum() <= 1)
