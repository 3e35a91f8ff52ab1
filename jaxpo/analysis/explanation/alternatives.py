"""For each asset, the best portfolio with the other decision on it."""

from typing import NamedTuple

import numpy as np

from jaxpo.analysis.explanation.inquiry import SHARES, Inquiry, with_bounds
from jaxpo.core.status import Status
from jaxpo.runtime.clock import TimeBudget


class Side(NamedTuple):
    """A decision on one asset: to hold it long (1) or short (-1), or not at all (0)."""

    asset: int
    sign: int


class Alternative(NamedTuple):
    """The best known portfolio on some sides, and a bound on the best of all.

    With no portfolio the objective is minus infinity, and so is the bound if there can be none.
    """

    weights: np.ndarray | None
    objective: float
    bound: float


class Alternatives:
    """Searches the sides that the optimum does not take."""

    def __init__(self, inquiry: Inquiry) -> None:
        self.inquiry = inquiry
        self._bounds: dict[Side, float] = {}

    def signs(self, asset: int) -> list[int]:
        """The ways in which the bounds let an asset be held."""
        lower, upper, _ = self.inquiry.domain.root
        return [sign for sign, end in ((1, upper[asset]), (-1, lower[asset])) if sign * end > 0]

    def others(self, asset: int) -> list[Side] | None:
        """The sides with the other decision on an asset; None if any tiny position is one."""
        if self.inquiry.optimum.weights[asset]:
            return [Side(asset, 0)]
        sides = [Side(asset, sign) for sign in self.signs(asset)]
        return sides if self.inquiry.domain.least[asset] or not sides else None

    def ends(self, side: Side, least: float | None = None) -> tuple[float, float]:
        """The bounds that put a share on a side, at its own least size or another."""
        least = float(self.inquiry.domain.least[side.asset]) if least is None else least
        return {0: (0.0, 0.0), 1: (least, np.inf), -1: (-np.inf, -least)}[side.sign]

    def best(self, sides: list[Side]) -> Alternative:
        """What is known of the best portfolio on any of some sides."""
        inquiry = self.inquiry
        is_there = np.zeros(len(inquiry.weights), bool)
        for asset, sign in sides:
            is_there |= np.sign(inquiry.weights[:, asset]) == sign
        bounds = [min(self._bounds.get(x, np.inf), float(inquiry.optimum.bound)) for x in sides]
        bound = max(bounds, default=-np.inf)
        if not is_there.any():
            return Alternative(None, -np.inf, bound)
        row = np.where(is_there, inquiry.objectives, -np.inf).argmax()
        return Alternative(inquiry.weights[row], float(inquiry.objectives[row]), bound)

    def _open_sides(self) -> list[Side]:
        every = (self.others(asset) or () for asset in range(self.inquiry.domain.size))
        return [side for sides in every for side in sides if side not in self._bounds]

    def _search(self, sides: list[Side]) -> None:
        inquiry = self.inquiry
        points = inquiry.point.at(np.full(len(sides), inquiry.point.risk_aversion))
        lower, upper = np.array([self.ends(side) for side in sides]).T
        points = with_bounds(points, [side.asset for side in sides], lower, upper)
        known = (self.best([side]).weights for side in sides if inquiry.engine.is_discrete)
        found = inquiry.search(points, *(each for each in known if each is not None))
        bounds = np.where(found.status == Status.INFEASIBLE, -np.inf, found.bound)
        self._bounds.update(zip(sides, bounds.tolist(), strict=True))
        inquiry.learn(found)

    def search(self) -> None:
        """Search all open sides in blocks. If one beats an unproved optimum, others may open."""
        inquiry = self.inquiry
        while sides := self._open_sides():
            point = inquiry.point.at(inquiry.point.risk_aversion)
            block = sides[: inquiry.engine.block_size(point, len(sides), is_saved=False)]
            with TimeBudget(len(sides)).spend(SHARES * len(block)):
                self._search(block)
            inquiry.advance(len(block))
