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
# The mean ROI of each contract, and its spread between assets.
MEAN_ROI = {"Secure": (1.08, 0.015), "Merchant": (1.17, 0.04)}
# Spreads of the logarithm: the common power price, a country's own, and a merchant plant's own.
COMMON_PRICE, COUNTRY_PRICE, MERCHANT_NOISE = 0.16, 0.14, 0.08
WEATHER = 0.04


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
        """The GW on offer of each asset."""
        return self.assets["capacity"]


def asset_table(size: int, generator: np.random.Generator) -> pd.DataFrame:
    """The first ``size`` combinations; countries past the named ones are numbered."""
    countries = itertools.chain(
        COUNTRIES, (f"Country {number}" for number in itertools.count(len(COUNTRIES) + 1))
    )
    kinds = (
        (country, *rest)
        for country in countries
        for rest in itertools.product(TECHNOLOGIES, CONTRACTS)
    )
    rows = list(itertools.islice(kinds, size))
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
        scenarios: How many to draw.
        assets: How many there are; each country has eight.
        seed: Of the assets and the scenarios.
        cost_noise: The spread of the costs' logarithm. Near 0.5, ROI has many local optima.

    Returns:
        The returns, the costs and a table of the assets.

    Raises:
        InputError: If a size is not a positive whole number, or too large for the memory.

    Example:
        >>> energy().returns.shape
        (100, 40)
    """
    count, size = whole(scenarios, "scenarios"), whole(assets, "assets")
    sizes.check_size("the universe", count * size, sizes.TABLE, 60.0 * count * size)
    traits, draws = np.random.default_rng(whole(seed, "seed", 0)).spawn(2)
    table = asset_table(size, traits)
    cost, exposure = np.array([TECHNOLOGIES[name] for name in table["technology"]]).T
    cost = cost * traits.uniform(0.93, 1.07, size)
    roi = traits.normal(*np.array([MEAN_ROI[name] for name in table["contract"]]).T)
    merchant = (table["contract"] == "Merchant").to_numpy()
    country, technology = (pd.factorize(table[column])[0] for column in ("country", "technology"))

    def factor(spread: np.ndarray | float, groups: np.ndarray) -> np.ndarray:
        """A lognormal of mean 1, with the same draw for all assets of a group."""
        return np.exp(
            spread * draws.standard_normal((count, groups.max() + 1))[:, groups] - spread**2 / 2
        )

    each, noise = np.arange(size), number(cost_noise, "cost_noise", low=0)
    price = factor(COMMON_PRICE * exposure * merchant, 0 * each) * factor(
        COUNTRY_PRICE * exposure * merchant, country
    )
    output = (
        factor(WEATHER, each // len(CONTRACTS))
        * factor(WEATHER / 2, technology)
        * factor(MERCHANT_NOISE * merchant, each)
    )
    costs = cost * factor(0.6 * noise, technology) * factor(0.8 * noise, each)
    index, columns = pd.RangeIndex(count, name="scenario"), table.index.rename(None)
    return EnergyUniverse(
        pd.DataFrame(roi * cost * price * output, index, columns),
        pd.DataFrame(costs, index, columns),
        table,
    )
