"""Objectives on which one descent is not enough."""

import numpy as np
import pytest
from scipy.optimize import milp

import jaxpo
from benchmarks import stress
from tests.stored_cases import load_case
from tests.support import FILES, small


@pytest.mark.parametrize(("seed", "cap", "a"), [(100, 1, 0.9), (101, 0.4, 1), (102, 0.6, 0.5)])
def test_var_on_loans_reaches_the_whole_number_optimum(seed, cap, a):
    rng = np.random.default_rng(seed)
    odds = rng.uniform(0.02, 0.1, 8)
    loans = np.where(rng.random((60, 8)) < odds, -rng.uniform(0.2, 0.6, (60, 8)), odds / 2 + 0.01)
    # Shares, the VaR, and for each scenario whether it is among the six that may lose more.
    is_share, is_var, is_flag = np.repeat(np.eye(3), [8, 1, 60], axis=1)
    best = milp(
        np.concatenate([(a - 1) * loans.mean(axis=0), [a], np.zeros(60)]),
        constraints=[
            (np.column_stack([loans, np.ones(60), np.eye(60)]), 0, np.inf),
            (is_flag, 0, 6),
            (is_share, 1, 1),
        ],
        integrality=is_flag,
        bounds=(-is_var, np.where(is_share, cap, 1)),
    )
    case = small(risk="VaR", level=0.9, upper=cap, risk_aversion=a).but(returns=loans)
    found = jaxpo.optimize(case.problem(), risk_aversion=a, starts=8)
    assert case.objective(found.weights) == pytest.approx(-best.fun, abs=1e-5)


def beside_cash(rate, **changes):
    returns = small(5).returns
    returns[:, 7] = rate
    return small(risk="Kurtosis", **changes).but(returns=returns)


def test_cash_that_pays_little_is_no_use_to_kurtosis():
    without = beside_cash(-0.05, upper=np.append(np.ones(7), 0))
    for a in 0.02, 0.5, 1:
        known = jaxpo.optimize(without.problem(), risk_aversion=a, starts=8)
        found = jaxpo.optimize(beside_cash(-0.05).problem(), risk_aversion=a, starts=8)
        assert found.objective >= known.objective - 1e-6
        assert found.risk >= 1


def test_cash_that_pays_more_leaves_kurtosis_no_optimum_until_it_is_capped():
    with pytest.raises(jaxpo.InputError, match="riskless portfolio"):
        jaxpo.optimize(beside_cash(0.05).problem(), risk_aversion=0.1)
    capped = beside_cash(0.05, upper=np.append(np.ones(7), 0.9))
    assert jaxpo.optimize(capped.problem(), risk_aversion=0.1).weights[7] == 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "roi_with_a_better_vertex",
        "skewness_in_a_long_valley",
        "skewness_on_a_gentle_slope",
        "kurtosis_along_a_row",
        "kurtosis_with_cash",
    ],
)
def test_a_local_peer_finds_nothing_better_from_our_answer(name):
    assert stress.verdicts(load_case(name), (stress.by_pivots,)) == ["agreed: local optimum"]


@pytest.mark.slow
def test_the_judge_tells_another_local_optimum_from_a_point_on_a_slope():
    case = load_case("two_local_optima_of_roi")
    lesser = case.current  # stored in the place of the holdings
    case = case.but(current=None)
    best = stress.by_pivots(case)
    assert stress.is_separate_optimum(case, lesser, best)
    for part in 1e-3, 0.5, 0.9:  # the last is past the dip, and short of the optimum
        assert not stress.is_separate_optimum(case, best + part * (lesser - best), best)


@pytest.mark.slow
def test_the_judge_sees_a_valley_that_is_narrower_than_its_first_neighbourhood():
    case = load_case("kurtosis_beside_a_narrow_valley")
    ours = stress.by_pivots(case)
    better = stress.by_local_peer(case, ours)
    assert stress.is_separate_optimum(case, ours, better)
    assert not stress.is_separate_optimum(case, ours + 0.01 * (better - ours), better)


@pytest.mark.slow
def test_the_gentlest_slope_toward_cash_is_followed():
    (verdict,) = stress.verdicts(load_case("skewness_sloping_toward_cash"), (stress.by_pivots,))
    assert verdict.startswith("agreed")


@pytest.mark.slow
def test_roi_with_trading_costs_where_neither_relaxation_stands_at_first():
    with np.load(FILES / "cases" / "roi_where_neither_relaxation_of_trading_stands.npz") as file:
        given = dict(file)
    problem = jaxpo.Problem(
        jaxpo.Scenarios(**{name: given[name] for name in ("returns", "costs", "probabilities")}),
        gain=jaxpo.ROI(),
        risk=jaxpo.MeanAbsoluteDeviation(),
        budget=100,
        riskless_rate=float(given["rate"]),
        trading=jaxpo.TradingCosts(given["current"], rate=0.01),
        constraints=[
            jaxpo.Group([0, 1], lower=float(given["floor"]), absolute=True),
            jaxpo.Capacity(given["capacities"]),
            jaxpo.Invested(lower=float(given["invested"]), upper=1),
        ],
    )
    best = jaxpo.optimize(problem, risk_aversion=1)
    moves = [1e-4 * (to - away) for to in np.eye(7, 6) for away in np.eye(7, 6)]  # cash is the last
    near = [jaxpo.evaluate(problem, best.weights + move, risk_aversion=1) for move in moves]
    allowed = [each.objective for each in near if not each.violations]
    assert len(allowed) > 20
    assert max(allowed) <= best.objective + 1e-12
