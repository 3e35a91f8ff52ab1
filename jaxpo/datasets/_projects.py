"""A capital budget: a fleet of power plants, and candidate projects that are built or not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpo.core.distribution.gains import Profit
from jaxpo.core.distribution.tails import CVaR
from jaxpo.model.choices import Holdings, Requires
from jaxpo.model.constraints import Constraint, Group, Linear
from jaxpo.model.discrete import Projects
from jaxpo.model.mandate import Invested
from jaxpo.model.numbers import whole
from jaxpo.model.problem import Problem
from jaxpo.model.scenarios import Scenarios
from jaxpo.runtime import sizes


class Technology(NamedTuple):
    """Revenue and running costs are present values, per unit of capex."""

    capex: float  # million euros per MW
    sizes: tuple[int, int]  # the range, in MW
    carbon: float  # kt a year per MW
    running: float
    profit: float  # the mean revenue, less running costs and capex
    exposures: tuple[float, float, float]  # of the revenue to the first, second and last DRIVERS
    fuel: float  # the part of the running costs that follows the gas and carbon prices


TECHNOLOGIES = {
    "solar": Technology(0.7, (60, 300), 0.0, 0.25, 0.2, (0.55, 0.0, 0.3), 0.0),
    "onshore": Technology(1.4, (50, 250), 0.0, 0.35, 0.23, (0.65, 0.0, 1.0), 0.0),
    "gas": Technology(0.9, (150, 500), 1.3, 1.9, 0.42, (0.7, 0.3, -0.3), 0.8),
    "battery": Technology(0.8, (40, 200), 0.0, 0.3, 0.14, (0.1, 0.35, -0.5), 0.0),
    "offshore": Technology(3.0, (100, 300), 0.0, 0.45, 0.24, (0.45, 0.0, 0.8), 0.0),
    "hydro": Technology(2.2, (30, 120), 0.0, 0.2, 0.16, (0.5, 0.0, 0.2), 0.0),
}
REGIONS = ("North", "East", "South", "West")
FLEET = ("gas", "gas", "hydro", "onshore", "gas", "solar", "hydro", "onshore")
# The standard deviation of the logarithm of each factor that all plants share.
DRIVERS = {"power": 0.2, "gas": 0.25, "carbon": 0.3, "construction": 0.07, "weather": 0.06}
# The logarithm of each driver in the named scenarios, and the probability of each.
STRESSES = {
    "Gas crisis": (0.2, 0.8, 0.0, 0.1, 0.0),
    "Power glut": (-0.55, -0.3, -0.2, 0.0, 0.05),
    "Carbon shock": (0.05, 0.0, 1.1, 0.0, 0.0),
    "Cost overruns": (0.0, 0.0, 0.0, 0.3, 0.0),
}
STRESS_PROBABILITY = 0.01


@dataclass(frozen=True, eq=False)
class ProjectCase:
    """Generated plants and projects. Money is in million euros, and quantities are in MW.

    Attributes:
        returns: The present value of revenue per unit of capex, scenarios by assets.
        costs: That of all costs, likewise. For a plant that is owned, the capex is not among them.
        probabilities: One for each scenario. The last four have names.
        assets: For each asset its ``technology`` and ``region``, its ``capex`` per MW, the ``size``
            that can be built, the MW ``owned``, and its ``carbon`` in kt a year per MW.
        requires: For some projects, the one that each needs.
        sites: For some sites, the projects of which at most one can be built there.
        budget: The capex to spend.
        target: The least MW to build.
        carbon_limit: On the fleet and the new plants together, in kt a year.

    Example:
        >>> case = projects()
        >>> case.returns.shape, case.returns.index[-1]
        ((400, 56), 'Cost overruns')
    """

    returns: pd.DataFrame
    costs: pd.DataFrame
    probabilities: pd.Series
    assets: pd.DataFrame
    requires: dict[str, str]
    sites: dict[str, list[str]]
    budget: float
    target: float
    carbon_limit: float

    @property
    def scenarios(self) -> Scenarios:
        """The returns, the costs and their probabilities."""
        return Scenarios(self.returns, costs=self.costs, probabilities=self.probabilities)

    @property
    def problem(self) -> Problem:
        """The net present value against its CVaR at 0.95, under all the limits of the case."""
        table = self.assets
        carbon = {"absolute": True, "with_owned": True}
        constraints: list[Constraint] = [
            Projects(table["size"]),
            Invested(upper=1, name="Budget"),
            Group(table.index, lower=self.target, absolute=True, name="New capacity"),
            Linear(table["carbon"], upper=self.carbon_limit, name="Carbon", **carbon),
            *(Requires(*pair, name=f"Grid for {pair[0]}") for pair in self.requires.items()),
            *(Holdings(members=each, upper=1, name=site) for site, each in self.sites.items()),
        ]
        return Problem(
            self.scenarios,
            gain=Profit(),
            risk=CVaR(0.95),
            budget=self.budget,
            unit_prices=table["capex"],
            owned=table["owned"],
            constraints=constraints,
        )


def plant_table(candidates: int, generator: np.random.Generator) -> pd.DataFrame:
    """The fleet, and then candidates of each technology in turn."""
    kinds = [*FLEET, *np.resize(list(TECHNOLOGIES), candidates).tolist()]
    is_owned = np.arange(len(kinds)) < len(FLEET)
    numbers = pd.Series(kinds).groupby([is_owned, np.array(kinds)]).cumcount() + 1
    names = [
        f"Old {kind} {number}" if old else f"{kind.capitalize()} {number}"
        for kind, number, old in zip(kinds, numbers, is_owned, strict=True)
    ]
    known = [TECHNOLOGIES[kind] for kind in kinds]
    size = 5.0 * np.round([generator.uniform(*each.sizes) / 5 for each in known])
    capex, carbon = generator.uniform(0.85, 1.15, (2, len(kinds)))
    columns = {
        "technology": kinds,
        "region": generator.choice(REGIONS, len(kinds)),
        "capex": np.round(capex * [each.capex for each in known], 2),
        "size": np.where(is_owned, 0, size),
        "owned": np.where(is_owned, size, 0),
        "carbon": np.round(carbon * [each.carbon for each in known], 2),
    }
    return pd.DataFrame(columns, pd.Index(names, name="asset"))


def draw_values(
    table: pd.DataFrame, margins: np.ndarray, count: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The revenues and the costs in ``count`` scenarios, of which the last are the ``STRESSES``."""
    known = [TECHNOLOGIES[kind] for kind in table["technology"]]
    running, fuel = np.array([(each.running, each.fuel) for each in known]).T
    is_drawn = (np.arange(count) < count - len(STRESSES))[:, None]

    def noise(sigma: float, columns: int) -> np.ndarray:
        return is_drawn * (sigma * generator.standard_normal((count, columns)) - sigma**2 / 2)

    drivers = np.hstack([noise(sigma, 1) for sigma in DRIVERS.values()])
    drivers[:, 0] += 0.3 * drivers[:, 1]
    drivers[-len(STRESSES) :] = list(STRESSES.values())
    _, gas, carbon, construction, _ = np.exp(drivers).T[..., None]
    regions = pd.Index(REGIONS).get_indexer(pd.Index(table["region"]))
    logarithms = drivers[:, [0, 1, 4]] @ np.array([each.exposures for each in known]).T
    logarithms += noise(0.07, len(REGIONS))[:, regions] + noise(0.06, len(table))
    capex = (table["size"] > 0).to_numpy() * construction * np.exp(noise(0.06, len(table)))
    costs = capex + running * (1 - fuel + fuel * (0.7 * gas + 0.3 * carbon))
    # An old plant has less of its life left, and earns less than the capex of a new one.
    revenue = running + np.where(table["size"] > 0, 1, 0.3) + margins
    return revenue * np.exp(logarithms), costs


