"""Cash, leverage, trading costs, limits on risks and the further measures, against Clarabel."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxpo
from benchmarks import stress
from benchmarks.mandates import Mandate, Risk
from jaxpo import Status
from tests.stored_cases import load_case
from tests.support import CURRENT, RATES, assert_optimal, full_mandate, index_of, mandate, small


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_all_of_them_together(seed):
    for a in 0, 0.05, 0.5, 1:
        assert_optimal(full_mandate(seed, risk_aversion=a))


def test_cash_earns_the_riskless_rate_and_a_neutral_book_adds_up_to_nothing():
    for rate in 0, 0.002, 0.05:
        assert_optimal(mandate(invested=(0, 1.5), riskless_rate=rate, risk_aversion=0.05))
    best = jaxpo.optimize(mandate(invested=(0, 1.5), riskless_rate=0.05).problem())
    assert (best.cash, best.mean) == (1, pytest.approx(0.05))

    neutral = mandate(invested=(0, 0), bounds=(-0.3, 0.3), leverage=1.0, risk_aversion=0.02)
    best = jaxpo.optimize(neutral.problem(), risk_aversion=0.02)
    assert_optimal(neutral, best.weights.to_numpy())
    assert abs(best.weights.sum()) < 1e-12
    assert best.weights.abs().sum() == pytest.approx(1)
    prices = best.binding.set_index("constraint")
    assert prices["side"]["Invested"] == "both"
    more = neutral.but(invested=(1e-5, 1e-5))
    slope = (more.objective(more.by_clarabel()) - best.objective) / 1e-5
    assert prices["shadow_price"]["Invested"] == pytest.approx(slope, rel=1e-4)
    assert "exactly 0" in jaxpo.evaluate(neutral.problem(), 1 / 8).violations[0]


@pytest.mark.parametrize(
    "risk",
    [
        Risk("Gini"),
        Risk("EVaR", 0.7),
        Risk("Shortfall1", 0.01),
        pytest.param(Risk("Shortfall2", 0.01), marks=pytest.mark.slow),
        pytest.param(Risk("CVaR", 0.9, index_of()), marks=pytest.mark.slow),
        pytest.param(Risk("Gini", 0.9, index_of()), marks=pytest.mark.slow),
    ],
    ids=lambda risk: risk.name,
)
def test_a_measure_with_costs_and_an_l2_penalty(risk):
    chances = full_mandate().probabilities
    for seed, a, penalty in (0, 0.1, 1e-3), (1, 0.6, 1e-9), (2, 1, 0.01):
        stated = mandate(
            seed, risk=risk, risk_aversion=a, trading=(CURRENT, RATES), penalty=penalty
        )
        assert_optimal(stated.but(probabilities=chances if seed else None))


@pytest.mark.slow
def test_evar_where_the_worst_scenarios_tie_and_fill_the_tail():
    stated = mandate(risk=Risk("EVaR", 0.95), risk_aversion=1.0)
    best = jaxpo.optimize(stated.problem(), risk_aversion=1)
    worst = stated.but(risk=Risk("WorstCase"))
    assert stated.risk_of(best.weights.to_numpy()) <= worst.risk_of(worst.by_clarabel()) + 1e-10
    assert_optimal(stated, best.weights.to_numpy())


def test_an_index_that_the_assets_make_up_is_tracked_exactly():
    stated = mandate(risk=Risk("StandardDeviation", benchmark=small().returns @ CURRENT))
    np.testing.assert_allclose(
        jaxpo.optimize(stated.problem(), risk_aversion=1).weights, CURRENT, atol=1e-9
    )


def test_dear_trades_leave_the_book_as_it_is():
    best = jaxpo.optimize(mandate(trading=(CURRENT, 100 * RATES)).problem())
    np.testing.assert_array_equal(best.weights, CURRENT)
    assert best.trading_cost == 0


@pytest.mark.slow
def test_gini_at_10000_scenarios():
    """Near the optimum no exchange of two assets gains, by a sort in NumPy."""
    returns = jaxpo.datasets.market(10_000, 12).to_numpy()
    best = jaxpo.optimize(
        jaxpo.Problem(jaxpo.Scenarios(returns), risk=jaxpo.Gini()), risk_aversion=1
    )
    ranks = 2 * (2 * np.arange(10_000) - 9_999) / 10_000**2

    def gini(shares):
        return ranks @ np.sort(returns @ shares)

    assert best.risk == pytest.approx(gini(best.weights), rel=1e-12)
    limits = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
    options = {"bounds": [(0, 1)] * 12, "constraints": limits, "tol": 1e-14}
    other = optimize.minimize(lambda shares: 100 * gini(shares), np.full(12, 1 / 12), **options)
    assert 0 <= gini(other.x) / best.risk - 1 < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("a", [0.5, 1.0])
def test_roi_with_trading_costs_wastes_no_money_as_a_hedge(a):
    rng = np.random.default_rng(3)
    costs = np.exp(0.2 * rng.normal(size=(60, 1)) + 0.02 * rng.normal(size=(60, 8)))
    returns = 1 + small().returns
    scenarios, trading = (
        jaxpo.Scenarios(returns, costs=costs),
        jaxpo.TradingCosts(CURRENT, rate=RATES),
    )
    best = jaxpo.optimize(
        jaxpo.Problem(scenarios, risk=jaxpo.Variance(), trading=trading), risk_aversion=a
    )

    def objective(shares):
        gains = (returns @ shares - RATES @ np.abs(shares - CURRENT)) / (costs @ shares)
        return (1 - a) * gains.mean() - a * gains.var()

    shares = best.weights.to_numpy()
    assert best.objective == pytest.approx(objective(shares), abs=1e-14)
    moves = [1e-5 * (up - down) for up in np.eye(8) for down in np.eye(8)[shares > 1e-5]]
    assert max(objective(shares + move) for move in moves) <= best.objective + 1e-13


@pytest.mark.slow
def test_limits_are_swept_and_priced():
    stated = full_mandate()
    problem, (tracking, tail) = stated.problem(), stated.limits
    limits = {"RiskLimit": [1e-4, 0.008, 0.012 + 1e-7], "Leverage": [0.5, 1.1, 1.3]}
    swept = jaxpo.sweep(problem, risk_aversion=0.05, limits=limits)
    assert (swept.status[0] == Status.INFEASIBLE).all()
    assert (swept.status[:, 0] == Status.INFEASIBLE).all()
    assert_optimal(
        stated.but(limits=((tracking[0], 0.008), tail), leverage=1.1), swept.weights[1, 1]
    )

    best = jaxpo.optimize(problem, risk_aversion=0.05)
    price = best.binding.set_index("constraint")["shadow_price"]["RiskLimit"]
    assert price == pytest.approx((swept.objective[2, 2] - best.objective) / 1e-7, rel=1e-4)
    assert price > 0.01
    assert best.violations == jaxpo.evaluate(problem, best.weights).violations == ()
    (broken,) = jaxpo.evaluate(
        stated.but(limits=(tracking,)).problem(), [0.5, 0.5, *[0] * 6]
    ).violations
    assert re.match(r"RiskLimit \(at most 0.012\) is broken by 0.0", broken)


@pytest.mark.slow
def test_the_marginal_cost_of_a_limit_on_risk():
    """The limit is in money, so beyond some budget nothing meets it."""
    stated = mandate(risk_aversion=0.05, limits=((Risk("CVaR", 0.8), 3.5),))
    problem = stated.problem(gain=jaxpo.TotalReturn(), budget=100)
    cost = jaxpo.marginal_cost(problem, jaxpo.LimitChange("RiskLimit", to=3.4), risk_aversion=0.05)

    def value(limit, budget):
        other = stated.but(limits=((Risk("CVaR", 0.8), limit / budget),))
        return budget * other.objective(other.by_clarabel())

    for delta in cost.delta_budget, *cost.other_roots:
        assert value(3.4, 100) == pytest.approx(value(3.5, 100 - delta), abs=1e-8)
    least = stated.but(risk=Risk("CVaR", 0.8), risk_aversion=1.0, limits=())
    assert cost.curve.index.max() == pytest.approx(
        3.5 / least.risk_of(least.by_clarabel()), rel=1e-4
    )


@pytest.mark.slow
def test_an_infeasible_mandate_names_the_nearest_limit_that_works():
    tail = Risk("CVaR", 0.8)
    stated = mandate(bounds=(0, 0.2), limits=((tail, 0.01),))
    with pytest.raises(jaxpo.InfeasibleError, match=r"upper limits of Bounds|Bounds for") as caught:
        jaxpo.optimize(stated.problem())
    nearest = float(
        re.search(
            r"the least CVaR\(level=0.8\) allowed by the other limits is (\S+)\. ",
            str(caught.value),
        )[1]
    )
    least = stated.but(risk=tail, risk_aversion=1.0, limits=())
    assert nearest == pytest.approx(least.risk_of(least.by_clarabel()), rel=1e-5)
    assert (
        jaxpo.optimize(stated.but(limits=((tail, nearest),)).problem()).status == Status.CONVERGED
    )

    with pytest.raises(jaxpo.InfeasibleError, match=r"Leverage .* other limits is 1\. Move"):
        jaxpo.optimize(mandate(leverage=0.5).problem())
    with pytest.raises(jaxpo.InfeasibleError, match=r"caps add up to 0.8, below 0.9"):
        jaxpo.optimize(mandate(bounds=(0, 0.1), invested=(0.9, 1)).problem())


def test_a_checkpoint_knows_every_part_of_a_mandate(tmp_path):
    stated, options = full_mandate(), {"risk_aversions": [0.05], "checkpoint": tmp_path / "kept"}
    first = jaxpo.sweep(stated.problem(), **options)
    assert jaxpo.sweep(full_mandate().problem(), **options).objective == first.objective
    (tracking, most), tail = stated.limits
    for other in (
        stated.but(riskless_rate=0),
        stated.but(trading=(CURRENT, 2 * RATES)),
        stated.but(invested=(0.8, 1.2)),
        stated.but(limits=((tracking._replace(benchmark=index_of(1)), most), tail)),
        stated.but(limits=((tracking._replace(name="Gini"), most), tail)),
    ):
        with pytest.raises(jaxpo.InputError, match="different problem"):
            jaxpo.sweep(other.problem(), **options)


def test_a_benchmark_is_lined_up_by_label_and_may_cover_more():
    dates = pd.date_range("2020-01-03", periods=70, freq="W")
    index = pd.Series(np.append(index_of(), np.ones(10)), dates)[::-1]
    scenarios = jaxpo.Scenarios(pd.DataFrame(small().returns, dates[:60]))
    risk = jaxpo.Relative(jaxpo.StandardDeviation(), index)
    problem, expected = (
        jaxpo.Problem(scenarios, risk=risk),
        np.std(small().returns @ CURRENT - index_of()),
    )
    assert jaxpo.evaluate(problem, CURRENT).risk == pytest.approx(expected)
    with pytest.raises(jaxpo.InputError, match="the benchmark: no value for the scenario"):
        problem.replace(risk=jaxpo.Relative(jaxpo.Variance(), index[:30]))


ONES = np.ones((60, 8))
WITHOUT_MEANING = {
    "positive lower limit": lambda: jaxpo.Problem(
        jaxpo.Scenarios(1 + small().returns, costs=ONES), constraints=[jaxpo.Invested(upper=1)]
    ),
    "no measure of the shares": lambda: jaxpo.Relative(jaxpo.Concentration(), ONES[:, 0]),
    "rate is negative": lambda: mandate(trading=(CURRENT, -RATES)).problem(),
    "flat at 0": lambda: mandate(limits=((Risk("Variance"), 0),)).problem(),
    "no face of a polytope": lambda: full_mandate().problem().polytope(),
    "a measure such as": lambda: mandate().problem(jaxpo.RiskLimit(0.1, upper=1)),
    "limits nothing": lambda: mandate().problem(jaxpo.Invested()),
    "must be 1 or 2": lambda: jaxpo.Shortfall(0, order=3),
    "benchmark has shape": lambda: mandate(risk=Risk("CVaR", 0.9, np.ones(59))).problem(),
}


@pytest.mark.parametrize("cause", WITHOUT_MEANING)
def test_what_has_no_meaning_says_why(cause):
    with pytest.raises(jaxpo.InputError, match=cause):
        WITHOUT_MEANING[cause]()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["infeasible_concentration_limit", "infeasible_shortfall_and_variance_limits"]
)
def test_curved_limits_that_conflict_are_proved_infeasible_by_both_methods(name):
    assert stress.mandate_verdicts(load_case(name)) == ["agreed: infeasible"] * 2


@pytest.mark.slow
def test_a_start_of_nearly_no_shares_beside_interest_is_no_optimum():
    stated = load_case("neutral_book_beside_interest")
    assert (stated.invested, stated.riskless_rate) == ((0, 0), 0.001)
    assert_optimal(stated)


@pytest.mark.slow
def test_cutting_planes_confirm_an_optimum_under_evar_and_nothing_less():
    mandate = Mandate(small().returns, Risk("EVaR", 0.8))
    best = stress.by_pivots(mandate)
    assert stress.verdict_by_cuts(mandate, best) == "agreed: exact"
    assert stress.verdict_by_cuts(mandate, 0.99 * best + 0.01 / 8) == "peer failed"
    assert stress.verdict_by_cuts(mandate, "infeasible") == "peer failed"


def test_the_stress_run_calls_a_wrong_mandate_wrong():
    methods = (lambda _: CURRENT, lambda _: np.ones(8), lambda _: "infeasible")
    assert stress.mandate_verdicts(Mandate(small().returns), methods) == ["wrong"] * 3
