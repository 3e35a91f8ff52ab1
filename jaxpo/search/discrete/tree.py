"""Branch and bound on the bounds of the shares, with the open boxes solved in batches."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpo.core.pytree import pick
from jaxpo.core.status import Status
from jaxpo.search.answer import Answer
from jaxpo.search.discrete.domain import Box, Domain
from jaxpo.search.discrete.incumbent import Incumbent


class Split(NamedTuple):
    """Boxes that hold all allowed portfolios of another, but not its optimum; made on demand."""

    size: int
    child: Callable[[int], Box]
    # For a split on a value: the asset, and how far its share must move down and up.
    asset: int | None = None
    distances: tuple[float, ...] = ()


class PseudoCosts:
    """For each direction and asset, the objective lost so far for each unit that it was moved."""

    def __init__(self, assets: int) -> None:
        self._sums = np.zeros((2, assets))
        self._counts = np.zeros((2, assets))

    def record(self, split: Split, child: int, loss: float) -> None:
        """Take in what one child of a split has lost."""
        if split.asset is not None and math.isfinite(loss):
            self._sums[child, split.asset] += max(loss, 0) / split.distances[child]
            self._counts[child, split.asset] += 1

    @property
    def rates(self) -> np.ndarray:
        """The averages. A move that was never made gets the largest, so that it is tried."""
        rates = self._sums / np.maximum(self._counts, 1)
        largest = rates.max() or 1.0
        return np.where(self._counts > 0, np.maximum(rates, 1e-6 * largest), largest)


class Node(NamedTuple):
    """An open box."""

    priority: float  # minus the objective of its parent
    order: int
    split: Split
    number: int
    start: np.ndarray


def split_on_holdings(domain: Domain, box: Box, sizes: np.ndarray) -> Split:
    """Child j holds the j largest undecided assets and not the next; the last holds all it may."""
    largest = np.argsort(np.where(box.held | (box.lower == box.upper), np.inf, -sizes), stable=True)
    room = domain.most - int(box.held.sum())

    def child(number: int) -> Box:
        held = box.held.copy()
        held[largest[:number]] = True
        return box._replace(held=held).excluding(np.arange(held.size) == largest[number])

    return Split(room + 1, child)


def split_on_value(domain: Domain, box: Box, shares: np.ndarray, rates: np.ndarray) -> Split | None:
    """Either side of a share between allowed values: that whose sides promise to lose the most."""
    below = domain.below(shares)
    above = domain.above(shares)
    inside = (below < above) & (box.lower < shares) & (shares < box.upper)
    distances = np.array([shares - below, above - shares])
    asset = int(np.where(inside, np.prod(rates * distances, axis=0), -1).argmax())
    ends = below[asset], above[asset]

    def child(number: int) -> Box:
        chosen = np.arange(shares.size) == asset
        if number:
            return box._replace(lower=np.where(chosen, ends[1], box.lower))
        return box._replace(upper=np.where(chosen, ends[0], box.upper))

    return Split(2, child, asset, tuple(distances[:, asset])) if inside.any() else None


def split_on_choices(domain: Domain, box: Box, is_held: np.ndarray) -> Split | None:
    """Decide an asset that helps to break a row of ``choices``, if one is broken.

    Returns:
        The box without it, and with it. If it has a least size, that is long and short apart.
    """
    broken = domain.choices[domain.choices @ is_held > domain.most_chosen]
    is_surplus = (broken > 0).any(axis=0) & is_held & ~box.held
    is_lacking = (broken < 0).any(axis=0) & ~is_held & (box.lower < box.upper)
    if not (is_surplus | is_lacking).any():
        return None
    chosen = np.arange(domain.size) == (is_surplus | is_lacking).argmax()
    held = box._replace(held=box.held | chosen)
    children = [held]
    if domain.least[chosen].any():
        children = [
            held._replace(lower=np.where(chosen, np.maximum(box.lower, domain.least), box.lower)),
            held._replace(upper=np.where(chosen, np.minimum(box.upper, -domain.least), box.upper)),
        ]
    children.append(box.excluding(chosen))
    return Split(len(children), children.__getitem__)


def fix_by_reduced_costs(domain: Domain, boxes: Box, answers: Answer, cutoff: float) -> Box:
    """Shrink each box to the lots that a portfolio above the cutoff can have, if it is convex.

    The optimal value is concave in a bound, so a share that leaves one loses at least its
    multiplier times the distance.

    Returns:
        The boxes, with the optimum of each still inside.
    """
    room = np.where(answers.is_converged, answers.objective - cutoff, np.inf)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        # A hundredth more allows for the error of the multipliers.
        up, down = (1.01 * room / answers.multipliers[side] for side in ("lower", "upper"))
        highest, lowest = boxes.lower + up, boxes.upper - down  # NaN from an infinite bound
    is_fixed = (domain.lot > 0) & (room > 0)
    upper = np.where(is_fixed & (up > 0), np.fmin(boxes.upper, highest), boxes.upper)
    lower = np.where(is_fixed & (down > 0), np.fmax(boxes.lower, lowest), boxes.lower)
    return Box(lower, upper, boxes.held)


class Tree:
    """The boxes that may still hold a better portfolio. Their bounds are proofs if it is convex."""

    # Beyond this many open boxes times assets it goes depth first, which needs no more memory.
    most_open = 2**25

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent = incumbent
        self.domain = incumbent.domain
        self.queue: list[Node] = []
        self.deepest: list[Node] = []
        self.orders = itertools.count(0, -1)
        self.costs = PseudoCosts(self.domain.size)
        self.is_unbounded = False
        # The highest bound of a box that could be neither solved nor split.
        self.unresolved_bound = -math.inf
        self.in_progress: list[Node] = []  # which still count as open if their solve is given up

    @property
    def cutoff(self) -> float:
        """A box with no higher bound is closed."""
        return self.incumbent.objective + self.incumbent.tolerance

    @property
    def open_bound(self) -> float:
        """The highest bound of an open box."""
        nodes = self.queue[:1] + self.deepest + self.in_progress
        return -min((node.priority for node in nodes), default=math.inf)

    @property
    def is_open(self) -> bool:
        """Whether there is more to search."""
        return self.open_bound > self.cutoff and not self.is_unbounded

    def plant(self, bound: float, shares: np.ndarray) -> None:
        """Open the box of all portfolios, given its relaxed optimum."""
        self._push(Split(1, lambda _: self.domain.root), bound, shares)

    def add(self, boxes: Box, answers: Answer, parents: np.ndarray) -> None:
        """Take in the optima of some boxes, whose bounds were those of their ``parents``.

        Optima that are allowed go to the incumbent, and so do the roundings of the best four. A box
        that may still beat the incumbent is split: on its holdings if it has too many, else on a
        share that lies between allowed values, and else on an asset in a row of ``choices``.
        """
        domain = self.domain
        solved = answers.is_converged
        bounds = np.where(solved, answers.objective, parents)
        shares = np.where(np.isfinite(answers.weights), answers.weights, 0)
        allowed = solved & (bounds > self.cutoff) & domain.nearly_allows(shares)
        if allowed.any():
            self.incumbent.try_supports(shares[allowed], again=True)
        promising = np.flatnonzero(solved & (bounds > self.cutoff))
        if promising.size:
            self.incumbent.try_supports(shares[promising[np.argsort(-bounds[promising])]], most=4)
        if domain.has_lots and domain.point.is_convex:
            boxes = fix_by_reduced_costs(domain, boxes, answers, self.cutoff)
        rates = self.costs.rates
        for row in np.flatnonzero((answers.status != Status.INFEASIBLE) & (bounds > self.cutoff)):
            box = Box._make(each[row].copy() for each in boxes)
            own = shares[row].copy()
            # Where the relaxation failed, any asset that may be held could be to blame.
            possible = own != 0 if solved[row] else box.held | (box.lower < box.upper)
            is_unbounded = answers.status[row] == Status.UNBOUNDED
            split = None
            if np.count_nonzero(possible) > domain.most:
                split = split_on_holdings(domain, box, np.abs(own))
            elif not is_unbounded:
                split = split_on_value(domain, box, own, rates)
            if split := split or split_on_choices(domain, box, possible):
                self._push(split, bounds[row], own)
            elif is_unbounded:
                self.is_unbounded = True
            else:
                self.unresolved_bound = max(self.unresolved_bound, bounds[row])

    def _push(self, split: Split, bound: float, shares: np.ndarray) -> None:
        start = shares if math.isfinite(bound) else np.full(shares.size, 1 / shares.size)
        for number in range(split.size):
            node = Node(-float(bound), next(self.orders), split, number, start)
            if len(self.queue) * shares.size < self.most_open:
                heapq.heappush(self.queue, node)
            else:
                self.deepest.append(node)

    def grow(self) -> None:
        """Solve one batch of the most promising boxes."""
        nodes: list[Node] = []
        while len(nodes) < self.incumbent.batch and (self.deepest or self.queue):
            node = self.deepest.pop() if self.deepest else heapq.heappop(self.queue)
            if -node.priority > self.cutoff:
                nodes.append(node)
        self.in_progress = nodes
        children = zip(*(node.split.child(node.number) for node in nodes), strict=True)
        boxes, is_open = self.domain.tighten(Box._make(map(np.array, children)))
        if is_open.any():
            boxes = pick(boxes, is_open)
            nodes = list(itertools.compress(nodes, is_open))
            answers = self.incumbent.solve(boxes, np.array([node.start for node in nodes]))
            # An infeasible box counts as one that has lost just enough to be closed.
            ends = np.maximum(
                np.where(answers.is_converged, answers.objective, -np.inf), self.cutoff
            )
            for node, end in zip(nodes, ends.tolist(), strict=False):
                self.costs.record(node.split, node.number, -node.priority - end)
            self.add(boxes, answers, np.array([-node.priority for node in nodes]))
        self.in_progress = []
