"""Random combinations of features, and each question judged by its equation or an invariance.

Single solves are the yardstick here: the other stress runs hold those to independent solvers.
"""

import dataclasses
import functools
import re
import tempfile
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from scipy import special

import jaxpo
from jaxpo.io.checkpoints import Checkpoint

QUESTION_FORMS = 24
SCENARIOS, ASSETS, BUDGET = 40, 6, 100.0
RISKS = (
    jaxpo.CVaRDeviation(0.9),
    jaxpo.Variance(),
    jaxpo.StandardDeviation(),
    jaxpo.CVaR(0.8),
    jaxpo.MeanAbsoluteDeviation(),
    jaxpo.Semivariance(),
)
AGREED, NOT_ASKED = "agreed: holds", "agreed: does not apply"


@dataclasses.dataclass(frozen=True)
class Setting:
    """A problem, and what is asked of it."""

    problem: jaxpo.Problem
    a: float
    floor: float  # of the first two assets, in money
    time_limit: float | None
    features: tuple[str, ...]

    @functools.cached_property
    def best(self) -> Any:
        return jaxpo.optimize(self.problem, risk_aversion=self.a)

    @property
    def is_convex(self) -> bool:
        return "ROI" not in self.features

    @property
    def is_discrete(self) -> bool:
        return bool({"holdings", "sizes", "lots"} & set(self.features))

    @property
    def tolerance(self) -> float:
        spread = jaxpo.gain_pdf(self.problem, 1 / ASSETS).std
        return 1e-6 * (spread + abs(self.best.risk))

    def value(
        self, problem: jaxpo.Problem | None = None, a: float | None = None, **changes: Any
    ) -> float:
        """The optimal value of a variant, by a single solve; NaN if it is infeasible."""
        problem = (problem or self.problem).replace(**changes)
        try:
            return jaxpo.optimize(problem, risk_aversion=self.a if a is None else a).objective
        except jaxpo.InfeasibleError:
            return np.nan

    def with_floor(self, floor: float) -> jaxpo.Problem:
        """The problem with another floor."""
        others = self.problem.constraints[1:]
        return self.problem.replace(constraints=[floor_of(floor), *others])

    def allows(self, shares: Any) -> bool:
        return not jaxpo.evaluate(self.problem, shares).violations


def floor_of(amount: float) -> jaxpo.Group:
    """The limit that the questions move."""
    return jaxpo.Group([0, 1], lower=amount, absolute=True, name="floor")


