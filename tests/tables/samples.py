"""Made-up tables, and ways to write them."""

import numpy as np
import pandas as pd

DATES = pd.date_range("2022-12-31", periods=15, freq="ME", name="Date")
RETURNS = pd.DataFrame(
    np.random.default_rng(5).normal(0.004, 0.03, (14, 3)).round(4),
    DATES[1:],
    ["Wind", "Süd", "Gas"],
)
PRICES = (1 + RETURNS.reindex(DATES, fill_value=0)).cumprod() * [1250, 48, 9800]


def quotes(names=("Open", "High", "Low", "Close", "Volume"), asset="Wind"):
    """One asset's daily quotes, whose close is its price."""
    generator = np.random.default_rng(1)
    close = PRICES[asset]
    opening = close * generator.uniform(0.98, 1.02, 15)
    high = np.maximum(opening, close) * 1.01
    low = np.minimum(opening, close) * 0.99
    values = opening, high, low, close, generator.integers(10_000, 900_000, 15)
    return pd.DataFrame(dict(zip(names, values, strict=False)))


def long(table=RETURNS, names=("date", "ticker", "return")):
    """A table with a row for each date and asset."""
    return table.reset_index().melt(table.index.name).set_axis(list(names), axis=1)


def assert_same(found, expected, accuracy=1e-15):
    assert list(found.columns) == list(expected.columns)
    assert set(found.dtypes) == {np.dtype(float)}
    np.testing.assert_allclose(found, expected, atol=accuracy, rtol=0)
