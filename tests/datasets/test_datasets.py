import numpy as np
import pandas as pd
from scipy import stats

from jaxpo import datasets


def test_the_energy_universe_is_seeded_and_like_the_papers():
    universe = datasets.energy()
    large = datasets.energy(20_000)
    assert universe.returns.shape == universe.costs.shape == (100, 40)
    pd.testing.assert_frame_equal(datasets.energy().returns, universe.returns)
    pd.testing.assert_frame_equal(large.assets, universe.assets)
    assert not datasets.energy(seed=1).returns.equals(universe.returns)
    roi = large.returns / large.costs
    merchant = universe.assets["contract"] == "Merchant"
    assert roi.std()[merchant].min() > 2 * roi.std()[~merchant].max()
    assert roi.mean()[merchant].mean() > roi.mean()[~merchant].mean()
    assert roi.corr().loc[merchant, merchant].min(axis=None) > 0.3
    assert datasets.energy(3, 203).assets.index.nunique() == 203


def test_market_returns_are_seeded_and_fat_tailed():
    returns = datasets.market(70_000, 4)
    np.testing.assert_allclose(datasets.market(10, 4), returns[:10], atol=1e-15)
    assert stats.kurtosis(returns).min() > 2
    assert returns.corr().min(axis=None) > 0.05
