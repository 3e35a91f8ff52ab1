"""Discrete limits on sizes: minimum sizes, whole lots, and projects that are built or not.

Their limits are part of a point like any others, but their blocks never reach the solver. So it
solves the continuous relaxation, and a search over the bounds enforces them.
"""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.feasible.blocks import Block, Capacities, Floors
from jaxpo.errors import InputError, listing
from jaxpo.model.constraints import Constraint
from jaxpo.model.labels import Flags, PerAsset, align_flags, align_values
from jaxpo.model.parts import LONG_ONLY, MET, Part


class Discrete(Block):
    """Limits that leave gaps between the allowed portfolios. Each kind defines its ``margins``.

    Like bounds, two of one kind merge item by item.
    """

    def check(self, values: Any, name: str) -> None:
        """Refuse limits that have no meaning."""
        values = np.atleast_1d(values)
        if (wrong := values[~np.isfinite(values) | (values < 0)]).size:
            raise InputError(f"{name}: a size must be finite and at least 0, not {wrong[0]:g}.")

    def stack(self, other: Self) -> Self:
        return self

    def place(self, first: int, item: int, shares: np.ndarray) -> tuple[str, int]:
        return self.name, item


class LeastShares(Discrete):
    """The least size of each share that is not zero."""

    name = "least_shares"
    sense = -1

    def stack_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        return np.max(limits, axis=0)

    def margins(self, limit: np.ndarray, at: Payoff) -> np.ndarray:
        return np.where(np.abs(at.shares) > MET, np.abs(at.shares) - limit, np.inf)

    def place(self, first: int, item: int, shares: np.ndarray) -> tuple[str, int]:
        # The search enforces it as a bound on the side that is held, so the multiplier is there.
        return "lower" if shares[item] > 0 else "upper", item


class LeastAmounts(LeastShares):
    """The same in the money of the budget."""

    name = "least_amounts"
    absolute = True


class LotAmounts(Discrete):
    """The money in one lot of each asset; 0 where it is divisible."""

    name = "lots"
    absolute = True

    def stack_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        return functools.reduce(np.vectorize(common_multiple), limits)

    def margins(self, limit: np.ndarray, at: Payoff) -> np.ndarray:
        off = np.abs(at.shares - limit * np.round(at.shares / np.where(limit > 0, limit, 1)))
        # A limit that is met gets infinite slack, or every lot would be listed as binding.
        return np.where((limit > 0) & (off > MET), -off, np.inf)


def common_multiple(one: float, other: float, largest_denominator: int = 1000) -> float:
    """The least common multiple of two lots in a simple ratio. A lot of 0 is no limit."""
    if not one or not other:
        return one + other
    ratio = Fraction(one / other).limit_denominator(largest_denominator)
    if not math.isclose(ratio, one / other, rel_tol=1e-14):
        raise InputError(
            f"two Lots give one asset sizes in the ratio {one / other:.10g}, which have no common "
            "multiple. Give each asset one size."
        )
    return one * ratio.denominator


def check_discrete(part: Part, values: Any) -> None:
    """Refuse values that have no meaning for a limit, if it is a discrete one."""
    if isinstance(part.block, Discrete):
        part.block.check(values, part.name)


def snap_quantities(bought: np.ndarray, parts: list[Part]) -> np.ndarray:
    """Put quantities that are within rounding of a whole lot, or of a minimum size, on it."""
    for part in parts:
        if isinstance(part.block, Discrete) and part.is_quantity:
            sizes = np.where(part.values > 0, part.values, np.inf)
            whole = np.round(bought / sizes) * part.values + 0.0
            bought = np.where(np.abs(bought - whole) <= 1e-13 * np.abs(whole), whole, bought)
    return bought


def refuse_in_core(names: list[str], consequence: str) -> None:
    """Raise if there are discrete constraints, of these names, in a problem for ``jaxpo.core``."""
    if names:
        raise InputError(
            f"the limits of {' and '.join(names)} leave gaps between the allowed portfolios, "
            f"so {consequence}. For jaxpo.core, leave them out with replace(constraints=...), "
            "and fix the assets held with Bounds."
        )


