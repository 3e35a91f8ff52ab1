"""A backtest against a loop of independent solves, and a ledger that is kept in money."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpo
from benchmarks.mandates import Mandate, Risk
from benchmarks.reference import Case, by_convex_peer
from jaxpo.analysis.backtests.questions import hold
from jaxpo.core.solver.rebalancing import solve_in_turn
from tests.support import CURRENT, RATES, assert_exact, assert_optimal, programs_run

WINDOW = 60


def history(rows=140, seed=0):
    returns = jaxpo.datasets.market(rows, 8, seed=seed)
    return returns.set_axis(pd.date_range("2020-01-03", periods=rows, freq="W-FRI"))


def walk(returns, every=1, risk_aversion=0.4, **options):
    options = {"constraints": [jaxpo.Bounds(upper=0.4)]} | options
    problem = jaxpo.Problem(jaxpo.Scenarios(returns, check_units=False), **options)
    return jaxpo.walk_forward(problem, window=WINDOW, every=every, risk_aversion=risk_aversion)


def ledger(returns, weights, first, rates=0.0, interest=0.0):
    """Each row's return, and the shares before each rebalance, from positions in money."""
    positions, cash = first * 1.0, 1 - first.sum()
    earned, before = [], []
    for date, row in returns.iloc[WINDOW:].iterrows():
        wealth, cost = positions.sum() + cash, 0
        if date in weights.index:
            before.append(positions / wealth)
            positions = weights.loc[date].to_numpy() * wealth
            cash = wealth - positions.sum()
            cost = np.sum(rates * np.abs(positions / wealth - before[-1]))
        positions, cash = positions * (1 + row.to_numpy()), cash * (1 + interest)
        earned.append((positions.sum() + cash) / wealth - 1 - cost)
    return np.array(earned), np.array(before)


@pytest.mark.parametrize(("every", "a"), [(1, 0.4), (7, 1.0), (500, 0.0)])
def test_each_decision_is_the_optimum_of_the_rows_before_it(every, a):
    returns = history()
    tested = walk(returns, every, a)
    assert tested.weights.index.equals(returns.index[WINDOW::every])
    assert tested.weights.columns.equals(returns.columns)
    assert tested.returns.index.equals(returns.index[WINDOW:])
    assert not tested.status.any()
    for end, shares in zip(range(WINDOW, 140, every), tested.weights.to_numpy(), strict=True):
        assert_exact(Case(returns.to_numpy()[end - WINDOW : end], a, upper=0.4), shares)
    earned, before = ledger(returns, tested.weights, np.zeros(8))
    np.testing.assert_allclose(tested.returns, earned, atol=1e-14)
    np.testing.assert_allclose(
        tested.turnover, (tested.weights - before).abs().sum(axis=1), atol=1e-13
    )
    assert tested.wealth.iloc[-1] == pytest.approx(np.prod(1 + earned))


def under_mandate(returns, index):
    return walk(
        returns,
        2,
        0.2,
        risk=jaxpo.CVaR(0.9),
        riskless_rate=5e-4,
        trading=jaxpo.TradingCosts(CURRENT, rate=RATES),
        constraints=[
            jaxpo.Bounds(lower=-0.2, upper=0.5),
            jaxpo.Invested(lower=0.8, upper=1.1),
            jaxpo.Leverage(upper=1.3),
            jaxpo.RiskLimit(jaxpo.Relative(jaxpo.MeanAbsoluteDeviation(), index), upper=0.006),
        ],
    )


@pytest.mark.slow
def test_costs_cash_and_a_moving_benchmark_take_one_program():
    returns = history()
    index = returns.mean(axis=1)
    with programs_run() as used:
        tested = under_mandate(returns, index)
        under_mandate(returns.iloc[:100] * 1.1, index)
    assert [each.function for each in used] == [solve_in_turn]
    earned, before = ledger(returns, tested.weights, CURRENT, RATES, 5e-4)
    np.testing.assert_allclose(tested.returns, earned, atol=1e-14)
    assert tested.trading_costs.iloc[1:].sum() > 0
    for end, shares, held in zip(
        range(WINDOW, 140, 2), tested.weights.to_numpy(), before, strict=True
    ):
        tracking = Risk("MeanAbsoluteDeviation", benchmark=index.to_numpy()[end - WINDOW : end])
        stated = Mandate(
            returns.to_numpy()[end - WINDOW : end],
            risk=Risk("CVaR", 0.9),
            risk_aversion=0.2,
            bounds=(-0.2, 0.5),
            invested=(0.8, 1.1),
            riskless_rate=5e-4,
            leverage=1.3,
            trading=(held, RATES),
            limits=((tracking, 0.006),),
        )
        assert_optimal(stated, shares)


