"""The best ratio, risk contributions and risk parity."""

import cvxpy as cp
import numpy as np
import pytest

import jaxpo
from benchmarks.mandates import Risk
from benchmarks.reference import maximised
from jaxpo.runtime import plan
from tests.support import full_mandate, mandate, small


def assert_best_ratio(stated):
    """No portfolio has more excess than the ratio times its risk."""
    best = jaxpo.best_ratio(stated.problem())
    shares = best.weights.to_numpy()
    assert best.is_global
    assert stated.violation(shares) <= 1e-9
    assert best.objective == pytest.approx(stated.ratio(shares), rel=1e-10)
    rooted = (
        stated.risk._replace(name="StandardDeviation")
        if stated.risk.name == "Variance"
        else stated.risk
    )
    other = stated.but(risk=rooted, risk_aversion=best.objective / (1 + best.objective))
    assert abs(other.objective(other.by_clarabel()) - other.objective(shares)) < other.tolerance(
        shares
    )
    return best


@pytest.mark.parametrize("risk", ["CVaR", "Variance", "StandardDeviation", "MeanAbsoluteDeviation"])
def test_the_best_ratio(risk):
    for seed, rate, bounds in (0, 0, (0, 1)), (1, 1e-3, (0, 0.3)), (2, -1e-3, (-0.2, 0.5)):
        assert_best_ratio(mandate(seed, risk=Risk(risk), riskless_rate=rate, bounds=bounds))


def test_the_tangency_portfolio_has_its_closed_form():
    returns = small().returns - small().returns.mean(axis=0) + np.linspace(0.001, 0.004, 8)
    direction = np.linalg.solve(np.cov(returns.T), returns.mean(axis=0) - 5e-4)
    for risk in "Variance", "StandardDeviation":
        stated = mandate(risk=Risk(risk), riskless_rate=5e-4, bounds=(-np.inf, np.inf))
        best = jaxpo.best_ratio(stated.but(returns=returns).problem())
        np.testing.assert_allclose(best.weights, direction / direction.sum(), atol=1e-7)


def test_with_cash_the_ratio_is_that_of_the_invested_book():
    for risk in "CVaRDeviation", "Variance":
        stated = mandate(risk=Risk(risk), riskless_rate=1e-3)
        best = jaxpo.best_ratio(stated.but(invested=(0, 1)).problem())
        assert best.objective == pytest.approx(
            jaxpo.best_ratio(stated.problem()).objective, rel=1e-9
        )


def test_the_ratio_of_a_whole_mandate_and_its_prices():
    stated = full_mandate()
    best = assert_best_ratio(stated)
    (tracking, limit), tail = stated.limits
    looser = jaxpo.best_ratio(stated.but(limits=((tracking, limit + 1e-7), tail)).problem())
    price = best.binding.set_index("constraint")["shadow_price"]["RiskLimit"]
    assert price == pytest.approx((looser.objective - best.objective) / 1e-7, rel=1e-3)


def test_a_ratio_of_roi_beats_every_point_of_the_frontier(study):
    problem = study.problem.replace(riskless_rate=1.0)
    best = jaxpo.best_ratio(problem)
    front = jaxpo.frontier(problem, risk_aversions=np.linspace(0, 1, 41))
    assert not best.is_global
    assert 0 <= best.objective - np.max((front.mean - 1) / front.risk) + 1e-10 < 0.01


def test_a_ratio_that_does_not_exist_says_why():
    top = small().returns.mean(axis=0).max()
    with pytest.raises(jaxpo.InfeasibleError, match=f"rate of 0.1: the highest mean is {top:.6g}"):
        jaxpo.best_ratio(mandate(riskless_rate=0.1).problem())
    with_cash = np.column_stack([np.full(60, 1e-3), small().returns[:, 1:]])
    for risk in "CVaR", "Variance":
        with pytest.raises(jaxpo.UnboundedError, match="no maximum"):
            jaxpo.best_ratio(mandate(risk=Risk(risk)).but(returns=with_cash).problem())
    with pytest.raises(jaxpo.UnboundedError, match="Leverage"):
        jaxpo.best_ratio(
            mandate(risk=Risk("Variance"), riskless_rate=0.1, bounds=(-np.inf, np.inf)).problem()
        )
    with pytest.raises(jaxpo.InputError, match="extra term"):
        jaxpo.best_ratio(mandate(penalty=0.1).problem())


