"""The scenarios: what each asset returns and costs in each of them, and how likely each is."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, naming
from jaxpo.model import gaps
from jaxpo.model.labels import align_values, as_series, check_probabilities
from jaxpo.model.mistakes import warn_of_few_left, warn_of_returns
from jaxpo.model.prices import check_prices, open_rows, without_closed_days
from jaxpo.model.scenario_inputs import align_tables, read_single_table, read_tables
from jaxpo.model.smoothing import Resampling, resample_tables
from jaxpo.model.tables import Tables
from jaxpo.model.views import apply_views
from jaxpo.tables.labels import Labelled, look_up_labels
from jaxpo.tables.parsing.chronology import date_order
from jaxpo.tables.schema.inference import TableSchema


class Scenarios:
    """What each asset returns, and perhaps costs, in each of a set of scenarios.

    A scenario is one joint outcome of all assets, such as a past week or a simulated year. Values
    are per unit of budget spent on the asset: a return of 0.01 is 1%. The inputs are copied.

    Args:
        returns: A table with a row for each scenario and a column for each asset: a pandas or
            polars DataFrame, an xarray DataArray, an array or nested lists. Or a long table, with a
            row for each pair and the columns scenario, asset, return and, if you have them, cost,
            probability and features.
        costs: The denominator of ``ROI``, in the same form as ``returns``. Labelled rows and
            columns may be in any order.
        probabilities: One for each scenario, adding up to 1. Equal by default.
        features: Further tables of the same form, by name, for a ``CustomGain`` to use.
        missing: What to do about a missing value: "error"; "drop_scenarios" to drop its row; or
            "drop_assets" to drop its column.
        check_units: Whether to warn of returns that look like prices, percentages or a covariance
            matrix, of costs that look like trading fees, and of other likely misreadings, such as
            -99.99 for a missing value.

    Attributes:
        assets: The assets' labels; 0 to N - 1 for unlabelled data.
        dropped_assets: The labels of those that ``missing="drop_assets"`` left out.
        index: The scenarios' labels.
        is_logarithmic: Whether they come from ``from_prices`` with ``log=True``.
        tables: The tables by name, as read-only arrays.

    Raises:
        InputError: If a table has missing values or text, or the tables' labels or shapes differ.

    Example:
        >>> Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]}, probabilities=[0.4, 0.6])
        Scenarios(2 scenarios x 2 assets: returns)
    """

    is_logarithmic = False
    _origin: "tuple[Scenarios, Resampling] | None" = None

    def __init__(
        self,
        returns: Any,
        *,
        costs: Any = None,
        probabilities: Any = None,
        features: Mapping[str, Any] | None = None,
        missing: str = "error",
        check_units: bool = True,
    ) -> None:
        given, in_table = read_tables(returns, costs, features or {}, check_units)
        tables = align_tables(given)
        index, assets = given["returns"].axes()
        probabilities = in_table if probabilities is None else probabilities
        probabilities = check_probabilities(probabilities, index)
        rows, columns = gaps.complete_part(tables, index, assets, missing)
        self.dropped_assets: pd.Index = assets[~columns]
        if not (rows.all() and columns.all()):
            if not probabilities[rows].any():
                cause = "missing='drop_scenarios' leaves only scenarios of probability zero."
                raise InputError(cause)
            tables = {name: values[np.ix_(rows, columns)] for name, values in tables.items()}
            index = index[rows]
            assets = assets[columns]
            probabilities = probabilities[rows] / probabilities[rows].sum()
        if check_units and len(tables) == 1:
            warn_of_returns(Labelled(tables["returns"], index, assets))
        self.index: pd.Index = index
        self.assets: pd.Index = assets
        self.tables = Tables(tables, probabilities)
        self.check_units = check_units

    @classmethod
    def from_prices(
        cls,
        prices: Any,
        *,
        log: bool = False,
        probabilities: Any = None,
        missing: str = "error",
        check_units: bool = True,
    ) -> "Scenarios":
        """Make scenarios from a history of prices: the returns from each row to the next.

        Rows labelled with dates are put in date order first; other rows must be oldest first.
        A weekend or a holiday without any price is skipped. With ``missing="drop_scenarios"``,
        both returns next to any other missing price are dropped. A price that falls to 0 is a
        return of -1, after which the asset's returns are missing.

        Args:
            prices: A row for each date and a column for each asset, in any form that ``Scenarios``
                takes.
            log: Whether to take logarithmic returns instead of simple ones.
            probabilities: One for each scenario; equal by default. If there is one for each
                skipped row too, those are dropped and the others rescaled.
            missing: As for ``Scenarios``.
            check_units: As for ``Scenarios``.

        Returns:
            One scenario fewer than there are rows.

        Raises:
            InputError: If a price is missing or negative, or the order of the dates is unclear.

        Example:
            >>> Scenarios.from_prices({"A": [100, 110, 99]}).returns["A"].round(9).tolist()
            [0.1, -0.1]
        """
        table = read_single_table(prices, "prices", check_units)
        rows, assets = table.axes()
        with naming("prices"):
            order = date_order(rows)
        values = table.values[order]
        rows = rows[order]
        is_open = open_rows(values, rows, warns=check_units)
        probabilities = without_closed_days(probabilities, rows, is_open)
        values = values[is_open]
        rows = rows[is_open]
        if len(values) < 2:
            raise InputError("prices: one row makes no return; at least two are needed.")
        gaps.complete_part({"prices": values}, rows, assets, missing)
        check_prices(values, rows, assets, log=log)
        ratios = values[1:] / np.where(values[:-1] == 0, np.nan, values[:-1])
        returns = TableSchema.of(Labelled(np.log(ratios) if log else ratios - 1, rows[1:], assets))
        scenarios = cls(returns, probabilities=probabilities, missing=missing, check_units=False)
        scenarios.is_logarithmic = log
        return scenarios

    @contextlib.contextmanager
    def naming_dropped(self) -> Iterator[None]:
        """Add to any error about a per-asset input that some assets were dropped, if any were."""
        try:
            yield
        except InputError as error:
            if self.dropped_assets.empty:
                raise
            raise InputError(
                f"{error} Note that missing='drop_assets' dropped {listing(self.dropped_assets)}. "
                "A dropped asset cannot be held, nor its sale counted; to keep it, use "
                "missing='drop_scenarios'."
            ) from error.__cause__

    def _views(self, means: Any) -> tuple[np.ndarray, pd.Series]:
        """The columns of the assets that are named, and their means."""
        named = np.ones(len(self.assets), bool)
        if (series := as_series(means)) is not None:
            with self.naming_dropped():
                order = look_up_labels(
                    series.index, self.assets, "the means", "asset", partial=True
                )
            named = order >= 0
        if not named.any():
            raise InputError("the means name no asset.")
        labels = self.assets[named]
        return np.flatnonzero(named), pd.Series(align_values(means, labels, "the means"), labels)

    def _with(self, tables: Mapping[str, np.ndarray], probabilities: np.ndarray) -> "Scenarios":
        if self._origin is not None:  # else validation would take the new rows for observed ones
            raise InputError(
                "these scenarios are resampled. Set means or views first, then resample."
            )
        other = copy.copy(self)
        other.tables = Tables(dict(self.tables) | dict(tables), probabilities)
        return other

    def reweighted(self, probabilities: np.ndarray) -> "Scenarios":
        """The same scenarios under other probabilities, which are not checked or rescaled."""
        return self._with({}, probabilities)

    @property
    def source(self) -> "tuple[Scenarios, Resampling | None]":
        """The scenarios that were observed, and any resampling that made these from them."""
        return self._origin or (self, None)

    def resampled(
        self, rows: int = 4000, smoothing: float | str = "auto", seed: int = 0
    ) -> "Scenarios":
        """Draw more scenarios by a smoothed bootstrap that keeps the means and covariances.

        An optimum on them overfits less than one on a few scenarios. Returns, costs and features
        are drawn jointly, and a column of costs or features that is never negative stays so.

        Args:
            rows: The number of new scenarios. Those drawn from one scenario share its probability.
            smoothing: The standard deviation of the added normal noise, as a fraction of each
                column's own. 0 repeats the scenarios, and 1 keeps only their means and covariances.
                "auto" smooths more, the fewer scenarios there are for each column.
            seed: The seed of the random draws.

        Returns:
            New scenarios, numbered from 0. ``validate`` and ``cross_validate`` still use the
            original ones.

        Raises:
            InputError: If there is only one scenario, or an argument is out of range.

        Example:
            >>> more = Scenarios({"wind": [0.3, 0.1, 0.2], "gas": [0.1, 0.0, 0.2]}).resampled()
            >>> len(more.index), round(float(more.probabilities @ more.returns["wind"]), 9)
            (4000, 0.2)
        """
        other = copy.copy(self)
        other.tables, noise = resample_tables(self.tables, Resampling(rows, smoothing, seed))
        other.index = pd.RangeIndex(rows)
        other._origin = self.source[0], Resampling(rows, noise, seed)  # noqa: SLF001
        return other

    def with_means(self, means: Any) -> "Scenarios":
        """The same scenarios, with some assets' returns shifted to other means.

        Args:
            means: A mapping or Series for some assets, or a number or sequence for all.

        Returns:
            New scenarios. Costs, features and probabilities are as they were.

        Raises:
            InputError: If an asset is unknown, or a mean is not a finite number.

        Example:
            >>> shifted = Scenarios({"wind": [0.25, 0.75]}).with_means({"wind": 0.25})
            >>> shifted.returns["wind"].tolist()
            [0.0, 0.5]
        """
        columns, views = self._views(means)
        returns = self.tables["returns"].copy()
        returns[:, columns] += views.to_numpy() - self.tables.probabilities @ returns[:, columns]
        return self._with({"returns": returns}, self.tables.probabilities)

    def with_views(self, means: Any) -> "Scenarios":
        """Change the probabilities as little as possible to give some assets other mean returns.

        This is entropy pooling: the new probabilities are the nearest to the old in relative
        entropy. The other assets' means move too. A warning says if few scenarios are left with
        any weight.

        Args:
            means: A mapping or Series for some assets, or a number or sequence for all.

        Returns:
            New scenarios, which differ in their probabilities alone.

        Raises:
            InputError: If no probabilities give those means. It names the nearest that some do.

        Example:
            >>> hopeful = Scenarios({"wind": [0.0, 1.0]}).with_views({"wind": 0.75})
            >>> hopeful.probabilities.round(6).tolist()
            [0.25, 0.75]
        """
        columns, views = self._views(means)
        returns = self.tables["returns"][:, columns]
        viewed = self._with({}, apply_views(returns, self.tables.probabilities, views))
        warn_of_few_left(self.tables.probabilities, viewed.tables.probabilities)
        return viewed

    def _frame(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(self.tables[name], index=self.index, columns=self.assets, copy=True)

    @property
    def returns(self) -> pd.DataFrame:
        """A copy of the returns."""
        return self._frame("returns")

    @property
    def costs(self) -> pd.DataFrame | None:
        """A copy of the costs, if there are any."""
        return self._frame("costs") if "costs" in self.tables else None

    @property
    def features(self) -> dict[str, pd.DataFrame]:
        """Copies of the other tables."""
        return {name: self._frame(name) for name in self.tables if name not in ("returns", "costs")}

    @property
    def probabilities(self) -> pd.Series:
        """A copy of the probabilities."""
        return pd.Series(self.tables.probabilities, index=self.index, name="probability", copy=True)

    def __repr__(self) -> str:
        size = f"{len(self.index)} scenarios x {len(self.assets)} assets"
        return f"Scenarios({size}: {', '.join(self.tables)})"