@pytest.mark.slow
def test_a_covariance_under_linear_limits_and_turnover_takes_one_program():
    returns = history()
    limits = [
        jaxpo.Capacity(0.3),
        jaxpo.Group(returns.columns[:3], upper=0.4),
        jaxpo.Linear(np.arange(8), lower=3.5),
    ]
    risk = jaxpo.Covariance(returns.iloc[:WINDOW].cov())
    with programs_run() as used:
        turnover = jaxpo.Turnover(1 / 8, upper=0.2)
        tested = walk(returns, 10, 0.6, risk=risk, constraints=[*limits, turnover])
    assert [each.function for each in used] == [solve_in_turn]
    _, before = ledger(returns, tested.weights, np.full(8, 1 / 8))
    for number, held in enumerate(before):
        scenarios = jaxpo.Scenarios(returns.iloc[10 * number :][:WINDOW])
        constraints = [*limits, jaxpo.Turnover(held, upper=0.2)]
        problem = jaxpo.Problem(scenarios, risk=risk, constraints=constraints)
        best = jaxpo.optimize(problem, risk_aversion=0.6)
        np.testing.assert_allclose(tested.weights.iloc[number], best.weights, atol=1e-8)


def with_turnover(returns, upper=0.05, cap=0.4):
    return walk(
        returns, constraints=[jaxpo.Bounds(upper=cap), jaxpo.Turnover(CURRENT, upper=upper)]
    )


def test_turnover_counts_from_the_drifted_shares():
    returns = history()
    tested = with_turnover(returns)
    _, before = ledger(returns, tested.weights, CURRENT)
    assert tested.turnover.max() == pytest.approx(0.05, abs=1e-9)
    for end, shares, held in zip(
        range(WINDOW, 140), tested.weights.to_numpy(), before, strict=True
    ):
        rows = returns.to_numpy()[end - WINDOW : end]
        assert_exact(Case(rows, 0.4, upper=0.4, current=held, turnover=0.05), shares)


@pytest.mark.parametrize("test", [walk, with_turnover])
@pytest.mark.parametrize("today", [WINDOW, 91, 92, 125])
def test_no_row_from_the_future_reaches_a_decision(test, today):
    returns = history()
    other = returns.copy()
    other.iloc[today:] = 3 * history(seed=1).iloc[today:]
    ours, theirs = (test(each).weights.to_numpy() for each in (returns, other))
    known = today - WINDOW + 1
    np.testing.assert_array_equal(ours[:known], theirs[:known])
    assert (ours[known:] != theirs[known:]).any()


def test_a_failed_solve_keeps_the_drifted_shares_and_the_walk_goes_on():
    returns = history()
    # The last asset is far above its cap for ten rows, and the turnover cannot bring it back.
    returns.iloc[70, :] = [0] * 7 + [4]
    returns.iloc[80, :] = [0] * 7 + [-0.85]
    tested = with_turnover(returns, upper=0.01, cap=0.3)
    failed = tested.status.to_numpy() != 0
    _, before = ledger(returns, tested.weights, CURRENT)
    np.testing.assert_array_equal(failed, 2 * np.maximum(before - 0.3, 0).sum(axis=1) > 0.01)
    assert np.flatnonzero(failed[:40]).tolist() == list(range(11, 21))
    assert (tested.status[failed] == jaxpo.Status.INFEASIBLE).all()
    assert (tested.turnover[failed] == 0).all()
    np.testing.assert_allclose(tested.weights[failed], before[failed], atol=1e-14)
    assert f"{failed.sum()} of the solves ended as INFEASIBLE" in repr(tested)
    assert jaxpo.plot.walk_forward(tested).lines[1].get_xdata().size == failed.sum()


