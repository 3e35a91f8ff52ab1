"""Where to look next: a rounder box, whole lots, and portfolios one exchange away."""

import numpy as np

from jaxpo.analysis.discrete.domain import Box, Domain
from jaxpo.model.constraints import MET

# A step of a dive settles one in so many of the shares that are not allowed.
DIVE_STEP = 3
# Exchanges choose among so many assets to enter or leave, and so many to gain or lose a lot.
SWAPPED, MOVED = 24, 6
# A share that only says which way an asset is held.
TOKEN = 1e-6


def rounded_further(domain: Domain, box: Box, shares: np.ndarray) -> Box:
    """The box without the smallest of too many holdings; else with the clearest shares rounded."""
    sizes, places = np.where(np.abs(shares) > MET, np.abs(shares), 0), np.arange(shares.size)
    if (excess := np.count_nonzero(sizes) - domain.most) > 0:
        smallest = np.argsort(np.where(box.held | (sizes == 0), np.inf, sizes), kind="stable")
        return box.excluding(
            (sizes == 0) | np.isin(places, smallest[: max(1, excess // DIVE_STEP)])
        )
    nearest, width = domain.nearest(shares), domain.above(shares) - domain.below(shares)
    off = np.flatnonzero(np.abs(shares - nearest) > MET)
    clearest = off[np.argsort(np.abs(shares - nearest)[off] / width[off], kind="stable")]
    chosen = np.isin(places, clearest[: max(1, off.size // DIVE_STEP)])
    lower = np.where(chosen & (nearest > shares), nearest, box.lower)
    return Box(lower, np.where(chosen & (nearest < shares), nearest, box.upper), box.held)


def apportioned(domain: Domain, shares: np.ndarray) -> np.ndarray:
    """Each portfolio in whole lots. The closest calls go the way that brings its sum in range."""
    nearest = domain.nearest(shares)
    total = nearest.sum(axis=-1)
    lacking = (np.clip(total, *domain.net_range) - total)[..., None]
    other = np.where(lacking > 0, domain.above(shares), domain.below(shares))
    steps = np.abs(other - nearest)
    order = np.argsort(np.abs(other - shares) / np.maximum(steps, MET), axis=-1)
    earlier = np.take_along_axis(steps, order, -1).cumsum(axis=-1)
    earlier = np.take_along_axis(earlier, order.argsort(axis=-1), -1) - steps
    return np.where(earlier < np.abs(lacking) - MET, other, nearest)


def neighbours_of(domain: Domain, shares: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Portfolios near one, the most promising first, by the objective's slope in each share."""
    (lower, upper, forced), lot, places = domain.root, domain.lot, np.arange(shares.size)

    def first(worth: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        order = np.argsort(-worth, kind="stable")
        return order[among[order]][:count]

    def pairs(ups: np.ndarray, downs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks for each choice of one asset or none from each list, by their ranks together."""
        up, down = np.indices((ups.size + 1, downs.size + 1)).reshape(2, -1)
        order = np.argsort(up + down, kind="stable")[1:]
        chosen = np.append(-1, ups)[up[order]], np.append(-1, downs)[down[order]]
        return chosen[0][:, None] == places, chosen[1][:, None] == places

    sign = np.where((lower < 0) & ((slopes < 0) | (upper <= 0)), -1, 1)
    enters, leaves = pairs(
        first(sign * slopes, (shares == 0) & (lower < upper), SWAPPED),
        first(-np.abs(shares), (shares != 0) & ~forced, SWAPPED),
    )
    sizes = np.maximum(np.maximum(domain.least, TOKEN), (leaves @ np.abs(shares))[:, None])
    swaps = np.where(enters, sign * sizes, np.where(leaves, 0, shares))
    is_useful = (leaves & (domain.least > 0)).any(axis=1) | enters.any(axis=1)
    is_useful &= np.count_nonzero(swaps, axis=1) <= domain.most
    gains, loses = pairs(
        first(slopes, (lot > 0) & (shares + lot <= upper + MET), MOVED),
        first(-slopes, (lot > 0) & (shares - lot >= lower - MET), MOVED),
    )
    return np.vstack([shares + lot * gains - lot * loses, swaps[is_useful]])
