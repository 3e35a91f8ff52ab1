"""An energy universe: technologies by countries by contract, with correlated power prices."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxpo.model.numbers import number, whole
from jaxpo.model.scenarios import Scenarios
from jaxpo.runtime import sizes

COUNTRIES = ("France", "Germany", "Spain", "Italy", "Denmark")
CONTRACTS = ("Secure", "Merchant")
# Yearly cost in million euros per GW, and how strongly merchant revenue follows the power price.
TECHNOLOGIES = {
    "onshore": (135.0, 0.9),
    "offshore": (250.0, 1.0),
    "solar": (62.0, 0.75),
    "gas": (210.0, 1.25),
}
# The mean ROI of each contract, and its standard deviation between assets.
MEAN_ROI = {"Secure": (1.08, 0.015), "Merchant": (1.17, 0.04)}
# Standard deviations of the logarithm of each factor in the revenue.
COMMON_PRICE = 0.16  # the power price that all countries share
COUNTRY_PRICE = 0.14  # a country's own power price
MERCHANT_NOISE = 0.08  # a merchant plant's own noise
WEATHER = 0.04  # the output of one technology in one country


@dataclass(frozen=True, eq=False)
class EnergyUniverse:
    """Generated energy assets.

    Attributes:
        returns: Revenue in million euros per GW and year, scenarios by assets.
        costs: Cost in the same unit.
        assets: The country, technology, contract and capacity (GW) of each asset.

    Example:
        >>> energy().assets.columns.tolist()
        ['country', 'technology', 'contract', 'capacity']
    """

    returns: pd.DataFrame
    costs: pd.DataFrame
    assets: pd.DataFrame

    @property
    def scenarios(self) -> Scenarios:
        """The returns and costs, ready for a ``Problem`` whose budget is in GW."""
        return Scenarios(self.returns, costs=self.costs)

    @property
    def capacities(self) -> pd.Series:
        """The most that can be bought of each asset, in GW."""
        return self.assets["capacity"]


def asset_table(size: int, generator: np.random.Generator) -> pd.DataFrame:
    """The first ``size`` combinations of country, technology and contract, with capacities."""
    needed = size // (len(TECHNOLOGIES) * len(CONTRACTS)) + 1
    countries = [*COUNTRIES, *(f"Country {place + 1}" for place in range(len(COUNTRIES), needed))]
    rows = list(itertools.islice(itertools.product(countries, TECHNOLOGIES, CONTRACTS), size))
    names = pd.Index([" ".join(row) for row in rows], name="asset")
    table = pd.DataFrame(rows, index=names, columns=["country", "technology", "contract"])
    return table.assign(capacity=generator.integers(6, 25, size).astype(float))


def energy(
    scenarios: int = 100, assets: int = 40, *, seed: int = 0, cost_noise: float = 0.03
) -> EnergyUniverse:
    """Revenue and cost per GW of wind, solar and gas plants, each Secure or Merchant.

    A Secure asset has a fixed price, so only its output varies. A Merchant asset earns more on
    average, and follows power prices that are correlated between countries. The same seed gives
    the same assets for any number of scenarios.

    Args:
        scenarios: The number of scenarios.
        assets: The number of assets; each country has eight.
        seed: The random seed, for both the assets and the scenarios.
        cost_noise: The standard deviation of the logarithm of the costs. Near 0.5, the ROI
            objective has many local optima.

    Returns:
        The returns, the costs and a table of the assets.

    Raises:
        InputError: If a size is not a positive whole number, or too large to fit in memory.

    Example:
        >>> energy().returns.shape
        (100, 40)
    """
    count = whole(scenarios, "scenarios")
    size = whole(assets, "assets")
    sizes.check_size("the universe", count * size, sizes.TABLE, 60.0 * count * size)
    # Separate generators keep the assets independent of the number of scenarios.
    asset_rng, scenario_rng = np.random.default_rng(whole(seed, "seed", 0)).spawn(2)
    table = asset_table(size, asset_rng)
    cost, exposure = np.array([TECHNOLOGIES[name] for name in table["technology"]]).T
    cost = cost * asset_rng.uniform(0.93, 1.07, size)
    roi = asset_rng.normal(*np.array([MEAN_ROI[name] for name in table["contract"]]).T)
    merchant = (table["contract"] == "Merchant").to_numpy()
    country, technology = (pd.factorize(table[column])[0] for column in ("country", "technology"))

    def factor(sigma: np.ndarray | float, groups: np.ndarray) -> np.ndarray:
        """A lognormal of mean 1, with the same draw for all assets of a group."""
        normals = scenario_rng.standard_normal((count, groups.max() + 1))
        return np.exp(sigma * normals[:, groups] - sigma**2 / 2)

    each = np.arange(size)
    noise = number(cost_noise, "cost_noise", low=0)
    price = factor(COMMON_PRICE * exposure * merchant, np.zeros(size, int))
    price *= factor(COUNTRY_PRICE * exposure * merchant, country)
    output = factor(WEATHER, each // len(CONTRACTS)) * factor(WEATHER / 2, technology)
    output *= factor(MERCHANT_NOISE * merchant, each)
    costs = cost * factor(0.6 * noise, technology) * factor(0.8 * noise, each)
    index = pd.RangeIndex(count, name="scenario")
    columns = table.index.rename(None)
    returns = pd.DataFrame(roi * cost * price * output, index, columns)
    return EnergyUniverse(returns, pd.DataFrame(costs, index, columns), table)
