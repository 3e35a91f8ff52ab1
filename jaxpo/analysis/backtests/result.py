"""The decisions of a backtest, and what they earned."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxpo.core.status import Status
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Displayed):
    """What ``walk_forward`` returns. A rebalance goes by the label of the first row that it holds.

    Attributes:
        problem: The problem, on the whole history.
        weights: The shares just after each rebalance, with a column for each asset.
        returns: The return in each row that was held, with interest on cash and after costs.
        turnover: For each rebalance, the sum of the absolute changes of the shares.
        trading_costs: What each rebalance took off its first return.
        status: The code of ``Status`` of each solve. Unless it is 0, nothing was traded.
        is_global: Whether the solves that converged are global optima.
        window: How many rows each solve saw.
        every: How many rows pass between rebalances.

    Example:
        >>> import jaxpo
        >>> history = jaxpo.Scenarios({"wind": [0.1, 0.1, -0.5], "gas": [0.0, 0.0, 0.0]})
        >>> tested = jaxpo.walk_forward(jaxpo.Problem(history), window=1, risk_aversion=0)
        >>> tested.wealth.round(6).tolist()
        [1.1, 0.55]
    """

    problem: Problem
    weights: pd.DataFrame
    returns: pd.Series
    turnover: pd.Series
    trading_costs: pd.Series
    status: pd.Series
    is_global: bool
    window: int
    every: int

    @property
    def wealth(self) -> pd.Series:
        """What one unit has become by the end of each row."""
        return (1 + self.returns).cumprod(skipna=False).rename("wealth")

    def _summary(self) -> Summary:
        returns = self.returns.dropna()
        facts: dict[str, Any] = {
            "rebalances": len(self.weights),
            "rows held": len(returns),
            "mean return": float(returns.mean()),
            "standard deviation": float(returns.std(ddof=0)),
            "final wealth": float(self.wealth.iloc[len(returns) - 1]),
            "mean turnover": float(self.turnover.mean()),
        }
        if self.problem.trading is not None:
            facts["mean trading cost"] = float(self.trading_costs.mean())
        notes = []
        failed = self.status[(self.status != Status.CONVERGED) & self.turnover.notna()]
        for code, labels in failed.groupby(failed).groups.items():
            notes.append(
                f"{len(labels)} of the solves ended as {Status(code).name} and traded nothing, the "
                f"first at {labels[0]}. optimize says why, on that window and from the shares held."
            )
        if self.wealth.min() <= 0:
            notes.append(f"All wealth was lost at {returns.index[-1]}. Later figures are NaN.")
        if not self.is_global:
            notes.append("The optima are local.")
        return Summary("Backtest", facts, None, tuple(notes))
