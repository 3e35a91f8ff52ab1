"""Fat-tailed market returns."""

import numpy as np
import pandas as pd

from jaxpo.model.numbers import number, whole
from jaxpo.runtime import sizes

SECTORS = 5
BLOCK = 2**16


def market(
    scenarios: int = 1000, assets: int = 20, *, seed: int = 0, degrees_of_freedom: float = 4.0
) -> pd.DataFrame:
    """Weekly returns, as fractions, from a factor model with Student-t shocks.

    Each asset has a market beta, one of five sectors and noise of its own. Riskier assets earn
    more on average. The same seed gives the same assets for any number of scenarios.

    Args:
        scenarios: How many weeks to draw.
        assets: How many there are.
        seed: Of the assets and the scenarios.
        degrees_of_freedom: Of the shocks, from 2.1; fewer give fatter tails.

    Returns:
        Scenarios by assets.

    Raises:
        InputError: If a size is not a positive whole number, or too large for the memory.

    Example:
        >>> market(500, 8).shape
        (500, 8)
    """
    count, size = whole(scenarios, "scenarios"), whole(assets, "assets")
    sizes.check_size("the market", count * size, sizes.TABLE, 8.0 * count * size)
    freedom = number(degrees_of_freedom, "degrees_of_freedom", low=2.1)
    traits, draws = np.random.default_rng(whole(seed, "seed", 0)).spawn(2)
    beta, own = traits.uniform(0.5, 1.5, size), traits.uniform(0.015, 0.045, size)
    drift = 0.001 * beta + 0.03 * own + traits.normal(0, 0.0007, size)
    loadings = np.vstack(
        [0.02 * beta, 0.012 * (np.arange(size) % SECTORS == np.arange(SECTORS)[:, None])]
    )

    returns = np.empty((count, size))
    for block in np.split(returns, np.arange(BLOCK, count, BLOCK)):
        shocks = draws.standard_t(freedom, (len(block), 1 + SECTORS + size)) * np.sqrt(
            1 - 2 / freedom
        )
        # No holding loses more than all of itself.
        block[:] = np.maximum(
            drift + shocks[:, : 1 + SECTORS] @ loadings + own * shocks[:, 1 + SECTORS :], -0.99
        )
    return pd.DataFrame(
        returns, columns=[f"Asset {number + 1}" for number in range(size)], copy=False
    )
