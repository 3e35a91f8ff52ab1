"""Every measure, the user's own, and optima chosen by mean or risk."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpo
from benchmarks.reference import by_clarabel, by_slsqp, cvxpy_parts, maximised, measure, normalised
from tests.support import assert_exact, energy_case, grouped, small

CURRENT = np.array([0.3, 0, 0.1, 0.1, 0.2, 0.1, 0.2, 0])


@pytest.mark.parametrize(
    "risk",
    ["CVaR", "WorstCase", "MeanAbsoluteDeviation", "Variance", "Semivariance", "StandardDeviation"],
)
def test_convex_risks_are_exact_with_shorts_and_turnover(risk):
    case = grouped(risk=risk, lower=-0.1, current=CURRENT, turnover=0.7)
    front = jaxpo.frontier(case.problem(), risk_aversions=[0, 0.3, 0.9, 0.99, 1])
    assert front.is_global
    assert front.weights.min() < 0
    for a, shares in zip(front.risk_aversions, front.weights, strict=True):
        assert_exact(case.but(risk_aversion=a), shares)
    loose = jaxpo.sweep(case.problem(), limits={"Turnover": [0.1, np.inf]}, risk_aversion=0.9)
    for limit, shares in zip([0.1, np.inf], loose.weights, strict=True):
        assert_exact(case.but(risk_aversion=0.9, turnover=limit), shares)
    cash = case.but(
        returns=np.where(np.arange(8) == 5, 0.002, case.returns),
        upper=1.0,
        lower=0.0,
        turnover=2,
        risk_aversion=1.0,
    )
    assert_exact(cash)


def test_a_weighted_sum_with_an_extra_term_is_exact():
    case = small(upper=0.3, level=0.8, risk="CVaR")
    problem = case.problem(
        risk=jaxpo.CVaR(0.8) + 20 * jaxpo.Variance(), extra=-0.1 * jaxpo.WorstCase()
    )
    best = jaxpo.optimize(problem, risk_aversion=0.4)

    def objective(shares):
        gains, chances = case.gains(shares), case.probabilities
        return (
            case.but(risk_aversion=0.4).objective(shares)
            - 8 * measure("Variance", gains, chances)
            + 0.1 * gains.min()
        )

    shares, mean, cvar, constraints = cvxpy_parts(case)
    returns, _, spread = normalised(case)
    variance = spread * cp.sum_squares((returns - returns.mean(axis=0)) @ shares) / 60
    reference = maximised(
        0.6 * mean - 0.4 * cvar - 8 * variance + 0.1 * cp.min(returns @ shares), constraints, shares
    )
    assert best.is_global
    assert best.objective == pytest.approx(objective(best.weights), abs=1e-14)
    assert best.objective == pytest.approx(objective(reference), abs=1e-10)


def best_of_slsqp(case, objective, starts=6):
    rng = np.random.default_rng(5)
    ends = [
        by_slsqp(case, lambda p: -100 * objective(p), rng.dirichlet(np.ones(8)))
        for _ in range(starts)
    ]
    return max(objective(end) for end in ends if case.violation(end) < 1e-9)


@pytest.mark.parametrize(
    ("risk", "name", "weight"),
    [
        ("VaR", None, 0),
        ("Variance", "Skewness", 0.002),
        ("Variance", "Kurtosis", -0.002),
        ("CVaRDeviation", "ProfitCVaR", 0.4),
    ],
)
def test_nonconvex_objectives_are_local_and_no_worse_than_slsqp(risk, name, weight):
    for seed in range(3):
        case = small(seed, risk=risk, upper=0.4, risk_aversion=0.6)

        def objective(shares, case=case):
            return case.objective(shares) + (
                weight * measure(name, case.gains(shares), case.probabilities) if name else 0
            )

        problem = case.problem(extra=weight * getattr(jaxpo, name)() if name else None)
        best = jaxpo.optimize(problem, risk_aversion=0.6, starts=12)
        assert not best.is_global
        assert best.objective == pytest.approx(objective(best.weights), abs=1e-13)
        assert best.objective >= best_of_slsqp(case, objective) - 1e-9


def test_own_gain_and_own_measure_work_in_optimize_sweeps_and_marginal_costs():
    case, co2 = small(), np.random.default_rng(0).uniform(0, 0.01, (60, 8))
    problem = jaxpo.Problem(
        jaxpo.Scenarios(case.returns, features={"co2": co2}),
        gain=jaxpo.CustomGain(lambda returns, co2: jnp.log1p(returns - 0.3 * co2)),
        risk=jaxpo.GainsMeasure(
            lambda gains, chances: jnp.log(jnp.mean(jnp.exp(-20 * gains))) / 20
        ),
        budget=2.0,
    )

    def objective(shares, budget=2.0):
        gains = np.log1p(budget * (case.returns - 0.3 * co2) @ shares)
        return (gains.mean() - np.log(np.exp(-20 * gains).mean()) / 20) / 2

    assert jaxpo.optimize(problem).objective == pytest.approx(
        best_of_slsqp(case, objective, 2), abs=1e-10
    )
    swept = jaxpo.sweep(problem, budgets=[0.5])
    assert swept.objective[0] == pytest.approx(
        best_of_slsqp(case, lambda p: objective(p, 0.5), 2), abs=1e-10
    )
    cost = jaxpo.marginal_cost(problem, np.full(8, 1 / 8))
    there = best_of_slsqp(case, lambda p: objective(p, 2 - cost.delta_budget), 2)
    assert there == pytest.approx(objective(np.full(8, 1 / 8)), abs=1e-9)


def test_own_measure_of_the_pdf():
    case, grid = small(), np.linspace(-0.2, -0.02, 64)
    shortfall = jaxpo.DensityMeasure(lambda grid, density: jnp.trapezoid(density, grid), grid, 0.01)
    best = jaxpo.optimize(case.problem(risk=shortfall), risk_aversion=1, starts=8)

    def objective(shares):
        return -np.trapezoid(
            stats.norm.pdf(grid[:, None], case.gains(shares), 0.01).mean(axis=1), grid
        )

    assert best.objective == pytest.approx(objective(best.weights), abs=1e-13)
    assert best.objective >= best_of_slsqp(case, objective) - 1e-9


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
