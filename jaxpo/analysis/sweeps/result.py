"""The result of a sweep, as arrays and as tables."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpo.core.status import Status
from jaxpo.io.saved_sweeps import read_sweep, write_sweep
from jaxpo.model.display import CUT_SHORT, Displayed, Summary, format_value

if TYPE_CHECKING:
    import xarray

STATISTICS = ("objective", "mean", "risk", "budget_slope", "status")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Displayed):
    """Optima over a grid. Each array has one axis for each entry of ``axes``, in that order.

    A point without an answer has NaN, and its ``status`` says why.

    Attributes:
        axes: The values swept, by name: "budget", "risk_aversion", "level", "min_mean", a limit,
            or "probability of" a scenario.
        assets: The labels of the last axis of ``weights``.
        objective: The optimal value.
        mean: The expected gain.
        risk: The risk.
        budget_slope: The derivative of the optimal value in the budget.
        status: Integers that compare equal to members of ``Status``.
        weights: The shares.
        is_global: Whether every optimum is proved to be global.
        settings: What was held fixed, and descriptions of the gain and the risk.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.sweep(problem, budgets=[100, 300]).to_pandas()["status"].tolist()
        ['CONVERGED', 'INFEASIBLE']
    """

    axes: dict[str, np.ndarray]
    assets: pd.Index
    objective: np.ndarray
    mean: np.ndarray
    risk: np.ndarray
    budget_slope: np.ndarray
    status: np.ndarray
    weights: np.ndarray
    is_global: bool
    settings: dict[str, Any]
    _gaps: np.ndarray | None = field(kw_only=True, default=None)
    _cut_short: np.ndarray | None = field(kw_only=True, default=None)

    @property
    def is_cut_short(self) -> np.ndarray:
        """Whether each point's search ended early. It is in tables only if some did."""
        return self.gap > 0 if self._cut_short is None else self._cut_short

    @property
    def gap(self) -> np.ndarray:
        """As ``Solution.gap``, with NaN for None. It is in tables under discrete limits only."""
        if self._gaps is not None:
            return self._gaps
        return np.where(self.is_global & (self.status == Status.CONVERGED), 0.0, np.nan)

    @property
    def _statistics(self) -> tuple[str, ...]:
        names = STATISTICS if self._gaps is None else (*STATISTICS, "gap")
        return (*names, "is_cut_short") if self.is_cut_short.any() else names

    def _axis(self, name: str) -> np.ndarray:
        return self.axes[name] if name in self.axes else np.array([self.settings[name]])

    @property
    def budgets(self) -> np.ndarray:
        """The budgets swept, or the one that was held."""
        return self._axis("budget")

    @property
    def risk_aversions(self) -> np.ndarray:
        """The risk aversions swept, or the one that was held."""
        return self._axis("risk_aversion")

    def to_pandas(self, *, weights: bool = False) -> pd.DataFrame:
        """The sweep as a table.

        Args:
            weights: Whether to give the shares instead of the objective, mean, risk and status.

        Returns:
            One row for each point, indexed by the axes.
        """
        index: pd.Index = pd.MultiIndex.from_product(
            [axis.tolist() for axis in self.axes.values()], names=list(self.axes)
        )
        index = index.get_level_values(0) if len(self.axes) == 1 else index
        if weights:
            return pd.DataFrame(self.weights.reshape(len(index), -1), index, self.assets, copy=True)
        columns = {name: getattr(self, name).ravel() for name in self._statistics}
        names = pd.Index([each.name for each in Status])
        columns["status"] = pd.Categorical.from_codes(self.status.ravel(), names)
        return pd.DataFrame(columns, index)

    def _dataset(self, dimensions: list[str], labels: Any) -> "xarray.Dataset":
        import xarray

        variables = {name: (dimensions, getattr(self, name)) for name in self._statistics}
        variables["weights"] = ([*dimensions, "asset"], self.weights)
        coordinates = dict(zip(dimensions, self.axes.values(), strict=True))
        dataset = xarray.Dataset(variables, coords=coordinates | {"asset": labels})
        dataset["status"].attrs["flag_values"] = np.array(list(Status), np.int32)
        dataset["status"].attrs["flag_meanings"] = " ".join(each.name.lower() for each in Status)
        return dataset

    def to_xarray(self) -> "xarray.Dataset":
        """The sweep as a labelled dataset.

        Returns:
            A variable for each statistic and for the shares, with the settings as attributes.
        """
        dataset = self._dataset(list(self.axes), self.assets.to_flat_index().to_numpy())
        return dataset.assign_attrs(self.settings, is_global=int(self.is_global))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file. An earlier file stays whole if this fails.

        Args:
            path: The file.

        Raises:
            InputError: If it cannot be written.
        """
        description = {"is_global": self.is_global, "settings": self.settings}
        write_sweep(path, self._dataset, self.axes, self.assets, description)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Sweep":
        """Read a file that ``save`` wrote.

        Args:
            path: The file.

        Returns:
            The sweep as it was saved.

        Raises:
            InputError: If the file is not a complete sweep, or has a later format.
        """
        stored = read_sweep(path, (*STATISTICS, "weights"), optional=["gap", "is_cut_short"])
        return cls(
            _gaps=stored.pop("gap", None), _cut_short=stored.pop("is_cut_short", None), **stored
        )

    def _summary(self) -> Summary:
        facts = {
            name: f"{axis.size} values from {format_value(float(axis.min()))} to "
            f"{format_value(float(axis.max()))}"
            for name, axis in self.axes.items()
        }
        codes, counts = np.unique(self.status, return_counts=True)
        facts["points"] = ", ".join(
            f"{count} {Status(code).name.lower()}"
            for code, count in zip(codes, counts, strict=True)
        )
        table = self.to_pandas().drop(columns="budget_slope")
        if self.is_cut_short.any():
            facts["cut short"] = f"{self.is_cut_short.sum()} of them"
            return Summary("Sweep of the best portfolios found", facts, table, (CUT_SHORT,))
        return Summary(f"Sweep of {'global' if self.is_global else 'local'} optima", facts, table)
