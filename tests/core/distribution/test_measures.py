from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpo
from benchmarks.reference import measure
from jaxpo.core.distribution import quantile

TAILS = ["CVaR", "CVaRDeviation", "ProfitCVaR", "VaR"]
OTHERS = [
    "WorstCase",
    "Variance",
    "StandardDeviation",
    "Semivariance",
    "MeanAbsoluteDeviation",
    "Skewness",
    "Kurtosis",
]
pytestmark = pytest.mark.usefixtures("x64")


def built(name, level=0.9):
    kind = getattr(jaxpo, name)
    return kind(level) if name in TAILS else kind()


@pytest.mark.parametrize("name", TAILS + OTHERS)
def test_definition_with_ties_and_impossible_scenarios(name):
    rng = np.random.default_rng(0)
    gains, chances = rng.standard_t(3, 100).round(1), rng.dirichlet(np.ones(100))
    gains[0], chances[1], chances[0] = -1e6, chances[0] + chances[1], 0
    assert float(jax.jit(built(name))(gains, chances)) == pytest.approx(
        measure(name, gains, chances, 0.9), rel=1e-12
    )


@pytest.mark.parametrize(
    ("count", "level", "var", "cvar"),
    [(100, 0.95, 95, 98), (10, 0.9, 9, 10), (50, 0.99, 50, 50), (10, 0.85, 9, (10 + 4.5) / 1.5)],
)
def test_tails_that_are_whole_up_to_rounding_or_less_than_one_scenario(count, level, var, cvar):
    gains = -np.arange(1.0, count + 1)
    assert float(jaxpo.VaR(level)(gains)) == var
    assert float(jaxpo.CVaR(level)(gains)) == pytest.approx(cvar, rel=1e-13)


def test_cvar_is_the_loss_tail_and_the_deviation_adds_the_mean():
    gains = np.array([-4.0, 0, 1, 11])
    assert float(jaxpo.CVaR(0.75)(gains)) == 4
    assert float(jaxpo.CVaRDeviation(0.75)(gains)) == 6
    assert float(jaxpo.ProfitCVaR(0.75)(gains)) == 11


def test_higher_moments_agree_with_scipy():
    gains = np.random.default_rng(1).gamma(2, size=100)
    assert float(jaxpo.Skewness()(gains)) == pytest.approx(stats.skew(gains))
    assert float(jaxpo.Kurtosis()(gains)) == pytest.approx(stats.kurtosis(gains, fisher=False))


@pytest.mark.parametrize("name", TAILS + OTHERS)
def test_gradients_are_finite_for_constant_gains(name):
    value, gradient = jax.jit(jax.value_and_grad(built(name)))(np.full(100, 0.03))
    assert np.isfinite(value)
    assert np.isfinite(gradient).all()


def test_sums_and_their_convexity():
    gains = np.random.default_rng(2).normal(size=100)
    mixed = jaxpo.CVaR() + 2 * jaxpo.Variance() - 0.5 * jaxpo.Skewness()
    parts = [measure(name, gains, np.full(100, 0.01)) for name in ("CVaR", "Variance", "Skewness")]
    assert float(mixed(gains)) == pytest.approx(np.dot([1, 2, -0.5], parts))
    assert sum([jaxpo.CVaR(), np.float64(2) * jaxpo.Variance()]).traits.convex
    assert not (jaxpo.CVaR() - jaxpo.Variance()).traits.convex


def test_levels_say_what_is_meant():
    with pytest.raises(jaxpo.InputError, match=r"For 95%, write 0\.95"):
        jaxpo.CVaR(95)
    with pytest.warns(jaxpo.JaxpoWarning, match=r"worst 5%, write 0\.95"):
        jaxpo.CVaRDeviation(0.05)
    for level in 0, 1, np.nan, "0.95":
        with pytest.raises(jaxpo.InputError, match="level"):
            jaxpo.VaR(level)


class TestUnderJitAndWithout(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_sum_is_an_argument_like_any_other_pytree(self):
        gains = np.array([-3.0, -1.0, 2.0, 6.0])
        mixed = jaxpo.Shortfall(1.0, order=2) - 0.5 * jaxpo.Variance()
        value = self.variant(lambda measure, gains: measure(gains))(mixed, gains)
        chex.assert_trees_all_close(value, (16 + 4) / 4 - 0.5 * 11.5, rtol=1e-15)


def test_other_levels_and_weights_need_no_new_trace():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def evaluate(measure, gains):
        return measure(gains)

    gains = np.array([-4.0, 0, 1, 11])
    values = [evaluate(w * jaxpo.CVaR(level), gains) for w, level in ((1, 0.75), (3, 0.5))]
    chex.assert_trees_all_close(values, [4.0, 6.0], rtol=1e-15)


def test_whole_numbers_get_the_default_precision_and_floats_keep_theirs():
    chex.assert_type(jaxpo.Variance()(np.arange(4, dtype=np.int32)), np.float64)
    chex.assert_type(jaxpo.Variance()(np.arange(4, dtype=np.float32)), np.float32)


def test_a_quantile_that_no_value_equals_to_the_last_digit_keeps_value_and_slope(x64):
    # XLA does that when it computes the values once with a fused multiply-add, and once without.
    usual = quantile.upper_quantile
    gains = jnp.array([0.3, -0.2, 0.1, -0.7, 0.5])
    with mock.patch.object(quantile, "upper_quantile", lambda *x: jnp.nextafter(usual(*x), 9.0)):
        value, slopes = jax.value_and_grad(jaxpo.CVaR(0.7))(gains)
    chex.assert_trees_all_close(value, (0.7 + 0.2 / 2) / 1.5, rtol=1e-14)
    chex.assert_trees_all_close(slopes, jnp.array([0, -1 / 3, 0, -2 / 3, 0]), atol=1e-14)