@dataclass(frozen=True, eq=False)
class MinimumSize(Constraint):
    """A buy-in threshold: each position, long or short, is either 0 or at least ``size``.

    Args:
        size: A number, a sequence in column order, or a mapping or Series by asset; 0 for none.
        absolute: Whether the sizes are quantities instead of shares.
        default: The size of assets that a mapping leaves out.
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> limits = [jaxpo.Bounds(upper=0.9), jaxpo.MinimumSize(0.25)]
        >>> best = jaxpo.optimize(jaxpo.Problem(scenarios, constraints=limits), risk_aversion=0)
        >>> best.weights.round(6).to_dict()
        {'wind': 0.75, 'gas': 0.25}
    """

    size: PerAsset
    absolute: bool = False
    _: KW_ONLY
    default: float | None = None

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        sizes = align_values(self.size, assets, name, default=self.default)
        block = LeastAmounts() if self.absolute else LeastShares()
        factor = unit_prices if self.absolute else 1.0
        return [Part(name, "lower", block, sizes, assets, factor, words="none, or at least")]


@dataclass(frozen=True, eq=False)
class Lots(Constraint):
    """Each quantity is a whole multiple of its ``size``.

    Lots seldom add up to the budget exactly. ``Invested(lower=0.99, upper=1)`` leaves them room.

    Args:
        size: In units of the asset: a number, a sequence in column order, or a mapping or Series
            by asset. An asset with a size of 0 is divisible.
        default: The size of assets that a mapping leaves out.
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> limits = [jaxpo.Capacity([70, 200]), jaxpo.Lots(20)]
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=limits)
        >>> jaxpo.optimize(problem, risk_aversion=0).quantities.to_dict()
        {'wind': 60.0, 'gas': 40.0}
    """

    size: PerAsset
    _: KW_ONLY
    default: float | None = None

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        sizes = align_values(self.size, assets, name, default=self.default)
        return [Part(name, "both", LotAmounts(), sizes, assets, unit_prices, words="multiples of")]


@dataclass(frozen=True, eq=False)
class Projects(Constraint):
    """Each asset is a project that is built in full or not at all: its quantity is 0 or ``size``.

    Projects seldom add up to the budget, so add ``Invested(upper=1)`` to let some go unspent.

    Args:
        size: In units of the asset: a number, a sequence in column order, or a mapping or Series
            by asset. An asset with a size of 0 cannot be bought.
        divisible: Whether any part of a project may be built: true or false, in the same forms.
            A mapping may leave out those that are not, and a list may name those that are.
        default: The size of assets that a mapping leaves out.
        name: The name by which results and sweeps refer to this constraint.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> limits = [jaxpo.Projects({"wind": 70, "gas": 40}), jaxpo.Invested(upper=1)]
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=limits)
        >>> jaxpo.optimize(problem, risk_aversion=0).quantities.to_dict()
        {'wind': 70.0, 'gas': 0.0}
    """

    size: PerAsset
    divisible: Flags = False
    _: KW_ONLY
    default: float | None = None

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        """A capacity, and for each project that is not divisible a lot of the same size."""
        sizes = align_values(self.size, assets, name, default=self.default, infinite=True)
        flags = align_flags(self.divisible, assets, f"{name}, divisible")
        for is_wrong, fault in (
            (sizes < 0, "the size must be at least 0"),
            (np.isinf(sizes) & ~flags, "a project that is not divisible needs a finite size"),
        ):
            if is_wrong.any():
                raise InputError(f"{name}: {fault}; see {listing(assets[is_wrong])}.")
        capacity = Part(name, "upper", Capacities(), sizes, assets, unit_prices)
        parts = [Part(LONG_ONLY, "lower", Floors(), np.zeros(len(assets)), assets), capacity]
        if flags.all():
            return parts
        lots = np.where(flags, 0, sizes), assets, np.where(flags, 0, unit_prices)
        return [*parts, Part(name, "both", LotAmounts(), *lots, words="none, or", follows=capacity)]