def draw_setting(seed: int, form: int, number: int) -> Setting:
    """A random setting. Those of one form differ in their numbers alone, and so compile once."""
    kinds = np.random.default_rng([seed, form])
    rng = np.random.default_rng([seed, form, number])
    gain = ("Return", "TotalReturn", "TotalReturn", "ROI")[form % 4]
    odds = {"probabilities": 0.5, "cash": 0.5, "trading": 0.25, "risk limit": 0.3, "resampled": 0.2}
    features = [gain, *(name for name, chance in odds.items() if kinds.random() < chance)]
    features += [kinds.choice(["holdings", "sizes", "lots"])] if kinds.random() < 0.45 else []
    returns = rng.normal(
        rng.uniform(0.02, 0.12, ASSETS), rng.uniform(0.03, 0.2, ASSETS), (SCENARIOS, ASSETS)
    )
    returns += rng.normal(0, 0.04, (SCENARIOS, 1))
    scenarios = jaxpo.Scenarios(
        returns + (gain == "ROI"),
        costs=rng.uniform(0.95, 1.05, returns.shape) if gain == "ROI" else None,
        probabilities=rng.dirichlet(np.full(SCENARIOS, 5)) if "probabilities" in features else None,
    )
    scenarios = scenarios.resampled(64, seed=number) if "resampled" in features else scenarios
    risk = RISKS[kinds.integers(len(RISKS))]
    floor = rng.choice([0, 8, 20]) * rng.uniform(0.8, 1.2)
    limits: list[Any] = [floor_of(floor), jaxpo.Capacity(rng.uniform(25, 70, ASSETS))]
    if "cash" in features or "lots" in features:
        least = rng.choice([0, 0.6]) if "cash" in features and gain != "ROI" else 0.9
        limits.append(jaxpo.Invested(lower=least, upper=1))
    terms = {"gain": getattr(jaxpo, gain)(), "risk": risk, "budget": BUDGET}
    terms["riskless_rate"] = rng.choice([0, 0.01])
    if "trading" in features:
        terms["trading"] = jaxpo.TradingCosts(rng.dirichlet(np.ones(ASSETS)), rate=0.01)
    if "risk limit" in features:
        capped = (jaxpo.CVaRDeviation(0.8), jaxpo.StandardDeviation())[kinds.integers(2)]
        even = jaxpo.evaluate(jaxpo.Problem(scenarios, **terms | {"risk": capped}), 1 / ASSETS)
        limits.append(jaxpo.RiskLimit(capped, upper=even.risk * rng.uniform(1, 1.6)))
    discrete = {
        "holdings": jaxpo.Holdings(upper=int(rng.integers(3, 5))),
        "sizes": jaxpo.MinimumSize(rng.uniform(10, 25, ASSETS), absolute=True),
        "lots": jaxpo.Lots(rng.integers(5, 15, ASSETS)),
    }
    limits += [limit for name, limit in discrete.items() if name in features]
    problem = jaxpo.Problem(scenarios, constraints=limits, **terms)
    time_limit = rng.choice([None, 1e-3])
    return Setting(problem, rng.choice([0, 0.2, 0.5, 1]), floor, time_limit, (*features, str(risk)))


def verdict(holds: Any) -> str:
    """Of a check."""
    return AGREED if np.all(holds) else "wrong"


def landscape(case: Setting) -> str:
    """A point equals the single solve unless it is flagged, and loses to no allowed neighbour."""
    budgets = BUDGET * np.array([0.8, 1, 1.3])
    axes: dict[str, Any] = {"budgets": budgets, "risk_aversions": [case.a, 0.7]}
    land = jaxpo.landscape(case.problem, time_limit=case.time_limit, **axes)
    holds = []
    for row, budget in enumerate(budgets):
        own = land.objective[row, 0]
        if case.is_convex and not land.is_cut_short[row, 0]:
            holds.append(np.isclose(own, case.value(budget=budget), 0, case.tolerance, True))
        problem = case.problem.replace(budget=budget)
        for other, shares in zip(budgets, land.weights[:, 0], strict=True):
            if np.isfinite(shares).all() and (case.is_discrete or 0.7 < other / budget < 1.4):
                moved = jaxpo.evaluate(problem, shares * other / budget, risk_aversion=case.a)
                holds.append(bool(moved.violations) or own >= moved.objective - case.tolerance)
    return verdict(holds)


def frontier(case: Setting) -> str:
    """No point is missing, each has its mean, and the middle one equals the single solve."""
    front = jaxpo.frontier(case.problem, points=5, time_limit=case.time_limit)
    if front.is_cut_short.any():
        return verdict(front.status != jaxpo.Status.INFEASIBLE)
    means = front.axes["min_mean"]
    holds = [not front.status.any(), (front.mean >= means - case.tolerance).all()]
    if case.is_convex:
        single = jaxpo.optimize(case.problem, min_mean=means[2])
        holds.append(abs(single.risk - front.risk[2]) <= case.tolerance + 1e-6 * abs(single.risk))
    return verdict(holds)


