"""Discrete limits: the number of holdings, minimum sizes and whole lots.

Their limits travel with a point like any others, but their blocks stay on the host. So the solver
sees the relaxation, and a search over its bounds keeps them.
"""

import functools
import math
import numbers
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.core.feasible.blocks import Block
from jaxpo.errors import InputError
from jaxpo.model.constraints import MET, Constraint, Part
from jaxpo.model.labels import PerAsset, one_each

# Two lots of one asset may stand in a ratio of whole numbers up to this.
SIMPLEST_RATIO = 1000


class Discrete(Block):
    """Limits that leave gaps between the allowed portfolios."""

    def check(self, values: Any, name: str) -> None:
        """Refuse limits that have no meaning."""
        values = np.atleast_1d(values)
        for wrong in values[~np.isfinite(values) | (values < 0)][:1]:
            raise InputError(f"{name}: a size must be finite and at least 0, not {wrong:g}.")

    def slack(self, shares: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The room under each limit: negative where it is broken."""
        raise TypeError(f"{type(self).__name__} defines no slack")

    def place(self, shares: np.ndarray, item: int) -> tuple[str, int]:
        """Where the multiplier of one limit comes back, if it has one."""
        return self.name, item


class Count(Discrete):
    """How many shares may differ from zero."""

    name = "holdings"

    def check(self, values: Any, name: str) -> None:
        values = np.atleast_1d(values)
        for wrong in values[(values != np.floor(values)) | (values < 1)][:1]:
            raise InputError(
                f"{name}: the number of assets must be a whole number, 1 or more, not {wrong:g}."
            )

    def stacked_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        return np.min(limits, axis=0)

    def slack(self, shares: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return limits - np.count_nonzero(np.abs(shares) > MET)


class LeastShares(Discrete):
    """The least size of each share that is not zero."""

    name, sense = "least_shares", -1

    def stacked_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        return np.max(limits, axis=0)

    def slack(self, shares: np.ndarray, limits: np.ndarray) -> np.ndarray:
        return np.where(np.abs(shares) > MET, np.abs(shares) - limits, np.inf)

    def place(self, shares: np.ndarray, item: int) -> tuple[str, int]:
        return "lower" if shares[item] > 0 else "upper", item


class LeastAmounts(LeastShares):
    """The same in the money of the budget."""

    name, absolute = "least_amounts", True


class LotAmounts(Discrete):
    """The money in one lot of each asset; 0 where it is divisible."""

    name, absolute = "lots", True

    def stacked_limits(self, limits: list[np.ndarray]) -> np.ndarray:
        return functools.reduce(np.vectorize(common_multiple), limits)

    def slack(self, shares: np.ndarray, limits: np.ndarray) -> np.ndarray:
        off = np.abs(shares - limits * np.round(shares / np.where(limits > 0, limits, 1)))
        # Whole lots leave no room, but to list each as binding would say nothing.
        return np.where((limits > 0) & (off > MET), -off, np.inf)


def common_multiple(one: float, other: float) -> float:
    """The least lot that is a whole number of each of two."""
    if not one or not other:
        return one + other
    ratio = Fraction(one / other).limit_denominator(SIMPLEST_RATIO)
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


@dataclass(frozen=True, eq=False)
class Holdings(Constraint):
    """At most so many shares are not zero. Short positions count, and cash does not.

    Args:
        upper: The largest number of assets.
        name: How results and sweeps refer to it.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.0, 0.1]})
        >>> problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Holdings(upper=1)])
        >>> best = jaxpo.optimize(problem, risk_aversion=1)
        >>> best.weights.to_dict(), best.gap
        ({'wind': 0.0, 'gas': 1.0}, 0.0)
    """

    _: KW_ONLY
    upper: int

    def parts(self, name: str, assets: pd.Index, unit_prices: np.ndarray) -> list[Part]:
        if isinstance(self.upper, bool) or not isinstance(self.upper, numbers.Real):
            raise InputError(f"{name}: upper must be a number of assets, not {self.upper!r}.")
        limit = np.array([float(self.upper)])
        return [Part(name, "upper", Count(), limit, is_plain=False)]


@dataclass(frozen=True, eq=False)
class MinimumSize(Constraint):
    """Each share is 0 or at least its ``size``. A short position is at least as large.

    Args:
        size: A number, a sequence in column order, or a mapping or Series by asset; 0 for none.
        absolute: Whether the sizes are quantities instead of shares.
        default: The size of assets that a mapping leaves out.
        name: How results and sweeps refer to it.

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
        sizes = one_each(self.size, assets, name, default=self.default)
        block, factor = (LeastAmounts(), unit_prices) if self.absolute else (LeastShares(), 1.0)
        return [Part(name, "lower", block, sizes, assets, factor, words="none, or at least")]


@dataclass(frozen=True, eq=False)
class Lots(Constraint):
    """Each quantity is a whole multiple of its ``size``.

    Lots seldom add up to the budget exactly. ``Invested(lower=0.99, upper=1)`` leaves them room.

    Args:
        size: In units of the asset: a number, a sequence in column order, or a mapping or Series
            by asset. An asset with a size of 0 is divisible.
        default: The size of assets that a mapping leaves out.
        name: How results and sweeps refer to it.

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
        sizes = one_each(self.size, assets, name, default=self.default)
        return [Part(name, "both", LotAmounts(), sizes, assets, unit_prices, words="multiples of")]
