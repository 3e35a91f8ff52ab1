"""The search at one point: from the relaxed optimum to an allowed portfolio, and on to a proof."""

import contextlib
import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxpo.analysis.discrete.domain import Box, Domain
from jaxpo.analysis.discrete.effort import Effort
from jaxpo.analysis.discrete.incumbent import Incumbent
from jaxpo.analysis.discrete.programs import nearest_allowed
from jaxpo.analysis.discrete.proof import Proof
from jaxpo.analysis.discrete.tree import Tree
from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer, noticeable
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.runtime.batch import Batcher, best_first
from jaxpo.runtime.clock import impatient, is_timed, part_of_the_time, seconds_left
from jaxpo.runtime.process import WAKE
from jaxpo.runtime.progress import report

# Without a time limit, a search that HiGHS cannot finish ends after so many solves: the first
# number where a proof is in reach, and the second where optima are local or there are lots.
MOST_SOLVES, FEWER_SOLVES = 20_000, 2_000
# Most trees close within so many solves, which take less time than HiGHS needs to start.
HEAD_START = 600
# The batches in which the tree may find a first portfolio.
FIRST_BATCHES = 8
# Where optima are local, all supports are tried if there are at most so many, and the best few
# again from each of their assets.
MOST_SUPPORTS, FINALISTS = 2_000, 8
# The exchanges to try before a proof.
FEW_EXCHANGES = 32
# The seconds that HiGHS may take to report, or a batch to end, once time is up.
GRACE = 1.0

Afresh = Callable[[ArrayProblem], Answer]


