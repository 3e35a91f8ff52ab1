import numpy as np
import pytest

import jaxpo
from benchmarks.local_peers import Ipopt
from benchmarks.reference import by_convex_peer
from jaxpo.search import Curve, refine
from tests.support import energy_case, small

CAPACITY, EQUAL = np.linspace(2.2, 3.3, 8), np.full(8, 1 / 8)


def capped(**options):
    return small(1).problem(**{"constraints": [jaxpo.Capacity(CAPACITY)], "budget": 12} | options)


def value(a, budget, capacity=CAPACITY, judged_at=None, **changes):
    case = small(1, risk_aversion=a, upper=capacity / budget, **changes)
    return case.but(risk_aversion=a if judged_at is None else judged_at).objective(
        by_convex_peer(case)
    )


def test_the_match_has_a_negative_cost_that_ipopt_confirms(study):
    cost = jaxpo.marginal_cost(study.problem, study.matched.weights, risk_aversion=0.5)
    assert cost.delta_budget < 0
    assert "negative" in cost.reason
    case = energy_case(study.universe, 250 - cost.delta_budget)
    assert case.objective(Ipopt(case).solve(0.5, case.upper)) == pytest.approx(
        case.objective(study.matched.weights), abs=1e-8
    )
    assert (
        jaxpo.marginal_cost(study.problem, study.base.weights, risk_aversion=0.5).delta_budget == 0
    )


@pytest.mark.parametrize("budget", [1e-3, 250.0, 1e9])
def test_the_closed_form_for_total_return(budget):
    case = small().but(returns=small().returns + 0.05, risk_aversion=0.2)
    cost = jaxpo.marginal_cost(
        case.problem(gain=jaxpo.TotalReturn(), budget=budget), EQUAL, risk_aversion=0.2
    )
    expected = budget * (1 - case.objective(EQUAL) / case.objective(by_convex_peer(case)))
    assert 0 < expected < budget
    assert cost.delta_budget == pytest.approx(expected, rel=1e-9)
    assert cost.first_order == pytest.approx(expected, rel=1e-9)


def test_flat_value_and_no_root_each_get_a_sentence():
    flat = jaxpo.marginal_cost(small().problem(), EQUAL)
    assert (flat.delta_budget, flat.first_order) == (None, None)
    assert "flat in the budget" in flat.reason
    worst = jaxpo.marginal_cost(capped(), np.eye(8)[small(1).returns.std(axis=0).argmax()])
    assert worst.delta_budget is None
    assert "to 22, the optimal value stays above" in worst.reason
    assert "Capacity" in worst.violations[0]
    assert (
        "only feasible budget"
        in jaxpo.marginal_cost(
            capped(
                budget=22,
                constraints=[jaxpo.Capacity(CAPACITY), jaxpo.Linear(1, lower=22, absolute=True)],
            ),
            EQUAL,
        ).reason
    )


def test_of_two_roots_the_nearest_comes_first():
    """With variance, V of a total return rises and then falls."""
    case = small(risk="Variance").but(returns=small().returns + 0.02)
    cost = jaxpo.marginal_cost(case.problem(gain=jaxpo.TotalReturn(), budget=10), EQUAL)
    (other,) = cost.other_roots
    assert 0 < cost.delta_budget < -other
    assert "several roots" in cost.reason
    for delta in cost.delta_budget, other:
        there = case.but(returns=(10 - delta) * case.returns)
        assert there.objective(by_convex_peer(there)) == pytest.approx(
            case.but(returns=10 * case.returns).objective(EQUAL), abs=1e-8
        )


def test_a_portfolio_that_is_as_good_as_a_whole_plateau_is_priced_at_its_edge():
    free = jaxpo.optimize(capped(budget=1))
    cost = jaxpo.marginal_cost(capped(), free.weights)
    assert 12 - cost.delta_budget == pytest.approx(
        (CAPACITY / np.maximum(free.weights, 1e-9)).min(), rel=1e-6
    )


