"""No verdict of infeasible or unbounded stands unchecked, and no advice is given untried."""

import re
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxpo
from benchmarks import stress
from jaxpo import Status
from jaxpo.search.continuous import ContinuousSolver
from tests.stored_cases import load_case
from tests.support import small

CASH = jaxpo.Invested(lower=0, upper=1)
slow = pytest.mark.slow


def misjudging(status):
    """A context in which the first continuous solve gives a false verdict."""
    usual, verdicts = ContinuousSolver.solve, [status]

    def solve(*arguments, **options):
        found = usual(*arguments, **options)
        return found.with_failure(verdicts.pop()) if verdicts else found

    return mock.patch.object(ContinuousSolver, "solve", solve)


@slow
@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_false_verdict_is_overturned(status):
    limits = [jaxpo.Bounds(lower=-np.inf), jaxpo.RiskLimit(jaxpo.CVaR(0.9), upper=0.06)]
    problem = small().problem(constraints=limits)
    right = jaxpo.optimize(problem, risk_aversion=0.1)
    with misjudging(status):
        found = jaxpo.optimize(problem, risk_aversion=0.1)
    assert found.is_global
    assert found.objective == pytest.approx(right.objective, abs=1e-10)


@slow
@pytest.mark.parametrize("name", ["no_turnover_and_a_share_of_3e-12", "optimum_just_within_reach"])
def test_a_problem_at_the_edge_of_a_verdict_has_its_optimum(name):
    assert stress.verdicts(load_case(name), [stress.by_pivots]) == ["agreed: exact"]


@slow
@pytest.mark.parametrize("risk", [jaxpo.Variance(), jaxpo.StandardDeviation()])
def test_a_frontier_from_cash_has_every_point(risk):
    for seed in range(12):
        case = small(seed, probabilities=np.random.default_rng(seed).dirichlet(np.full(60, 2)))
        problem = case.problem(risk=risk, constraints=[CASH], riskless_rate=3e-4)
        top = max(case.probabilities @ case.returns)
        found = jaxpo.frontier(problem, points=4).mean
        np.testing.assert_allclose(found, np.linspace(3e-4, top, 4), atol=1e-9)


@slow
def test_a_neutral_book_attains_the_sharpe_ratio_of_its_closed_form():
    for seed in range(6):
        returns = small(seed).returns
        spreads = returns[:, 1:] - returns[:, :1]
        mean = spreads.mean(axis=0)
        right = np.sqrt(mean @ np.linalg.solve(np.cov(spreads.T, ddof=0), mean))
        limits = [jaxpo.Invested(lower=0, upper=0), jaxpo.Bounds(lower=-np.inf)]
        for risk in jaxpo.StandardDeviation(), jaxpo.Variance():
            found = jaxpo.best_ratio(small(seed).problem(risk=risk, constraints=limits))
            assert found.objective == pytest.approx(right, rel=1e-7)


@pytest.mark.parametrize("risk", [jaxpo.CVaR(0.8), jaxpo.WorstCase()])
def test_a_mix_with_interest_that_has_no_loss_leaves_no_best_ratio(risk):
    problem = small().problem(risk=risk, constraints=[CASH], riskless_rate=0.001)
    with pytest.raises(jaxpo.UnboundedError, match="no maximum"):
        jaxpo.best_ratio(problem)
    # Against cash, the ratio is the same at any size.
    against = problem.replace(risk=jaxpo.Relative(risk, 0.001))
    invested = jaxpo.best_ratio(against.replace(constraints=[]))
    assert jaxpo.best_ratio(against).objective == pytest.approx(invested.objective, rel=1e-7)


@pytest.mark.slow
def test_cash_with_interest_hides_no_project_that_has_a_better_ratio():
    limits = [CASH, jaxpo.Bounds(upper=0.5), jaxpo.MinimumSize(0.5)]
    for seed in range(4):
        returns = small(seed).returns
        choices = [
            np.bincount(x, minlength=8) / 2 for n in (1, 2) for x in combinations(range(8), n)
        ]
        gains = [returns @ each + 0.001 * (1 - each.sum()) for each in choices]
        right = max((each.mean() - 0.001) / -each.min() for each in gains)
        terms = {"risk": jaxpo.WorstCase(), "constraints": limits, "riskless_rate": 0.001}
        assert jaxpo.best_ratio(small(seed).problem(**terms)).objective == pytest.approx(right)