class Search:
    """The search at one point whose relaxation is solved."""

    def __init__(
        self, batcher: Batcher, point: ArrayProblem, relaxed: Answer, afresh: Afresh | None = None
    ) -> None:
        """``afresh`` solves points with all of the caller's starts and refinements."""
        self.domain, self.relaxed, self.afresh = Domain(point), relaxed, afresh
        self.is_convex, is_solved = point.is_convex, relaxed.status == Status.CONVERGED
        self.is_linear = self.is_convex and point.traits.piecewise_linear and is_solved
        self.start = (
            relaxed.weights if is_solved else np.full(self.domain.size, 1 / self.domain.size)
        )
        self.incumbent = Incumbent(batcher, self.domain)
        self.tree, self.proof = Tree(self.incumbent), Proof(self.incumbent, self.start)

    @property
    def bound(self) -> float:
        """No allowed portfolio has a higher objective, if the problem is convex."""
        return min(self.proof.bound, max(self.tree.open_bound, self.tree.stuck))

    @property
    def gap(self) -> float:
        """How far the incumbent may be below the optimum; NaN if that is not known."""
        gap = self.bound - self.incumbent.objective
        if not self.is_convex or not gap < math.inf:
            return math.nan
        return gap if gap > self.incumbent.tolerance else 0.0

    @property
    def is_open(self) -> bool:
        """Whether a better portfolio may be left."""
        return self.tree.is_open and self.proof.bound > self.tree.cutoff

    def _report(self) -> None:
        best = self.incumbent.objective
        words = f"best objective {best:.6g}" if best > -math.inf else "no portfolio yet"
        gap = "" if math.isnan(self.gap) else f", gap {self.gap:.2g}"
        report(f"{words}{gap}, {self.incumbent.solves:,} solves")

    def _try_all_supports(self, afresh: Afresh) -> bool:
        """Start from every support, if there are few: a local bound could hide the best."""
        domain, incumbent, root = self.domain, self.incumbent, self.domain.root
        free = np.flatnonzero(~root.held & (root.lower < root.upper)).tolist()
        room = domain.most - int(root.held.sum())
        if not 1 < math.comb(len(free), room) <= MOST_SUPPORTS:
            return False
        chosen = [np.isin(range(domain.size), each) for each in itertools.combinations(free, room)]
        boxes, is_open = domain.tightened(root.excluding(~(np.array(chosen) | root.held)))
        if is_open.any():
            boxes = pick(boxes, is_open)
            answers = incumbent.solve(boxes, boxes.lower, lambda points, _: afresh(points))
            count = answers.status.size
            self.tree.add(pick(boxes, slice(count)), answers, np.full(count, np.inf))
            self._from_each_asset(pick(boxes, best_first(answers)[:FINALISTS]))
            return count == is_open.sum()
        return True

    def _from_each_asset(self, boxes: Box) -> None:
        rows, assets = np.nonzero(boxes.lower < boxes.upper)
        if rows.size and seconds_left():
            found = self.incumbent.solve(pick(boxes, rows), np.eye(self.domain.size)[assets])
            better = (found.status == Status.CONVERGED) & (found.objective > self.tree.cutoff)
            self.incumbent.offer(found.weights[better], again=True)

    def _find_any(self) -> None:
        """Dive; then branch a little, even if time is up; then ask HiGHS for the nearest."""
        incumbent, near = self.incumbent, self.incumbent.dive(self.start)
        # Branching seldom makes lots add up.
        for _ in range(0 if self.domain.has_lots else FIRST_BATCHES):
            if incumbent.best is None and self.is_open:
                self.tree.grow()
        if incumbent.best is None and self.is_open:
            found = nearest_allowed(self.domain, near)
            if found.variables is not None:
                incumbent.offer(np.array([found.variables]), again=True)
            if found.is_infeasible:
                self.tree = Tree(incumbent)  # with nothing open

    def _has_solves_left(self) -> bool:
        in_reach = self.is_convex and not self.domain.has_lots
        if in_reach and self.is_linear and self.incumbent.best is not None:
            return True
        return self.incumbent.solves < (MOST_SOLVES if in_reach else FEWER_SOLVES)

    def _goes_on(self, effort: Effort) -> bool:
        if self.incumbent.best is None:  # a first portfolio is worth the time of later steps
            return seconds_left(overall=True) > 0
        return effort is Effort.BEST and seconds_left() > 0

    def _branch(self, effort: Effort) -> None:
        """Grow the tree, while HiGHS works on a linear problem. Either may finish the proof."""
        incumbent, proof = self.incumbent, self.proof
        handover = incumbent.solves + (0 if self.domain.has_lots else HEAD_START)
        while self.is_open and self._goes_on(effort):
            self._report()
            if self.is_linear and incumbent.solves >= handover and proof.is_ready:
                proof.start()
            elif proof.runs and (self.domain.has_lots or not self._has_solves_left()):
                proof.collect(WAKE)  # with lots, the tree would only slow it down
            elif self._has_solves_left() or is_timed():
                self.tree.grow()
                proof.collect(0)
            else:
                break
        if self.is_open and not seconds_left():
            proof.collect(GRACE)

    def _improve(self, effort: Effort) -> None:
        if effort is not Effort.ANY and self.is_open:
            # A tree that will end in a proof finds the rest sooner.
            self.incumbent.exchange(FEW_EXCHANGES if self.is_convex else None)
        # Where the tree may end unfinished, a little time is kept to improve what it found.
        with part_of_the_time(1.0 if self.is_linear else 0.95):
            self._branch(effort)
        if effort is Effort.BEST and self.gap != 0:
            self.incumbent.exchange(None)
        if effort is Effort.BEST and not self.is_convex and (best := self.incumbent.best):
            self._from_each_asset(self.domain.around(best.weights[None])[0])

    def _finished(self, best: Answer) -> Answer:
        """The incumbent after the caller's own starts and refinements in its box."""
        box = self.domain.around(best.weights[None])[0]
        if self.afresh is not None and seconds_left() and (box.lower < box.upper).any():
            found = pick(self.afresh(self.domain.confined(box)), 0)
            as_good = found.objective >= best.objective - noticeable(best)
            best = found if found.status == Status.CONVERGED and as_good else best
        return self.domain.with_budget_slope(best)._replace(gap=self.gap)

    def run(self, effort: Effort = Effort.BEST, hints: np.ndarray | None = None) -> Answer:
        """The best allowed portfolio found, with its gap. ``hints`` are patterns to try first."""
        incumbent, relaxed, domain = self.incumbent, self.relaxed, self.domain
        if relaxed.status in (Status.INFEASIBLE, Status.NON_FINITE):
            return relaxed._replace(gap=math.nan)
        if domain.is_empty:
            return relaxed._replace(status=Status.INFEASIBLE, gap=math.nan)
        is_solved = relaxed.status == Status.CONVERGED
        if is_solved and self.is_convex and domain.allows(self.start):
            return domain.with_budget_slope(relaxed)._replace(gap=0.0)
        if hints is not None:
            incumbent.offer(hints)
        afresh = self.afresh if effort is not Effort.ANY and not self.is_convex else None
        if afresh is None or not seconds_left() or not self._try_all_supports(afresh):
            self.tree.plant(relaxed.objective if is_solved else math.inf, self.start)
        self._find_any()
        with contextlib.closing(self.proof), impatient(GRACE):
            self._improve(effort)
        self._report()
        if incumbent.best is not None and not self.tree.is_unbounded:
            return self._finished(incumbent.best)
        status = Status.INFEASIBLE if self.bound == -math.inf else Status.MAX_STEPS
        status = Status.UNBOUNDED if self.tree.is_unbounded else status
        return relaxed._replace(status=status, gap=math.nan)
