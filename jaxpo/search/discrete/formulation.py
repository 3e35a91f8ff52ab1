"""A point with discrete limits as a mixed-integer linear program, on a working set of hinges."""

from typing import Any

import numpy as np

from jaxpo.core.distribution.hinges import Hinges
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.solver.linear_form import Affine, LinearForm, LinearTerm, linear_form
from jaxpo.runtime.clock import seconds_left
from jaxpo.runtime.milp import Job, Milp, Outcome
from jaxpo.runtime.programs import run
from jaxpo.search.discrete.domain import Box, Domain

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


def margins_at(hinges: Hinges, values: Affine, samples: np.ndarray) -> np.ndarray:
    """How far each hinge is above its kink at each sample, in standard deviations."""
    margins = samples @ values.slopes.T + values.offset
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

    A sample has a value for each variable of the form. A hinge that lies on one side of its kink at
    all samples is taken to stay there. That can only understate it, so the program is a relaxation
    and its bounds hold. It is exact at the samples.

    Attributes:
        program: Its first variables are the shares. It has no cost yet.
        loss: Its terms.
        offset: The constant that they leave out.
    """

    # A hinge stays if it comes within this many standard deviations of its kink at a single sample.
    # More samples show more of what can happen, and narrow that, but only by a factor of up to 2.5:
    # one hinge too few costs a whole further run.
    near_kink = 0.6

    def __init__(self, form: LinearForm, domain: Domain, box: Box, samples: np.ndarray) -> None:
        self.program = Milp()
        self.samples = samples
        lower = np.append(box.lower, form.lower[domain.size :])
        upper = np.append(box.upper, form.upper[domain.size :])
        lots = np.pad(domain.lot, (0, lower.size - domain.size))
        self.columns = self.program.variables(lower.size, lower, upper, step=lots)
        self.program.rows([(self.columns, form.rows)], form.low, form.high)
        self.loss, self.offset = self._lift(form.terms[0])
        for term, cap in zip(form.terms[1:], form.caps, strict=True):
            if np.isfinite(cap):
                terms, offset = self._lift(term)
                unit = largest_coefficient(terms)
                scaled = [(columns, each / unit) for columns, each in terms]
                self.program.rows(scaled, -np.inf, (cap - offset) / unit)
        if domain.whole_sum is not None:  # in whole numbers, no tolerance blurs the sum
            units, least, most = domain.whole_sum
            assets = np.flatnonzero(domain.lot)
            self.program.rows([(assets, units[assets] / domain.lot[assets])], least, most)
        self._add_indicators(domain, box)

    def _lift(self, term: LinearTerm) -> tuple[list[tuple[np.ndarray, Any]], float]:
        """Give each hinge of a measure a variable for its shortfall, and a row that bounds that.

        Of a family of over 100 hinges on the gains, those far below their kink at all samples
        become linear terms, and those far above it are dropped.

        Returns:
            The measure as linear terms, and its constant.
        """
        program = self.program
        slopes, offset = term.smooth
        terms = []
        for hinges, values in term.families:
            weights = hinges.scale * hinges.weight
            if not weights.any():
                continue
            kept = weights > 0
            below = np.zeros_like(kept)
            if kept.sum() > 100 and not hinges.on_shares:
                margins = margins_at(hinges, values, self.samples)
                near = self.near_kink / min(np.sqrt(len(margins)), 2.5)
                below = margins.max(axis=0) < -near
                kept &= ~below & (margins.min(axis=0) <= near)
            slopes = slopes - (weights * below) @ values.slopes
            offset = offset - (weights * below) @ values.offset
            unit = 1.0 if hinges.on_shares else values.slopes.std() or 1.0
            shortfalls = program.variables(int(kept.sum()), 0, np.inf)
            row = [(self.columns, values.slopes[kept] / unit), (shortfalls[:, None], 1.0)]
            terms.append((shortfalls, unit * weights[kept]))
            if hinges.has_threshold:
                threshold = program.variables(1, -np.inf, np.inf)
                row.append((threshold, 1.0))
                terms.append((threshold, unit * (hinges.scale - weights @ below)))
            program.rows(row, -values.offset[kept] / unit, np.inf)
        return [(self.columns, slopes), *terms], float(offset)

    def _add_indicators(self, domain: Domain, box: Box) -> None:
        """Give each asset binary variables for being held long and short, and count those."""
        assets = np.flatnonzero(domain.needs_indicator)
        lower, upper, least = (each[assets, None] for each in (*box[:2], domain.least))
        long = self.program.variables(assets.size, 0, 1.0 * (upper[:, 0] > 0), step=1)[:, None]
        short = self.program.variables(assets.size, 0, 1.0 * (lower[:, 0] < 0), step=1)[:, None]
        share = assets[:, None], 1.0
        zeros = np.zeros(assets.size)
        self.program.rows([share, (long, -upper), (short, least)], -np.inf, zeros)
        self.program.rows([share, (long, -least), (short, -lower)], zeros, np.inf)
        self.program.rows([(long, 1.0), (short, 1.0)], zeros, 1)
        counts, limits = domain.count_rows
        binary = np.flatnonzero(domain.is_binary)  # their one lot is their indicator
        terms = [(each.T, counts[:, assets]) for each in (long, short)]
        terms.append((binary[None], counts[:, binary] / domain.lot[binary]))
        self.program.rows(terms, -np.inf, limits)

    def start(self, unit: float, options: dict[str, Any], seconds: float) -> Job:
        """Hand it to HiGHS, with the loss in this unit and without its offset."""
        self.program.costs = [(columns, each / unit) for columns, each in self.loss]
        return Job(self.program, options, seconds)


def nearest_allowed(
    domain: Domain, shares: np.ndarray, far: float = 100.0, least_seconds: float = 2.0
) -> Outcome:
    """Ask HiGHS for a portfolio near ``shares`` that meets all limits but those on risks.

    Args:
        domain: The limits.
        shares: The portfolio to be near in turnover, roughly.
        far: Where a share has no bound, it is sought within this many budgets.
        least_seconds: The time that it gets even once the caller's is up.

    Returns:
        The portfolio, if one was found. That there is none counts only if two settings agree.
    """
    box = domain.root
    if domain.is_empty:
        return Outcome(is_infeasible=True)
    distance = domain.point.on_polytope(np.zeros(domain.size), Distance(shares), 1.0)
    # The sum of the shares bounds each from above, unless there is no end to short positions.
    implied = np.full(domain.size, np.inf)
    if box.lower.min() > -far:
        implied = box.lower + domain.net_range[1] - box.lower.sum()
    ends = np.array([box.lower, np.minimum(box.upper, domain.below(implied))])
    furthest = np.sign(ends) * domain.above(np.full(domain.size, far))
    near = np.where(domain.needs_indicator & np.isinf(ends), furthest, ends)
    form = run(linear_form, distance, optimised=False)
    formulation = Formulation(form, domain, Box(near[0], near[1], box.held), shares[None])
    seconds = max(seconds_left(), least_seconds)
    roughly = {"mip_rel_gap": 0.05, "node_limit": 2000}
    for settings in SETTINGS[1], SETTINGS[0]:
        with formulation.start(1.0, roughly | settings, seconds) as job:
            job.wait(seconds + least_seconds)
        if not (found := job.outcome).is_infeasible:
            break
    return found._replace(
        variables=None if found.variables is None else found.variables[: domain.size],
        is_infeasible=found.is_infeasible and bool((near == ends).all()),
    )
