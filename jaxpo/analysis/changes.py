"""The departures from the optimum that can be priced, and the equation that prices each."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from jaxpo.analysis.optimum import evaluate
from jaxpo.analysis.value_curve import Equation, ValueCurve
from jaxpo.core.solver.statement import Point
from jaxpo.model.constraints import Limit
from jaxpo.model.feasible_set import MET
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
        """The equation that prices it. ``objective`` is the optimal value at ``point``."""
        raise TypeError(f"{type(self).__name__} defines no question")

    def point(self, curve: ValueCurve) -> Point | None:
        """A point that must be solved first, if any."""
        return None


@dataclass(frozen=True, eq=False)
class OtherPortfolio(Change):
    """Holding given shares."""

    shares: np.ndarray

    def question(self, curve: ValueCurve, objective: float | None) -> Question:
        held, a = (
            evaluate(curve.problem, self.shares, risk_aversion=curve.risk_aversion),
            curve.risk_aversion,
        )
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
    """

    limit: Limit | str
    _: KW_ONLY
    to: float

    def point(self, curve: ValueCurve) -> Point:
        return curve.problem._points(curve.risk_aversion, moves={self.limit: number(self.to, "to")})

    def question(self, curve: ValueCurve, objective: float | None) -> Question:
        problem, a, optimum = curve.problem, curve.risk_aversion, curve.optimum
        part, items = problem._feasible.find(self.limit)
        setters = problem._feasible.tightest(optimum.weights, problem.budget, MET).values()
        gain = sum(
            each.price(optimum.multipliers) * (self.to - each.limit)
            for each in setters
            if each.part is part and items[each.item]
        )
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
