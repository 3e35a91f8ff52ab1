"""The scenarios: what each asset returns and costs in each of them, and how likely each is."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, naming
from jaxpo.model import gaps
from jaxpo.model.labels import Labelled, aligned, as_series, one_each, order_of, probabilities_of
from jaxpo.model.mistakes import warn_of_returns
from jaxpo.model.smoothing import Resampling, smoothed_tables
from jaxpo.model.tables import Tables
from jaxpo.model.views import probabilities_for
from jaxpo.runtime import sizes
from jaxpo.tables.schema.chronology import date_order
from jaxpo.tables.schema.fields import choose_field
from jaxpo.tables.schema.tables import Meaning, meaning_in_memory, role_of
from jaxpo.tables.schema.words import field_sense, words_in


def from_long(meaning: Meaning) -> tuple[dict[str, Labelled], pd.Series | None]:
    """The wide tables in a long one, and its probabilities."""
    roles: dict[Any, Any] = {}
    for name in sorted(meaning.fields, key=lambda name: len(words_in(name))):
        roles[name if role_of(name) in roles else role_of(name)] = name
    values = [name for role, name in roles.items() if role not in ("costs", "probability")]
    if "returns" not in roles:
        if len(values) != 1 or field_sense(values[0]):
            raise InputError(
                f"the long table needs a column 'return', but has {listing(meaning.fields)}. For "
                "prices, use Scenarios.from_prices."
            )
        roles["returns"] = roles.pop(values[0])
    places = list(meaning.fields)
    ordered = sorted(
        roles, key=lambda role: (role != "returns", role != "costs", places.index(roles[role]))
    )
    tables = {role: meaning.fields[roles[role]]() for role in ordered}
    if "probability" not in tables:
        return tables, None
    chances = pd.DataFrame(*tables.pop("probability"))
    if (differs := chances.max(axis=1) > chances.min(axis=1)).any():
        raise InputError(
            f"the probability differs within the scenario {listing(chances.index[differs])}."
        )
    return tables, chances.max(axis=1)


def only_table(data: Any, what: str, check_units: bool) -> Labelled:
    """The one table that an input means."""
    meaning = meaning_in_memory(data, what, check_units)
    with naming(what):
        field = choose_field(list(meaning.fields), None, meaning.from_file)
    return meaning.fields[field]()


class Scenarios:
    """Scenario values per unit of budget spent on each asset. The inputs are copied.

    Args:
        returns: Scenarios by assets: a pandas or polars DataFrame, an xarray DataArray, an
            array or nested lists. Or a long table with the columns scenario, asset, return and, if
            you have them, cost, probability and features.
        costs: Like ``returns``, for ``ROI``. Labelled rows and columns may be in any order.
        probabilities: One for each scenario, adding up to 1. Equal by default.
        features: More tables by name, for a ``CustomGain``.
        missing: "error", "drop_scenarios" or "drop_assets".
        check_units: Whether to warn of returns that look like prices, percentages or a covariance
            matrix, of costs that look like trading fees, and of other likely misreadings, such as
            -99.99 for a gap.

    Attributes:
        assets: The assets' labels; 0 to N - 1 for unlabelled data.
        index: The scenarios' labels.
        tables: The tables by name, as read-only arrays.

    Raises:
        InputError: If a table has gaps or text, or the tables do not line up.

    Example:
        >>> Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]}, probabilities=[0.4, 0.6])
        Scenarios(2 scenarios x 2 assets: returns)
    """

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
        meaning = meaning_in_memory(returns, "returns", check_units)
        given, chances = (
            from_long(meaning) if meaning.is_long else ({"returns": meaning.one()}, None)
        )
        probabilities = chances if probabilities is None else probabilities
        for name, table in [("costs", costs), *(features or {}).items()]:
            if table is not None and name in given:
                raise InputError(f"the table {name!r} is given twice.")
            given |= {} if table is None else {name: only_table(table, name, check_units)}

        first = given.pop("returns")
        sizes.check_table("returns", *first.values.shape)
        index = pd.RangeIndex(len(first.values)) if first.rows is None else first.rows
        assets = pd.RangeIndex(first.values.shape[1]) if first.columns is None else first.columns
        tables = {"returns": first.values}
        for name, other in given.items():
            tables[name] = aligned(
                other if first.rows is not None else other._replace(rows=None), index, assets, name
            )
        chances = probabilities_of(probabilities, index)

        rows, columns = gaps.complete_part(tables, index, assets, missing)
        if not (rows.all() and columns.all()):
            if not chances[rows].any():
                raise InputError(
                    "missing='drop_scenarios' leaves only scenarios of probability zero."
                )
            tables = {name: values[np.ix_(rows, columns)] for name, values in tables.items()}
            index = index[rows]
            assets = assets[columns]
            chances = chances[rows] / chances[rows].sum()
        if check_units and len(tables) == 1:
            warn_of_returns(Labelled(tables["returns"], index, assets))

        self.index: pd.Index = index
        self.assets: pd.Index = assets
        self.tables, self.check_units = Tables(tables, chances), check_units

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
        """One scenario for each change from a row of prices to the next.

        Rows labelled with dates are put in date order first; other rows must be oldest first.
        With ``missing="drop_scenarios"``, both changes next to a missing price are dropped.

        Args:
            prices: Dates by assets, in any form that ``Scenarios`` takes.
            log: Whether to take logarithmic returns instead of simple ones.
            probabilities: One for each scenario; equal by default.
            missing: As for ``Scenarios``.
            check_units: As for ``Scenarios``.

        Returns:
            One scenario fewer than there are rows.

        Raises:
            InputError: If a price is missing or not positive, or the order of the dates is unclear.

        Example:
            >>> Scenarios.from_prices({"A": [100, 110, 99]}).returns["A"].round(9).tolist()
            [0.1, -0.1]
        """
        table = only_table(prices, "prices", check_units)
        rows = pd.RangeIndex(len(table.values)) if table.rows is None else table.rows
        assets = pd.RangeIndex(table.values.shape[1]) if table.columns is None else table.columns
        with naming("prices"):
            order = date_order(rows)
        values, rows = table.values[order], rows[order]
        if len(values) < 2:
            raise InputError("prices: one row makes no return; at least two are needed.")
        gaps.complete_part({"prices": values}, rows, assets, missing)
        if (values <= 0).any():
            raise InputError(
                f"prices: {gaps.located(values <= 0, rows, assets, 'zero or negative')}. Are "
                "these returns already?"
            )
        ratios = values[1:] / values[:-1]
        returns = Meaning.of(Labelled(np.log(ratios) if log else ratios - 1, rows[1:], assets))
        return cls(returns, probabilities=probabilities, missing=missing, check_units=False)

    def _views(self, means: Any) -> tuple[np.ndarray, pd.Series]:
        """The columns of the assets that are named, and their means."""
        series, named = as_series(means), np.ones(len(self.assets), bool)
        if series is not None:
            named = order_of(series.index, self.assets, "the means", "asset", partial=True) >= 0
        if not named.any():
            raise InputError("the means name no asset.")
        labels = self.assets[named]
        return np.flatnonzero(named), pd.Series(one_each(means, labels, "the means"), labels)

    def _with(self, tables: Mapping[str, np.ndarray], probabilities: np.ndarray) -> "Scenarios":
        if self._origin is not None:  # else validation would take the new rows for observed ones
            raise InputError(
                "these scenarios are resampled. Set means or views first, then resample."
            )
        other = copy.copy(self)
        other.tables = Tables(dict(self.tables) | dict(tables), probabilities)
        return other

    def reweighted(self, probabilities: np.ndarray) -> "Scenarios":
        """The same scenarios under other probabilities, which are taken as they are."""
        return self._with({}, probabilities)

    @property
    def source(self) -> "tuple[Scenarios, Resampling | None]":
        """The scenarios that were observed, and any resampling that made these from them."""
        return self._origin or (self, None)

    def resampled(
        self, rows: int = 4000, smoothing: float | str = "auto", seed: int = 0
    ) -> "Scenarios":
        """More scenarios from a smoothed copy of these, with the same means and covariances.

        An optimum on them fits the accidents of a few scenarios less. Returns, costs and features
        move together, and a column of costs or features that is never negative stays so.

        Args:
            rows: How many. Those that stem from one scenario divide its probability among them.
            smoothing: The part of each standard deviation that is normal noise: 0 repeats the
                scenarios, and 1 keeps only their means and covariances. "auto" takes more, the
                fewer scenarios there are for each column.
            seed: Of the noise.

        Returns:
            New scenarios, numbered from 0. ``validate`` and ``cross_validate`` still go by the old.

        Raises:
            InputError: If there is only one scenario, or an argument is out of range.

        Example:
            >>> more = Scenarios({"wind": [0.3, 0.1, 0.2], "gas": [0.1, 0.0, 0.2]}).resampled()
            >>> len(more.index), round(float(more.probabilities @ more.returns["wind"]), 9)
            (4000, 0.2)
        """
        other, options = copy.copy(self), Resampling(rows, smoothing, seed)
        (other.tables, noise), other.index = (
            smoothed_tables(self.tables, options),
            pd.RangeIndex(rows),
        )
        other._origin = self.source[0], options._replace(smoothing=noise)  # noqa: SLF001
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
        (columns, views), returns = self._views(means), self.tables["returns"].copy()
        returns[:, columns] += views.to_numpy() - self.tables.probabilities @ returns[:, columns]
        return self._with({"returns": returns}, self.tables.probabilities)

    def with_views(self, means: Any) -> "Scenarios":
        """The same scenarios, reweighted as little as it takes to give some assets other means.

        The new probabilities are the nearest in relative entropy. The other assets' means move too.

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
        (columns, views), tables = self._views(means), self.tables
        return self._with(
            {}, probabilities_for(tables["returns"][:, columns], tables.probabilities, views)
        )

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
        return (
            f"Scenarios({len(self.index)} scenarios x {len(self.assets)} assets: "
            f"{', '.join(self.tables)})"
        )