def marginal_cost(case: Setting) -> str:
    """The optimal value at the budget less the cost is the portfolio's objective."""
    other = jaxpo.optimize(case.problem, risk_aversion=abs(case.a - 0.35))
    cost = jaxpo.marginal_cost(
        case.problem, other.weights, risk_aversion=case.a, time_limit=case.time_limit
    )
    if cost.delta_budget is None or cost.is_cut_short:
        return NOT_ASKED if "time_limit" in cost.reason or not cost.is_cut_short else "wrong"
    held = jaxpo.evaluate(case.problem, other.weights, risk_aversion=case.a).objective
    # On an edge of the feasible budgets or at a jump, rounding decides, so look beside it too.
    budgets = (BUDGET - cost.delta_budget) * np.array([1, 1 - 1e-9, 1 + 1e-9])
    misses = (case.value(budget=budget) - held for budget in budgets)
    if case.is_convex:
        return verdict(any(abs(miss) <= case.tolerance for miss in misses))
    return verdict(any(miss <= case.tolerance for miss in misses))  # a lone solve may do worse


def iso_line(case: Setting) -> str:
    """The optimal value is the same all along the line."""
    options: dict[str, Any] = {"risk_aversion": case.a, "time_limit": case.time_limit}
    line = jaxpo.iso_line(case.problem, budgets=[0.9 * BUDGET, 1.1 * BUDGET], **options)
    points = np.column_stack([line.budgets, line.risk_aversions])
    points = points[np.isfinite(line.risk_aversions)]
    if line.is_cut_short or not case.is_convex or not points.size:
        return NOT_ASKED
    values = [case.value(a=a, budget=budget) for budget, a in points]
    return verdict(np.isclose(values, case.best.objective, 0, case.tolerance))


def holdings_curve(case: Setting) -> str:
    """A row equals the single solve under its limit, unless it is flagged."""
    options: dict[str, Any] = {"risk_aversion": case.a, "time_limit": case.time_limit}
    curve = jaxpo.holdings_curve(case.problem, upper=[2, 4], **options)
    holds = [*((curve.weights != 0).sum(axis=1) <= curve.holdings)[curve.status == 0]]
    if case.is_convex and not curve.is_cut_short:
        others = [x for x in case.problem.constraints if not isinstance(x, jaxpo.Holdings)]
        values = [case.value(constraints=[*others, jaxpo.Holdings(upper=k)]) for k in (2, 4)]
        holds += [*np.isclose(curve.objective, values, 0, case.tolerance, True)]
    return verdict(holds)


def compare(case: Setting) -> str:
    """The optimum costs nothing, and each counted probability is a sum over the scenarios."""
    options: dict[str, Any] = {"risk_aversion": case.a, "time_limit": case.time_limit}
    portfolios = {"best": case.best.weights, "even": 1 / ASSETS}
    pdfs = [jaxpo.gain_pdf(case.problem, each) for each in portfolios.values()]
    edge = pdfs[1].quantile(0.4)
    table = jaxpo.compare(case.problem, portfolios, above=edge, **options)
    counted = [pdf.probabilities @ (pdf.gains > edge) for pdf in pdfs]
    is_free = table.loc["best", "marginal_cost"] == 0 or "cut short" in table.loc["best", "note"]
    return verdict([*np.isclose(table["counted_above"], counted), is_free or not case.is_convex])


def checkpoint(case: Setting) -> str:
    """A sweep is read whole from its checkpoint, flags included, and no other sweep takes that."""
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {"risk_aversions": [case.a, 0.7], "checkpoint": f"{folder}/file"}
        first = jaxpo.sweep(case.problem, time_limit=case.time_limit, **options)
        with mock.patch.object(Checkpoint, "add") as solved_again:
            again = jaxpo.sweep(case.problem, **options)
        try:
            jaxpo.sweep(case.with_floor(case.floor + 1), **options)
        except jaxpo.InputError:
            is_same = np.isclose(again.objective, first.objective, 0, case.tolerance, True)
            is_same &= again.is_cut_short == first.is_cut_short
            return verdict([*is_same, not solved_again.called])
    return "wrong"


