"""The change of an asset's return at which the optimum takes it or drops it.

Two portfolios are followed as the return changes: the best known with the asset, and the best
without. Each keeps its support, which makes it cheap to find where they tie. A search there then
confirms the tie, or finds a better portfolio to follow. That is Dinkelbach's method.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxpo.analysis.explanation.alternatives import Alternatives, Stance
from jaxpo.analysis.explanation.inquiry import batch_of, with_bounds
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.model.mistakes import SAMPLE
from jaxpo.runtime.padding import padded_table
from jaxpo.search import Effort, first_crossing, mark_cut_short, must_stop

# The share that stands for "a little", where there is no least size. At 0 itself, ties in a tail
# can leave the slope of the objective a whole range.
LITTLE = 1e-7
# The changes that are tried, in units of the returns' size.
TRIALS = 4.0 ** np.arange(-2, 8)
# Likewise the change at which an asset that a limit on a risk rules out is tried again.
FAR = 16.0
MAX_ROUNDS = 30


class BreakEven:
    """The search for one asset, held long or short."""

    def __init__(self, alternatives: Alternatives, stance: Stance) -> None:
        self.alternatives = alternatives
        self.inquiry = inquiry = alternatives.inquiry
        self.stance = stance
        self.asset = stance.asset
        self.least = float(inquiry.domain.least[stance.asset])
        self.is_held = bool(inquiry.optimum.weights[stance.asset])
        self.is_owned = bool(inquiry.problem.owned.iloc[stance.asset])
        self.has_caps = any(each.traits.of_gains for each in inquiry.point.capped)
        self._returns = np.asarray(inquiry.point.tables["returns"])
        self._size = float(np.abs(self._returns[:SAMPLE]).mean()) or 1.0

    def _shifted(self, change: float) -> ArrayProblem:
        """The problem with the asset's return higher by ``change`` in every scenario."""
        point = self.inquiry.point
        if not change:
            return point
        returns = self._returns + change * (np.arange(point.shape[1]) == self.asset)
        return point._replace(tables=point.tables | {"returns": padded_table(returns, point.shape)})

    def _holding(self, point: ArrayProblem, least: float) -> ArrayProblem:
        return with_bounds(point, self.asset, *self.alternatives.ends(self.stance, least))

    def _lacking(self, point: ArrayProblem) -> ArrayProblem:
        return with_bounds(point, self.asset, 0.0, 0.0)

    def _tie(self, lead: Callable[[float], float], tolerance: float) -> float:
        """The change at which holding the asset just fails to lead; infinite if there is none."""
        lead = functools.cache(lead)
        way = self.stance.sign * (-1 if lead(0.0) > 0 else 1)
        # Under ROI a higher return can also harm, since it adds to the risk.
        for each in way, -way:
            if ends := first_crossing(lead, 0.0, (each * self._size * TRIALS).tolist(), tolerance):
                return min(ends, key=lead)
        return way * math.inf

    def _tie_in_slope(self, lacking: np.ndarray) -> float:
        """The change at which a little of the asset adds nothing to the portfolio without it."""
        inquiry = self.inquiry
        little = self.stance.sign * LITTLE
        start = np.where(np.arange(lacking.size) == self.asset, little, lacking)
        if inquiry.engine.is_discrete and not inquiry.domain.allows(start):
            return self.stance.sign * math.inf

        def slope(change: float) -> float:
            point = batch_of(with_bounds(self._shifted(change), self.asset, little, little))
            found = inquiry.engine.solve(point, start, effort=Effort.SAME_SUPPORT)[0]
            prices = found.multipliers["upper"] - found.multipliers["lower"]
            return self.stance.sign * prices[self.asset] if found.is_converged else -math.inf

        if slope(0.0) == -math.inf and not self.has_caps:
            return self.stance.sign * math.inf
        return self._tie(slope, 1e-10 * float(inquiry.optimum.gain_scale))

    def _tie_in_value(self, holding: np.ndarray, lacking: np.ndarray) -> float:
        """The change at which the supports of two portfolios are worth the same."""
        inquiry = self.inquiry
        # Without a least size, the first could shrink into the second, and tie at any change.
        least = self.least or abs(holding[self.asset]) / 2

        @functools.cache
        def without(change: float) -> float:
            return inquiry.estimate(self._lacking(self._shifted(change)), lacking[None])

        def lead(change: float) -> float:
            held = inquiry.estimate(self._holding(self._shifted(change), least), holding[None])
            return held if held == -math.inf else held - without(change if self.is_owned else 0)

        return self._tie(lead, inquiry.value.tolerance / 100)

    def _first_tie(self, holding: np.ndarray | None, lacking: np.ndarray) -> float:
        """The least return at which a known portfolio with the asset, or a little of it, ties."""
        ties = [] if self.least else [self._tie_in_slope(lacking)]
        ties += [] if holding is None else [self._tie_in_value(holding, lacking)]
        return self.stance.sign * min((self.stance.sign * tie for tie in ties), default=math.inf)

    def _needs_no_search(self) -> bool:
        """Whether the change moves all portfolios that hold the asset alike, and all without."""
        point = self.inquiry.point
        moves_alike = point.gain.linear and point.traits.translates and not self.has_caps
        return moves_alike and bool(self.inquiry.domain.is_binary[self.asset])

    def _better(
        self, point: ArrayProblem, known: np.ndarray | None, value: float
    ) -> np.ndarray | None:
        """A portfolio that beats a value at a point, if a search finds one."""
        found = self.inquiry.search(batch_of(point), *(() if known is None else (known,)))[0]
        is_better = found.is_converged and found.objective > value + self.inquiry.margin
        return found.weights if is_better else None

    def _some_holding(self) -> np.ndarray | None:
        """A portfolio with the asset. Under a limit on a risk, it may take a far higher return."""
        if self.least and not self.has_caps:  # the search for its alternative has ruled it out
            return None
        change = self.stance.sign * self._size * FAR if self.has_caps else 0.0
        point = self._holding(self._shifted(change), self.least or LITTLE)
        return self._better(point, None, -math.inf)

    def find(self) -> float:
        """Follow the two portfolios until a search confirms their tie.

        Returns:
            The change; infinite if none is enough. It counts only if no search was cut short.
        """
        inquiry = self.inquiry
        holding = self.alternatives.best([self.stance]).weights
        lacking = self.alternatives.best([Stance(self.asset, 0)]).weights
        if lacking is None:
            return -self.stance.sign * math.inf
        if inquiry.engine.is_convex and not inquiry.engine.is_discrete:
            return self._tie_in_slope(lacking)
        change = self._first_tie(holding, lacking)
        if math.isinf(change) and holding is None and (holding := self._some_holding()) is not None:
            change = self._first_tie(holding, lacking)
        for _ in range(MAX_ROUNDS):
            if math.isinf(change) or self._needs_no_search() or must_stop():
                return change
            point = self._shifted(change)
            value = inquiry.estimate(self._lacking(point), lacking[None])
            more = self._better(self._holding(point, self.least or LITTLE), holding, value)
            less = self._better(self._lacking(point), lacking, value) if self.is_owned else None
            if more is None and less is None:
                return change
            holding = holding if more is None else more
            lacking = lacking if less is None else less
            change = self._first_tie(holding, lacking)
        mark_cut_short()
        return change


def break_even(alternatives: Alternatives, asset: int) -> float:
    """The change nearest 0, long or short; NaN if the gain does not read the returns."""
    inquiry = alternatives.inquiry
    if "returns" not in inquiry.point.tables:
        return math.nan
    held = int(np.sign(inquiry.optimum.weights[asset]))
    signs = [held] if held else alternatives.signs(asset)
    changes = (BreakEven(alternatives, Stance(asset, sign)).find() for sign in signs)
    return min(changes, key=abs, default=math.inf) + 0.0