@pytest.mark.parametrize("unit", [1.0, 1e8])
def test_a_riskless_asset_leaves_no_best_ratio_in_any_unit(unit, monkeypatch):
    monkeypatch.setattr(plan, "RECURRING_SECONDS", 0)
    for seed in range(4):
        returns = unit * np.column_stack([np.full(60, 1e-3), small(seed).returns[:, 1:]])
        with pytest.raises(jaxpo.UnboundedError, match="no maximum"):
            jaxpo.best_ratio(mandate(risk=Risk("Variance")).but(returns=returns).problem())


def test_contributions_to_the_variance_and_to_cvar_have_their_closed_forms(study):
    returns, shares = small().returns, np.arange(1, 9) / 36
    variance = jaxpo.evaluate(mandate(risk=Risk("Variance")).problem(), shares)
    expected = shares * (np.cov(returns.T, ddof=0) @ shares)
    np.testing.assert_allclose(variance.risk_contributions, expected)
    tail = returns[np.argsort(returns @ shares)[:6]]
    cvar = jaxpo.evaluate(mandate().problem(), shares)
    np.testing.assert_allclose(cvar.risk_contributions, -shares * tail.mean(axis=0))
    with pytest.raises(jaxpo.InputError, match="under ROI"):
        _ = study.base.risk_contributions


@pytest.mark.parametrize(
    "risk",
    [
        "Variance",
        "CVaR",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("Gini", "EVaR")),
    ],
)
def test_risk_parity_against_clarabel(risk):
    for seed, parts in (0, np.ones(8)), (1, np.arange(8.0)), (2, np.geomspace(1, 1000, 8)):
        stated = mandate(seed, risk=Risk(risk, 0.8), probabilities=full_mandate().probabilities)
        best = jaxpo.risk_parity(stated.problem(), parts)
        y, more, parts = cp.Variable(8, nonneg=True), [], parts / parts.sum()
        risky = stated.risk.in_cvxpy(stated.returns @ y / 0.03, stated.chances, y, 1, more)
        held = parts > 0
        more += [y[~held] == 0] if not held.all() else []
        expected = maximised(parts[held] @ cp.log(y[held]) - risky, more, y)
        np.testing.assert_allclose(best.weights, expected / expected.sum(), atol=2e-6)
        np.testing.assert_allclose(best.risk_contributions, parts * best.risk, atol=1e-15)
        if risk == "Variance":
            again = jaxpo.evaluate(stated.problem(), best.weights).risk_contributions
            np.testing.assert_allclose(again, parts * best.risk, rtol=1e-8)


@pytest.mark.slow
def test_parity_that_does_not_exist_says_why(study):
    variance = mandate(risk=Risk("Variance"))
    with pytest.raises(jaxpo.InputError, match="ROI"):
        jaxpo.risk_parity(study.problem)
    with pytest.raises(jaxpo.InfeasibleError, match=r"Bounds for . .at most 0.13. is broken"):
        jaxpo.risk_parity(variance.but(bounds=(0, 0.13)).problem())
    with pytest.raises(jaxpo.InputError, match="one power"):
        jaxpo.risk_parity(mandate(risk=Risk("Shortfall1", 0.01)).problem())
    with_cash = np.column_stack([np.full(60, 1e-3), small().returns[:, 1:]])
    for stated in variance, mandate():
        with pytest.raises(jaxpo.UnboundedError, match="riskless assets"):
            jaxpo.risk_parity(stated.but(returns=with_cash).problem())


@pytest.mark.slow
def test_short_sales_that_no_portfolio_can_use_leave_the_rate_out_of_reach():
    limits = [jaxpo.Bounds(lower=-np.inf), jaxpo.Holdings(upper=1)]
    problem = small().problem(risk=jaxpo.Variance(), constraints=limits, riskless_rate=0.2)
    with pytest.raises(jaxpo.InfeasibleError, match="beats the riskless rate"):
        jaxpo.best_ratio(problem)
