"""Whether the polytope holds any portfolio, at which budgets, and if not, why."""

from collections import defaultdict

import numpy as np

from jaxpo.core.feasible.constraints import BOUNDS, Constraints
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import InfeasibleError, listing
from jaxpo.model.feasible_set import LONG_ONLY, Entry, FeasibleSet, Place, tightest
from jaxpo.runtime.host import box_gap_of
from jaxpo.search.feasibility import project_shares
from jaxpo.search.roots import bisect, geometric

# Budgets are searched up to this factor either way from the problem's own.
BUDGET_REACH = 1e9


def has_portfolio(feasible: FeasibleSet, budget: float) -> bool:
    """Whether the polytope at ``budget`` is not empty, to well within the solver's tolerance."""
    polytope = feasible.polytope(budget)
    bounds_fit = box_gap_of(polytope) <= DOUBLE.plane / 100
    if not bounds_fit or polytope.is_box:
        return bounds_fit
    found = project_shares(np.full(len(feasible.assets), 1 / len(feasible.assets)), polytope)
    return bool(found.status == Status.CONVERGED and found.gaps[-1] <= 1e-11)


def last_feasible_budget(feasible: FeasibleSet, inside: float, outside: float) -> float:
    """The feasible budget nearest to ``outside``. Feasible budgets form an interval."""
    if has_portfolio(feasible, outside):
        return outside
    edge, _ = bisect(lambda x: [has_portfolio(feasible, *x)], inside, outside, geometric(1e-14))
    tidy = float(f"{edge:.10g}")
    return tidy if has_portfolio(feasible, tidy) else edge


def budget_range(feasible: FeasibleSet, budget: float) -> tuple[float, float]:
    """The least and the largest budget at which the polytope is not empty, given one such."""
    ends = budget / BUDGET_REACH, budget * BUDGET_REACH
    if not feasible.depends_on_budget:
        return ends
    return last_feasible_budget(feasible, budget, ends[0]), last_feasible_budget(
        feasible, budget, ends[1]
    )


def with_budget_advice(feasible: FeasibleSet, budget: float, advice: str) -> str:
    """Make a sentence of some advice, after the nearest feasible budget if a scan finds one."""
    factors = np.append(np.geomspace(1.01, BUDGET_REACH, 8), np.geomspace(1.05, 30, 40))
    others = np.column_stack([budget / factors, budget * factors]).ravel().tolist()
    for other in others if feasible.depends_on_budget else ():
        if has_portfolio(feasible, other):
            edge = last_feasible_budget(feasible, other, budget)
            if float(f"{edge:.10g}") != edge:  # rounding must not cross the edge
                edge *= 1 + 1e-9 * np.sign(edge - budget)
            if edge < budget:
                return f"Lower the budget to {edge:.10g} or less, or {advice}"
            return f"Raise the budget to {edge:.10g} or more, or {advice}"
    return advice[0].upper() + advice[1:]


def describe_limits(entries: list[Entry]) -> str:
    """The limits in words, those of one constraint together."""
    by_part = defaultdict(list)
    for entry in entries:
        by_part[id(entry.part)].append(entry)
    return "; ".join(
        str(each[0])
        if len(each) == 1
        else f"the {each[0].part.side} limits of {each[0].part.name} for "
        f"{listing([entry.label for entry in each], 4)}"
        for each in by_part.values()
    )


def bounds_conflict(
    polytope: Constraints, limits: dict[Place, Entry], budget: float
) -> tuple[str, str] | None:
    """Look for bounds that cross, or whose sum leaves no room for that of the shares.

    Returns:
        The fault and the advice, if the bounds alone leave no portfolio.
    """
    assets = range(polytope.lower.size)
    crossing = polytope.lower - polytope.upper
    least, most = polytope.net_range
    if crossing.max() > DOUBLE.plane:
        floor, cap = (limits[side, int(crossing.argmax())] for side in BOUNDS)
        fault = f"{floor} conflicts with {cap}, by a share of {crossing.max():.6g}."
        return fault, "relax one of the two."
    if (total := float(polytope.lower.sum())) > most + DOUBLE.plane:
        floors = [limits["lower", asset] for asset in assets if polytope.lower[asset] != 0]
        return (
            f"the floors of {len(floors)} assets add up to {total:.12g}, above {most:g} by "
            f"{total - most:.6g}: {describe_limits(floors)}.",
            f"lower the floors to an average of {1e6 * most // len(floors) / 1e6:g} or less, "
            "or put them on fewer assets.",
        )
    if (total := float(polytope.upper.sum())) >= least - DOUBLE.plane:
        return None
    caps = [limits["upper", asset] for asset in assets]
    if least == 1 and all(entry.part.absolute for entry in caps):
        names = ", ".join(dict.fromkeys(entry.part.name for entry in caps))
        return (
            f"the capacities ({names}) add up to {total * budget:.12g}, below the budget of "
            f"{budget:.12g} by {(least - total) * budget:.6g}.",
            "raise a capacity.",
        )
    fault = f"the caps add up to {total:.12g}, below {least:g} by {least - total:.6g}"
    return f"{fault}: {describe_limits(caps)}.", "raise a cap."


def is_stated(entry: Entry) -> bool:
    """Whether the user gave this limit."""
    return entry.part.name != LONG_ONLY


def describe_conflict(feasible: FeasibleSet, entries: list[Entry]) -> str:
    """The limits that another conflicts with, in words. An equality on the sum is always one."""
    named = [each for each in entries if is_stated(each) and not each.part.block.equal]
    words = [describe_limits(named), "" if all(map(is_stated, entries)) else "no short positions"]
    polytope = feasible.polytope(1.0)
    total = f"shares that add up to {polytope.plane.limit:g}" if polytope.equalities else ""
    return " and ".join(filter(None, [total, "; ".join(filter(None, words))])) or "any shares"


def linear_error(feasible: FeasibleSet, budget: float) -> InfeasibleError:
    """Explain an empty polytope.

    Unless the bounds explain it, a projection does: the rows that are active when it finds the
    polytope empty are in conflict, and it knows how far each would have to move.

    Returns:
        The error that names a small set of conflicting constraints, the gap and a way out.
    """
    polytope = feasible.polytope(budget)
    equal = np.full(len(feasible.assets), 1 / len(feasible.assets))
    limits = tightest(feasible.entries(equal, budget, np.inf))
    if (found := bounds_conflict(polytope, limits, budget)) is not None:
        return InfeasibleError(f"{found[0]} {with_budget_advice(feasible, budget, found[1])}")
    projection = project_shares(equal, polytope)
    places = [(name, item) for name, span in polytope.places.items() for item in range(len(span))]
    conflict = zip(projection.conflict.tolist(), projection.gaps.tolist(), strict=True)
    gaps = {places[number]: gap for number, gap in conflict if number >= 0}
    # Any of them could give way; the last stated row is the likeliest to be the new one.
    order = sorted(gaps, key=lambda place: (place[0] not in BOUNDS, place), reverse=True)
    broken, *others = (limits[place] for place in order)
    gap = gaps[broken.place] / broken.rate
    alternative = ", or relax one of the others" if any(map(is_stated, others)) else ""
    advice = f"move that limit to {broken.limit + gap:.6g} or beyond{alternative}."
    return InfeasibleError(
        f"{broken} cannot be met with {describe_conflict(feasible, others)}. It misses by at least "
        f"{abs(gap):.6g}. {with_budget_advice(feasible, budget, advice)}"
    )