def prices(case: Setting) -> str:
    """The slopes in the budget and in a limit lie between the one-sided finite differences."""
    if "lots" in case.features:
        return verdict(np.isnan(case.best.budget_slope))
    binding = case.best.binding
    price = binding["shadow_price"][binding["constraint"] == "floor"].sum()
    step = 1e-4
    variants: list[tuple[float, Callable[[float], jaxpo.Problem]]] = [
        (case.best.budget_slope, lambda move: case.problem.replace(budget=BUDGET + move)),
        (price, lambda move: case.with_floor(case.floor + move)),
    ]
    holds = []
    for slope, moved in variants:
        sides = np.array([(case.value(moved(x)) - case.best.objective) / x for x in (-step, step)])
        slack = 1e-3 * abs(slope) + 1e-2 * case.tolerance / step
        holds.append(np.isnan(sides).any() or sides.min() - slack <= slope <= sides.max() + slack)
    return verdict(holds)


def best_ratio(case: Setting) -> str:
    """No point of the frontier has a better ratio."""
    try:
        best = jaxpo.best_ratio(case.problem, time_limit=case.time_limit)
    except jaxpo.UnboundedError:  # the safest portfolio must then beat the rate at no risk
        return verdict(jaxpo.optimize(case.problem, risk_aversion=1).risk <= case.tolerance)
    if best.is_cut_short or not case.is_convex:
        return verdict(case.allows(best.weights))
    front = jaxpo.frontier(case.problem, points=5)
    rate = case.problem.riskless_rate * (BUDGET if "TotalReturn" in case.features else 1)
    risks = np.abs(front.risk) ** (1 / case.problem.risk.traits.degree)
    return verdict(
        front.mean - rate <= best.objective * risks + case.tolerance * (1 + best.objective)
    )


def advice(case: Setting) -> str:
    """Each number that the error of an infeasible variant advises makes it feasible."""
    floor = 60 + 10 * case.floor
    problem = case.with_floor(floor)
    try:
        jaxpo.optimize(problem, risk_aversion=case.a)
    except jaxpo.InfeasibleError as error:
        message = str(error)
    else:
        return NOT_ASKED
    variants = [
        problem.replace(budget=float(x)) for x in re.findall(r"the budget to (\S+\d)", message)
    ]
    for limit in map(float, re.findall(r"ove that limit to (\S+)", message)):
        if message.startswith("floor"):
            variants.append(case.with_floor(limit))
        elif message.startswith("RiskLimit"):
            changed = [
                dataclasses.replace(x, upper=limit) if isinstance(x, jaxpo.RiskLimit) else x
                for x in problem.constraints
            ]
            variants.append(problem.replace(constraints=changed))
    return verdict(np.isfinite([case.value(each) for each in variants])) if variants else NOT_ASKED


def is_within_price(case: Setting, found: Any, price: float) -> bool:
    """Whether an allowed portfolio is as good as the optimum at some budget within the price."""
    if not case.allows(found.weights):
        return False
    if found.is_cut_short:
        return True
    objective = jaxpo.evaluate(case.problem, found.weights, risk_aversion=case.a).objective
    if case.is_convex and not case.is_discrete:  # the optimal value then has no dip
        values = [case.value(budget=BUDGET + move) for move in (-price, 0, price)]
        return bool(np.isnan(values).any() or objective >= min(values) - case.tolerance)
    # Otherwise the search for a root is the judge. The value may also jump past the objective.
    cost = jaxpo.marginal_cost(case.problem, found.weights, risk_aversion=case.a)
    near = cost.curve[np.abs(cost.curve.index - BUDGET) <= price * (1 + 1e-4)]
    ends = [case.value(budget=BUDGET + move) for move in (-price, price)]
    return bool(objective >= np.nanmin([*near, *ends]) - case.tolerance)


