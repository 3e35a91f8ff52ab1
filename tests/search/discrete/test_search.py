"""Optima under discrete limits, against a plain MILP and against enumeration."""

import contextlib
import itertools
from unittest import mock

import numpy as np
import pytest

import jaxpo
from benchmarks.discrete import weakly_correlated
from benchmarks.discrete_cases import Buildable, by_highs_alone
from benchmarks.local_peers import by_local_peer
from benchmarks.mandates import Mandate, Risk
from benchmarks.reference import Case
from jaxpo.runtime import milp
from jaxpo.search.discrete import formulation, proof
from jaxpo.search.discrete.domain import Box
from jaxpo.search.discrete.search import DiscreteSearch
from jaxpo.search.discrete.tree import Tree, fix_by_reduced_costs
from tests.stored_cases import load_case
from tests.support import CURRENT, RATES, index_of, mandate

slow = pytest.mark.slow
WAYS = pytest.mark.parametrize("way", [contextlib.nullcontext, by_highs_alone])
UNEVEN = np.array([0.05, 0.1, 0.1, 0, 0.15, 0.05, 0.2, 0.1])
LIMITS = {
    "count": {"most": 2},
    "sizes": {"least": 0.3},
    "lots": {"lot": 0.125},
    "all": {"most": 3, "least": UNEVEN[::-1] + 0.1, "lot": UNEVEN},
}


def assert_best(case):
    stated, theirs = case.mandate, case.by_peer()
    best = jaxpo.optimize(case.problem(), risk_aversion=stated.risk_aversion)
    shares = best.weights.to_numpy()
    assert case.allows(shares)
    assert (best.is_global, best.gap) == (True, 0)
    assert abs(best.objective - stated.objective(shares)) < 1e-12
    assert abs(best.objective - stated.objective(theirs)) <= stated.tolerance(shares)
    relaxed = stated.by_clarabel()
    assert stated.objective(relaxed) > best.objective + stated.tolerance(shares)
    return best


@WAYS
@pytest.mark.parametrize("bounds", [(0, 0.6), (-0.4, 0.9)])
@pytest.mark.parametrize("limits", LIMITS)
def test_the_optimum_is_that_of_a_plain_milp(limits, bounds, way):
    for seed in range(3):
        with way():
            assert_best(Buildable(mandate(seed, bounds=bounds), **LIMITS[limits]))


@slow
@WAYS
@pytest.mark.parametrize("name", ["MeanAbsoluteDeviation", "WorstCase"])
def test_with_cash_costs_leverage_and_a_limit_on_a_risk(name, way):
    stated = mandate(
        risk=Risk(name),
        bounds=(-0.2, 0.6),
        invested=(0.8, 1.1),
        riskless_rate=5e-4,
        leverage=1.3,
        trading=(CURRENT, RATES),
        limits=((Risk("CVaR", 0.8, index_of()), 0.025),),
    )
    for limits in LIMITS.values():
        with way():
            assert_best(Buildable(stated, **limits))


@slow
@pytest.mark.parametrize("name", ["CVaR", "MeanAbsoluteDeviation"])
def test_highs_gets_few_scenarios_and_more_when_it_needs_them(name):
    stated = Mandate(weakly_correlated(5)[:300, :10], Risk(name), bounds=(0, 0.6))
    sizes, usual = [], proof.Formulation.start

    def start(program, *arguments):
        _, (shortfalls, _), *_ = program.loss
        sizes.append(shortfalls.size)
        return usual(program, *arguments)

    with by_highs_alone(), mock.patch.object(proof.Formulation, "start", start):
        assert_best(Buildable(stated, most=4))
        assert 0 < sizes[-1] < 300
        sizes.clear()
        with mock.patch.object(proof.Formulation, "near_kink", 1e-6):
            assert_best(Buildable(stated, lot=1 / 7))
    assert len({size for size in sizes if size > 10}) > 1


@slow
@pytest.mark.parametrize("name", ["Variance", "StandardDeviation"])
@pytest.mark.parametrize(("size", "most"), [(10, 3), (12, 4)])
def test_a_smooth_risk_gets_the_best_support_and_a_proof(name, size, most):
    stated = Mandate(weakly_correlated(size)[:60, :size], Risk(name), risk_aversion=0.995)
    assert_best(Buildable(stated, most))
    assert_best(Buildable(stated.but(returns=stated.returns[:, :6]), 4, lot=0.2))


