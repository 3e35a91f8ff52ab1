"""No verdict of infeasible or unbounded stands unchecked, and no advice is given untried."""

import re
from unittest import mock

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxpo
from jaxpo import Status
from jaxpo.search.continuous import ContinuousSolver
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