def test_changes_of_every_kind_in_one_table():
    best = jaxpo.optimize(capped(), risk_aversion=0.4)
    asset = best.binding.query("constraint == 'Capacity'")["asset"].iloc[0]
    more = CAPACITY + 0.001 * (np.arange(8) == asset)
    changes = {
        "mix": 0.98 * best.weights + 0.02 * EQUAL,
        "limit": jaxpo.LimitChange(jaxpo.Limit("Capacity", asset=asset), to=more[asset]),
        "iso": jaxpo.IsoValue(0.4005),
        "held": jaxpo.HeldOptimum(0.9),
        "near": jaxpo.HeldOptimum(0.4 + 1e-7),
        "impossible": jaxpo.LimitChange("Capacity", to=1),
    }
    table = jaxpo.marginal_costs(capped(), changes, risk_aversion=0.4)
    delta, here = table["delta_budget"], value(0.4, 12)
    assert value(0.4, 12 - delta["mix"]) == pytest.approx(
        small(1, risk_aversion=0.4).objective(changes["mix"]), abs=1e-11
    )
    assert value(0.4, 12 - delta["limit"]) == pytest.approx(value(0.4, 12, more), abs=1e-11)
    assert value(0.4005, 12 + delta["iso"]) == pytest.approx(here, abs=1e-11)
    assert value(0.9, 12 + delta["held"], judged_at=0.4) == pytest.approx(here, abs=1e-11)
    # The two meanings differ: one is zero up to the next breakpoint, the other is first order.
    assert delta["near"] == table["first_order"]["held"] == 0
    np.testing.assert_allclose(
        table["first_order"][["mix", "limit", "iso"]], delta[["mix", "limit", "iso"]], rtol=0.05
    )
    assert np.isnan(delta["impossible"])
    assert "no optimum" in table["reason"]["impossible"]


def test_iso_lines_in_both_directions():
    level = value(0.4, 15)
    by_budget = jaxpo.iso_line(capped(), budget=15, risk_aversion=0.4, budgets=[8, 15, 20, 30])
    by_aversion = jaxpo.iso_line(
        capped(), budget=15, risk_aversion=0.4, risk_aversions=[0.39, 0.4, 0.41, 1]
    )
    for line in by_budget, by_aversion:
        assert np.isnan(line.budgets[3] + line.risk_aversions[3])
        assert (line.budgets[1], line.risk_aversions[1]) == (15, 0.4)
        for budget, a in zip(line.budgets[:3], line.risk_aversions[:3], strict=True):
            assert value(a, budget) == pytest.approx(level, abs=1e-11)


@pytest.mark.parametrize(
    ("function", "roots"),
    [
        (lambda x: 1e-4 - (x - 2.37) ** 2, [2.36, 2.38]),  # both between two samples
        (lambda x: np.abs(x - 2.2) - 0.7, [1.5, 2.9]),
        (lambda x: x - 3, [3]),
        (lambda x: -1e-4 - (x - 2.37) ** 2, []),
        (lambda x: np.where(x > 2.5, 1.0, -1.0), []),
    ],
)
def test_the_root_search(function, roots):
    curve = Curve(np.arange(1.0, 6), function(np.arange(1.0, 6)), 1e-10)
    refine([curve], lambda _, places: function(places))
    assert curve.roots(0) == pytest.approx(roots, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0, 0.01])
def test_the_rounding_errors_of_a_riskless_optimum_are_no_roots(rate):
    problem = small().problem(
        risk=jaxpo.MeanAbsoluteDeviation(),
        gain=jaxpo.TotalReturn(),
        budget=100,
        constraints=[jaxpo.Invested(lower=0, upper=1), jaxpo.Capacity(40)],
        trading=jaxpo.TradingCosts(1 / 8, rate=0.01),
        riskless_rate=rate,
    )
    cost = jaxpo.marginal_cost(problem, 0, risk_aversion=1)
    assert (cost.delta_budget, cost.other_roots, cost.is_cut_short) == (0, (), False)
    assert len(cost.curve) < 100


@pytest.mark.slow
def test_a_gap_that_no_budget_closes_is_not_lost_in_the_rounding_of_huge_gains():
    returns = np.random.default_rng(0).normal(0.08, 0.1, (40, 3))
    terms = {"gain": jaxpo.TotalReturn(), "risk": jaxpo.Kurtosis(), "budget": 1e6}
    cost = jaxpo.marginal_cost(
        jaxpo.Problem(jaxpo.Scenarios(returns), **terms), 1 / 3, risk_aversion=1
    )
    assert cost.objective_gap > 0.1
    assert cost.delta_budget is None
