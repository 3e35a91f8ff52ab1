"""Every measure, and the user's own."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpo
from benchmarks.reference import by_slsqp, cvxpy_parts, maximised, measure, normalised
from tests.support import assert_exact, grouped, small

CURRENT = np.array([0.3, 0, 0.1, 0.1, 0.2, 0.1, 0.2, 0])


@pytest.mark.slow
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
