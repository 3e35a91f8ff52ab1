"""A few hundred varied calls of the public API, each with the figures by which to judge it.

They use nothing internal, so the same calls run on any release.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import optax

import jaxpo

ASSETS = 12
ADAM = optax.adam(1e-2)


class Call(NamedTuple):
    """One call of the public API."""

    family: str
    case: str
    run: Callable[[], Any]
    # From its result to numbers of order one. Higher is better, unless they are unique.
    scores: Callable[[Any], Any]
    is_unique: bool = False


def market(seed: int, *constraints: Any, **options: Any) -> jaxpo.Problem:
    """120 weekly returns of 12 assets."""
    scenarios = jaxpo.Scenarios(jaxpo.datasets.market(120, ASSETS, seed=seed))
    return jaxpo.Problem(scenarios, constraints=constraints, **options)


def energy(
    seed: int, noise: float = 0.03, *constraints: Any, assets: int = 40, **options: Any
) -> jaxpo.Problem:
    """An ROI problem with capacities. The noisier the costs, the more local optima it has."""
    universe = jaxpo.datasets.energy(assets=assets, seed=seed, cost_noise=noise)
    limits = [jaxpo.Capacity(universe.capacities), *constraints]
    options = {"budget": 6.25 * assets} | options
    return jaxpo.Problem(universe.scenarios, constraints=limits, **options)


def capped_market(seed: int, *constraints: Any, **options: Any) -> jaxpo.Problem:
    """The market with capacities, so that the budget has a price."""
    return market(seed, jaxpo.Capacity(25.0), *constraints, budget=100, **options)


def objective(result: Any) -> Any:
    """Of a solution or a sweep."""
    return result.objective


def weekly_objective(result: Any) -> Any:
    """The same in percent."""
    return 100 * result.objective


def removed(result: Any) -> Any:
    """The part of the discrepancy that a match, or each match of a curve, has removed."""
    return 1 - result.discrepancy / result.initial_discrepancy


def probability(result: Any) -> Any:
    """Of a best chance, or of each one of a curve."""
    return result.probability


def call(function: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[], Any]:
    """The call, for later."""
    return functools.partial(function, *arguments, **options)


def convex_optima(seed: int) -> Iterator[Call]:
    """Global optima, frontiers and ratios."""
    risks = jaxpo.CVaRDeviation(0.9), jaxpo.Variance()
    cash = jaxpo.Invested(lower=0.5, upper=1)
    for risk, limits in itertools.product(risks, [(), (cash,)]):
        problem = market(seed, jaxpo.Bounds(upper=0.4), *limits, risk=risk)
        case = f"{risk}, {'with' if limits else 'no'} cash"
        middle = jaxpo.evaluate(problem, 1 / ASSETS)
        goals = {"risk_aversion": 1.0, "min_mean": middle.mean, "max_risk": middle.risk}
        for name, value in goals.items():
            run = call(jaxpo.optimize, problem, **{name: value})
            yield Call("convex optimum", f"{case}, {name}", run, weekly_objective, True)
        run = call(jaxpo.frontier, problem, points=8)
        yield Call("convex frontier", case, run, weekly_objective, True)
        yield Call("best ratio", case, call(jaxpo.best_ratio, problem), objective, True)
    run = call(jaxpo.risk_parity, market(seed, risk=jaxpo.Variance()))
    yield Call("risk parity", "variance", run, lambda found: found.weights, True)


def local_optima(seed: int) -> Iterator[Call]:
    """ROI, VaR and kurtosis, one point at a time and on grids."""
    for noise, budget in itertools.product((0.03, 0.3, 0.6), (40, 250)):
        problem = energy(seed, noise, budget=budget)
        for a in 0.1, 0.5, 0.9:
            run = call(jaxpo.optimize, problem, risk_aversion=a)
            yield Call("ROI optimum", f"noise {noise}, budget {budget}, a {a}", run, objective)
    for noise in 0.03, 0.3, 0.6:
        problem = energy(seed, noise)
        axes = {"budgets": np.linspace(30, 400, 10), "risk_aversions": np.linspace(0, 1, 10)}
        run = call(jaxpo.landscape, problem, **axes)
        yield Call("ROI landscape", f"noise {noise}", run, objective)
    problem = energy(seed, 0.3)
    middle = jaxpo.evaluate(problem, 1 / 40)
    for goal in {"min_mean": middle.mean}, {"max_risk": middle.risk}, {"starts": 6}:
        yield Call("ROI optimum", str(*goal), call(jaxpo.optimize, problem, **goal), objective)
    yield Call("ROI frontier", "8 points", call(jaxpo.frontier, problem, points=8), objective)
    yield Call("ROI best ratio", "noise 0.3", call(jaxpo.best_ratio, problem), objective)
    problem = market(seed, risk=jaxpo.VaR(0.9))
    for a, starts in itertools.product((0.5, 0.9), (1, 4)):
        run = call(jaxpo.optimize, problem, risk_aversion=a, starts=starts)
        yield Call("VaR optimum", f"a {a}, {starts} starts", run, weekly_objective)
    run = call(jaxpo.frontier, problem, risk_aversions=np.linspace(0.1, 1, 12))
    yield Call("VaR frontier", "12 points", run, weekly_objective)
    problem = market(seed, jaxpo.Invested(lower=0, upper=1), risk=jaxpo.Kurtosis())
    for a in 0.01, 0.5:
        run = call(jaxpo.optimize, problem, risk_aversion=a)
        yield Call("kurtosis optimum", f"a {a}", run, objective)


def costs(seed: int) -> Iterator[Call]:
    """Marginal costs, iso-value lines and validation."""
    few = jaxpo.Holdings(upper=6)
    problems = {
        "ROI": energy(seed),
        "noisy ROI": energy(seed, 0.3),
        "CVaR": capped_market(seed),
        "total return": capped_market(seed, gain=jaxpo.TotalReturn()),
        "risk limit": capped_market(seed, risk_limit(capped_market(seed), 1.3)),
        "holdings": capped_market(seed, few),
    }

    def relative_cost(table: Any) -> Any:
        return table["delta_budget"] / 100

    for case, problem in problems.items():
        size = len(problem.assets)
        changes = [1 / size, jaxpo.IsoValue(0.45), jaxpo.HeldOptimum(0.3)]
        changes.append(jaxpo.LimitChange("Capacity", to=20))
        run = call(jaxpo.marginal_costs, problem, changes)
        yield Call("marginal costs", case, run, relative_cost, True)
    run = call(jaxpo.iso_line, problems["ROI"], budgets=[200, 240, 300])
    yield Call("iso-value line", "ROI", run, lambda line: line.risk_aversions, True)
    run = call(jaxpo.holdings_curve, problems["CVaR"])
    yield Call("holdings curve", "CVaR", run, lambda curve: curve.delta_budget / 100, True)
    run = call(jaxpo.validate, problems["ROI"])
    yield Call("validation", "ROI", run, lambda found: found.objective, True)


def risk_limit(problem: jaxpo.Problem, slack: float) -> jaxpo.RiskLimit:
    """A limit on the standard deviation, at ``slack`` times that of the optimum."""
    shares = jaxpo.optimize(problem).weights
    deviation = np.std(jaxpo.gain_pdf(problem, shares).gains)
    return jaxpo.RiskLimit(jaxpo.StandardDeviation(), upper=slack * deviation)


def reshaping(seed: int) -> Iterator[Call]:
    """Matches and best chances: free, at a price, and within further limits."""
    problems = {
        "ROI": energy(seed),
        "CVaR": capped_market(seed),
        "risk limit": capped_market(seed, risk_limit(capped_market(seed), 1.1)),
        "holdings": capped_market(seed, jaxpo.Holdings(upper=6)),
        "lots": capped_market(seed, jaxpo.Lots(2.0)),
    }
    for case, problem in problems.items():
        start = jaxpo.optimize(problem).weights
        pdf = jaxpo.gain_pdf(problem, start)
        edge = pdf.quantile(0.8)
        prices = [5.0, 20.0, 60.0]
        for extra in 0.1, 0.3:
            target = jaxpo.boost_high_gains(pdf, above=edge, extra=extra)
            match = functools.partial(call, jaxpo.match, problem, target, start=start)
            boost = f"{case}, {extra} more"
            yield Call("match", boost, match(), removed)
            if case in ("ROI", "CVaR"):
                yield Call("match", f"{boost}, 4 starts", match(starts=4), removed)
                far = match(discrepancy=jaxpo.Wasserstein())
                yield Call("match", f"{boost}, Wasserstein", far, removed)
            if case in ("CVaR", "holdings") and extra == 0.1:
                run = match(max_cost=prices[1], optimizer=ADAM)
                yield Call("match at a price", f"{boost}, Adam", run, removed)
            if case != "lots":
                yield Call("match at a price", boost, match(max_cost=prices[1]), removed)
                run = call(jaxpo.match_curve, problem, target, start=start, points=5)
                yield Call("match curve", boost, run, removed)
        if case in ("ROI", "risk limit"):
            run = call(jaxpo.cross_validate, problem, target, start=start, folds=3)
            yield Call("cross-validation", case, run, lambda found: found.removed["in sample"])
        chance = functools.partial(call, jaxpo.best_chance, problem, above=edge)
        yield Call("best chance", f"{case}, any price", chance(), probability)
        if case != "lots":
            yield Call("best chance", f"{case}, 3 prices", chance(max_cost=prices), probability)


def discrete_optima(seed: int) -> Iterator[Call]:
    """Holdings, minimum sizes and lots: with a proof, and where there can be none."""
    limits = {
        "4 holdings": [jaxpo.Holdings(upper=4)],
        "sizes": [jaxpo.MinimumSize(0.12)],
        "lots": [jaxpo.Lots(7.0), jaxpo.Invested(lower=0.97, upper=1)],
    }
    for case, limit in limits.items():
        problem = capped_market(seed, *limit)
        run = call(jaxpo.optimize, problem)
        yield Call("discrete optimum", case, run, weekly_objective, True)
        run = call(jaxpo.frontier, problem, points=4)
        yield Call("discrete frontier", case, run, weekly_objective, True)
    problem = capped_market(seed, *limits["4 holdings"], risk=jaxpo.Variance())
    yield Call("best ratio", "4 holdings", call(jaxpo.best_ratio, problem), objective, True)
    limits = {
        "8 holdings": [jaxpo.Holdings(upper=8)],
        "sizes": [jaxpo.MinimumSize(6.0, absolute=True)],
        "lots": [jaxpo.Lots(3.0), jaxpo.Invested(lower=0.97, upper=1)],
    }
    for (case, limit), noise in itertools.product(limits.items(), (0.03, 0.3)):
        run = call(jaxpo.optimize, energy(seed, noise, *limit, budget=100))
        yield Call("discrete ROI optimum", f"{case}, noise {noise}", run, objective)
    for most, a in itertools.product((2, 4), (0.1, 0.5, 0.9)):
        problem = energy(seed, 0.6, jaxpo.Holdings(upper=most), assets=10, budget=2.5 * most)
        run = call(jaxpo.optimize, problem, risk_aversion=a)
        yield Call("discrete ROI optimum", f"{most} of 10 assets, a {a}", run, objective)
    for most in 2, 4:
        problem = market(seed, jaxpo.Holdings(upper=most), risk=jaxpo.VaR(0.9))
        run = call(jaxpo.optimize, problem)
        yield Call("discrete VaR optimum", f"{most} holdings", run, weekly_objective)


def refusals(seed: int) -> Iterator[Call]:
    """Problems without an answer. Their messages are compared."""
    limits = {
        "capacities": [jaxpo.Capacity(5.0)],
        "groups": [jaxpo.Group([True] * 6 + [False] * 6, lower=0.8), jaxpo.Bounds(upper=0.1)],
        "risk limit": [jaxpo.RiskLimit(jaxpo.CVaR(0.9), upper=0.001)],
        "holdings": [jaxpo.Holdings(upper=2), jaxpo.Bounds(upper=0.3)],
        "holdings and turnover": [jaxpo.Holdings(upper=3), jaxpo.Turnover(1 / ASSETS, upper=0.7)],
        "sizes and turnover": [jaxpo.MinimumSize(0.3), jaxpo.Turnover(1 / ASSETS, upper=0.7)],
        "lots": [jaxpo.Lots(7.0)],
    }
    for case, limit in limits.items():
        run = call(jaxpo.optimize, market(seed, *limit, budget=100))
        yield Call("refusal", case, run, objective, True)
    for goal in {"min_mean": 1.0}, {"max_risk": 1e-4}:
        run = call(jaxpo.optimize, market(seed), **goal)
        yield Call("refusal", str(*goal), run, objective, True)


GROUPS = convex_optima, local_optima, costs, reshaping, discrete_optima, refusals