def test_nothing_is_reported_once_all_wealth_is_lost():
    returns = history()
    returns.iloc[75] = -1.0
    tested = walk(returns, 4)
    assert tested.returns.iloc[15] == pytest.approx(-1)
    assert tested.returns.iloc[16:].isna().all()
    assert tested.weights.iloc[4:].isna().all(axis=None)
    assert (tested.status.iloc[4:] == jaxpo.Status.NON_FINITE).all()
    assert "All wealth was lost" in repr(tested)


@pytest.mark.parametrize("rounding", [-4e-13, -2e-16, 0, 2e-16])
def test_a_total_loss_does_not_depend_on_the_rounding_of_the_shares(rounding):
    earned, drifted = hold(np.full((1, 2, 2), -1.0), 0.01, np.array([[0.5, 0.5 + rounding]]))
    np.testing.assert_array_equal(earned, [[-1, np.nan]])
    assert np.isnan(drifted).all()


def test_of_tied_optima_it_holds_the_efficient_one():
    returns = history(80)
    returns.iloc[:, 1] = returns.iloc[:, 0] + 1e-3
    tested = walk(returns, 5, 1.0, risk=jaxpo.Variance(), constraints=[])
    for end, shares in zip(range(WINDOW, 80, 5), tested.weights.to_numpy(), strict=True):
        rest = Case(returns.to_numpy()[end - WINDOW : end, 1:], 1.0, "Variance")
        np.testing.assert_allclose(shares, np.append(0, by_convex_peer(rest)), atol=1e-6)
    assert (tested.weights.iloc[:, 1] > 0.01).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"risk": jaxpo.VaR(0.9)},
        {"constraints": [jaxpo.Holdings(upper=2)]},
        {"risk": jaxpo.GainsMeasure(lambda g, p: jnp.log(p @ jnp.exp(-30 * g)) / 30, convex=True)},
    ],
)
def test_any_other_problem_gets_what_optimize_finds(options):
    returns = history(66)
    chances = np.random.default_rng(0).dirichlet(np.full(66, 5.0))
    problem = jaxpo.Problem(jaxpo.Scenarios(returns, probabilities=chances), **options)
    tested = jaxpo.walk_forward(problem, window=WINDOW, every=2)
    for end, shares in zip(range(WINDOW, 66, 2), tested.weights.to_numpy(), strict=True):
        rows = slice(end - WINDOW, end)
        own = jaxpo.Scenarios(returns[rows], probabilities=chances[rows] / chances[rows].sum())
        window = problem.replace(scenarios=own)
        best = jaxpo.optimize(window)
        assert jaxpo.evaluate(window, shares).objective == pytest.approx(best.objective, rel=1e-7)
        assert tested.is_global == best.is_global


def test_progress_is_shown_when_asked_for(capsys):
    problem = jaxpo.Problem(jaxpo.Scenarios(history()), constraints=[jaxpo.Bounds(upper=0.4)])
    jaxpo.walk_forward(problem, window=WINDOW, progress=True)
    assert "80/80" in capsys.readouterr().err


def test_what_is_no_history_is_refused():
    returns = history()
    plain = jaxpo.Problem(jaxpo.Scenarios(returns))
    late = np.append(np.zeros(70), np.full(70, 1 / 70))
    fixed = jaxpo.GainsMeasure(lambda g, p: p @ (g - np.ones(140)) ** 2)
    for problem, options, words in [
        (plain, {"window": 140}, "leaves none of the 140"),
        (plain, {"window": 0}, "window"),
        (plain, {"every": 1.5}, "every"),
        (plain, {"risk_aversion": 2}, "risk_aversion"),
        (plain.replace(gain=jaxpo.TotalReturn()), {}, "must be Return"),
        (plain.replace(scenarios=plain.scenarios.resampled(200)), {}, "no order in time"),
        (plain.replace(scenarios=jaxpo.Scenarios(returns[::-1])), {}, "would see the future"),
        (plain.replace(scenarios=plain.scenarios.reweighted(late)), {}, "probability zero"),
        (
            jaxpo.Problem(jaxpo.Scenarios.from_prices((1 + returns).cumprod(), log=True)),
            {},
            "simple",
        ),
        (plain.replace(risk=fixed), {}, "window of 60 rows"),
        (returns, {}, "first argument"),
    ]:
        with pytest.raises(jaxpo.InputError, match=words):
            jaxpo.walk_forward(problem, **{"window": WINDOW} | options)