def surely_built(table: pd.DataFrame, budget: float) -> float:
    """The MW that the budget buys of solar plants and batteries, which no other limit rules out."""
    built = 0.0
    free = table[table["technology"].isin(["solar", "battery"])].sort_values("capex")
    for size, cost in zip(free["size"], free["size"] * free["capex"], strict=True):
        if cost <= budget:
            built += size
            budget -= cost
    return built


def projects(scenarios: int = 400, candidates: int = 48, *, seed: int = 0) -> ProjectCase:
    """A power company's capital budget: eight plants that it owns, and projects to choose among.

    Prices of power, gas and carbon, the cost of construction and the weather move all plants
    together. The budget pays for about a third of the projects. There is a target for new capacity
    and a limit on carbon, some projects need another, and some compete for a site. The same seed
    gives the same assets for any number of scenarios.

    Args:
        scenarios: Their number, with the four named stress scenarios; 8 or more.
        candidates: The number of projects; 6 or more.
        seed: The random seed.

    Returns:
        The tables and the limits, and the ``problem`` that they make.

    Raises:
        InputError: If a size is too small, or too large to fit in memory.

    Example:
        >>> projects().assets.columns.tolist()
        ['technology', 'region', 'capex', 'size', 'owned', 'carbon']
    """
    count = whole(scenarios, "scenarios", 2 * len(STRESSES))
    values = count * (whole(candidates, "candidates", len(TECHNOLOGIES)) + len(FLEET))
    sizes.check_size("the case", values, sizes.TABLE, 80.0 * values)
    asset_rng, scenario_rng = np.random.default_rng(whole(seed, "seed", 0)).spawn(2)
    table = plant_table(candidates, asset_rng)
    margins = asset_rng.normal([TECHNOLOGIES[kind].profit for kind in table["technology"]], 0.07)
    drawn = count - len(STRESSES)
    labels = [*(f"Draw {number + 1}" for number in range(drawn)), *STRESSES]
    index = pd.Index(labels, name="scenario")
    returns, costs = (
        pd.DataFrame(each.round(4), index, table.index.rename(None))
        for each in draw_values(table, margins, count, scenario_rng)
    )
    probabilities = np.full(count, STRESS_PROBABILITY)
    probabilities[:drawn] = (1 - len(STRESSES) * STRESS_PROBABILITY) / drawn
    budget = float(np.round(0.35 * table["capex"] @ table["size"], -1))
    rounds = range(1, candidates // len(TECHNOLOGIES) + 1)
    fleet_carbon, new_carbon = table["carbon"] @ table[["owned", "size"]]
    return ProjectCase(
        returns,
        costs,
        pd.Series(probabilities, index, name="probability"),
        table,
        requires={f"Offshore {number}": f"Battery {number}" for number in rounds[::3]},
        sites={f"Site {n}": [f"Solar {n}", f"Onshore {n}"] for n in rounds[1::3]},
        budget=budget,
        target=float(
            np.round(min(0.3 * table["size"].sum(), 0.9 * surely_built(table, budget)), -1)
        ),
        carbon_limit=float(np.round(fleet_carbon + 0.25 * new_carbon, -1)),
    )
