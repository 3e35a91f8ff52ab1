"""The constraints that users state. All of them must hold, and each converts itself into parts."""

import copy
import dataclasses
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import Capacities, Ceilings, Floors, Rows, RowsWithOwned
from jaxpo.core.feasible.distance import Balls
from jaxpo.core.kinds import Kind
from jaxpo.errors import InputError, expect
from jaxpo.model.gaps import describe_faults
from jaxpo.model.labels import (
    Held,
    Members,
    PerAsset,
    align_table,
    align_values,
    as_series,
    member_mask,
)
from jaxpo.model.numbers import floats
from jaxpo.model.parts import SIDE_WORDS, Part, Side
from jaxpo.tables.frames import as_table, is_frame


def own_copies(stated: Any) -> None:
    """Copy the fields, so that a later change to the inputs cannot reach ``Problem.replace``."""
    for field, value in list(stated.__dict__.items()):
        if isinstance(value, Iterator | KeysView | ValuesView | ItemsView):
            value = list(value)
        stated.__dict__[field] = dict(value) if isinstance(value, Mapping) else copy.copy(value)


def one_limit(value: Any, name: str, side: Side) -> np.ndarray:
    """A single limit as a vector. It may be infinite."""
    return align_values(value, pd.Index([name]), f"{name}, {side} limit", kind="row", infinite=True)


@dataclass(frozen=True, eq=False)
class Constraint(Kind, internal=True):
    """The base class of the constraints that ``Problem`` takes.

    To write your own, subclass it as a frozen dataclass with ``eq=False``, and define
    ``parts(self, name, assets, unit_prices)``. That gets the constraint's name, the assets' labels
    and an array of their unit prices. State your rule with the built-in constraints, and return
    their ``parts`` for the same three arguments.

    The new constraint is then enforced, reported and priced under its own name, like any other. To
    combine several built-in ones, join their lists, and give each a name of its own so that a sweep
    can tell them apart. A study file can name the class, with the fields as keys, if a script
    defines it and then calls ``jaxpo.cli.main``.

    Args:
        name: The name by which results and sweeps refer to this constraint. By default it is that
            of the class, numbered if there are several: "Group", "Group 2".

    Example:
        >>> import dataclasses, jaxpo
        >>> @dataclasses.dataclass(frozen=True, eq=False)
        ... class PrefixCap(Constraint):
        ...     prefix: str
        ...     upper: float
        ...
        ...     def parts(self, name, assets, unit_prices):
        ...         group = jaxpo.Group(assets.str.startswith(self.prefix), upper=self.upper)
        ...         return group.parts(name, assets, unit_prices)
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[PrefixCap("wi", 0.6)])
        >>> best = jaxpo.optimize(problem, risk_aversion=0)
        >>> best.weights.round(6).to_dict(), best.binding["constraint"].tolist()
        ({'wind': 0.6, 'gas': 0.4}, ['PrefixCap'])
    """

    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        own_copies(self)

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        """Convert the constraint to arrays for these assets: one part for each side."""
        raise TypeError(f"{type(self).__name__} defines no parts")


@dataclass(frozen=True, eq=False)
class TwoSided(Constraint, internal=True):
    """A constraint with a lower limit, an upper limit or both."""

    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None

    def sides(self) -> list[tuple[Side, Any]]:
        """The limits that are given."""
        both: list[tuple[Side, Any]] = [("lower", self.lower), ("upper", self.upper)]
        return [(side, limit) for side, limit in both if limit is not None]

    def row_parts(
        self,
        name: str,
        matrix: np.ndarray,
        rows: pd.Index | None,
        unit_prices: np.ndarray | None,
        *,
        with_owned: bool = False,
    ) -> list[Part]:
        """The limits on ``matrix @ shares``, or on ``matrix @ quantities`` given unit prices."""
        if not self.sides():
            raise InputError(f"{name} limits nothing: give lower=, upper= or both.")
        absolute = unit_prices is not None
        matrix = matrix if unit_prices is None else matrix / unit_prices
        largest = np.abs(matrix).max(axis=1)
        scale = 1 / np.where(largest > 0, largest, 1)
        expect(with_owned, bool | np.bool_, f"with_owned of {name}", "True or False")
        kind = RowsWithOwned if with_owned else Rows
        parts = []
        for side, limit in self.sides():
            labels = pd.Index([name]) if rows is None else rows
            values = align_values(limit, labels, f"{name}, {side} limit", kind="row", infinite=True)
            factor = scale if side == "upper" else -scale
            rows_of_side = kind(factor[:, None] * matrix, np.full(len(matrix), float(absolute)))
            words = f"with what is owned, {SIDE_WORDS[side]}" if with_owned else ""
            parts.append(Part(name, side, rows_of_side, values, rows, factor, words=words))
        return parts


@dataclass(frozen=True, eq=False)
class Bounds(TwoSided):
    """Lower and upper bounds on each asset's share of the budget.

    Shares are at least 0 unless some ``Bounds`` gives a lower limit. A negative one allows short
    positions.

    Args:
        lower: A number, a sequence in column order, or a mapping or Series by asset.
        upper: Likewise.
        default: The limit of assets that a mapping leaves out, or a pair (lower, upper).
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Bounds(upper=0.6)])
        >>> jaxpo.optimize(problem, risk_aversion=0).weights.round(6).to_dict()
        {'wind': 0.6, 'gas': 0.4}
    """

    _: KW_ONLY
    lower: PerAsset = None
    upper: PerAsset = None
    default: float | tuple[float, float] | None = None

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        pair: Any = self.default if isinstance(self.default, tuple | list) else [self.default] * 2
        both = (self.lower, self.upper)
        are_partial = all(as_series(each) is not None and len(each) < len(assets) for each in both)
        is_single = self.default is not None and pair is not self.default
        if len(pair) != 2 or (are_partial and is_single):
            raise InputError(
                f"{name}: give default=(lower, upper), as both limits leave assets out."
            )
        parts = []
        for side, limit in self.sides():
            block = Floors() if side == "lower" else Ceilings()
            default = pair[0] if side == "lower" else pair[1]
            what = f"{name}, {side} limit"
            values = align_values(limit, assets, what, default=default, infinite=True)
            parts.append(Part(name, side, block, values, assets, whole=1))
        return parts