def best_chance(case: Setting) -> str:
    """The answer keeps its limits and its price, and has the probability that it claims."""
    edge = jaxpo.gain_pdf(case.problem, 1 / ASSETS).quantile(0.7)
    price = None if "lots" in case.features else 10
    options: dict[str, Any] = {"risk_aversion": case.a, "time_limit": case.time_limit}
    found = jaxpo.best_chance(case.problem, above=edge, max_cost=price, **options)
    is_fair = is_within_price(case, found, price) if price else case.allows(found.weights)
    pdf = jaxpo.gain_pdf(case.problem, found.weights)
    direct = pdf.probabilities @ special.ndtr((pdf.gains - edge) / found.pdf.bandwidth)
    is_no_worse = found.probability >= found.initial_probability
    return verdict([is_fair, is_no_worse, np.isclose(found.probability, direct, 0, 1e-6)])


def match(case: Setting) -> str:
    """The match is allowed and keeps its price, and its discrepancy is that of its PDF."""
    pdf = jaxpo.gain_pdf(case.problem, 1 / ASSETS)
    target = jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=0.1)
    price = None if "lots" in case.features else 10
    options: dict[str, Any] = {"risk_aversion": case.a, "time_limit": case.time_limit}
    found = jaxpo.match(case.problem, target, start=case.best.weights, max_cost=price, **options)
    direct = np.trapezoid(target.weight * (found.pdf.density - target.density) ** 2, target.grid)
    is_fair = is_within_price(case, found, price) if price else case.allows(found.weights)
    return verdict(
        [is_fair, np.isclose(found.discrepancy, direct, 1e-3, 1e-6 * found.initial_discrepancy)]
    )


def match_curve(case: Setting) -> str:
    """Each match of the curve keeps its price, and a higher price buys no worse a match."""
    if "lots" in case.features:
        return NOT_ASKED
    pdf = jaxpo.gain_pdf(case.problem, 1 / ASSETS)
    target = jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=0.1)
    options: dict[str, Any] = {"risk_aversion": case.a, "time_limit": case.time_limit}
    curve = jaxpo.match_curve(
        case.problem, target, start=case.best.weights, costs=[3, 10], **options
    )
    matches = (SimpleNamespace(weights=x, is_cut_short=curve.is_cut_short) for x in curve.weights)
    is_fair = [is_within_price(case, *each) for each in zip(matches, curve.costs, strict=True)]
    return verdict([*is_fair, curve.discrepancy[1] <= curve.discrepancy[0]])


def validate(case: Setting) -> str:
    """Under a time limit the estimates are those without one, or are flagged."""
    options: dict[str, Any] = {"risk_aversion": case.a, "folds": 4}
    try:
        whole = jaxpo.validate(case.problem, **options)
    except jaxpo.InfeasibleError as error:
        return verdict("held out" in str(error))
    try:
        timed = jaxpo.validate(case.problem, time_limit=1e-3, **options)
    except jaxpo.ConvergenceError as error:  # there was no time to find a first portfolio
        return verdict("time_limit" in str(error))
    return verdict(
        timed.is_cut_short or np.allclose(timed.objective, whole.objective, 0, case.tolerance)
    )


QUESTIONS = (
    landscape,
    frontier,
    marginal_cost,
    iso_line,
    holdings_curve,
    compare,
    checkpoint,
    prices,
    best_ratio,
    advice,
    best_chance,
    match,
    match_curve,
    validate,
)


def ask(question: Callable[[Setting], str], case: Setting) -> str:
    """The verdict on one question. An error is one too."""
    try:
        return question(case)
    except jaxpo.ConvergenceError as error:
        return NOT_ASKED if case.time_limit and "time_limit" in str(error) else "not solved"
    except jaxpo.InfeasibleError as error:
        return NOT_ASKED if "riskless rate" in str(error) else "wrong"


def on_setting(seed: int, number: int) -> tuple[list[str], Any]:
    """The verdicts on all questions about a random setting, and words for it."""
    with warnings.catch_warnings(action="ignore", category=jaxpo.JaxpoWarning):
        case = draw_setting(seed, number % QUESTION_FORMS, number)
        about = *case.features, f"a={case.a}", f"time_limit={case.time_limit}"
        if np.isnan(case.value()):
            return [NOT_ASKED] * len(QUESTIONS), about
        return [ask(question, case) for question in QUESTIONS], about
