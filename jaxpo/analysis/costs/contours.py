"""Lines of equal optimal value in the plane of budget and risk aversion."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.least_budget import why_no_price
from jaxpo.analysis.costs.value_curve import Equation, ValueCurve
from jaxpo.errors import InputError
from jaxpo.model.display import Searched, Summary
from jaxpo.model.numbers import BALANCED, aversion, finite_list
from jaxpo.model.problem import Problem
from jaxpo.search import Curve, Engine, deadline, mark_cut_short, refine


@dataclass(frozen=True, eq=False, repr=False)
class IsoLine(Searched):
    """Pairs of budget and risk aversion with the same optimal value; NaN where none has it.

    Attributes:
        budgets: One for each point.
        risk_aversions: One for each point.
        value: The optimal value along the line.
        is_cut_short: Whether a search that it rests on ended early, as at a time limit.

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
        table = pd.DataFrame({"budget": self.budgets, "risk aversion": self.risk_aversions})
        return Summary("Iso-value line", {"value": self.value}, table)


def nearest_roots(curves: list[Curve], near: float) -> np.ndarray:
    """Each curve's root nearest to ``near``, or NaN."""
    return np.array([next(iter(curve.roots(near)), np.nan) for curve in curves])


def line_through(value: ValueCurve, budgets: Any, risk_aversions: Any) -> IsoLine:
    """The line through the optimum of a value curve."""
    level = value.objective
    if budgets is None:
        aversions = finite_list(risk_aversions, "each risk aversion", low=0, high=1)
        curves = value.residuals([Equation(a, a, level) for a in aversions])
        return IsoLine(nearest_roots(curves, value.problem.budget), aversions, level)

    def residuals(numbers: np.ndarray, places: np.ndarray) -> np.ndarray:
        return value.solve(value.engine.arrays.at(places, amounts[numbers])).optimal_value - level

    amounts = finite_list(budgets, "each budget", positive=True)
    # V is convex in the risk aversion, so a few samples bracket its two roots at most.
    samples = np.union1d(np.linspace(0, 1, 5), value.risk_aversion)
    table = value.scan(samples, amounts).answers.optimal_value.reshape(samples.size, -1) - level
    curves = [Curve(samples, column, value.tolerance) for column in table.T]
    if not refine(curves, residuals, value.is_late):
        mark_cut_short()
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
    """The contour of the optimal value through a given budget and risk aversion.

    It is solved for exactly, not read off a grid. Where the contour passes a budget or a risk
    aversion several times, the crossing nearest to the given point is taken.

    Args:
        problem: The problem.
        budget: The budget of the given point; the problem's own by default.
        risk_aversion: Its risk aversion.
        budgets: Find the risk aversion for each of these. Best where the budget matters little.
        risk_aversions: Or find the budget for each of these.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        The pairs of budget and risk aversion.

    Raises:
        InputError: Unless exactly one of the lists is given; with ``Lots``, ``budgets``.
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
    engine = Engine(problem, starts=starts, seed=seed)
    if budgets is None and (reason := why_no_price(problem)):
        raise InputError(f"{reason}. Give budgets instead of risk_aversions.")
    with deadline(time_limit) as searches:
        line = line_through(ValueCurve(engine, aversion(risk_aversion)), budgets, risk_aversions)
    return replace(line, is_cut_short=searches.is_cut_short)
