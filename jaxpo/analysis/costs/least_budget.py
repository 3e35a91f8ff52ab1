"""With whole lots, the least budget at which the optimal value reaches a given one.

The value then moves in steps, so most values have no root. But if it never falls as the budget
grows, the least budget that reaches a value prices it just as well.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.optimum.frontier_limits import points_at_floors
from jaxpo.core.distribution.shares import Exposure
from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.model.problem import Problem
from jaxpo.search import Answer, Effort, Engine, bisect, geometric, must_stop

# A budget must be smaller by this part to count as another.
RESOLUTION = 1e-6
# The multiples of the problem's budget at which a value is sought, until one reaches it.
REACH = 1, 4, 1000


def why_value_may_fall(problem: Problem) -> str | None:
    """What can make some quantities disallowed, or worth less, at a larger budget; if anything."""
    point = problem.to_arrays()
    feasible = problem.feasible_set
    if not (feasible.has_cash and 0 < feasible.polytope(problem.budget).net_range[1] < np.inf):
        return "no Invested(upper=1) lets budget go unspent"
    if tightening := [part.name for part in feasible.parts if part.tightens_with_budget]:
        return f"{tightening[0]} asks for a share of the budget"
    if not (point.gain.depends_on_budget or point.gain.denominator):
        return "the gain is per unit of budget"
    terms = (term for each in (point.loss, *point.capped) for *_, term in each.terms())
    reads_shares = any(not each.traits.of_gains or each.traits.counts_assets for each in terms)
    if reads_shares or point.trading is not None:
        return "a measure, a limit or a cost of trading is taken on the shares"
    is_welcome = point.gain.linear and point.traits.monotone and problem.riskless_rate > 0
    if point.riskless_rate and not is_welcome:
        return "the interest on more cash can lower the objective"
    return None


def why_no_price(problem: Problem) -> str | None:
    """Why lots leave a problem without marginal costs, if they do."""
    if not problem.feasible_set.has_lots or (cause := why_value_may_fall(problem)) is None:
        return None
    return (
        f"with whole lots the optimal value jumps up and down as the budget moves, since {cause}. "
        "So no change of budget is a price"
    )


def check_priced(problem: Problem) -> None:
    """Refuse a limit on the marginal cost for a problem that has no such cost."""
    if reason := why_no_price(problem):
        raise InputError(f"{reason}. Leave out the limit on the cost.")


class Plateau(NamedTuple):
    """A budget that is the least for all objectives from ``sought`` to ``reached``."""

    risk_aversion: float
    sought: float
    reached: float
    budget: float


@dataclass
class LeastBudgets:
    """Finds them for a problem whose value only rises. Rising values share most work.

    Attributes:
        engine: Solves the problem.
        optimum: At its own budget.
        tolerance: Objectives that differ by less are equal.
        known: Portfolios at that budget from which the searches start, the optimum first.
    """

    engine: Engine
    optimum: Answer
    tolerance: float
    known: np.ndarray
    _plateaus: list[Plateau] = field(default_factory=list)

    def _cheapest(self, risk_aversion: float, floor: float, budget: float) -> Answer | None:
        """The portfolio that spends least of a budget, with an objective of ``floor`` or more."""
        engine = self.engine
        arrays = engine.arrays._replace(budget=budget)
        hints = self.known * (engine.problem.budget / budget)
        point = arrays.at(risk_aversion)
        # A search that sets out from an allowed portfolio is far more reliable than one that must
        # prove that there is none.
        best = engine.solve(point, hints[:1], effort=Effort.SAME_SUPPORT)
        if not (best.is_converged[0] and best.objective[0] >= floor):
            best = engine.solve(point, effort=engine.usual_effort, hint=hints)
            is_late = best.is_cut_short[0] and not best.is_converged[0]
            is_empty = best.status[0] == Status.INFEASIBLE
            if is_late or is_empty or engine.single(point, best).objective < floor:
                return None
        spent = Exposure(np.full(arrays.shape[1], self.optimum.gain_scale))
        point = points_at_floors(arrays, risk_aversion, spent, floor)
        hints = np.vstack([best.weights, hints])
        return engine.single(point, engine.solve(point, effort=engine.usual_effort, hint=hints))

    def _least_with(self, plateau: Plateau, money: np.ndarray, least: float) -> Plateau:
        """Lower a budget, as far as ``least``, while the same lots reach its objective."""
        objectives = {plateau.budget: plateau.reached}

        def reaches(budgets: np.ndarray) -> np.ndarray:
            points = self.engine.arrays.at(plateau.risk_aversion, budgets)
            found = self.engine.solve(points, money / budgets[:, None], effort=Effort.SAME_SUPPORT)
            objectives.update(zip(budgets.tolist(), found.objective.tolist(), strict=True))
            return found.is_converged & (found.objective >= plateau.sought - self.tolerance)

        budget = max(least, RESOLUTION * plateau.budget)
        if reaches(np.array([budget]))[0]:
            return plateau._replace(reached=objectives[budget], budget=least)
        budget, _ = bisect(reaches, plateau.budget, budget, geometric(1e-10, 15))
        return plateau._replace(reached=objectives[budget], budget=budget)

    def find(self, risk_aversion: float, value: float) -> float | None:
        """Find the least budget that reaches an objective.

        No budget is below what the cheapest portfolio with that objective spends. That one is the
        answer, unless a limit in shares or the interest on cash asks for more. The search then goes
        on just below the least budget that its lots need, until no portfolio is left.

        Returns:
            The budget; 0 if it takes no purchase. None if no budget is enough, or time ran out
            before one was found.
        """
        for plateau in self._plateaus:
            is_within = plateau.sought <= value <= plateau.reached + self.tolerance
            if is_within and plateau.risk_aversion == risk_aversion:
                return plateau.budget
        problem = self.engine.problem
        most_invested = problem.feasible_set.polytope(problem.budget).net_range[1]
        budgets = [problem.budget * factor for factor in REACH]
        best = None
        while budgets and not must_stop():
            budget = budgets.pop(0)
            if (found := self._cheapest(risk_aversion, value - self.tolerance, budget)) is None:
                continue
            money = found.weights * budget
            least = max(0.0, float(money.sum()) / most_invested)
            best = self._least_with(Plateau(risk_aversion, value, value, budget), money, least)
            budgets = [(1 - RESOLUTION) * best.budget] if best.budget > least else []
            if not budgets and found.is_proved:
                self._plateaus.append(best)
        return None if best is None else best.budget
