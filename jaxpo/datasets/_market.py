"""Fat-tailed market returns."""

import numpy as np
import pandas as pd

from jaxpo.model.numbers import number, whole
from jaxpo.runtime import sizes

SECTORS = 5
# Scenarios are drawn this many at a time, to bound the memory of temporary arrays.
BLOCK = 2**16


def market(
    scenarios: int = 1000, assets: int = 20, *, seed: int = 0, degrees_of_freedom: float = 4.0
) -> pd.DataFrame:
    """Weekly returns, as fractions, from a factor model with Student-t shocks.

    Each asset has a market beta, one of five sectors and noise of its own. Riskier assets earn
    more on average. The same seed gives the same assets for any number of scenarios.

    Args:
        scenarios: The number of weeks.
        assets: The number of assets.
        seed: The random seed, for both the assets and the scenarios.
        degrees_of_freedom: Those of the Student-t shocks, at least 2.1. Fewer give fatter tails.

    Returns:
        A table with a row for each scenario and a column for each asset.

    Raises:
        InputError: If a size is not a positive whole number, or too large to fit in memory.

    Example:
        >>> market(500, 8).shape
        (500, 8)
    """
    count = whole(scenarios, "scenarios")
    size = whole(assets, "assets")
    sizes.check_size("the market", count * size, sizes.TABLE, 8.0 * count * size)
    freedom = number(degrees_of_freedom, "degrees_of_freedom", low=2.1)
    asset_rng, scenario_rng = np.random.default_rng(whole(seed, "seed", 0)).spawn(2)
    beta = asset_rng.uniform(0.5, 1.5, size)
    specific_risk = asset_rng.uniform(0.015, 0.045, size)
    drift = 0.001 * beta + 0.03 * specific_risk + asset_rng.normal(0, 0.0007, size)
    in_sector = np.arange(size) % SECTORS == np.arange(SECTORS)[:, None]
    loadings = np.vstack([0.02 * beta, 0.012 * in_sector])

    returns = np.empty((count, size))
    for block in np.split(returns, np.arange(BLOCK, count, BLOCK)):
        shocks = scenario_rng.standard_t(freedom, (len(block), 1 + SECTORS + size))
        shocks *= np.sqrt(1 - 2 / freedom)  # to unit variance
        common, specific = np.hsplit(shocks, [1 + SECTORS])
        # The floor keeps an asset from losing more than its value.
        block[:] = np.maximum(drift + common @ loadings + specific_risk * specific, -0.99)
    names = [f"Asset {place + 1}" for place in range(size)]
    return pd.DataFrame(returns, columns=names, copy=False)
