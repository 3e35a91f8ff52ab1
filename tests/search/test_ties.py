"""Among optima, the answer is an efficient one."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxpo
from benchmarks.reference import Case, by_convex_peer
from tests.stored_cases import load_case
from tests.support import small


def with_tied_means(risk, unit=1.0):
    """Four assets share the best mean. Also gives the least risk among their mixtures."""
    returns = small(4).returns
    means = np.array([0.005, 0.001, 0.005, 0.005, 0.0049, 0.002, 0.005, 0.0])
    case = small(risk=risk, upper=0.6).but(returns=unit * (returns - returns.mean(axis=0) + means))
    among = case.but(risk_aversion=1.0, upper=np.where(means == 0.005, 0.6, 0))
    return case, case.figures(by_convex_peer(among))


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
@pytest.mark.parametrize("risk", ["CVaRDeviation", "Variance"])
def test_of_the_best_means_the_least_risk(risk, unit):
    case, right = with_tied_means(risk, unit)
    problem = case.problem()
    for best in jaxpo.optimize(problem, risk_aversion=0), jaxpo.optimize(problem, max_risk=1e30):
        assert case.figures(best.weights) == pytest.approx(right, rel=1e-6)
        assert (best.mean, best.risk) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("risk", ["CVaRDeviation", "Variance", "Semivariance"])
def test_of_two_riskless_assets_the_one_that_pays_more(risk):
    for rates in (1e-4, 3e-4), (3e-4, 1e-4):
        returns = np.column_stack([small().returns[:, :6], np.tile(rates, (60, 1))])
        problem = small(risk=risk).but(returns=returns).problem()
        for goal in {"risk_aversion": 1}, {"min_mean": 0}:
            best = jaxpo.optimize(problem, **goal)
            assert best.weights[6 + np.argmax(rates)] == pytest.approx(1, abs=1e-9)


def test_a_floor_that_binds_leaves_no_tie_and_a_slack_one_does():
    """Two riskless assets tie under any floor below the better rate, even one that they meet."""
    returns = np.column_stack([small().returns[:, :6], np.tile([1e-4, 3e-4], (60, 1))])
    case = small(risk="Variance", risk_aversion=1.0).but(returns=returns)
    for floor in 1e-4, 2e-4:
        assert jaxpo.optimize(case.problem(), min_mean=floor).mean == pytest.approx(3e-4, rel=1e-6)
    assert jaxpo.optimize(case.problem(), min_mean=4e-4).mean == pytest.approx(4e-4, rel=1e-9)


def test_with_more_assets_than_scenarios_the_best_mean_at_no_variance():
    case = small(risk="Variance", lower=-1.0)
    case = case.but(returns=np.tile(case.returns[:3], (20, 1)))
    centred = case.returns[:3] - case.returns.mean(axis=0)
    riskless = case.but(
        risk="CVaR", risk_aversion=0.0, rows=np.vstack([centred, -centred]), limits=np.zeros(6)
    )
    best = jaxpo.optimize(case.problem(), risk_aversion=1)
    assert best.risk < 1e-18
    assert best.mean == pytest.approx(case.figures(by_convex_peer(riskless))[0], rel=1e-6)


@pytest.mark.parametrize("batch_size", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_the_ends_of_a_sweep(batch_size):
    case, right = with_tied_means("CVaRDeviation")
    front = jaxpo.frontier(case.problem(), risk_aversions=[1, 0.5, 0, 0], batch_size=batch_size)
    np.testing.assert_allclose(np.transpose([front.mean, front.risk])[2:], [right] * 2, rtol=1e-6)
    assert front.objective[2] == pytest.approx(right[0], rel=1e-12)


def test_without_a_tie_the_least_variance_is_not_traded_for_mean():
    case = small(risk="Variance", lower=-np.inf)
    right = np.linalg.solve(np.cov(case.returns.T), np.ones(8))
    best = jaxpo.optimize(case.problem(), risk_aversion=1)
    np.testing.assert_allclose(best.weights, right / right.sum(), atol=1e-11)


def in_huge_units(count, **options):
    """Cases of four scenarios, each with the linear program of its best riskless portfolio."""
    generator = np.random.default_rng(5)
    for _ in range(count):
        shocks = generator.normal(size=(4, 8)) * 10 ** generator.uniform(-3, 0, 8)
        shocks -= shocks.mean(axis=0)
        means = 1 + 1e-4 * generator.normal(size=8)
        riskless = linprog(1 - means, A_eq=np.vstack([shocks[1:], np.ones(8)]), b_eq=[0, 0, 0, 1])
        yield Case(1e10 * (means + shocks), risk_aversion=0.999, **options), riskless


@pytest.mark.parametrize("risk", ["Variance", "Semivariance"])
def test_in_huge_units_the_mean_still_decides_among_riskless_portfolios(risk):
    solved = [pair for pair in in_huge_units(30, risk=risk) if pair[1].success]
    assert len(solved) >= 10
    for case, riskless in solved:
        best = jaxpo.optimize(case.problem(), risk_aversion=0.999)
        assert case.is_no_worse(best.weights.to_numpy(), riskless.x)
        duals = 1e7 * riskless.lower.marginals[riskless.x == 0]
        prices = np.sort(abs(best.binding["shadow_price"]))
        np.testing.assert_allclose(prices, np.sort(duals), rtol=0, atol=1e-2 * duals.max())


@pytest.mark.slow
def test_in_huge_units_a_riskless_ray_is_still_found():
    for case, _ in in_huge_units(6, risk="Variance", lower=-np.inf):
        with pytest.raises(jaxpo.UnboundedError):
            jaxpo.optimize(case.problem(), risk_aversion=0.999)


@pytest.mark.slow
def test_a_level_that_all_returns_share_costs_large_positions_no_digits():
    case = load_case("large_positions_on_returns_near_one")
    shares = jaxpo.frontier(case.problem(), risk_aversions=[case.risk_aversion]).weights[0]
    centred = case.but(returns=case.returns - 1)
    assert centred.is_no_worse(shares, by_convex_peer(centred))
