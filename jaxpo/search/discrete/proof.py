"""Give a linear problem to HiGHS, with our incumbent, bounds on the shares, and few scenarios."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxpo.core.solver.linear_form import LinearForm, linear_form
from jaxpo.core.status import Status
from jaxpo.model.parts import MET
from jaxpo.runtime.clock import is_timed, seconds_left
from jaxpo.runtime.host import variables_of
from jaxpo.runtime.milp import Job
from jaxpo.runtime.programs import run
from jaxpo.search.discrete.domain import Box
from jaxpo.search.discrete.formulation import SETTINGS, Formulation, largest_coefficient
from jaxpo.search.discrete.incumbent import Incumbent

# With a good incumbent, these take most of HiGHS' time and find nothing.
NO_HEURISTICS = {"mip_heuristic_effort": 0.0} | {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}


class Run(NamedTuple):
    """HiGHS at work on one program."""

    job: Job
    unit: float  # of its cost
    offset: float
    has_cutoff: bool


class MilpProof:
    """What HiGHS has shown of one point, under each of the ``SETTINGS``.

    Attributes:
        runs: Those under way, by the number of their settings.
        claims: Likewise the least bound on the objective so far.
        left: The settings under which another run may bring something.
        samples: Good portfolios so far. They show which scenarios can be in the tail.
    """

    # What HiGHS takes for no gap, in its units.
    absolute_gap = 1e-6
    # The cutoff is this many tolerances below the incumbent, which HiGHS must then find too.
    # A claim below it shows that HiGHS has gone wrong.
    cutoff_margin = 10
    # Without a portfolio or a time limit, HiGHS has so many seconds to find one.
    first_seconds = 10.0
    # Each attempt adds the scenarios that the one before lacked.
    max_attempts = 16

    def __init__(self, incumbent: Incumbent, relaxed: np.ndarray) -> None:
        self.incumbent = incumbent
        self.domain = incumbent.domain
        self.relaxed = relaxed
        self.box = self.domain.root
        self.samples = [relaxed]
        self.runs: dict[int, Run] = {}
        self.claims: dict[int, float] = {}
        self.left = list(range(len(SETTINGS)))
        self.attempts = 0
        self.narrowed_at = math.nan

    @property
    def valid_claims(self) -> dict[int, float]:
        """The claims that the incumbent does not refute."""
        floor = self.incumbent.objective - self.incumbent.tolerance
        return {number: claim for number, claim in self.claims.items() if claim >= floor}

    @property
    def bound(self) -> float:
        """The least bound on which two settings agree."""
        return sorted([*self.valid_claims.values(), math.inf, math.inf])[1]

    @property
    def is_ready(self) -> bool:
        """Whether it waits to be started."""
        return bool(self.left) and not self.runs

    @functools.cached_property
    def form(self) -> LinearForm:
        """The point as matrices."""
        return run(linear_form, self.domain.point, optimised=False)

    def _furthest(self, sign: int, probes: int = 3, max_probes: int = 7) -> np.ndarray:
        """Find how far each share can go one way before the relaxation loses to the incumbent.

        This is optimality-based bound tightening. Each share is first forced 0.15 beyond its
        relaxed optimum. The optimal value is concave in that bound, so Newton's step toward the
        incumbent's value ends just outside the range sought. While a portfolio is still good enough
        and its slope tells nothing, the distance grows fourfold.

        Args:
            sign: 1 for the upper bounds and -1 for the lower.
            probes: How often each share is tried.
            max_probes: The same for one that has no finite bound yet.

        Returns:
            The new bounds.
        """
        incumbent = self.incumbent
        box = self.box
        origin = sign * self.relaxed
        ends = sign * (box.upper if sign > 0 else box.lower)
        trials = origin + 0.15
        level = incumbent.objective - self.cutoff_margin * incumbent.tolerance
        for number in range(max_probes):
            wanted = np.isinf(ends) | (number < probes)
            assets = np.flatnonzero(wanted & (trials < ends) & self.domain.needs_indicator)
            if not assets.size or not seconds_left():
                break
            lower, upper = (np.tile(each, (assets.size, 1)) for each in box[:2])
            (lower if sign > 0 else upper)[range(assets.size), assets] = sign * trials[assets]
            starts = np.tile(self.relaxed, (assets.size, 1))
            found = incumbent.solve(Box(lower, upper, lower > 0), starts)
            assets = assets[: len(found)]
            solved = found.is_converged
            beaten = (found.status == Status.INFEASIBLE) | (solved & (found.objective < level))
            ends[assets[beaten]] = trials[assets[beaten]]
            slopes = found.multipliers["lower" if sign > 0 else "upper"][range(len(found)), assets]
            steep = solved & (slopes > 0) & math.isfinite(level)
            away = (trials - origin)[assets]
            newton = away + 0.99 * (found.objective - level) / np.where(steep, slopes, 1)
            outward = np.minimum(np.where(steep, 1.1 * newton, np.inf), 4 * away)
            inward = np.where(steep, np.maximum(newton, 0), away / 2)
            trials[assets] = origin[assets] + np.where(beaten, inward, outward)
            if number == probes - 1:
                self.samples += list(found.weights[solved])
        return sign * ends

    def _narrow(self) -> bool:
        """Shrink the box to what can beat the incumbent. False if HiGHS cannot take it."""
        if self.narrowed_at == self.incumbent.objective:
            return True
        narrowed = Box(self._furthest(-1), self._furthest(1), self.box.held)
        self.box, is_open = self.domain.tighten(narrowed)
        self.narrowed_at = self.incumbent.objective
        if self.incumbent.best is not None:
            self.samples.append(self.incumbent.best.weights)
        bounds = np.array([self.box.lower, self.box.upper])[:, self.domain.needs_indicator]
        return bool(is_open and np.isfinite(bounds).all())

    def start(self) -> None:
        """Hand the problem over as it now stands: under one setting, or two if the tree rests."""
        incumbent = self.incumbent
        has_cutoff = incumbent.best is not None
        proof = incumbent.objective + incumbent.tolerance
        closing = [number for number, claim in self.valid_claims.items() if claim <= proof]
        self.left = [number for number in self.left if number not in closing]
        self.attempts += 1
        if self.attempts > self.max_attempts or not self._narrow() or not seconds_left():
            self.left = []
            return
        samples = variables_of(self.domain.point, np.array(self.samples))
        formulation = Formulation(self.form, self.domain, self.box, samples)
        options = {"mip_rel_gap": 0.0, "mip_abs_gap": self.absolute_gap}
        if has_cutoff:
            unit = incumbent.tolerance / 2 / self.absolute_gap
            cutoff = (
                self.cutoff_margin * incumbent.tolerance - incumbent.objective - formulation.offset
            )
            options |= {"objective_bound": cutoff / unit}
            options |= {} if self.domain.has_multiples else NO_HEURISTICS
        else:
            unit = largest_coefficient(formulation.loss)
        seconds = seconds_left() if has_cutoff or is_timed() else self.first_seconds
        for number in self.left[: 2 if self.domain.has_lots and not closing else 1]:
            job = formulation.start(unit, options | SETTINGS[number], seconds)
            self.runs[number] = Run(job, unit, formulation.offset, has_cutoff)

    def _record(self, number: int, ended: Run, earlier: np.ndarray) -> None:
        """Take in a run's portfolio and bound. Its settings stay if it found something new."""
        found = ended.job.outcome
        incumbent = self.incumbent
        if found.is_infeasible:
            self.claims[number] = -math.inf
        elif found.variables is None and not ended.has_cutoff:  # other settings would do no better
            self.left = []
        elif found.variables is not None:
            self.samples.append(shares := np.array(found.variables[: self.domain.size]))
            incumbent.try_supports(shares[None])
            # A bound from a run that had no incumbent to scale it by is too rough to count.
            if ended.has_cutoff and found.bound is not None:
                claim = -ended.offset - ended.unit * found.bound
                self.claims[number] = min(claim, self.valid_claims.get(number, math.inf))
            is_new = np.abs(earlier - shares).max(axis=1).min() > MET
            if is_new or (incumbent.best is not None and not ended.has_cutoff):
                return
        self.left = [other for other in self.left if other != number]

    def collect(self, seconds: float) -> None:
        """Take in the outcomes, if all come within so long."""
        if self.runs and all(each.job.wait(seconds) for each in self.runs.values()):
            runs = self.runs
            earlier = np.array(self.samples)
            self.close()
            for number, each in runs.items():
                self._record(number, each, earlier)

    def close(self) -> None:
        """End what is running."""
        for each in self.runs.values():
            each.job.close()
        self.runs = {}
