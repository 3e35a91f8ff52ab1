"""Optima chosen by their mean or their risk."""

import cvxpy as cp
import numpy as np
import pytest

import jaxpo
from benchmarks.reference import by_clarabel, maximised
from tests.support import assert_exact, energy_case, small


@pytest.mark.parametrize("risk", ["CVaRDeviation", "Variance"])
def test_least_risk_at_a_mean_and_best_mean_under_a_risk(risk):
    case = small(risk=risk, upper=0.4)
    problem, means = case.problem(), case.returns.mean(axis=0)
    front = jaxpo.frontier(problem, points=5)
    np.testing.assert_allclose(np.diff(front.mean, 2), 0, atol=1e-12)
    assert front.mean[-1] == pytest.approx(np.sort(means)[-3:] @ [0.2, 0.4, 0.4])
    assert_exact(case.but(risk_aversion=1.0), front.weights[0])
    for mean, shares in zip(front.mean, front.weights, strict=True):
        floored = case.but(risk_aversion=1.0, rows=-means[None], limits=np.array([-mean]))
        least = jaxpo.optimize(problem, min_mean=mean)
        assert floored.is_exact(least.weights, by_clarabel(floored))
        assert floored.is_exact(shares, least.weights)
        assert least.objective == -least.risk
        most = jaxpo.optimize(problem, max_risk=least.risk)
        assert (
            most.objective
            == most.mean
            == pytest.approx(mean, abs=1e-9 if mean > front.mean[0] else 1e-7)
        )
        assert most.risk <= least.risk * (1 + 1e-10)

    risk_cap = front.risk[1:3].mean()
    price = jaxpo.optimize(problem, max_risk=risk_cap).binding.set_index("constraint")[
        "shadow_price"
    ]["max_risk"]
    ends = [jaxpo.optimize(problem, max_risk=risk_cap * factor).mean for factor in (0.9999, 1.0001)]
    assert price == pytest.approx(np.diff(ends)[0] / (2e-4 * risk_cap), rel=1e-4)
    with pytest.raises(
        jaxpo.InfeasibleError, match=f"means from {front.mean[0]:.10g} to {front.mean[-1]:.10g}"
    ):
        jaxpo.optimize(problem, min_mean=1)
    with pytest.raises(jaxpo.InfeasibleError, match=f"risks from {front.risk[0]:.7g}"[:-1]):
        jaxpo.optimize(problem, max_risk=0)
    with pytest.raises(jaxpo.InputError, match="only one of"):
        jaxpo.optimize(problem, risk_aversion=0.5, min_mean=0)


def test_the_frontier_when_one_asset_dominates():
    returns = small().returns
    returns[:, :2] = 0.04, 0.05  # both riskless, so the least risk is a tie
    front = jaxpo.frontier(small().but(returns=returns).problem(), points=4)
    assert (front.status == 0).all()
    np.testing.assert_allclose(front.weights[:, 1], 1, atol=1e-9)


def test_a_mean_or_a_risk_can_be_asked_of_roi(study):
    """An optimum for some risk aversion is efficient, so it is what both must find."""
    for a in 0.15, 0.3:
        known = jaxpo.optimize(study.problem, risk_aversion=a)
        least = jaxpo.optimize(study.problem, min_mean=known.mean)
        assert least.risk == pytest.approx(known.risk, abs=1e-8)
        assert energy_case(study.universe).figures(least.weights)[0] >= known.mean - 1e-10
        assert jaxpo.optimize(study.problem, max_risk=known.risk).mean == pytest.approx(
            known.mean, abs=1e-8
        )


@pytest.mark.slow
def test_a_noisy_roi_frontier_reaches_its_top_and_its_points_are_found_again():
    for seed in 201, 202, 203:
        universe = jaxpo.datasets.energy(seed=seed, cost_noise=0.15)
        problem = energy_case(universe, 300).problem()
        front = jaxpo.frontier(problem, points=5)
        assert (front.status == 0).all()
        top = jaxpo.optimize(problem, risk_aversion=0).mean
        assert front.mean[-1] == pytest.approx(top, abs=1e-10)
        assert jaxpo.optimize(problem, min_mean=top).mean == pytest.approx(top, abs=1e-10)
        for mean, risk in zip(front.mean, front.risk, strict=True):
            assert -1e-9 < jaxpo.optimize(problem, max_risk=risk).mean - mean < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("lower", [0, -np.inf])
