"""An analyst's first hour, for either library: each call changes one thing."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.data import returns_of

CAP, GROUP_CAP, TURNOVER = 0.1, 0.2, 0.6
DATA = ("FTSE100", "DowJones", "NASDAQ100", "FF49Industries")
# Our name for each measure, and skfolio's.
RISKS = {
    "CVaR": "CVAR",
    "Variance": "VARIANCE",
    "MeanAbsoluteDeviation": "MEAN_ABSOLUTE_DEVIATION",
    "Semivariance": "SEMI_VARIANCE",
}


class Call(NamedTuple):
    """The least risk under 10% caps, and whatever else is given."""

    returns: pd.DataFrame
    risk: str = "CVaR"
    groups: int = 0
    turnover: bool = False
    floor: bool = False

    @property
    def members(self) -> np.ndarray:
        """A mask for each group."""
        return np.arange(self.returns.shape[1]) % 6 == np.arange(self.groups)[:, None]

    @property
    def least_mean(self) -> float | None:
        """A little more than equal shares give."""
        return 1.05 * float(self.returns.to_numpy().mean()) if self.floor else None


def calls() -> Iterator[Call]:
    """Ten calls on each weekly set."""
    for name, risk in zip(DATA, [*list(RISKS)[1:], "Variance"], strict=True):
        returns = returns_of(name)
        yield (call := Call(returns))
        for change in (
            {"returns": returns.iloc[:, 3:]},
            {"returns": returns.iloc[-260:, 3:]},
            {"groups": 2},
            {"groups": 5},
            {"returns": returns.iloc[-520:, 3:]},
            {"floor": True},
            {"risk": risk},
            {"turnover": True},
            {"risk": "CVaR"},
        ):
            yield (call := call._replace(**change))


def by_jaxpo(call: Call) -> Any:
    """The shares."""
    import jaxpo

    limits = [
        jaxpo.Bounds(upper=CAP),
        *(jaxpo.Group(each, upper=GROUP_CAP) for each in call.members),
    ]
    limits += [jaxpo.Turnover(1 / call.returns.shape[1], upper=TURNOVER)] * call.turnover
    problem = jaxpo.Problem(
        jaxpo.Scenarios(call.returns), risk=getattr(jaxpo, call.risk)(), constraints=limits
    )
    goal = {"min_mean": call.least_mean} if call.floor else {"risk_aversion": 1}
    return jaxpo.optimize(problem, **goal).weights


def by_skfolio(call: Call) -> Any:
    """The shares. Its own limit on turnover is for each asset, so the total is a constraint."""
    import cvxpy
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    options: dict[str, Any] = {"max_weights": CAP, "min_return": call.least_mean}
    if call.groups:
        options |= {
            "left_inequality": 1.0 * call.members,
            "right_inequality": np.full(call.groups, GROUP_CAP),
        }
    if call.turnover:
        options["add_constraints"] = lambda shares: (
            cvxpy.norm1(shares - 1 / shares.size) <= TURNOVER
        )
    return (
        MeanRisk(risk_measure=RiskMeasure[RISKS[call.risk]], **options).fit(call.returns).weights_
    )


def main(library: str, count: int) -> None:
    """Print the shares of the first calls. Only the library that is named is imported."""
    solve = {"jaxpo": by_jaxpo, "skfolio": by_skfolio}[library]
    for call in itertools.islice(calls(), count):
        print(*solve(call))
