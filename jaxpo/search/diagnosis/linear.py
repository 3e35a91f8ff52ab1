"""Why the polytope holds no portfolio."""

from collections import defaultdict

import numpy as np

from jaxpo.core.feasible.constraints import BOUNDS
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import InfeasibleError, listing
from jaxpo.model.feasible_set import Entry, FeasibleSet, Place, tightest
from jaxpo.model.parts import LONG_ONLY
from jaxpo.search.diagnosis.advice import Adviser
from jaxpo.search.feasibility import project_shares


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


def bounds_conflict(adviser: Adviser, limits: dict[Place, Entry]) -> tuple[str, str | None] | None:
    """Look for bounds that cross, or whose sum leaves no room for that of the shares.

    Returns:
        The fault, if the bounds alone leave no portfolio; with advice, if any on them is enough.
    """
    budget = adviser.point.budget
    polytope = adviser.feasible.polytope(budget)
    assets = range(polytope.lower.size)
    crossing = polytope.lower - polytope.upper
    least, most = polytope.net_range

    def if_enough(advice: str, entries: list[Entry], values: list[float]) -> str | None:
        return advice if adviser.works(adviser.with_limits(entries, values)) else None

    if crossing.max() > DOUBLE.plane:
        floor, cap = (limits[side, int(crossing.argmax())] for side in BOUNDS)
        fault = f"{floor} conflicts with {cap}, by a share of {crossing.max():.6g}."
        advice = "relax one of the two"
        return fault, if_enough(advice, [floor], [-np.inf]) or if_enough(advice, [cap], [np.inf])
    if (total := float(polytope.lower.sum())) > most + DOUBLE.plane:
        floors = [limits["lower", asset] for asset in assets if polytope.lower[asset] != 0]
        average = 1e6 * most // len(floors) / 1e6
        advice = (
            f"lower the floors to an average of {average:g} or less, or put them on fewer assets"
        )
        return (
            f"the floors of {len(floors)} assets add up to {total:.12g}, above {most:g} by "
            f"{total - most:.6g}: {describe_limits(floors)}.",
            if_enough(advice, floors, [average] * len(floors)),
        )
    if (total := float(polytope.upper.sum())) >= least - DOUBLE.plane:
        return None
    caps = [limits["upper", asset] for asset in assets]
    lifted = [np.inf] * len(caps)
    if least == 1 and all(entry.part.absolute for entry in caps):
        names = ", ".join(dict.fromkeys(entry.part.name for entry in caps))
        return (
            f"the capacities ({names}) add up to {total * budget:.12g}, below the budget of "
            f"{budget:.12g} by {(least - total) * budget:.6g}.",
            if_enough("raise a capacity", caps, lifted),
        )
    fault = f"the caps add up to {total:.12g}, below {least:g} by {least - total:.6g}"
    return f"{fault}: {describe_limits(caps)}.", if_enough("raise a cap", caps, lifted)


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


def linear_error(adviser: Adviser) -> InfeasibleError:
    """Explain an empty polytope.

    Unless the bounds explain it, a projection does: the rows that are active when it finds the
    polytope empty are in conflict, and it knows how far each would have to move.

    Returns:
        The error that names a small set of conflicting constraints, the gap and a way out.
    """
    feasible = adviser.feasible
    budget = adviser.point.budget
    polytope = feasible.polytope(budget)
    equal = np.full(len(feasible.assets), 1 / len(feasible.assets))
    limits = tightest(feasible.entries(equal, budget, np.inf))
    if (found := bounds_conflict(adviser, limits)) is not None:
        return InfeasibleError(f"{found[0]} {adviser.in_full(found[1])}")
    projection = project_shares(equal, polytope)
    places = [(name, item) for name, span in polytope.places.items() for item in range(len(span))]
    conflict = zip(projection.conflict.tolist(), projection.gaps.tolist(), strict=True)
    gaps = {places[number]: gap for number, gap in conflict if number >= 0}
    # Any of them could give way; the last stated row is the likeliest to be the new one.
    order = sorted(gaps, key=lambda place: (place[0] not in BOUNDS, place), reverse=True)
    broken, *others = (limits[place] for place in order)
    gap = gaps[broken.place] / broken.rate
    alternative = ", or relax one of the others" if any(map(is_stated, others)) else ""
    nearest = adviser.nearest_limit(broken, gap)
    advice = None if nearest is None else f"move that limit to {nearest:g} or beyond{alternative}"
    return InfeasibleError(
        f"{broken} cannot be met with {describe_conflict(feasible, others)}. It misses by at least "
        f"{abs(gap):.6g}. {adviser.in_full(advice)}"
    )
