"""Changing a problem's data inside a trace, and surviving a lane that fails."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpo
from jaxpo import Status, core
from tests.support import CURRENT, RATES, assert_optimal, mandate, small

pytestmark = pytest.mark.usefixtures("x64")


def rebalancing(returns, current, upper, probabilities=None):
    limits = [
        jaxpo.Turnover(current, upper=0.3),
        jaxpo.Leverage(upper=2),
        jaxpo.Bounds(upper=upper),
    ]
    return jaxpo.Problem(
        jaxpo.Scenarios(returns, probabilities=probabilities),
        constraints=limits,
        trading=jaxpo.TradingCosts(current, rate=RATES),
    )


def test_replacing_values_gives_the_problem_that_is_stated_with_them():
    returns, chances = small(1).returns, np.arange(1, 61) / 1830
    changed = jax.jit(lambda arrays, changes: arrays.replace(**changes))(
        rebalancing(small().returns, CURRENT, 0.5).to_jax(),
        {"returns": returns, "current": CURRENT[::-1], "upper": 0.4, "probabilities": chances},
    )
    stated = rebalancing(returns, CURRENT[::-1], 0.4, chances).to_jax()
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-14), changed, stated)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"return": 0}, "no 'return' to replace.*Did you mean 'returns'"),
        ({"current": CURRENT}, "needs a Turnover or TradingCosts"),
        ({"returns": np.ones(8)}, r"returns has shape \(60, 8\).*\(8,\)"),
        ({"upper": np.ones(7)}, r"upper has shape \(8,\).*\(7,\)"),
    ],
)
def test_a_replacement_that_does_not_fit_is_refused(changes, words):
    with pytest.raises(jaxpo.InputError, match=words):
        small().problem().to_jax().replace(**changes)


def test_a_feature_with_the_name_of_a_limit_is_not_guessed():
    scenarios = jaxpo.Scenarios(small().returns, features={"capacity": np.ones((60, 8))})
    problem = jaxpo.Problem(scenarios, gain=jaxpo.CustomGain(lambda returns, capacity: returns))
    with pytest.raises(jaxpo.InputError, match="also the name of a feature"):
        problem.to_jax().replace(capacity=1.0)


def test_cash_that_a_replaced_limit_leaves_earns_the_riskless_rate():
    arrays = small().problem(riskless_rate=0.01).to_jax().replace(invested=0.5)
    gains = core.evaluate(arrays, 1 / 16, 0.5, 1.0).gains
    np.testing.assert_allclose(gains, small().returns.sum(axis=1) / 16 + 0.005)


def test_the_polytope_at_a_traced_budget_is_that_of_the_problem():
    limits = [jaxpo.Capacity(30), jaxpo.Group([6, 7], lower=20, absolute=True)]
    problem, point = small().problem(constraints=limits), np.arange(8.0)[::-1]
    budgets = np.array([50.0, 200.0])
    found = jax.vmap(lambda budget: core.project(point, problem.to_jax().polytope(budget)))(budgets)
    for shares, budget in zip(found, budgets, strict=True):
        expected = core.project(point, problem.replace(budget=budget).polytope())
        np.testing.assert_allclose(shares, expected, atol=1e-14)
    capped = small().problem(constraints=[jaxpo.RiskLimit(jaxpo.Variance(), upper=1)])
    with pytest.raises(jaxpo.InputError, match="RiskLimit is no face"):
        capped.to_jax().polytope(1.0)


@pytest.mark.slow
def test_a_scan_carries_holdings_through_time():
    stated = mandate(trading=(CURRENT, RATES), risk_aversion=0.3)
    arrays, windows = stated.problem().to_jax(), np.array([small(x).returns for x in range(3)])

    def rebalance(current, returns):
        shares = core.solve(arrays.replace(returns=returns, current=current), 0.3, 1.0).weights
        return shares, shares

    path = np.vstack([CURRENT, jax.lax.scan(rebalance, CURRENT, windows)[1]])
    for returns, before, after in zip(windows, path[:-1], path[1:], strict=True):
        assert_optimal(stated.but(returns=returns, trading=(before, RATES)), after)


@pytest.mark.slow
def test_a_fallback_leaves_the_gradient_of_a_batch_finite():
    """The lanes: solved, infeasible, a negative probability, NaN returns, and not normalised."""
    case = small(risk="Variance")
    arrays = case.problem(constraints=[jaxpo.Capacity(1)]).to_jax()
    budgets, scales = np.array([4.0, 9, 4, 4, 4]), np.array([1, 1, 1, np.nan, 1])
    chances = np.full((5, 60), 1 / 60)
    chances[2, 0] = -0.01
    chances[4] *= 3

    def lane(returns, budget, scale, probabilities):
        own = arrays.replace(returns=returns + (scale - 1), probabilities=probabilities)
        return core.solve(own, 0.9, budget, fallback=CURRENT)

    def total(returns, mask):
        optima = jax.vmap(lane, (None, 0, 0, 0))(returns, budgets, scales, chances)
        return jnp.sum(jnp.where(mask, optima.objective, 0)), optima

    slopes = functools.partial(jax.jit(jax.grad(total, has_aux=True)), case.returns)
    first, second = (slopes(np.arange(5) == number)[0] for number in (0, 1))
    every, optima = slopes(np.ones(5, bool))
    assert optima.status.tolist() == [0, Status.INFEASIBLE, *[Status.NON_FINITE] * 2, 0]
    np.testing.assert_array_equal(optima.weights[1:4], [CURRENT] * 3)
    np.testing.assert_allclose(optima.weights[4], optima.weights[0], atol=1e-9)
    assert optima.objective[1] == pytest.approx(case.but(risk_aversion=0.9).objective(CURRENT))
    for found, shares in (first, np.asarray(optima.weights[0])), (second, CURRENT):
        gains = case.returns @ shares
        expected = np.outer(0.1 - 1.8 * (gains - gains.mean()), shares) / 60
        np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_allclose(every, 2 * first + second, atol=1e-10)


def test_a_slope_toward_a_new_worst_case_is_refused_in_both_modes_and_no_other_is():
    returns = np.array([[0.1, 0.0], [-0.1, 0.0], [-0.5, 0.0], [0.3, 0.0]])
    arrays = jaxpo.Problem(jaxpo.Scenarios(returns), risk=jaxpo.WorstCase()).to_jax()

    def objective(chances):
        return core.evaluate(arrays.replace(probabilities=chances), [1, 0], 0.5, 1.0).objective

    for mode in jax.jacfwd, jax.jacrev:
        slopes = mode(objective)(np.array([0.5, 0.5, 0, 0]))
        np.testing.assert_allclose(slopes, [0.05, -0.05, np.nan, 0.15])


@pytest.mark.slow
def test_a_gradient_around_a_batch_that_shares_its_data_is_the_sum_of_single_ones():
    """The lanes differ in the budget alone, and ten scenarios have a probability of zero."""
    risk = jaxpo.CVaR(0.9) + jaxpo.StandardDeviation()
    arrays = small().problem(risk=risk, constraints=[jaxpo.Capacity(1)]).to_jax()
    arrays = arrays.replace(probabilities=np.arange(60) < 50)
    budgets = np.array([3.0, 4, 5, 6, 9])

    def figure(arrays, budget):
        optimum = core.solve(arrays, 0.5, budget, fallback=CURRENT)
        return optimum.objective + optimum.risk + optimum.weights[0] / 100

    whole = jax.grad(lambda arrays: jax.vmap(figure, (None, 0))(arrays, budgets).sum())(arrays)
    parts = jax.lax.map(lambda budget: jax.grad(figure)(arrays, budget), budgets)
    assert np.isfinite(whole.probabilities).all()
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y.sum(axis=0), atol=1e-6), whole, parts)


def test_a_var_whose_tail_is_full_has_slopes_in_its_returns_alone():
    arrays = small(risk="VaR", level=0.9).problem().to_jax()
    slopes = jax.grad(lambda arrays: core.evaluate(arrays, CURRENT, 0.5, 1.0).risk)
    full = slopes(arrays)
    assert np.isnan([*full.probabilities, full.risk.level]).all()
    np.testing.assert_allclose(full.tables["returns"].sum(axis=0), -CURRENT)
    partial = slopes(arrays.replace(probabilities=np.arange(60) < 55))
    np.testing.assert_array_equal([*partial.probabilities, partial.risk.level], 0)


def test_a_benchmark_is_replaced_wherever_it_stands():
    def tracking(index):
        error = jaxpo.Relative(jaxpo.StandardDeviation(), index)
        return small().problem(risk=error, constraints=[jaxpo.RiskLimit(error, upper=1)]).to_jax()

    changed = tracking(np.zeros(60)).replace(benchmark=np.arange(60.0))
    jax.tree.map(np.testing.assert_array_equal, changed, tracking(np.arange(60.0)))
