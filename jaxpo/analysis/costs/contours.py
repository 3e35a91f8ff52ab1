"""Lines of equal optimal value in the plane of budget and risk aversion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.roots import Curve, refine
from jaxpo.analysis.costs.value_curve import STEPS, Equation, ValueCurve
from jaxpo.analysis.discrete.effort import searching
from jaxpo.analysis.optimum.ranking import judged
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.errors import InputError
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.numbers import BALANCED, aversion, finite_list
from jaxpo.model.problem import Problem

# V is convex in the risk aversion, so a few samples bracket its two roots at most.
AVERSION_SAMPLES = np.linspace(0, 1, 5)


@dataclass(frozen=True, eq=False, repr=False)
class IsoLine(Displayed):
    """Pairs of budget and risk aversion with one optimal value; NaN where there is no partner.

    Attributes:
        budgets: One for each point.
        risk_aversions: One for each point.
        value: The optimal value along the line.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> round(jaxpo.iso_line(problem, risk_aversion=0, budgets=[80]).value, 6)
        0.14
    """

    budgets: np.ndarray
    risk_aversions: np.ndarray
    value: float

    def _summary(self) -> Summary:
        return Summary(
            "Iso-value line",
            {"value": self.value},
            pd.DataFrame({"budget": self.budgets, "risk aversion": self.risk_aversions}),
        )


def nearest_roots(curves: list[Curve], near: float) -> np.ndarray:
    """Each curve's root nearest to ``near``, or NaN."""
    return np.array([next(iter(curve.roots(near)), np.nan) for curve in curves])


def line_through(value: ValueCurve, budgets: Any, risk_aversions: Any) -> IsoLine:
    """The line through the optimum of a value curve."""
    problem, level = value.problem, float(value.optimum.objective)
    if budgets is None:
        aversions = finite_list(risk_aversions, "each risk aversion", low=0, high=1)
        return IsoLine(
            nearest_roots(value.curves([Equation(a, a, level) for a in aversions]), problem.budget),
            aversions,
            level,
        )

    amounts = finite_list(budgets, "each budget", positive=True)
    samples = np.unique(np.append(AVERSION_SAMPLES, value.risk_aversion))
    table = judged(value.scan(samples, amounts), 0.0, 0.0).reshape(samples.size, -1) - level
    curves = [Curve(samples, column, value.tolerance) for column in table.T]
    refine(
        curves, lambda which, places: judged(value.solve(places, amounts[which]), 0.0, 0.0) - level
    )
    return IsoLine(amounts, nearest_roots(curves, value.risk_aversion), level)


def iso_line(
    problem: Problem,
    *,
    budget: float | None = None,
    risk_aversion: float = BALANCED,
    budgets: Any = None,
    risk_aversions: Any = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
) -> IsoLine:
    """The iso-value line through a point, solved for exactly and not read off a grid.

    Of several partners for a value, the one nearest to the point is taken.

    Args:
        problem: The problem.
        budget: Of the point; the problem's own by default.
        risk_aversion: Of the point.
        budgets: Find the risk aversion for each of these. Best where the budget matters little.
        risk_aversions: Or find the budget for each of these.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        The pairs of budget and risk aversion.

    Raises:
        InputError: Unless exactly one of the two lists is given; with ``Lots``, the budgets.
        InfeasibleError: If no portfolio meets the constraints.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If an optimum could not be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> jaxpo.iso_line(problem, risk_aversion=0, risk_aversions=[0, 0.1]).budgets.round(2)
        array([100.,  78.])
    """
    if (budgets is None) == (risk_aversions is None):
        raise InputError("give either budgets or risk_aversions; the line supplies the other.")
    problem = problem if budget is None else problem.replace(budget=budget)
    solver = Solver(problem, starts=starts, seed=seed)
    if problem.feasible_set.has_lots and budgets is None:
        raise InputError(f"{STEPS}. Give budgets instead of risk_aversions.")
    with searching(time_limit):
        return line_through(ValueCurve(solver, aversion(risk_aversion)), budgets, risk_aversions)
