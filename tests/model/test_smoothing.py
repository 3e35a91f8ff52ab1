import pickle

import numpy as np
import pytest

import jaxpo
from jaxpo import InputError, Scenarios


def moments(scenarios):
    values = np.hstack(list(scenarios.tables.values()))
    probabilities = scenarios.probabilities.to_numpy()
    return probabilities @ values, np.cov(values.T, aweights=probabilities, ddof=0)


@pytest.mark.parametrize(("count", "rows"), [(100, 4000), (12, 501), (900, 300)])
@pytest.mark.parametrize("smoothing", ["auto", 0.3, 1])
def test_means_and_covariances_stay_across_all_tables(count, rows, smoothing):
    energy = jaxpo.datasets.energy(count, 10)
    generator = np.random.default_rng(0)
    probabilities = generator.dirichlet(np.ones(count)) * (np.arange(count) > 0)
    features = {"carbon": energy.returns - 2 * energy.costs}
    given = Scenarios(
        energy.returns,
        costs=energy.costs,
        features=features,
        probabilities=probabilities / probabilities.sum(),
    )
    more = given.resampled(rows, smoothing)
    assert more.returns.shape == (rows, 10)
    assert more.assets.equals(given.assets)
    for found, expected in zip(moments(more), moments(given), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(more.features["carbon"], more.returns - 2 * more.costs, atol=1e-7)


@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_noisy_costs_stay_positive(noise):
    given = jaxpo.datasets.energy(cost_noise=noise).scenarios
    more = given.resampled()
    assert (more.costs > 0).all(axis=None)
    (mean, covariance) = moments(more)
    (old_mean, old_covariance) = moments(given)
    np.testing.assert_allclose(mean, old_mean, rtol=0.01)
    std = np.sqrt(np.diag(old_covariance))
    assert np.abs((covariance - old_covariance) / np.outer(std, std)).max() < 0.1


def test_a_rare_scenario_and_a_riskless_asset_carry_over():
    given = Scenarios(
        {"A": [0.1, 0.2, -0.9], "cash": [0.01] * 3}, probabilities=[0.6, 0.4 - 1e-6, 1e-6]
    )
    more = given.resampled(smoothing=0)
    assert more.probabilities[more.returns["A"] < 0].sum() == pytest.approx(1e-6)
    assert (given.resampled().returns["cash"] == 0.01).all()
    assert (Scenarios({"cash": [0.01] * 3}).resampled(9).returns == 0.01).all(axis=None)


def test_the_seed_decides():
    given = jaxpo.datasets.energy().scenarios
    once = pickle.loads(pickle.dumps(given.resampled(200)))
    assert once.returns.equals(given.resampled(200).returns)
    assert not once.returns.equals(given.resampled(200, seed=1).returns)


@pytest.mark.parametrize(
    ("count", "options", "cause"),
    [
        (1, {}, "one scenario"),
        (9, {"rows": 1.5}, "rows"),
        (9, {"smoothing": 2}, "from 0 to 1"),
        (9, {"smoothing": "much"}, "'auto'"),
        (9, {"rows": 10**10}, "limit"),
    ],
)
def test_bad_arguments(count, options, cause):
    with pytest.raises(InputError, match=cause):
        jaxpo.datasets.energy(count).scenarios.resampled(**options)


def test_views_come_before_resampling():
    given = Scenarios({"A": [0.1, 0.2, -0.1], "B": [0.0, 0.1, 0.1]})
    assert given.with_means({"A": 0.3}).resampled(99).returns["A"].mean() == pytest.approx(0.3)
    with pytest.raises(InputError, match="first, then resample"):
        given.resampled(99).with_views({"A": 0.1})
