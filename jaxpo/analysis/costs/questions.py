"""Marginal costs: any departure from the optimum, priced in budget units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.changes import Change, OtherPortfolio, Question
from jaxpo.analysis.costs.least_budget import why_no_price
from jaxpo.analysis.costs.value_curve import Staircase, ValueCurve
from jaxpo.analysis.optimum.readings import shares_of
from jaxpo.core.study.values import BUDGET_REACH
from jaxpo.errors import InputError
from jaxpo.model.display import Searched, Summary
from jaxpo.model.numbers import BALANCED, aversion
from jaxpo.model.problem import Problem
from jaxpo.model.tracing import traceable_as
from jaxpo.search import Curve, Engine, deadline


@dataclass(frozen=True, eq=False, repr=False)
class MarginalCost(Searched):
    """The price of a change, in units of the budget.

    Below, B is the problem's budget, and V the optimal value as a function of the budget.

    Attributes:
        delta_budget: The change of budget that is worth as much, or None if there is none. Of
            several, it is the one whose budget is nearest to B. With lots or projects, it leads to
            the least budget that reaches the value.
        reason: What the cost means or why there is none, in plain words.
        first_order: The estimate from the slope of V at B, or None where there is none.
        other_roots: Any further values of ``delta_budget``.
        equivalent_budget: The budget at which V equals ``value``.
        objective_gap: What the change gives up at budget B, in units of the objective.
        violations: The constraints that a priced portfolio breaks.
        budget: B.
        value: The objective that V was compared with.
        curve: V at each budget that was solved.
        is_flat: Whether V is the same at every budget, since nothing is in absolute units.
        is_cut_short: Whether a search that it rests on ended early, as at a time limit.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> cost = jaxpo.marginal_cost(problem, [0.5, 0.5], risk_aversion=0)
        >>> round(cost.equivalent_budget, 6), round(cost.objective_gap, 6)
        (120.0, 0.015)
    """

    delta_budget: float | None
    reason: str
    first_order: float | None
    other_roots: tuple[float, ...]
    equivalent_budget: float | None
    objective_gap: float
    violations: tuple[str, ...]
    budget: float
    value: float
    curve: pd.Series
    is_flat: bool = False

    def _summary(self) -> Summary:
        facts = {
            "delta budget": "not defined" if self.delta_budget is None else self.delta_budget,
            "first order": "not defined" if self.first_order is None else self.first_order,
            "objective given up": self.objective_gap,
        }
        return Summary("Marginal cost", facts, notes=(self.reason, *self.violations[:3]))


def explain_no_root(value: ValueCurve, curve: Curve, gap: float) -> str:
    """Say why no budget prices a change that gives up ``gap`` of the objective.

    Returns:
        The first that holds: V is flat, moves in steps, has one feasible budget, jumps past the
        value sought, or stays on one side of it.
    """
    budget = value.problem.budget
    sampled = curve.y[np.isfinite(curve.y)]
    loss = f"It {'gives up' if gap > 0 else 'adds'} {abs(gap):.6g} of the objective."
    if value.is_flat:
        return (
            "There is no marginal cost: the optimal value is flat in the budget, as the gain "
            f"does not depend on it and no limit, such as a Capacity, is in absolute units. {loss}"
        )
    if isinstance(curve, Staircase):
        found = "was found to reach" if value.searches.is_cut_short else "reaches"
        return f"There is no marginal cost: no budget {found} the value sought. {loss}"
    if value.least_budgets is not None:
        return (
            "There is no marginal cost: with whole lots, the optimum for another risk aversion "
            f"gains and loses by turns as the budget moves. {loss}"
        )
    if reason := why_no_price(value.problem):
        estimate = f" With divisible assets, that would cost about {gap / (value.slope or 1):.3g}."
        loss += estimate if value.slope else ""
        return f"There is no marginal cost: {reason}. {loss}"
    least, most = value.budgets
    if most - least <= 1e-9 * budget:
        return f"There is no marginal cost: {budget:.6g} is the only feasible budget. {loss}"
    if sampled.size and np.ptp(sampled) <= curve.tolerance:
        return (
            "There is no marginal cost: the optimal value is flat over all feasible budgets. "
            f"{loss}"
        )
    if jumps := sorted(curve.jumps(), key=lambda jump: abs(jump - budget)):
        return (
            "There is no exact marginal cost: the value jumps past the one sought at a budget of "
            f"{jumps[0]:.6g}, where the optimal portfolio changes at once. {loss}"
        )
    low = "near 0" if least <= budget / BUDGET_REACH else f"{least:.6g}"
    high = "upward" if most >= budget * BUDGET_REACH else f"to {most:.6g}"
    side = "above" if (sampled > 0).all() else "below"
    return (
        f"There is no marginal cost: at every feasible budget, from {low} {high}, the optimal "
        f"value stays {side} the one sought. {loss}"
    )


def explain_root(question: Question, budget: float, roots: list[float]) -> str:
    """What a root says, in a sentence or two."""
    root = roots[0]
    if root == budget:
        return f"{question.subject} at the same budget, so it costs nothing."
    text = (
        f"{question.subject} at a budget of {root:.6g}, which is {abs(root - budget):.6g} "
        f"{'more' if root > budget else 'less'} than {budget:.6g}."
    )
    if question.direction * (root - budget) < 0:
        moved = "a larger" if root > budget else "a smaller"
        cause = ", as when capacities force a larger budget into poorer assets"
        text += (
            f" The marginal cost is negative because it takes {moved} budget to make the two "
            f"equal{cause if root > budget else ''}."
        )
    if len(roots) > 1:
        text += (
            " There are several roots: the same holds at "
            f"{', '.join(f'{other:.6g}' for other in roots[1:4])}, further from the budget."
        )
    return text


def explain_least_budget(value: ValueCurve, least: float) -> str:
    """What the root of a value that rises in steps says."""
    budget = value.problem.budget
    is_proved = value.optimum.is_proved and not value.searches.is_cut_short
    reaches = "that reaches" if is_proved else "found to reach"
    return (
        f"The optimal value rises in steps. The least budget {reaches} the value sought is "
        f"{least:.6g}, which is {abs(least - budget):.6g} "
        f"{'more' if least > budget else 'less'} than {budget:.6g}."
    )


def to_marginal_cost(value: ValueCurve, question: Question, curve: Curve) -> MarginalCost:
    """Read the cost of one change off its sampled residual.

    Returns:
        The root nearest to the budget with its meaning, or the reason why there is none.
    """
    budget = value.problem.budget
    here = float(curve.y[curve.x == budget][0])
    gap = -question.direction * here
    roots = [budget] if abs(here) <= curve.tolerance else curve.roots(budget)
    deltas = [question.direction * (root - budget) + 0.0 for root in roots]
    reason = explain_root(question, budget, roots) if roots else question.refusal
    if roots and isinstance(curve, Staircase):
        reason = explain_least_budget(value, roots[0])
    nearest = min([*roots[:1], *curve.jumps()], key=lambda each: abs(each - budget), default=None)
    if roots and nearest != roots[0]:
        reason = f"{reason} But at {nearest:.6g}, which is nearer, the value jumps past that."
    has_estimate = value.slope and not question.refusal and np.isfinite(question.first_order_gap)
    values = curve.y + question.equation.value
    return MarginalCost(
        delta_budget=deltas[0] if roots else None,
        reason=" ".join([reason or explain_no_root(value, curve, gap), *value.searches.notes]),
        first_order=float(question.first_order_gap / value.slope) + 0.0 if has_estimate else None,
        other_roots=tuple(deltas[1:]),
        equivalent_budget=roots[0] if roots else None,
        objective_gap=gap,
        violations=question.violations,
        budget=budget,
        value=float(question.equation.value),
        curve=pd.Series(values, pd.Index(curve.x, name="budget"), name="objective"),
        is_flat=value.is_flat,
        is_cut_short=value.searches.is_cut_short,
    )


def price_all(
    problem: Problem,
    given: Sequence[Any],
    risk_aversion: float,
    starts: int,
    seed: int,
    default: float | None,
    time_limit: float | None,
) -> list[MarginalCost]:
    """Price changes or portfolios together, so that they share their solves."""
    engine = Engine(problem, starts=starts, seed=seed)
    changes = [
        each if isinstance(each, Change) else OtherPortfolio(shares_of(problem, each, default))
        for each in given
    ]
    candidates = np.array([each.shares for each in changes if isinstance(each, OtherPortfolio)])
    with deadline(time_limit):
        return price_changes(ValueCurve(engine, aversion(risk_aversion), candidates), changes)


def price_changes(value: ValueCurve, changes: Sequence[Change]) -> list[MarginalCost]:
    """Price changes against an optimum that is known."""
    objectives = np.full(len(changes), np.nan)
    if rows := [row for row, change in enumerate(changes) if change.moves()]:
        moved = [value.problem.feasible_set.limits(1, changes[row].moves()) for row in rows]
        limits = {name: np.concatenate([each[name] for each in moved]) for name in moved[0]}
        points = value.engine.arrays.at(np.full(len(rows), value.risk_aversion))
        objectives[rows] = value.solve(points._replace(limits=limits)).optimal_value
    questions = [each.question(value, own) for each, own in zip(changes, objectives, strict=True)]
    curves = value.residuals([each.equation for each in questions]) if questions else []
    return [to_marginal_cost(value, *pair) for pair in zip(questions, curves, strict=True)]


@traceable_as("marginal_cost")
def marginal_cost(
    problem: Problem,
    weights: Any,
    *,
    risk_aversion: float = BALANCED,
    starts: int = 1,
    seed: int = 0,
    default: float | None = None,
    time_limit: float | None = None,
) -> MarginalCost:
    """What a portfolio costs in budget units.

    The cost is the dB at which the optimum for the budget B - dB has the objective that the
    portfolio has at B. It is 0 for an optimal portfolio. The search covers all feasible budgets.

    Args:
        problem: Its budget is B.
        weights: The portfolio, which may break constraints. Or another change: a
            ``LimitChange``, a ``HeldOptimum`` or an ``IsoValue``.
        risk_aversion: a in ``(1 - a) * mean - a * risk``, from 0 to 1.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        default: The share of assets that a mapping of ``weights`` leaves out.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        The cost with its meaning in words, or the reason why there is none.

    Raises:
        InputError: If a portfolio or a limit does not fit the problem.
        InfeasibleError: If no portfolio meets the constraints.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If an optimum could not be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> round(jaxpo.marginal_cost(problem, [0.5, 0.5], risk_aversion=0).delta_budget, 6)
        -20.0
    """
    return price_all(problem, [weights], risk_aversion, starts, seed, default, time_limit)[0]


@traceable_as("marginal_cost under jax.vmap")
def marginal_costs(
    problem: Problem,
    changes: Mapping[Any, Any] | Sequence[Any],
    *,
    risk_aversion: float = BALANCED,
    starts: int = 1,
    seed: int = 0,
    default: float | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Many marginal costs in one batch, so that they share their solves.

    Args:
        problem: The problem.
        changes: A list, or a mapping from names, of anything that ``marginal_cost`` takes.
        risk_aversion: a, from 0 to 1.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        default: The share of assets that a mapping leaves out.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        A row for each change, with the fields of ``MarginalCost``; NaN where a number does not
        exist.

    Raises:
        InputError: If a portfolio or a limit does not fit the problem.
        InfeasibleError: If no portfolio meets the constraints.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If an optimum could not be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, budget=100, constraints=[jaxpo.Capacity([60, 200])])
        >>> table = jaxpo.marginal_costs(problem, {"even": 0.5, "gas": [0.3, 0.7]}, risk_aversion=0)
        >>> table["delta_budget"].round(6).to_dict()
        {'even': -20.0, 'gas': -100.0}
    """
    if not isinstance(changes, Mapping | list | tuple | np.ndarray) or not len(changes):
        raise InputError(
            "changes must be a list or a mapping with at least one portfolio or change."
        )
    given = list(changes.values() if isinstance(changes, Mapping) else changes)
    names = [repr(x) if isinstance(x, Change) else f"portfolio {n}" for n, x in enumerate(given)]
    names = list(changes) if isinstance(changes, Mapping) else names
    costs = price_all(problem, given, risk_aversion, starts, seed, default, time_limit)
    numeric = ["delta_budget", "first_order", "equivalent_budget", "objective_gap"]
    columns = {
        name: [getattr(cost, name) for cost in costs]
        for name in (*numeric, "other_roots", "violations", "reason")
    }
    index = pd.Index(names, name="change", tupleize_cols=False)
    return pd.DataFrame(columns, index).astype(dict.fromkeys(numeric, float))
