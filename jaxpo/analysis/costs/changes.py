"""The departures from the optimum that can be priced, and the equation that prices each."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.costs.value_curve import Equation, ValueCurve
from jaxpo.analysis.optimum import evaluate
from jaxpo.analysis.optimum.readings import binding_at
from jaxpo.model.constraints import Limit
from jaxpo.model.feasible_set import Moves, tightest
from jaxpo.model.numbers import aversion, number


class Question(NamedTuple):
    """A change, put as an equation in the budget."""

    equation: Equation
    direction: int  # the budget of a root is B + direction * delta_budget
    first_order_gap: float  # the objective that the change gives up, to first order
    subject: str  # how a sentence about it begins
    violations: tuple[str, ...] = ()
    refusal: str | None = None  # why there is nothing to solve


class Change:
    """A departure from the optimum."""

    def question(self, curve: ValueCurve, objective: float) -> Question:
        """The equation that prices it. ``objective`` is V under ``moves``, or NaN for none."""
        raise TypeError(f"{type(self).__name__} defines no question")

    def moves(self) -> Moves:
        """The limits that it moves. The optimum under them is found first."""
        return {}


@dataclass(frozen=True, eq=False)
class OtherPortfolio(Change):
    """Holding given shares."""

    shares: np.ndarray

    def question(self, curve: ValueCurve, objective: float) -> Question:
        held = evaluate(curve.problem, self.shares, risk_aversion=curve.risk_aversion)
        return OtherObjective(held.objective, held.violations).question(curve, objective)


@dataclass(frozen=True)
class OtherObjective(Change):
    """Holding a portfolio whose objective is known."""

    objective: float
    violations: tuple[str, ...] = ()

    def question(self, curve: ValueCurve, objective: float) -> Question:
        a = curve.risk_aversion
        gap = curve.objective - self.objective
        subject = "This portfolio is worth as much as the optimum"
        return Question(Equation(a, a, self.objective), -1, gap, subject, self.violations)


@dataclass(frozen=True)
class HeldOptimum(Change):
    """Hold the optimum for another risk aversion a', and value it at your own, a.

    Its cost is the dB with ``F_a(optimum for a' at B + dB) = V(a, B)``, where F is the
    objective, V the optimal value and B the budget. It is zero to first order in a' - a.

    Args:
        risk_aversion: a', from 0 to 1.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.marginal_cost(problem, jaxpo.HeldOptimum(0.1), risk_aversion=0).delta_budget
        0.0
    """

    risk_aversion: float

    def question(self, curve: ValueCurve, objective: float) -> Question:
        other = aversion(self.risk_aversion)
        subject = (
            f"Valued at risk aversion {curve.risk_aversion:g}, the optimum for {other:g} is worth "
            "today's optimal value"
        )
        return Question(Equation(other, curve.risk_aversion, curve.objective), 1, 0.0, subject)


@dataclass(frozen=True)
class IsoValue(Change):
    """Move to another risk aversion a', and keep the optimal value.

    Its cost is the dB with ``V(a', B + dB) = V(a, B)``, where V is the optimal value and B the
    budget: a step along a contour of the landscape.

    Args:
        risk_aversion: a', from 0 to 1.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> cost = jaxpo.marginal_cost(problem, jaxpo.IsoValue(0.1), risk_aversion=0)
        >>> round(cost.delta_budget, 2)
        -22.0
    """

    risk_aversion: float

    def question(self, curve: ValueCurve, objective: float) -> Question:
        other = aversion(self.risk_aversion)
        gap = (other - curve.risk_aversion) * float(curve.optimum.mean + curve.optimum.risk)
        subject = f"Risk aversion {other:g} gives today's optimal value"
        return Question(Equation(other, other, curve.objective), 1, gap, subject)


@dataclass(frozen=True)
class LimitChange(Change):
    """Move a limit from C to C'.

    Its cost is the dB with ``V(a, B; C') = V(a, B - dB; C)``, where V is the optimal value, a the
    risk aversion and B the budget.

    Args:
        limit: A constraint's name, or a ``Limit``.
        to: The new value, in the constraint's own units.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> change = jaxpo.LimitChange(jaxpo.Limit("Capacity", asset="wind"), to=50)
        >>> round(jaxpo.marginal_cost(problem, change, risk_aversion=0).delta_budget, 6)
        -20.0
    """

    limit: Limit | str
    _: KW_ONLY
    to: float

    def moves(self) -> Moves:
        return {self.limit: number(self.to, "to")}

    def question(self, curve: ValueCurve, objective: float) -> Question:
        part, items = curve.problem.feasible_set.find(self.limit)
        gain = sum(
            each.price(curve.optimum.multipliers) * (self.to - each.limit)
            for each in tightest(binding_at(curve.problem, curve.optimum.weights)).values()
            if each.part is part and items[each.item]
        )
        gain = np.nan if np.isnan(curve.optimum.budget_slope) else gain  # V moves in steps
        subject = f"Moving {self.limit} to {self.to:g} is worth as much as keeping it"
        refusal = (
            f"With {self.limit} at {self.to:g} the problem has no optimum: no portfolio is "
            "feasible, or the objective is unbounded."
        )
        equation = Equation(curve.risk_aversion, curve.risk_aversion, objective)
        return Question(equation, -1, -gain, subject, (), refusal if np.isnan(objective) else None)
