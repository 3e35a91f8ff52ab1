"""Check afresh each verdict that a point has no optimum, and each optimum's absolute limits.

A method may call a point infeasible because its penalties stalled, or unbounded along a ray that is
flat but for rounding. So each verdict must be borne out by the proved optimum of another problem.
"""

from typing import Any

import numpy as np

from jaxpo.core.feasible.blocks import Capacities, RiskCaps, Rows
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import Aim
from jaxpo.core.status import Status
from jaxpo.core.tolerances import RUNAWAY
from jaxpo.model.parts import MET
from jaxpo.runtime.host import box_gap_of, constraints_of
from jaxpo.search.answer import Answer
from jaxpo.search.continuous import ContinuousSolver, descend, minimize_capped

# An absolute limit is met if it is broken by less than this part of the amounts in it.
OWN_UNITS = 1e-6
# Shares of so many budgets are beyond any mandate, and yet leave an optimum enough digits.
FAR = 1e3


def certify_infeasible(solver: ContinuousSolver, points: ArrayProblem, answers: Answer) -> Answer:
    """Confirm or overturn each verdict of infeasible that rests on a cap outside the polytope.

    Each such cap in turn has its measure minimised within the polytope and the caps before it. A
    minimum above the cap is the certificate. If there is none, the last minimiser is feasible, and
    the point is solved again from it. An empty polytope is certified by the projection itself.

    Returns:
        The answers. A verdict that was neither confirmed nor overturned becomes ``MAX_STEPS``.
    """
    caps = [
        (name, position)
        for name, block in points.blocks.items()
        if not block.is_polyhedral
        for position in range(block.size)
    ]
    claimed = np.flatnonzero(answers.status == Status.INFEASIBLE) if caps else ()
    rows = np.array(
        [x for x in claimed if box_gap_of(constraints_of(points.take(x)).polytope) <= 0]
    )
    for number, (name, position) in enumerate(caps):
        if not rows.size:
            return answers
        _, least = minimize_capped(solver, points.take(rows), caps[number:])
        is_above = least.is_converged & (least.risk > points.limits[name][rows, position])
        is_open = ~is_above & (least.status != Status.INFEASIBLE)
        rows = rows[is_open]
        starts = least.weights[is_open]
    if not rows.size:
        return answers
    found = descend(solver, points.take(rows), starts)
    found = found.with_failure(Status.MAX_STEPS, found.status == Status.INFEASIBLE)
    return answers.with_rows(rows, found)


def within_radius(points: ArrayProblem, radius: float) -> ArrayProblem:
    """The points with every share between ``-radius`` and ``radius``."""
    lower = np.maximum(points.limits["lower"], -radius)
    upper = np.minimum(points.limits["upper"], radius)
    return points._replace(limits=points.limits | {"lower": lower, "upper": upper})


def price_of_radius(points: ArrayProblem, answers: Answer, radius: float) -> Any:
    """The slope of the optimal value in the radius, from answers ``within_radius`` of points."""
    lower, upper, _ = constraints_of(points).box
    prices = np.where(lower < -radius, answers.multipliers["lower"], 0)
    prices += np.where(upper > radius, answers.multipliers["upper"], 0)
    return np.where(np.abs(answers.weights) >= radius * (1 - MET), prices, 0).sum(axis=-1)


def certify_unbounded(solver: ContinuousSolver, points: ArrayProblem, answers: Answer) -> Answer:
    """Confirm or overturn each verdict of unbounded on a convex problem.

    The points are solved with bounds on all shares, ever wider. An optimum that gives those bounds
    no price is optimal without them. One that would still gain from bounds wider than ``FAR`` is
    the certificate. Wider bounds can only overturn it. They are tried by pivots alone, which
    reach a far vertex where an interior path stalls, and briefly, as rounding often bars a proof.

    Returns:
        The answers. A verdict that was neither confirmed nor overturned becomes ``MAX_STEPS``.
    """
    is_unconfirmed = answers.status == Status.UNBOUNDED
    rows = np.flatnonzero(is_unconfirmed)
    for radius in 10.0, FAR, 100 * FAR, RUNAWAY:
        if not rows.size:
            break
        aim = Aim.OPTIMUM if radius <= FAR else Aim.ALTERNATIVE
        found = solver.solve(within_radius(points.take(rows), radius), aim=aim)
        price = price_of_radius(points.take(rows), found, radius)
        is_optimum = found.is_converged & (price <= MET * found.gain_scale)
        is_unconfirmed[rows] &= ~(found.is_converged if radius >= FAR else is_optimum)
        answers = answers.with_rows(rows[is_optimum], found[is_optimum])
        rows = rows[~is_optimum]
    return answers.with_failure(Status.MAX_STEPS, is_unconfirmed)


def certify(solver: ContinuousSolver, points: ArrayProblem, answers: Answer) -> Answer:
    """The answers, with every verdict of infeasible or unbounded checked."""
    answers = certify_infeasible(solver, points, answers)
    if solver.plan(points).is_convex and (answers.status == Status.UNBOUNDED).any():
        return certify_unbounded(solver, points, answers)
    return answers


def is_unresolved(points: ArrayProblem, shares: np.ndarray, in_money: str = RiskCaps.name) -> Any:
    """Whether the budget is so large beside the absolute limits that shares cannot express them.

    The solver meets limits to 1e-9 of the budget. That is too coarse if a portfolio breaks a limit
    in the limit's own units. It is also too coarse if the portfolio holds next to nothing, while
    all limits on quantities, or any limit on a risk in money, are below that. The latter are
    those of the block that ``in_money`` names.

    Returns:
        A flag for one point and its shares, or for each of a batch.
    """
    budget = np.expand_dims(points.budget, -1)
    is_broken = np.zeros(np.shape(points.budget), bool)
    largest = np.zeros(np.shape(points.budget))
    for name, block in points.blocks.items():
        if not isinstance(block, Capacities | Rows) or not np.any(block.absolute):
            continue
        if not (is_finite := np.isfinite(points.limits[name])).any():
            continue
        limits = points.limits[name] / budget
        counts = (np.asarray(block.absolute) > 0) & is_finite & (limits != 0)
        largest = np.maximum(largest, np.max(np.abs(limits), axis=-1, where=counts, initial=0))
        if isinstance(block, Rows):  # a share is put exactly on its bound
            counts_owned = block.with_owned and points.owned is not None
            seen = shares + points.owned / budget if counts_owned else shares
            excess = seen @ block.matrix.T - limits
            size = np.abs(seen) @ np.abs(block.matrix).T + np.abs(limits)
            is_broken |= (counts & (excess > OWN_UNITS * size)).any(axis=-1)
    is_tiny = (largest > 0) & (largest < MET)
    caps = points.blocks.get(in_money) if points.gain.depends_on_budget else None
    for position, measure in enumerate(caps.measures if caps else ()):
        limit = np.abs(points.limits[in_money][..., position])
        if measure.traits.of_gains and not measure.traits.standardised:
            is_tiny |= (limit > 0) & (limit < (MET * points.budget) ** measure.traits.degree)
    return is_broken | (is_tiny & (np.abs(shares).sum(axis=-1) < 100 * MET))


def mark_unresolved(points: ArrayProblem, answers: Answer) -> Answer:
    """Fail the points whose optima are ``is_unresolved``."""
    shares = np.where(answers.is_converged[:, None], answers.weights, 0)
    fails = answers.is_converged & is_unresolved(points, shares)
    return answers.with_failure(Status.NON_FINITE, fails) if fails.any() else answers
