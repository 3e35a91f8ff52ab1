"""Branch and bound on the bounds of the shares, with the open boxes solved in batches."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.discrete.domain import Box, Domain
from jaxpo.analysis.discrete.incumbent import Incumbent
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer
from jaxpo.core.status import Status

# Beyond this many open boxes times assets the search goes depth first, which needs no more memory.
MOST_OPEN = 2**25
# So many optima of each batch are rounded, in case that gives a better portfolio.
ROUNDED = 4


class Split(NamedTuple):
    """Boxes that hold all allowed portfolios of another, but not its optimum. Each is made late."""

    size: int
    child: Callable[[int], Box]


class Node(NamedTuple):
    """An open box."""

    priority: float  # minus the objective of its parent
    order: int
    split: Split
    number: int
    start: np.ndarray


def by_holdings(domain: Domain, box: Box, sizes: np.ndarray) -> Split:
    """Child j holds the j largest undecided assets and not the next; the last holds all it may."""
    largest = np.argsort(np.where(box.held | (box.lower == box.upper), np.inf, -sizes), stable=True)
    room = domain.most - int(box.held.sum())

    def child(number: int) -> Box:
        held, left_out = box.held.copy(), np.zeros_like(box.held)
        held[largest[:number]], left_out[largest[number]] = True, True
        return box._replace(held=held).excluding(left_out)

    return Split(room + 1, child)


def by_value(domain: Domain, box: Box, shares: np.ndarray) -> Split | None:
    """Either side of the share that is furthest from an allowed value, if there is one."""
    below, above = domain.below(shares), domain.above(shares)
    inside = (below < above) & (box.lower < shares) & (shares < box.upper)
    asset = np.where(inside, np.minimum(shares - below, above - shares), -1).argmax()
    down, up = below[asset], above[asset]

    def child(number: int) -> Box:
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[asset], upper[asset] = (up, upper[asset]) if number else (lower[asset], down)
        return Box(lower, upper, box.held)

    return Split(2, child) if inside.any() else None


class Tree:
    """The boxes that may still hold a better portfolio. Their bounds are proofs if it is convex."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.domain = incumbent, incumbent.domain
        self.queue: list[Node] = []
        self.deepest: list[Node] = []
        self.orders, self.is_unbounded = itertools.count(0, -1), False
        # The highest bound of a box that could be neither solved nor split.
        self.stuck = -math.inf
        self.at_work: list[Node] = []  # which still count as open if their solve is given up

    @property
    def cutoff(self) -> float:
        """A box with no higher bound is closed."""
        return self.incumbent.objective + self.incumbent.tolerance

    @property
    def open_bound(self) -> float:
        """The highest bound of an open box."""
        return -min(
            (node.priority for node in self.queue[:1] + self.deepest + self.at_work),
            default=math.inf,
        )

    @property
    def is_open(self) -> bool:
        """Whether there is more to search."""
        return self.open_bound > self.cutoff and not self.is_unbounded

    def plant(self, bound: float, shares: np.ndarray) -> None:
        """Open the box of all portfolios, given its relaxed optimum."""
        self._push(Split(1, lambda _: self.domain.root), bound, shares)

    def add(self, boxes: Box, answers: Answer, parents: np.ndarray) -> None:
        """Take in the optima of some boxes, given the bounds that they had."""
        domain, status, shares = self.domain, answers.status, answers.weights
        solved = status == Status.CONVERGED
        bounds = np.where(solved, answers.objective, parents)
        shares = np.where(np.isfinite(shares), shares, 0)
        allowed = solved & (bounds > self.cutoff) & domain.nearly_allows(shares)
        if allowed.any():
            self.incumbent.offer(shares[allowed], again=True)
        promising = np.flatnonzero(solved & (bounds > self.cutoff))
        if promising.size:
            self.incumbent.offer(shares[promising[np.argsort(-bounds[promising])]], most=ROUNDED)
        for row in np.flatnonzero((status != Status.INFEASIBLE) & (bounds > self.cutoff)):
            box, own = Box._make(each[row].copy() for each in boxes), shares[row].copy()
            # Where the relaxation failed, any asset that may be held could be to blame.
            possible = own != 0 if solved[row] else box.held | (box.lower < box.upper)
            if np.count_nonzero(possible) > domain.most:
                self._push(by_holdings(domain, box, np.abs(own)), bounds[row], own)
            elif status[row] == Status.UNBOUNDED:
                self.is_unbounded = True
            elif split := by_value(domain, box, own):
                self._push(split, bounds[row], own)
            else:
                self.stuck = max(self.stuck, bounds[row])

    def _push(self, split: Split, bound: float, shares: np.ndarray) -> None:
        start = shares if math.isfinite(bound) else np.full(shares.size, 1 / shares.size)
        for number in range(split.size):
            node = Node(-float(bound), next(self.orders), split, number, start)
            if len(self.queue) * shares.size < MOST_OPEN:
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
        self.at_work = nodes
        children = zip(*(node.split.child(node.number) for node in nodes), strict=True)
        boxes, is_open = self.domain.tightened(Box._make(map(np.array, children)))
        if is_open.any():
            boxes, nodes = pick(boxes, is_open), list(itertools.compress(nodes, is_open))
            answers = self.incumbent.solve(boxes, np.array([node.start for node in nodes]))
            self.add(boxes, answers, np.array([-node.priority for node in nodes]))
        self.at_work = []
