"""Whether any portfolio is feasible, at which budgets, and if not, why."""

from collections import defaultdict

import numpy as np

from jaxpo.core.feasible.constraints import BOUNDS, Constraints
from jaxpo.core.feasible.projection import Projection, nearest
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import InfeasibleError, listing
from jaxpo.model.feasible_set import LONG_ONLY, Entry, FeasibleSet, Place, tightest
from jaxpo.runtime.host import box_gap_of
from jaxpo.runtime.programs import run

# Budgets are searched up to this factor either way from the problem's own.
BUDGET_REACH = 1e9


def projected(shares: np.ndarray, polytope: Constraints) -> Projection:
    """``core``'s projection in float64, as NumPy."""
    return run(nearest, shares, polytope, optimised=False)


def overreach(feasible: FeasibleSet, budget: float) -> float:
    """By how much the constraints conflict at ``budget``; 0 if they do not."""
    polytope, size = feasible.polytope(budget), len(feasible.assets)
    gap = box_gap_of(polytope)
    if gap > DOUBLE.plane / 100 or polytope.is_box:
        return float(gap) if gap > DOUBLE.plane / 100 else 0.0
    found = projected(np.full(size, 1 / size), polytope)
    missed = float(found.gaps[-1])
    return 0.0 if found.status == Status.CONVERGED and missed <= 1e-11 else max(missed, 1e-11)


def last_feasible(feasible: FeasibleSet, inside: float, outside: float) -> float:
    """The feasible budget nearest to ``outside``. Feasible budgets form an interval."""
    if not overreach(feasible, outside):
        return outside
    while abs(np.log(outside / inside)) > 1e-14:
        middle = float(np.sqrt(inside) * np.sqrt(outside))
        inside, outside = (inside, middle) if overreach(feasible, middle) else (middle, outside)
    tidy = float(f"{inside:.10g}")
    return inside if overreach(feasible, tidy) else tidy


def budget_range(feasible: FeasibleSet, budget: float) -> tuple[float, float]:
    """The least and the largest feasible budget, given a feasible one."""
    ends = budget / BUDGET_REACH, budget * BUDGET_REACH
    if not feasible.depends_on_budget:
        return ends
    return last_feasible(feasible, budget, ends[0]), last_feasible(feasible, budget, ends[1])


def budget_remedy(feasible: FeasibleSet, budget: float) -> str:
    """Words for the nearest budget that is feasible, if a coarse search finds one."""
    if feasible.depends_on_budget:
        for factor in (
            np.geomspace(1.01, BUDGET_REACH, 8).tolist() + np.geomspace(1.05, 30, 40).tolist()
        ):
            for other in budget / factor, budget * factor:
                if not overreach(feasible, other):
                    edge = last_feasible(feasible, other, budget)
                    if float(f"{edge:.10g}") != edge:  # rounding must not cross the edge
                        edge *= 1 + 1e-9 * np.sign(edge - budget)
                    return (
                        f"Lower the budget to {edge:.10g} or less, or "
                        if edge < budget
                        else f"Raise the budget to {edge:.10g} or more, or "
                    )
    return ""


def described(entries: list[Entry]) -> str:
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
    """The fault and the way out, if the bounds alone leave no portfolio."""
    size = polytope.lower.size
    crossing = polytope.lower - polytope.upper
    least, most = polytope.net_range
    if crossing.max() > DOUBLE.plane:
        asset = int(crossing.argmax())
        return (
            f"{limits['lower', asset]} conflicts with {limits['upper', asset]}, by a share of "
            f"{crossing.max():.6g}.",
            "relax one of the two.",
        )
    if (total := float(polytope.lower.sum())) > (whole := most) + DOUBLE.plane:
        floors = [limits["lower", asset] for asset in range(size) if polytope.lower[asset] != 0]
        fault = (
            f"the floors of {len(floors)} assets add up to {total:.12g}, above {whole:g} by "
            f"{total - whole:.6g}: {described(floors)}."
        )
        return (
            fault,
            f"lower the floors to an average of {1e6 * whole // len(floors) / 1e6:g} or less, "
            "or put them on fewer assets.",
        )
    if (total := float(polytope.upper.sum())) < (whole := least) - DOUBLE.plane:
        caps = [limits["upper", asset] for asset in range(size)]
        if whole == 1 and all(entry.part.absolute for entry in caps):
            names = ", ".join(dict.fromkeys(entry.part.name for entry in caps))
            fault = (
                f"the capacities ({names}) add up to {total * budget:.12g}, below the budget of "
                f"{budget:.12g} by {(whole - total) * budget:.6g}."
            )
            return fault, "raise a capacity."
        return (
            f"the caps add up to {total:.12g}, below {whole:g} by {whole - total:.6g}: "
            f"{described(caps)}.",
            "raise a cap.",
        )
    return None


def is_stated(entry: Entry) -> bool:
    """Whether the user gave this limit."""
    return entry.part.name != LONG_ONLY


def company(feasible: FeasibleSet, entries: list[Entry]) -> str:
    """The limits that another conflicts with, in words. An equality on the sum is always one."""
    named = [each for each in entries if is_stated(each) and not each.part.block.equal]
    words = [described(named), "no short positions" * (not all(map(is_stated, entries)))]
    polytope = feasible.polytope(1.0)
    total = f"shares that add up to {polytope.plane.limit:g}" if polytope.equalities else ""
    return " and ".join(filter(None, [total, "; ".join(filter(None, words))])) or "any shares"


def infeasibility(feasible: FeasibleSet, budget: float) -> InfeasibleError:
    """The error that names a small set of conflicting constraints, the gap and a way out."""
    polytope, size = feasible.polytope(budget), len(feasible.assets)
    even = np.full(size, 1 / size)
    limits = tightest(feasible.entries(even, budget, np.inf))
    explained = bounds_conflict(polytope, limits, budget)
    if explained is None:
        found = projected(even, polytope)
        places = [
            (name, item) for name, span in polytope.places.items() for item in range(len(span))
        ]
        gaps = {
            places[number]: gap
            for number, gap in zip(found.conflict.tolist(), found.gaps.tolist(), strict=True)
            if number >= 0
        }
        # Any of them could give way; the last stated row is the likeliest to be the new one.
        order = sorted(gaps, key=lambda place: (place[0] not in BOUNDS, place), reverse=True)
        broken, *others = (limits[place] for place in order)
        gap, named = gaps[broken.place] / broken.rate, company(feasible, others)
        fault = f"{broken} cannot be met with {named}. It misses by at least {abs(gap):.6g}."
        explained = (
            fault,
            f"move that limit to {broken.limit + gap:.6g} or "
            f"beyond{', or relax one of the others' * any(map(is_stated, others))}.",
        )
    remedy = budget_remedy(feasible, budget) + explained[1]
    return InfeasibleError(f"{explained[0]} {remedy[0].upper()}{remedy[1:]}")
