"""Whether any portfolio is feasible, at which budgets, and if not, why."""

from collections import defaultdict

import jax
import numpy as np

from jaxpo.core.feasible.polytope import Polytope
from jaxpo.core.feasible.projection import SUM_TOLERANCE, Projection, nearest
from jaxpo.core.solver.batch import double_precision
from jaxpo.core.status import Status
from jaxpo.errors import InfeasibleError, listing
from jaxpo.model.feasible_set import LONG_ONLY, Entry, FeasibleSet

# Budgets are searched up to this factor either way from the problem's own.
BUDGET_REACH = 1e9


def projected(shares: np.ndarray, polytope: Polytope) -> Projection:
    """``core``'s projection in float64, as NumPy."""
    with double_precision():
        return jax.tree.map(np.asarray, nearest(shares, polytope))


def overreach(feasible: FeasibleSet, budget: float) -> float:
    """By how much the constraints conflict at ``budget``; 0 if they do not."""
    polytope, size = feasible.polytope(budget), len(feasible.assets)
    gap = max(
        polytope.lower.sum() - 1, 1 - polytope.upper.sum(), (polytope.lower - polytope.upper).max()
    )
    if gap > SUM_TOLERANCE / 100 or not (polytope.limit.size or polytope.turnover.size):
        return float(gap) if gap > SUM_TOLERANCE / 100 else 0.0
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
    polytope: Polytope, limits: dict[int, Entry], budget: float
) -> tuple[str, str] | None:
    """The fault and the way out, if the bounds alone leave no portfolio."""
    size, crossing = polytope.lower.size, polytope.lower - polytope.upper
    if crossing.max() > SUM_TOLERANCE:
        asset = int(crossing.argmax())
        return (
            f"{limits[asset]} conflicts with {limits[size + asset]}, by a share of "
            f"{crossing.max():.6g}.",
            "relax one of the two.",
        )
    if (total := float(polytope.lower.sum())) > 1 + SUM_TOLERANCE:
        floors = [limits[place] for place in range(size) if polytope.lower[place] != 0]
        fault = (
            f"the floors of {len(floors)} assets add up to {total:.12g}, above 1 by "
            f"{total - 1:.6g}: {described(floors)}."
        )
        return (
            fault,
            f"lower the floors to an average of {10**6 // len(floors) / 1e6:g} or less, or put "
            "them on fewer assets.",
        )
    if (total := float(polytope.upper.sum())) < 1 - SUM_TOLERANCE:
        caps = [limits[size + asset] for asset in range(size)]
        if all(entry.part.absolute for entry in caps):
            names = ", ".join(dict.fromkeys(entry.part.name for entry in caps))
            fault = (
                f"the capacities ({names}) add up to {total * budget:.12g}, below the budget of "
                f"{budget:.12g} by {(1 - total) * budget:.6g}."
            )
            return fault, "raise a capacity."
        return (
            f"the caps add up to {total:.12g}, below 1 by {1 - total:.6g}: {described(caps)}.",
            "raise a cap.",
        )
    return None


def infeasibility(feasible: FeasibleSet, budget: float) -> InfeasibleError:
    """The error that names a small set of conflicting constraints, the gap and a way out."""
    polytope, size = feasible.polytope(budget), len(feasible.assets)
    even = np.full(size, 1 / size)
    limits = feasible.tightest(even, budget)
    explained = bounds_conflict(polytope, limits, budget)
    if explained is None:
        found = projected(even, polytope)
        gaps = {
            place: gap
            for place, gap in zip(found.conflict.tolist(), found.gaps.tolist(), strict=True)
            if place >= 0
        }
        # Any of them could give way; the last stated row is the likeliest to be the new one.
        broken, *others = (limits[place] for place in sorted(gaps, reverse=True))
        named = [entry for entry in others if entry.part.name != LONG_ONLY]
        company = "; ".join(
            filter(None, [described(named), "no short positions" * (len(named) < len(others))])
        )
        gap = gaps[broken.place] / broken.rate
        fault = (
            f"{broken} cannot be met with shares that add up to "
            f"1{' and ' if company else ''}{company}. It misses by at least {abs(gap):.6g}."
        )
        explained = (
            fault,
            f"move that limit to {broken.limit + gap:.6g} or "
            f"beyond{', or relax one of the others' if named else ''}.",
        )
    remedy = budget_remedy(feasible, budget) + explained[1]
    return InfeasibleError(f"{explained[0]} {remedy[0].upper()}{remedy[1:]}")