@slow
@pytest.mark.parametrize(("size", "most"), [(10, 3), (12, 4)])
@pytest.mark.parametrize("supports", [DiscreteSearch.most_supports, 0])
def test_roi_gets_the_best_support_and_claims_no_bound(size, most, supports):
    energy, caps = jaxpo.datasets.energy(seed=size), np.linspace(0.25, 0.5, size)
    returns, costs = (
        table.to_numpy()[:, ::3][:, :size] for table in (energy.returns, energy.costs)
    )
    case, found = Case(returns, costs=costs, upper=caps), []
    for held in map(list, itertools.combinations(range(size), most)):
        if caps[held].sum() >= 1:
            own = Case(returns[:, held], costs=costs[:, held], upper=caps[held])
            found.append(own.objective(by_local_peer(own, caps[held] / caps[held].sum())))
    limits = [jaxpo.Bounds(upper=caps), jaxpo.Holdings(upper=most)]
    with mock.patch.object(DiscreteSearch, "most_supports", supports):
        best = jaxpo.optimize(case.problem(constraints=limits))
    assert (best.is_global, best.gap) == (False, None)
    assert np.count_nonzero(best.weights) <= most
    assert case.objective(best.weights) == pytest.approx(max(found), abs=1e-7)


def test_quantities_are_whole_lots_to_the_last_digit_and_sizes_are_met():
    prices = np.array([3.1, 7.7, 0.3, 12.9, 1.1, 5.3, 2.3, 9.7])
    limits = [jaxpo.Lots(0.1), jaxpo.Lots(0.25), jaxpo.MinimumSize(3, absolute=True)]
    problem = mandate(bounds=(0, 0.4)).problem(*limits, budget=110, unit_prices=prices)
    best = jaxpo.optimize(problem)
    held = best.quantities[best.quantities != 0]
    assert len(held) > 2
    assert (held % 0.5 == 0).all()
    assert (held >= 3).all()
    assert abs(best.weights.sum() - 1) < 1e-12
    assert np.isnan(best.budget_slope)
    assert jaxpo.evaluate(problem, best.weights).violations == ()


def test_limits_that_do_not_bind_change_nothing():
    idle = [jaxpo.Holdings(upper=8), jaxpo.MinimumSize(1e-6), jaxpo.Lots(0)]
    with_them, without = (jaxpo.optimize(mandate().problem(*each)) for each in (idle, []))
    np.testing.assert_allclose(with_them.weights, without.weights, atol=1e-12)
    assert with_them.gap == without.gap == 0


def test_shares_without_bounds_are_searched_and_may_be_unbounded():
    free = mandate(bounds=(-np.inf, np.inf), risk_aversion=0.6)
    theirs = Buildable(free.but(bounds=(-9, 9)), 3).by_milp()
    for way in contextlib.nullcontext, by_highs_alone:
        with way():
            best = jaxpo.optimize(free.problem(jaxpo.Holdings(upper=3)), risk_aversion=0.6)
        assert best.is_global
        assert best.objective == pytest.approx(free.objective(theirs), abs=1e-9)
    single = jaxpo.optimize(free.problem(jaxpo.Holdings(upper=1)), risk_aversion=0)
    assert single.mean == pytest.approx(free.returns.mean(axis=0).max())
    with pytest.raises(jaxpo.UnboundedError):
        jaxpo.optimize(free.problem(jaxpo.Holdings(upper=2)), risk_aversion=0)


def test_reduced_costs_fix_lots_and_leave_an_infinite_bound():
    box = Box(np.array([[0, -np.inf, 0]]), np.array([[np.inf, 1, 1]]), np.zeros((1, 3), bool))
    prices = {"lower": np.array([[0, 0, 2.02]]), "upper": np.zeros((1, 3))}
    found = mock.Mock(is_converged=np.array([True]), objective=np.ones(1), multipliers=prices)
    fixed = fix_by_reduced_costs(mock.Mock(lot=np.full(3, 0.1)), box, found, cutoff=0.5)
    np.testing.assert_array_equal(fixed.lower, box.lower)
    np.testing.assert_allclose(fixed.upper, [[np.inf, 1, 0.25]])


