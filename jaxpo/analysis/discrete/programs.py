"""A point with discrete limits as a mixed-integer linear program, on a working set of hinges."""

from typing import Any

import numpy as np

from jaxpo.analysis.discrete.domain import Box, Domain
from jaxpo.core.distribution.hinges import Hinges
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.solver.linear_form import Affine, LinearForm, LinearTerm, linear_form
from jaxpo.runtime.clock import seconds_left
from jaxpo.runtime.milp import Job, Milp, Outcome
from jaxpo.runtime.programs import run

# A smaller family of hinges is not screened.
FEW_HINGES = 100
# A hinge stays if it comes within this many standard deviations of its kink at a single sample.
# More samples show more of what can happen, and narrow that by up to the second number: one
# hinge too few costs a whole further run.
NEAR_KINK, NARROWEST = 0.6, 2.5
# Once in some hundreds of programs HiGHS fails, or calls a poorer portfolio optimal, but under
# other settings not on the same one. So a claim counts only if two of these make it. Its usual
# tolerances would let a share of 1e-6 pass for none.
SETTINGS = [
    {
        "presolve": presolve,
        "mip_feasibility_tolerance": tolerance,
        "primal_feasibility_tolerance": tolerance,
        "random_seed": seed,
    }
    for seed, (presolve, tolerance) in enumerate(
        [(True, 1e-8), (False, 1e-9), (False, 1e-8), (True, 1e-9)]
    )
]
# The nearest portfolio need not be proved so. It gets a little time even when that is up.
ROUGHLY, LEAST_SECONDS = {"mip_rel_gap": 0.05, "node_limit": 2000}, 2.0
# Where a share has no bound, the nearest portfolio is sought within this many budgets.
FAR = 100.0


def margins_at(hinges: Hinges, values: Affine, samples: np.ndarray) -> np.ndarray:
    """How far each hinge is above its kink at each sample, in standard deviations."""
    # A variable after the shares adds the same to every scenario, and little.
    margins = samples @ values.slopes[:, : samples.shape[1]].T + values.offset
    if hinges.has_threshold:
        order = np.argsort(margins, axis=1)
        edge = np.argmax(np.cumsum(hinges.weight[order], axis=1) >= 1, axis=1)
        margins -= np.sort(margins, axis=1)[np.arange(len(margins)), edge][:, None]
    return margins / (margins.std() or 1)


def largest_coefficient(terms: list[tuple[np.ndarray, Any]]) -> float:
    """The unit that brings a sum of linear terms to order one."""
    return max(np.abs(each).max(initial=0) for _, each in terms) or 1.0


