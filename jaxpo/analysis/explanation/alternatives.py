"""For each asset, the best portfolio with the other decision on it."""

from typing import NamedTuple

import numpy as np

from jaxpo.analysis.explanation.inquiry import TIME_FACTOR, Inquiry, with_bounds
from jaxpo.core.status import Status
from jaxpo.runtime.clock import TimeBudget


class Stance(NamedTuple):
    """A decision on one asset: to hold it long (1) or short (-1), or not at all (0)."""

    asset: int
    sign: int


class Alternative(NamedTuple):
    """The best known portfolio under some stances, and a bound on the best of all.

    With no portfolio the objective is minus infinity, and so is the bound if there can be none.
    """

    weights: np.ndarray | None
    objective: float
    bound: float


class Alternatives:
    """Searches the stances that the optimum does not take."""

    def __init__(self, inquiry: Inquiry) -> None:
        self.inquiry = inquiry
        self._bounds: dict[Stance, float] = {}

    def signs(self, asset: int) -> list[int]:
        """The ways in which the bounds let an asset be held."""
        lower, upper, _ = self.inquiry.domain.root
        return [sign for sign, end in ((1, upper[asset]), (-1, lower[asset])) if sign * end > 0]

    def others(self, asset: int) -> list[Stance] | None:
        """The stances with the other decision on an asset; None if any tiny position is one."""
        if self.inquiry.optimum.weights[asset]:
            return [Stance(asset, 0)]
        stances = [Stance(asset, sign) for sign in self.signs(asset)]
        return stances if self.inquiry.domain.least[asset] or not stances else None

    def ends(self, stance: Stance, least: float | None = None) -> tuple[float, float]:
        """The bounds that hold a share to a stance, at its own least size or another."""
        least = float(self.inquiry.domain.least[stance.asset]) if least is None else least
        return {0: (0.0, 0.0), 1: (least, np.inf), -1: (-np.inf, -least)}[stance.sign]

    def best(self, stances: list[Stance]) -> Alternative:
        """What is known of the best portfolio under any of some stances."""
        inquiry = self.inquiry
        is_there = np.zeros(len(inquiry.weights), bool)
        for asset, sign in stances:
            is_there |= np.sign(inquiry.weights[:, asset]) == sign
        bounds = [min(self._bounds.get(x, np.inf), float(inquiry.optimum.bound)) for x in stances]
        bound = max(bounds, default=-np.inf)
        if not is_there.any():
            return Alternative(None, -np.inf, bound)
        # Of portfolios that tie, as with twin projects, the one with the fewest changes.
        is_there &= (
            inquiry.objectives >= inquiry.objectives[is_there].max() - inquiry.value.tolerance
        )
        changes = np.count_nonzero(inquiry.weights != inquiry.optimum.weights, axis=1)
        row = np.where(is_there, changes, np.inf).argmin()
        return Alternative(inquiry.weights[row], float(inquiry.objectives[row]), bound)

    def _open_stances(self) -> list[Stance]:
        every = (self.others(asset) or () for asset in range(self.inquiry.domain.size))
        return [stance for stances in every for stance in stances if stance not in self._bounds]

    def _search(self, stances: list[Stance]) -> None:
        inquiry = self.inquiry
        points = inquiry.point.at(np.full(len(stances), inquiry.point.risk_aversion))
        lower, upper = np.array([self.ends(stance) for stance in stances]).T
        points = with_bounds(points, [stance.asset for stance in stances], lower, upper)
        known = (self.best([stance]).weights for stance in stances if inquiry.engine.is_discrete)
        found = inquiry.search(points, *(each for each in known if each is not None))
        bounds = np.where(found.status == Status.INFEASIBLE, -np.inf, found.bound)
        self._bounds.update(zip(stances, bounds.tolist(), strict=True))
        inquiry.learn(found)

    def search(self) -> None:
        """Search all open stances in blocks. If one beats an unproved optimum, others may open."""
        inquiry = self.inquiry
        while stances := self._open_stances():
            point = inquiry.point.at(inquiry.point.risk_aversion)
            block = stances[: inquiry.engine.block_size(point, len(stances), is_saved=False)]
            with TimeBudget(len(stances)).spend(TIME_FACTOR * len(block)):
                self._search(block)
            inquiry.advance(len(block))