def test_a_full_tree_goes_depth_first_to_the_same_optimum():
    with mock.patch.object(Tree, "most_open", 16):
        assert_best(Buildable(mandate(bounds=(-0.4, 0.9)), 4, 0.15))


def test_a_search_that_is_cut_short_has_a_true_gap():
    case = Buildable(mandate(1, bounds=(-0.4, 0.9)), 3)
    best = jaxpo.optimize(case.problem(), risk_aversion=0.3, time_limit=1e-9)
    optimum = case.mandate.objective(case.by_milp())
    assert case.allows(best.weights.to_numpy())
    assert not best.is_global
    assert best.objective - 1e-9 <= optimum < best.objective + best.gap
    assert "gap" in repr(best)


def test_a_wrong_bound_from_highs_is_no_proof():
    case, usual = Buildable(mandate(1, bounds=(-0.4, 0.9)), 3), milp.Outcome

    def wrong(**fields):
        return usual(**fields | {"bound": fields["bound"] + 1e3}) if fields else usual()

    with by_highs_alone(), mock.patch.object(milp, "Outcome", wrong):
        assert jaxpo.optimize(case.problem(), risk_aversion=0.3).gap > 0


@slow
@pytest.mark.parametrize(
    "name", ["highs_errs_or_fails_with_three_holdings", "highs_errs_or_fails_with_five_holdings"]
)
def test_one_run_of_highs_that_errs_or_fails_changes_nothing(name):
    # HiGHS 1.12 with presolve and a tolerance of 1e-9 ends too low on one, and fails on the other.
    worst_first = formulation.SETTINGS[-1] | {"random_seed": 0}, *formulation.SETTINGS[:-1]
    case = load_case(name)
    with by_highs_alone(), mock.patch.object(proof, "SETTINGS", worst_first):
        assert_best(case)


@slow
@pytest.mark.parametrize(
    "name", ["costs_tip_a_shortfall_with_lots", "costs_tip_a_shortfall_in_cash"]
)
def test_the_scenarios_that_highs_sees_are_chosen_net_of_trading_costs(name):
    with by_highs_alone():
        assert_best(load_case(name))


def test_a_claim_of_highs_needs_a_second():
    case = Buildable(mandate(1, bounds=(-0.4, 0.9)), 3)
    with by_highs_alone(), mock.patch.object(proof, "SETTINGS", formulation.SETTINGS[:1]):
        assert jaxpo.optimize(case.problem(), risk_aversion=0.3).gap > 0


def test_without_a_second_process_the_tree_proves_it(monkeypatch):
    monkeypatch.setattr("sys.frozen", True, raising=False)
    assert_best(Buildable(mandate(bounds=(0, 0.6)), lot=0.125))


def test_the_prices_of_a_minimum_size_are_the_derivatives():
    def best(size=60.0, budget=200.0):
        limit = jaxpo.MinimumSize(size, absolute=True)
        return jaxpo.optimize(mandate(bounds=(-0.5, 0.9)).problem(limit, budget=budget))

    prices = best().binding.query("constraint == 'MinimumSize'")["shadow_price"]
    by_size = (best(size=60.001).objective - best(size=59.999).objective) / 0.002
    by_budget = (best(budget=200.001).objective - best(budget=199.999).objective) / 0.002
    assert by_size < 0
    assert prices.sum() == pytest.approx(by_size, rel=1e-5)
    assert best().budget_slope == pytest.approx(by_budget, rel=1e-5)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_value_at_risk_gets_the_best_pair_from_the_advised_starts(seed):
    returns, values = mandate(seed).returns, []
    for first, second in itertools.combinations(returns.T, 2):
        # Between two crossings of scenarios the objective is linear in the share.
        slopes = first - second
        with np.errstate(invalid="ignore"):
            shares = (second - second[:, None]) / (slopes[:, None] - slopes)
        gains = second + np.outer([0, 1, *shares[(shares > 0) & (shares < 1)]], slopes)
        values.append(np.max(gains.mean(axis=1) + np.sort(gains)[:, 5]) / 2)
    limits = [jaxpo.Holdings(upper=2)]
    problem = jaxpo.Problem(jaxpo.Scenarios(returns), risk=jaxpo.VaR(0.91), constraints=limits)
    best = jaxpo.optimize(problem, starts=8)
    assert best.gap is None
    assert best.objective == pytest.approx(max(values), abs=1e-9)
