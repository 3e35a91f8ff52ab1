"""Changes that would make a problem feasible. None is given before it has been tried."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxpo.core.distribution.gains import Return
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import has_few_rows
from jaxpo.core.status import Status
from jaxpo.core.study.values import BUDGET_REACH
from jaxpo.core.tolerances import DOUBLE
from jaxpo.model.feasible_set import Entry, FeasibleSet
from jaxpo.model.numbers import round_toward
from jaxpo.runtime.host import box_gap_of, constraints_of
from jaxpo.search.certificates import is_unresolved
from jaxpo.search.continuous import ContinuousSolver, minimize_capped
from jaxpo.search.discrete.domain import Domain, is_discrete
from jaxpo.search.discrete.formulation import nearest_allowed
from jaxpo.search.discrete.points import solve_discrete
from jaxpo.search.effort import Effort
from jaxpo.search.feasibility import project_shares
from jaxpo.search.roots import bisect, geometric

SEVERAL = "Other limits conflict as well, so more than one must be relaxed."


def as_sentence(ways: Iterable[str]) -> str:
    """The ways out that work, as alternatives; or the statement that none is enough."""
    text = ", or ".join(ways)
    return f"{text[0].upper()}{text[1:]}." if text else SEVERAL


def bounds_fit(polytope: Constraints) -> bool:
    """Whether the bounds and the sum of the shares leave a portfolio."""
    return box_gap_of(polytope) <= DOUBLE.plane / 100


def some_portfolio(polytope: Constraints) -> np.ndarray | None:
    """A portfolio of the polytope, or None if it is empty."""
    if not bounds_fit(polytope):
        return None
    equal = np.full(polytope.lower.size, 1 / polytope.lower.size)
    if polytope.caps and has_few_rows(polytope.row_count, equal.size):
        # A projection would go through the facets of such a cap one by one, with N x N matrices.
        bare = ArrayProblem({"returns": 0 * equal[None]}, np.ones(1), Return(), polytope.blocks)
        points = bare._replace(limits=polytope.limits).at(1.0, 1.0)
        least = minimize_capped(ContinuousSolver(), points, [(polytope.others[0], 0)])[1][0]
        is_met = least.is_converged and least.risk <= polytope.caps[0].limit + 1e-11
        return least.weights if is_met else None
    found = project_shares(equal, polytope)
    is_inside = found.status == Status.CONVERGED and found.gaps[-1] <= 1e-11
    return np.asarray(found.shares) if is_inside else None


def has_portfolio(feasible: FeasibleSet, budget: float) -> bool:
    """Whether the polytope at ``budget`` is not empty, to well within the solver's tolerance."""
    polytope = feasible.polytope(budget)
    return bounds_fit(polytope) if polytope.is_box else some_portfolio(polytope) is not None


def has_allowed_portfolio(point: ArrayProblem) -> bool | None:
    """Whether some portfolio meets all limits but those on risks; None if that is not known."""
    found = nearest_allowed(Domain(point), np.zeros(point.shape[1]))
    if found.variables is None and not found.is_infeasible:
        return None
    return not found.is_infeasible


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


@dataclass(frozen=True)
class Adviser:
    """Tries changes to a point that is infeasible, and puts those that work in words."""

    solver: ContinuousSolver
    feasible: FeasibleSet
    point: ArrayProblem

    def works(self, changed: ArrayProblem) -> bool:
        """Whether a portfolio is found that meets all limits of a point, each in its own units."""
        shares = some_portfolio(constraints_of(changed).polytope)
        if shares is None or is_unresolved(changed, shares):
            return False
        if not self.feasible.has_risk_limits:
            return not is_discrete(changed) or bool(has_allowed_portfolio(changed))
        points = changed.at(changed.risk_aversion)
        found = solve_discrete(self.solver, points, self.solver.solve(points), Effort.FEASIBLE)
        return found.status[0] in (Status.CONVERGED, Status.UNBOUNDED)

    def if_it_works(self, advice: str, changed: ArrayProblem) -> str:
        """Some advice if the point that follows it is feasible, and else that it is not enough."""
        return advice if self.works(changed) else SEVERAL

    def those_that_work(self, ways: dict[str, ArrayProblem]) -> str:
        """A sentence of the ways out, given with the points that follow them, that are feasible."""
        return as_sentence(words for words, changed in ways.items() if self.works(changed))

    def with_limits(self, entries: list[Entry], values: list[float]) -> ArrayProblem:
        """The point with other values, in the user's units, for some limits."""
        return self.point._replace(limits=self.feasible.limits_with(entries, values))

    def nearest_limit(self, entry: Entry, gap: float) -> float | None:
        """Find how far one limit must move for the point to be feasible.

        Args:
            entry: The limit.
            gap: The least move that could do, with its sign. A larger one is found by bisection.

        Returns:
            The limit to six digits; None if no move of this one alone will do.
        """

        def moved(factor: float) -> float:
            return round_toward(entry.limit + factor * gap, gap)

        def suffices(factors: np.ndarray) -> list[bool]:
            return [self.works(self.with_limits([entry], [moved(x)])) for x in factors]

        furthest = 1e9
        if all(suffices(np.ones(1))):
            return moved(1)
        if not all(suffices(np.array([furthest]))):
            return None
        is_costly = self.feasible.has_risk_limits or self.feasible.discrete
        return moved(bisect(suffices, furthest, 1.0, geometric(1e-2 if is_costly else 1e-7))[0])

    def on_budget(self) -> str | None:
        """The advice of the nearest budget that works, if a scan finds one."""
        feasible = self.feasible
        budget = float(self.point.budget)
        factors = np.append(np.geomspace(1.01, BUDGET_REACH, 8), np.geomspace(1.05, 30, 40))
        others = np.column_stack([budget / factors, budget * factors]).ravel().tolist()
        if not feasible.depends_on_budget or has_portfolio(feasible, budget):
            return None
        if (other := next((x for x in others if has_portfolio(feasible, x)), None)) is None:
            return None
        edge = last_feasible_budget(feasible, other, budget)
        if float(f"{edge:.10g}") != edge:  # rounding must not cross the edge
            edge = float(f"{edge * (1 + 1e-9 * np.sign(edge - budget)):.10g}")
        if not self.works(self.point._replace(budget=edge)):
            return None
        verb, onward, far = ("Lower", "less", 1e-6) if edge < budget else ("Raise", "more", 1e6)
        goes_on = has_portfolio(feasible, far * edge)
        goes_on &= not (feasible.has_risk_limits or feasible.discrete)
        return f"{verb} the budget to {edge:.10g}" + (f" or {onward}" if goes_on else "")

    def in_full(self, advice: str | None) -> str:
        """A sentence of the advice on the budget and some other that works, as far as there is."""
        return as_sentence(filter(None, [self.on_budget(), advice]))