@dataclass(frozen=True, eq=False)
class Capacity(Constraint):
    """The largest quantity that can be bought of each asset.

    A quantity is ``share * budget / unit price``, so the share allowed falls as the budget grows.

    Args:
        capacity: In units of the asset: a number, a sequence, or a mapping or Series by asset.
        default: The capacity of assets that a mapping leaves out; may be infinite.
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity(70)])
        >>> jaxpo.optimize(problem, risk_aversion=0).weights.round(6).to_dict()
        {'wind': 0.7, 'gas': 0.3}
    """

    capacity: PerAsset
    _: KW_ONLY
    default: float | None = None

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        values = align_values(self.capacity, assets, name, default=self.default, infinite=True)
        return [Part(name, "upper", Capacities(), values, assets, unit_prices)]


@dataclass(frozen=True, eq=False)
class Group(TwoSided):
    """Limits on the total share, or quantity, of a group of assets. Groups may overlap.

    Args:
        members: The assets' labels, or a boolean mask in column order.
        lower: The least total.
        upper: The largest total.
        absolute: Whether the limits are on quantities instead of shares.
        with_owned: Whether the total includes what the problem has as ``owned``.
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Group(["gas"], lower=0.25)])
        >>> jaxpo.optimize(problem, risk_aversion=0).weights.round(6).to_dict()
        {'wind': 0.75, 'gas': 0.25}
    """

    members: Members
    _: KW_ONLY
    absolute: bool = False
    with_owned: bool = False

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        mask = member_mask(self.members, assets, name)
        prices = unit_prices if self.absolute else None
        parts = self.row_parts(name, 1.0 * mask[None], None, prices, with_owned=self.with_owned)
        whole = None if self.absolute or self.with_owned else 1
        return [dataclasses.replace(part, whole=whole) for part in parts]


@dataclass(frozen=True, eq=False)
class Linear(TwoSided):
    """Linear constraints: ``lower <= coefficients @ shares <= upper``.

    Args:
        coefficients: One for each asset; or a table with a column for each asset and a row for
            each constraint, such as one row for each scenario.
        lower: A number, or one for each row.
        upper: Likewise.
        absolute: Whether the limits are on ``coefficients @ quantities``.
        default: The coefficient of assets that a mapping or a table leaves out.
        with_owned: Whether the sums include what the problem has as ``owned``.
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Linear([4, 1], upper=2.5)])
        >>> jaxpo.optimize(problem, risk_aversion=0).weights.round(6).to_dict()
        {'wind': 0.5, 'gas': 0.5}
    """

    coefficients: PerAsset
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    absolute: bool = False
    default: float | None = None
    with_owned: bool = False

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        given = self.coefficients
        rows = None
        if as_series(given) is None and (is_frame(given) or floats(given, name).ndim > 1):
            table = as_table(given, name)
            matrix = align_table(table, None, assets, name, self.default)
            rows = pd.RangeIndex(len(matrix)) if table.rows is None else table.rows
            if not np.isfinite(matrix).all():
                fault = describe_faults(~np.isfinite(matrix), rows, assets, "NaN or infinite")
                raise InputError(f"{name}: {fault}.")
        else:
            matrix = align_values(given, assets, name, default=self.default)[None]
        prices = unit_prices if self.absolute else None
        parts = self.row_parts(name, matrix, rows, prices, with_owned=self.with_owned)
        return [dataclasses.replace(part, is_plain=False) for part in parts]


@dataclass(frozen=True, eq=False)
class Turnover(Constraint):
    """A limit on trading: ``sum(abs(shares - current)) <= upper``, counting buys and sells.

    Args:
        current: The shares held now.
        upper: The limit; 2 allows any move between long-only portfolios.
        default: The current share of assets that a mapping leaves out.
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Turnover([0, 1], upper=0.4)])
        >>> jaxpo.optimize(problem, risk_aversion=0).weights.round(6).to_dict()
        {'wind': 0.2, 'gas': 0.8}
    """

    current: Held
    _: KW_ONLY
    upper: float
    default: float | None = None

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        current = align_values(
            self.current, assets, f"{name}, current shares", default=self.default
        )
        limit = one_limit(self.upper, name, "upper")
        whole = 1 + max(1, float(np.abs(current).sum().round(9)))
        return [Part(name, "upper", Balls((Distance(current),)), limit, whole=whole)]


@dataclass(frozen=True)
class Limit:
    """A reference to one limit of a constraint, for a sweep to vary or a marginal cost to price.

    Where ``side`` and ``asset`` are not needed, the constraint's name can be passed in its place.

    Args:
        name: The constraint's ``name``. An unnamed one goes by its class: "Capacity", "Group 2".
        side: "lower" or "upper", if the constraint has both.
        asset: One asset, or one row of a table; by default all are set to the same value.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> limits = {jaxpo.Limit("Capacity", asset="wind"): [20, 40]}
        >>> jaxpo.sweep(problem, limits=limits, risk_aversion=0).mean.round(6).tolist()
        [0.08, 0.11]
    """

    name: str
    _: KW_ONLY
    side: Side | None = None
    asset: Any = None

    def __str__(self) -> str:
        return " ".join(str(word) for word in dataclasses.astuple(self) if word is not None)