class Formulation:
    """The program of a linear form in a box.

    A hinge that lies on one side of its kink at all samples is taken to stay there. That can only
    understate it, so the program is a relaxation and its bounds hold.

    Attributes:
        program: Its first variables are the shares. It has no cost yet.
        loss: Its terms.
        offset: The constant that they leave out.
        hinges: How many have a row.
    """

    def __init__(self, form: LinearForm, domain: Domain, box: Box, samples: np.ndarray) -> None:
        self.program, self.samples, self.hinges = Milp(), samples, 0
        lower = np.append(box.lower, form.lower[domain.size :])
        upper = np.append(box.upper, form.upper[domain.size :])
        self.columns = self.program.variables(lower.size, lower, upper)
        self.program.rows([(self.columns, form.rows)], form.low, form.high)
        self.loss, self.offset = self._lifted(form.terms[0])
        for term, cap in zip(form.terms[1:], form.caps, strict=True):
            if np.isfinite(cap):
                terms, offset = self._lifted(term)
                unit = largest_coefficient(terms)
                scaled = [(columns, each / unit) for columns, each in terms]
                self.program.rows(scaled, -np.inf, (cap - offset) / unit)
        self._add_lots(domain, box)
        self._add_indicators(domain, box)

    def _lifted(self, term: LinearTerm) -> tuple[list[tuple[np.ndarray, Any]], float]:
        """A measure as linear terms and a constant, with rows for its hinges."""
        program, (slopes, offset), terms = self.program, term.smooth, []
        for hinges, values in term.families:
            weights = hinges.scale * hinges.weight
            if not weights.any():
                continue
            kept, below = weights > 0, np.zeros(weights.size, bool)
            if kept.sum() > FEW_HINGES and not hinges.on_shares:
                margins = margins_at(hinges, values, self.samples)
                near = NEAR_KINK / min(np.sqrt(len(margins)), NARROWEST)
                below = margins.max(axis=0) < -near
                kept &= ~below & (margins.min(axis=0) <= near)
            slopes = slopes - (weights * below) @ values.slopes
            offset = offset - (weights * below) @ values.offset
            unit, count = 1.0 if hinges.on_shares else values.slopes.std() or 1.0, int(kept.sum())
            shortfalls = program.variables(count, 0, np.inf)
            row = [(self.columns, values.slopes[kept] / unit), (shortfalls[:, None], 1.0)]
            terms.append((shortfalls, unit * weights[kept]))
            if hinges.has_threshold:
                threshold = program.variables(1, -np.inf, np.inf)
                row.append((threshold, 1.0))
                terms.append((threshold, unit * (hinges.scale - weights @ below)))
            program.rows(row, -values.offset[kept] / unit, np.inf)
            self.hinges += count
        return [(self.columns, slopes), *terms], float(offset)

    def _add_lots(self, domain: Domain, box: Box) -> None:
        assets = np.flatnonzero(domain.lot)
        lower, upper, lot = box.lower[assets], box.upper[assets], domain.lot[assets]
        ends = np.round(lower / lot), np.round(upper / lot)
        counts, zeros = self.program.variables(assets.size, *ends, whole=True), np.zeros(lot.size)
        self.program.rows([(assets[:, None], 1 / lot[:, None]), (counts[:, None], -1.0)], zeros, 0)
        if domain.whole_sum is not None:  # in whole numbers, no tolerance blurs the sum
            units, least, most = domain.whole_sum
            self.program.rows([(counts, units[assets])], least, most)

    def _add_indicators(self, domain: Domain, box: Box) -> None:
        assets = np.flatnonzero(domain.switched)
        lower, upper, least = (each[assets, None] for each in (*box[:2], domain.least))
        long = self.program.variables(assets.size, 0, 1.0 * (upper[:, 0] > 0), whole=True)[:, None]
        short = self.program.variables(assets.size, 0, 1.0 * (lower[:, 0] < 0), whole=True)[:, None]
        share, zeros = (assets[:, None], 1.0), np.zeros(assets.size)
        self.program.rows([share, (long, -upper), (short, least)], -np.inf, zeros)
        self.program.rows([share, (long, -least), (short, -lower)], zeros, np.inf)
        self.program.rows([(long, 1.0), (short, 1.0)], zeros, 1)
        self.program.rows([(long.T, 1.0), (short.T, 1.0)], 0, domain.most)

    def start(self, unit: float, options: dict[str, Any], seconds: float) -> Job:
        """Hand it to HiGHS, with the loss in this unit and without its offset."""
        self.program.costs = [(columns, each / unit) for columns, each in self.loss]
        return Job(self.program, options, seconds)


def nearest_allowed(domain: Domain, shares: np.ndarray) -> Outcome:
    """A portfolio near ``shares`` that meets all limits but those on risks, if there is one."""
    point, box = domain.point, domain.root
    if domain.is_empty:
        return Outcome(is_infeasible=True)
    distance = point.on_polytope(np.zeros(domain.size), Distance(shares), 1.0)
    # The sum of the shares bounds each from above, unless there is no end to short positions.
    implied = (
        box.lower + domain.net_range[1] - box.lower.sum() if box.lower.min() > -FAR else np.inf
    )
    ends = np.array([box.lower, np.minimum(box.upper, domain.below(implied + 0 * shares))])
    far = domain.above(np.full(domain.size, FAR))
    near = np.where(domain.switched & np.isinf(ends), np.sign(ends) * far, ends)
    form = run(linear_form, distance, optimised=False)
    formulation = Formulation(form, domain, Box(near[0], near[1], box.held), shares[None])
    seconds = max(seconds_left(), LEAST_SECONDS)
    for settings in SETTINGS[1], SETTINGS[0]:
        with formulation.start(1.0, ROUGHLY | settings, seconds) as job:
            job.wait(seconds + LEAST_SECONDS)
        if not (found := job.outcome).is_infeasible:
            break
    return found._replace(
        variables=found.variables and found.variables[: domain.size],
        is_infeasible=found.is_infeasible and bool((near == ends).all()),
    )
