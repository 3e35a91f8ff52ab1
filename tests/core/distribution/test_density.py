import jax
import numpy as np
import pytest
from scipy import stats

import jaxpo
from jaxpo import core
from jaxpo.core.distribution.discrepancies import Mismatch, TargetDensity
from jaxpo.core.distribution.kernels import KernelName

pytestmark = pytest.mark.usefixtures("x64")
GRID = np.linspace(-8, 8, 201)


def sample(count):
    rng = np.random.default_rng(count)
    return rng.standard_t(4, count), rng.dirichlet(np.full(count, 5.0))


def by_scipy(gains, chances, grid, bandwidth):
    spread = np.sqrt(np.cov(gains, aweights=chances))
    return stats.gaussian_kde(gains, bandwidth / spread, chances)(grid)


@pytest.mark.parametrize(
    ("count", "method", "accuracy"),
    [
        (100, "auto", 1e-13),
        (100, "binned", 1e-5),
        (20_000, "direct", 1e-12),
        (20_000, "auto", 1e-5),
    ],
)
def test_agrees_with_scipy(count, method, accuracy):
    gains, chances = sample(count)
    for grid in GRID, GRID**3 / 100, GRID / 8 + 1, 40 * GRID:  # even, uneven, partial, coarse
        expected = by_scipy(gains, chances, grid, 0.2)
        found = core.kde(gains, grid, 0.2, probabilities=chances, method=method)
        assert np.abs(found - expected).max() <= accuracy * expected.max()


def test_a_traced_grid_that_is_too_wide_falls_back_on_the_direct_sum():
    gains, chances = sample(20_000)
    found = jax.jit(core.kde)(gains, 400 * GRID, 0.2, probabilities=chances)
    np.testing.assert_allclose(found, by_scipy(gains, chances, 400 * GRID, 0.2), atol=1e-12)


def test_tied_gains_are_the_worst_case_for_binning():
    for width in 40.0, 320.0, 1000.0:
        grid = np.linspace(0, width, 201) - 0.4
        found = core.kde(np.zeros(1000), grid, 1.0)
        assert np.abs(found - stats.norm.pdf(grid)).max() < 1e-5 * stats.norm.pdf(0)


@pytest.mark.parametrize("method", ["direct", "binned"])
def test_gradient_agrees_with_finite_differences(method):
    gains, chances = sample(100)
    point, weight = (gains, chances, GRID, 0.3), np.sin(GRID)
    rng = np.random.default_rng(0)
    direction = (rng.normal(size=100), rng.normal(size=100) / 1000, rng.normal(size=201), 0.1)

    def exact(step):
        g, p, grid, h = (
            value + step * change for value, change in zip(point, direction, strict=True)
        )
        return weight @ stats.norm.pdf(grid[:, None], g, h) @ p

    gradient = jax.grad(
        lambda x: weight @ core.kde(x[0], x[2], x[3], probabilities=x[1], method=method)
    )(point)
    slope = sum(np.vdot(part, change) for part, change in zip(gradient, direction, strict=True))
    assert slope == pytest.approx(
        (exact(1e-6) - exact(-1e-6)) / 2e-6, rel=1e-6 if method == "direct" else 1e-4
    )


@pytest.mark.parametrize("kernel", ["gaussian", "triangular", "epanechnikov", "rectangular"])
def test_the_bandwidth_is_every_kernels_standard_deviation(kernel):
    grid = np.linspace(-5, 7, 60_001)
    density = np.asarray(core.kde(np.ones(1), grid, 0.7, kernel=kernel))
    moments = [np.trapezoid(density * (grid - 1) ** power, grid) for power in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 0.49], atol=2e-4)


def test_follows_the_dtype_and_refuses_bad_arguments():
    assert core.kde(np.zeros(1000, np.float32), GRID, 0.5).dtype == np.float32
    for options, cause in (
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"kernel": "triangular", "method": "binned"}, "corners"),
        ({"probabilities": np.ones(2)}, "shape"),
    ):
        with pytest.raises(jaxpo.InputError, match=cause):
            core.kde(np.zeros(3), GRID, 0.5, **options)


def distance(discrepancy, shift, weight=1.0, kernel="gaussian"):
    """From a unit normal at ``shift`` to a standard one."""
    grid = np.linspace(-10, 10, 2001)
    goal = TargetDensity(grid, stats.norm.pdf(grid), weight * np.ones_like(grid), np.float64(1))
    return float(
        Mismatch(goal._replace(kernel=KernelName(kernel)), discrepancy, 0)(np.array([shift]))
    )


def test_discrepancies_between_normals_have_their_closed_forms():
    assert distance(jaxpo.Lp(2), 0.8) == pytest.approx((1 - np.exp(-0.16)) / np.sqrt(np.pi))
    assert distance(jaxpo.Lp(1), 0.8) == pytest.approx(2 * (2 * stats.norm.cdf(0.4) - 1), rel=1e-4)
    assert distance(jaxpo.KullbackLeibler(), 0.8) == pytest.approx(0.32, rel=1e-5)
    assert distance(jaxpo.Wasserstein(1), 50.0) == pytest.approx(50, rel=1e-5)
    assert distance(jaxpo.Wasserstein(2), 0.8) == pytest.approx(0.64, rel=1e-4)


def test_kullback_leibler_is_finite_and_not_negative_under_any_weight():
    for weight in np.arange(2001) > 1000, np.arange(2001) < 1000:
        assert 0 < distance(jaxpo.KullbackLeibler(), 0.8, weight) < 0.32
    assert 0 < distance(jaxpo.KullbackLeibler(), 3.0, kernel="epanechnikov") < np.inf
