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

    def question(self, curve: ValueCurve, objective: float | None) -> Question:
        """The equation that prices it. ``objective`` is the optimal value under ``moves``."""
        raise TypeError(f"{type(self).__name__} defines no question")

    def moves(self) -> Moves:
        """The limits that it moves. The optimum under them is found first."""
        return {}


@dataclass(frozen=True, eq=False)
class OtherPortfolio(Change):
    """Holding given shares."""

    shares: np.ndarray

    def question(self, curve: ValueCurve, objective: float | None) -> Question:
        held = evaluate(curve.problem, self.shares, risk_aversion=curve.risk_aversion)
        a = curve.risk_aversion
        gap = curve.optimum.objective - held.objective
        return Question(
            Equation(a, a, held.objective),
            -1,
            gap,
            "This portfolio is worth as much as the optimum",
            held.violations,
        )


@dataclass(frozen=True)
class HeldOptimum(Change):
    """Hold the optimum for another risk aversion a', and judge it by your own, a.

    Its cost is the dB with ``F_a(optimum for a' at B + dB) = V(a, B)``: zero to first order.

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

    def question(self, curve: ValueCurve, objective: float | None) -> Question:
        other = aversion(self.risk_aversion)
        subject = (
            f"Judged at risk aversion {curve.risk_aversion:g}, the optimum for {other:g} is worth "
            "today's optimal value"
        )
        return Question(
            Equation(other, curve.risk_aversion, curve.optimum.objective), 1, 0.0, subject
        )


@dataclass(frozen=True)
class IsoValue(Change):
    """Move to another risk aversion a', and keep the optimal value.

    Its cost is the dB with ``V(a', B + dB) = V(a, B)``: a step along the landscape's contour.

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

    def question(self, curve: ValueCurve, objective: float | None) -> Question:
        other, optimum = aversion(self.risk_aversion), curve.optimum
        gap = (other - curve.risk_aversion) * (optimum.mean + optimum.risk)
        return Question(
            Equation(other, other, optimum.objective),
            1,
            gap,
            f"Risk aversion {other:g} gives today's optimal value",
        )


@dataclass(frozen=True)
class LimitChange(Change):
    """Move a limit from C to C'. Its cost is the dB with ``V(a, B; C') = V(a, B - dB; C)``.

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

    def question(self, curve: ValueCurve, objective: float | None) -> Question:
        problem, a, optimum = curve.problem, curve.risk_aversion, curve.optimum
        part, items = problem.feasible_set.find(self.limit)
        setters = tightest(binding_at(problem, optimum.weights)).values()
        gain = sum(
            each.price(optimum.multipliers) * (self.to - each.limit)
            for each in setters
            if each.part is part and items[each.item]
        )
        gain = np.nan if problem.feasible_set.has_lots else gain
        subject = f"Moving {self.limit} to {self.to:g} is worth as much as keeping it"
        refusal = (
            None
            if objective is not None
            else f"With {self.limit} at {self.to:g} the problem has no optimum: no portfolio is "
            "feasible, or the objective is unbounded."
        )
        return Question(
            Equation(a, a, np.nan if objective is None else objective),
            -1,
            -gain,
            subject,
            refusal=refusal,
        )
