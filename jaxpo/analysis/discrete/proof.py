"""Give a linear problem to HiGHS, with our incumbent, bounds on the shares, and few scenarios."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.discrete.domain import Box
from jaxpo.analysis.discrete.incumbent import Incumbent
from jaxpo.analysis.discrete.programs import SETTINGS, Formulation, largest_coefficient
from jaxpo.core.solver.linear_form import LinearForm, linear_form
from jaxpo.core.status import Status
from jaxpo.model.constraints import MET
from jaxpo.runtime.clock import is_timed, seconds_left
from jaxpo.runtime.milp import Job
from jaxpo.runtime.programs import run

# Each share is first tried this far from the relaxed optimum. Newton's steps follow, or longer
# ones by this factor while the portfolio is still good enough.
FIRST_PROBE, LONGER_PROBE, PROBES, MOST_PROBES = 0.15, 4.0, 3, 7
# What HiGHS takes for no gap, in its units.
HIGHS_GAP = 1e-6
# The cutoff is this many tolerances below the incumbent, which HiGHS must then find too.
# A claim below it shows that HiGHS has gone wrong.
SELF_CHECK = 10
# Without a portfolio or a time limit, HiGHS has so many seconds to find one.
FIRST_FIND = 10.0
# Each attempt adds the scenarios that the one before lacked.
MOST_ATTEMPTS = 16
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


class Proof:
    """What HiGHS has shown of one point, under each of the ``SETTINGS``.

    Attributes:
        runs: Those under way, by the number of their settings.
        claims: Likewise the least bound on the objective so far.
        left: The settings under which another run may bring something.
    """

    def __init__(self, incumbent: Incumbent, relaxed: np.ndarray) -> None:
        self.incumbent, self.domain, self.relaxed = incumbent, incumbent.domain, relaxed
        self.box, self.samples = self.domain.root, [relaxed]
        self.runs: dict[int, Run] = {}
        self.claims: dict[int, float] = {}
        self.left = list(range(len(SETTINGS)))
        self.attempts, self.narrowed_at = 0, math.nan

    @property
    def standing(self) -> dict[int, float]:
        """The claims that the incumbent does not refute."""
        floor = self.incumbent.objective - self.incumbent.tolerance
        return {number: claim for number, claim in self.claims.items() if claim >= floor}

    @property
    def bound(self) -> float:
        """The least bound on which two settings agree."""
        return sorted([*self.standing.values(), math.inf, math.inf])[1]

    @property
    def is_ready(self) -> bool:
        """Whether it waits to be started."""
        return bool(self.left) and not self.runs

    @functools.cached_property
    def form(self) -> LinearForm:
        """The point as matrices."""
        return run(linear_form, self.domain.point, optimised=False)

    def _furthest(self, sign: int) -> np.ndarray:
        """How far each share can go one way before the relaxation loses to the incumbent."""
        incumbent, box, origin = self.incumbent, self.box, sign * self.relaxed
        ends = sign * (box.upper if sign > 0 else box.lower)
        trials, level = origin + FIRST_PROBE, incumbent.objective - SELF_CHECK * incumbent.tolerance
        for number in range(MOST_PROBES):
            wanted = np.isinf(ends) | (number < PROBES)
            assets = np.flatnonzero(wanted & (trials < ends) & self.domain.switched)
            if not assets.size or not seconds_left():
                break
            lower, upper = (np.tile(each, (assets.size, 1)) for each in box[:2])
            moved, rows = lower if sign > 0 else upper, np.arange(assets.size)
            moved[rows, assets] = sign * trials[assets]
            found = incumbent.solve(
                Box(lower, upper, lower > 0), np.tile(self.relaxed, (rows.size, 1))
            )
            assets, rows = assets[: found.status.size], rows[: found.status.size]
            solved = found.status == Status.CONVERGED
            beaten = (found.status == Status.INFEASIBLE) | (solved & (found.objective < level))
            ends[assets[beaten]] = trials[assets[beaten]]
            # The value is concave in the bound, so its tangent ends just outside.
            slopes = found.multipliers["lower" if sign > 0 else "upper"][rows, assets]
            steep, away = solved & (slopes > 0) & math.isfinite(level), (trials - origin)[assets]
            newton = away + 0.99 * (found.objective - level) / np.where(steep, slopes, 1)
            outward = np.minimum(np.where(steep, 1.1 * newton, np.inf), LONGER_PROBE * away)
            inward = np.where(steep, np.maximum(newton, 0), away / 2)
            trials[assets] = origin[assets] + np.where(beaten, inward, outward)
            if number == PROBES - 1:
                self.samples += list(found.weights[solved])
        return sign * ends

    def _narrow(self) -> bool:
        """Shrink the box to what can beat the incumbent. False if HiGHS cannot take it."""
        incumbent, domain = self.incumbent, self.domain
        if self.narrowed_at != incumbent.objective:
            narrowed = Box(self._furthest(-1), self._furthest(1), self.box.held)
            (self.box, is_open), self.narrowed_at = domain.tightened(narrowed), incumbent.objective
            self.samples += [] if incumbent.best is None else [incumbent.best.weights]
            return bool(is_open and np.isfinite(np.array(self.box[:2])[:, domain.switched]).all())
        return True

    def start(self) -> None:
        """Hand the problem over as it now stands: under one setting, or two if the tree rests."""
        incumbent, has_cutoff = self.incumbent, self.incumbent.best is not None
        closing = [
            n for n, x in self.standing.items() if x <= incumbent.objective + incumbent.tolerance
        ]
        self.left = [number for number in self.left if number not in closing]
        self.attempts += 1
        if self.attempts > MOST_ATTEMPTS or not self._narrow() or not seconds_left():
            self.left = []
            return
        formulation = Formulation(self.form, self.domain, self.box, np.array(self.samples))
        options = {"mip_rel_gap": 0.0, "mip_abs_gap": HIGHS_GAP}
        if has_cutoff:
            unit = incumbent.tolerance / 2 / HIGHS_GAP
            cutoff = SELF_CHECK * incumbent.tolerance - incumbent.objective - formulation.offset
            options |= {"objective_bound": cutoff / unit}
            options |= {} if self.domain.has_lots else NO_HEURISTICS
        else:
            unit = largest_coefficient(formulation.loss)
        seconds = seconds_left() if has_cutoff or is_timed() else FIRST_FIND
        for number in self.left[: 2 if self.domain.has_lots and not closing else 1]:
            job = formulation.start(unit, options | SETTINGS[number], seconds)
            self.runs[number] = Run(job, unit, formulation.offset, has_cutoff)

    def _take(self, number: int, ended: Run, earlier: np.ndarray) -> None:
        found, incumbent = ended.job.outcome, self.incumbent
        if found.is_infeasible:
            self.claims[number] = -math.inf
        elif found.variables is None and not ended.has_cutoff:  # other settings would do no better
            self.left = []
        elif found.variables is not None:
            self.samples.append(shares := np.array(found.variables[: self.domain.size]))
            incumbent.offer(shares[None])
            # A bound from a run that had no incumbent to scale it by is too rough to count.
            if ended.has_cutoff and found.bound is not None:
                claim = -ended.offset - ended.unit * found.bound
                self.claims[number] = min(claim, self.standing.get(number, math.inf))
            is_new = np.abs(earlier - shares).max(axis=1).min() > MET
            if is_new or (incumbent.best is not None and not ended.has_cutoff):
                return
        self.left = [other for other in self.left if other != number]

    def collect(self, seconds: float) -> None:
        """Take in the outcomes, if all come within so long."""
        if self.runs and all(each.job.wait(seconds) for each in self.runs.values()):
            runs, earlier = self.runs, np.array(self.samples)
            self.close()
            for number, each in runs.items():
                self._take(number, each, earlier)

    def close(self) -> None:
        """End what is running."""
        runs, self.runs = self.runs, {}
        for each in runs.values():
            each.job.close()