@pytest.mark.slow
def test_a_neutral_book_of_few_holdings_gets_shares_of_order_one():
    limits = [jaxpo.Invested(lower=0, upper=0), jaxpo.Bounds(lower=-np.inf)]
    problem = small().problem(risk=jaxpo.Variance(), constraints=[*limits, jaxpo.Holdings(upper=2)])
    spreads = [one - other for one, other in combinations(small().returns.T, 2)]
    found = jaxpo.best_ratio(problem)
    assert found.objective == pytest.approx(max(abs(x.mean()) / x.std() for x in spreads))
    assert np.abs(found.weights).max() <= 1


def test_cash_is_advised_only_where_it_helps():
    few = [jaxpo.Bounds(upper=0.3), jaxpo.Holdings(upper=2)]
    floors = [jaxpo.Group([0, 1, 2], lower=0.5), jaxpo.Group([3, 4, 5], lower=0.4)]
    for limits in few, few + floors:
        with pytest.raises(jaxpo.InfeasibleError) as caught:
            jaxpo.optimize(small().problem(constraints=limits))
        assert ("in cash" in str(caught.value)) == (limits is few)


def plants(budget, *limits):
    return small().problem(constraints=limits, budget=budget)


FLOOR = jaxpo.Group([0, 1], lower=30, absolute=True)
SMOKE = jaxpo.Linear([3, 4, 0, 0, 0, 0, 0, 0], upper=80, absolute=True)


def test_an_absolute_limit_is_kept_in_its_own_units_or_refused():
    for budget in np.geomspace(1e3, 1e17, 15):
        with pytest.raises((jaxpo.InfeasibleError, jaxpo.InputError)) as caught:
            jaxpo.optimize(plants(budget, CASH, FLOOR, SMOKE))
        assert "aise the budget" not in str(caught.value)
    assert "too large beside the limits" in str(caught.value)


def test_a_limit_on_a_risk_in_money_is_kept_or_refused():
    limits = [CASH, jaxpo.RiskLimit(jaxpo.CVaRDeviation(0.9), upper=5)]
    problem = small().problem(constraints=limits, gain=jaxpo.TotalReturn())
    means = [jaxpo.optimize(problem.replace(budget=x), risk_aversion=0).mean for x in (1e4, 1e9)]
    assert means[1] == pytest.approx(means[0], rel=1e-5)
    for budget in 1e11, 1e13:
        with pytest.raises(jaxpo.InputError, match="too large beside the limits"):
            jaxpo.optimize(problem.replace(budget=budget), risk_aversion=0)


@pytest.mark.parametrize("goal", ["min_mean", "max_risk"])
def test_a_mean_or_a_risk_in_money_is_reached_or_refused(goal):
    problem = small().problem(constraints=[CASH], gain=jaxpo.TotalReturn())
    means = [jaxpo.optimize(problem.replace(budget=x), **{goal: 5}).mean for x in (1e4, 1e9)]
    assert means[1] == pytest.approx(means[0], rel=1e-5)
    with pytest.raises(jaxpo.InputError, match="too large beside the limits"):
        jaxpo.optimize(problem.replace(budget=1e14), **{goal: 5})


@pytest.mark.slow
def test_a_batch_finds_an_optimum_with_shares_just_short_of_the_largest():
    assert stress.verdicts(load_case("optimum_at_the_edge_of_reach")) == ["agreed: exact"] * 2


def test_the_limit_that_is_advised_is_the_nearest_that_works():
    advised = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = rng.uniform(0, 1, (3, 8))
        limits = rows.min(axis=1) + rng.uniform(0.02, 0.25, 3)
        stated = [
            jaxpo.Linear(x, upper=y, name=f"row{n}")
            for n, (x, y) in enumerate(zip(rows, limits, strict=True))
        ]
        try:
            jaxpo.optimize(plants(1, *stated))
            continue
        except jaxpo.InfeasibleError as error:
            message = str(error)
        if found := re.match(r"row(\d).* that limit to (\S+)", message):
            others = np.arange(3) != int(found[1])
            least = linprog(rows[int(found[1])], rows[others], limits[others], np.ones((1, 8)), [1])
            assert 0 <= float(found[2]) - least.fun + 1e-12 < 1e-5
            advised += 1
    assert advised >= 5


def test_no_number_is_advised_where_no_one_change_is_enough():
    impossible = [jaxpo.Group([2], lower=0.6), jaxpo.Group([2], upper=0.5)]
    with pytest.raises(jaxpo.InfeasibleError, match=r"add up to 80, .* Other limits conflict"):
        jaxpo.optimize(plants(100, jaxpo.Capacity(10), *impossible))


def test_a_budget_is_not_said_to_be_a_bound_where_a_floor_ends_the_range():
    with pytest.raises(jaxpo.InfeasibleError, match="Lower the budget to 160, or raise"):
        jaxpo.optimize(plants(200, jaxpo.Capacity(20), FLOOR))