def test_with_cash_the_frontier_of_the_standard_deviation_starts_as_a_line(lower):
    risky, rate = small(6).returns[:, :7], 0.0002
    case = small(risk="StandardDeviation", lower=lower)
    problem = case.but(returns=np.column_stack([risky, np.full(60, rate)])).problem()
    held = cp.Variable(7)
    best = maximised(
        100 * (risky.mean(axis=0) - rate) @ held,
        [
            cp.norm((risky - risky.mean(axis=0)) @ held) <= 0.01 * 60**0.5,
            *[held >= 0] * (lower == 0),
        ],
        held,
    )
    sharpe = (risky.mean(axis=0) - rate) @ best / 0.01
    for risk in 0, 1e-8, 1e-6, 1e-4, 3e-3:
        found = jaxpo.optimize(problem, max_risk=risk)
        assert found.mean == pytest.approx(rate + sharpe * risk, abs=1e-10)
        least = jaxpo.optimize(problem, min_mean=rate + sharpe * risk)
        assert least.risk == pytest.approx(risk, abs=1e-9)
    if lower == 0:
        front = jaxpo.frontier(problem, points=30)
        assert front.risk[1] == pytest.approx((front.mean[1] - rate) / sharpe, abs=1e-9)
        assert (front.status == 0).all()


@pytest.mark.parametrize("risk", ["CVaRDeviation", "Variance"])
def test_a_cap_on_the_risk_bounds_unlimited_shorts(risk):
    case = small(risk=risk, lower=-np.inf, risk_aversion=0.9)
    mean, cap = case.figures(by_clarabel(case))
    assert jaxpo.optimize(case.problem(), max_risk=cap).mean == pytest.approx(mean, abs=1e-10)


@pytest.mark.slow
def test_an_extra_term_joins_the_objective_of_either_form():
    case, shares = small(risk="Variance", upper=0.4), cp.Variable(8)
    problem, gains = case.problem(extra=-0.01 * jaxpo.WorstCase()), case.returns @ shares
    mean, extra = cp.sum(gains) / 60, 0.01 * cp.min(gains)
    deviation = cp.norm(gains - mean) / 60**0.5

    def best(objective, *limits):
        maximised(
            1e3 * objective, [cp.sum(shares) == 1, shares >= 0, shares <= 0.4, *limits], shares
        )
        return pytest.approx(objective.value, abs=1e-10)

    front, plain = (jaxpo.frontier(each, points=4) for each in (problem, case.problem()))
    assert front.mean[-1] == pytest.approx(plain.mean[-1], abs=1e-12)
    for floor, objective in zip(front.mean[:-1], front.objective, strict=False):
        right = best(extra - cp.sum_squares(gains - mean) / 60, mean >= floor)
        assert jaxpo.optimize(problem, min_mean=floor).objective == right == objective
    for cap in *plain.risk[1:], 1:
        found = jaxpo.optimize(problem, max_risk=cap)
        assert found.objective == best(mean + extra, deviation <= cap**0.5)
    least = jaxpo.optimize(problem, max_risk=plain.risk[0])
    assert least.mean == pytest.approx(plain.mean[0], abs=1e-7)
    assert least.objective == pytest.approx(least.mean + 0.01 * case.gains(least.weights).min())
    with pytest.raises(jaxpo.InfeasibleError, match=f"risks from {plain.risk[0]:.7g}"[:-1]):
        jaxpo.optimize(problem, max_risk=0)


def test_a_cap_at_the_least_risk_has_no_price_rather_than_one_of_zero():
    problem = small(risk="Variance").problem(constraints=[jaxpo.Capacity(20)], budget=100)
    found = jaxpo.optimize(problem, max_risk=jaxpo.optimize(problem, risk_aversion=1).risk)
    assert np.isnan(found.budget_slope)
    assert found.binding["shadow_price"].isna().all()
