"""Where to look next: a rounder box, whole lots, and portfolios one exchange away."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpo.model.parts import MET
from jaxpo.search.discrete.domain import Box, Domain

# Lists of portfolios are made in blocks of about so many numbers.
BLOCK = 2**18


def round_further(domain: Domain, box: Box, shares: np.ndarray) -> Box | None:
    """One step of a dive, which settles a third of the shares that are not allowed.

    With too many holdings, it leaves out the smallest. Otherwise it bounds those shares at their
    nearest allowed value that are nearest to it, relative to the gap that they lie in.

    Returns:
        The smaller box; None if all shares have allowed values, and they are few enough.
    """
    sizes = np.where(np.abs(shares) > MET, np.abs(shares), 0)
    places = np.arange(shares.size)
    if (excess := np.count_nonzero(sizes) - domain.most) > 0:
        smallest = np.argsort(np.where(box.held | (sizes == 0), np.inf, sizes), kind="stable")
        return box.excluding((sizes == 0) | np.isin(places, smallest[: max(1, excess // 3)]))
    nearest = domain.nearest(shares)
    off = np.flatnonzero(np.abs(shares - nearest) > MET)
    if not off.size:
        return None
    widths = (domain.above(shares) - domain.below(shares))[off]
    clearest = off[np.argsort(np.abs(shares - nearest)[off] / widths, kind="stable")]
    chosen = np.isin(places, clearest[: max(1, off.size // 3)])
    lower = np.where(chosen & (nearest > shares), nearest, box.lower)
    return Box(lower, np.where(chosen & (nearest < shares), nearest, box.upper), box.held)


def apportion(domain: Domain, shares: np.ndarray) -> np.ndarray:
    """Round each portfolio to whole lots by largest remainders, so that its sum is in range."""
    nearest = domain.nearest(shares)
    total = nearest.sum(axis=-1)
    lacking = (np.clip(total, *domain.net_range) - total)[..., None]
    other = np.where(lacking > 0, domain.above(shares), domain.below(shares))
    steps = np.abs(other - nearest)
    order = np.argsort(np.abs(other - shares) / np.maximum(steps, MET), axis=-1)
    earlier = np.take_along_axis(steps, order, -1).cumsum(axis=-1)
    earlier = np.take_along_axis(earlier, order.argsort(axis=-1), -1) - steps
    return np.where(earlier < np.abs(lacking) - MET, other, nearest)


def neighbours_of(
    domain: Domain, shares: np.ndarray, slopes: np.ndarray, swapped: int = 24, moved: int = 6
) -> np.ndarray:
    """List the portfolios that are one exchange away: a lot moved, or an asset added or dropped.

    Args:
        domain: The limits.
        shares: An allowed portfolio.
        slopes: Of the objective in each share.
        swapped: How many assets may enter, by their slope; and leave, the smallest first.
        moved: How many may gain a lot, and how many may lose one.

    Returns:
        Patterns for ``Domain.around``, the most promising first.
    """
    lower, upper, forced = domain.root
    lot = domain.lot

    def first(worth: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        order = np.argsort(-worth, kind="stable")
        return order[among[order]][:count]

    def pairs(ups: np.ndarray, downs: np.ndarray) -> np.ndarray:
        """Two masks for each choice of one asset or none from each list, by their summed ranks."""
        up, down = np.indices((ups.size + 1, downs.size + 1)).reshape(2, -1)
        order = np.argsort(up + down, kind="stable")[1:]
        chosen = np.array([np.append(-1, ups)[up[order]], np.append(-1, downs)[down[order]]])
        return chosen[..., None] == np.arange(shares.size)

    sign = np.where((lower < 0) & ((slopes < 0) | (upper <= 0)), -1, 1)
    enters, leaves = pairs(
        first(sign * slopes, (shares == 0) & (lower < upper), swapped),
        first(-np.abs(shares), (shares != 0) & ~forced, swapped),
    )
    # Even a tiny share says which way an asset is held.
    sizes = np.maximum(np.maximum(domain.least, 1e-6), (leaves @ np.abs(shares))[:, None])
    swaps = np.where(enters, sign * sizes, np.where(leaves, 0, shares))
    is_useful = (leaves & (domain.least > 0)).any(axis=1) | enters.any(axis=1)
    is_useful &= np.count_nonzero(swaps, axis=1) <= domain.most
    gains, loses = pairs(
        first(slopes, (lot > 0) & (shares + lot <= upper + MET), moved),
        first(-slopes, (lot > 0) & (shares - lot >= lower - MET), moved),
    )
    return np.vstack([shares + lot * gains - lot * loses, swaps[is_useful]])


def every_move(domain: Domain, shares: np.ndarray) -> Iterator[np.ndarray]:
    """In blocks, the portfolios with one all-or-nothing asset added, dropped or swapped."""
    is_open = domain.is_binary & (domain.root.lower < domain.root.upper)
    # The index -1 stands for no asset, and moves a last column that is cut off.
    enter, leave = (np.append(-1, np.flatnonzero(is_open & x)) for x in (shares == 0, shares > 0))
    moves = np.array(np.meshgrid(enter, leave)).reshape(2, -1)[:, 1:]
    lots = np.append(domain.lot, 0)
    together = max(1, BLOCK // shares.size)
    for first in range(0, moves.shape[1], together):
        enters, leaves = moves[:, first : first + together]
        moved = np.tile(np.append(shares, 0), (enters.size, 1))
        moved[range(enters.size), enters] = lots[enters]
        moved[range(leaves.size), leaves] = 0
        yield moved[:, :-1]


def count_lot_choices(domain: Domain) -> float:
    """In how many ways the lots can be chosen within the bounds; perhaps infinitely many."""
    lower, upper, _ = domain.root
    assets = domain.lot > 0
    return math.prod((np.round((upper - lower)[assets] / domain.lot[assets]) + 1).tolist())


def every_lot_choice(domain: Domain, shares: np.ndarray) -> Iterator[np.ndarray]:
    """In blocks, the portfolio with each such choice of lots that the linear rows may allow."""
    root = domain.root
    assets = np.flatnonzero((domain.lot > 0) & (root.lower < root.upper))
    lot = domain.lot[assets]
    counts = np.round((root.upper - root.lower)[assets] / lot).astype(int) + 1
    together = max(1, BLOCK // shares.size)
    for first in range(0, counts.prod(), together):
        numbers = np.arange(first, min(first + together, counts.prod()))
        lower, upper = (np.tile(each, (numbers.size, 1)) for each in root[:2])
        lower[:, assets] += lot * (numbers[:, None] // (counts.cumprod() // counts) % counts)
        upper[:, assets] = lower[:, assets]
        fits = domain.may_meet_rows(Box(lower, upper, root.held))
        yield np.clip(shares, lower[fits], upper[fits])
