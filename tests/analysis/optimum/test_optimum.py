import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpo
from benchmarks import hard_cases, stress
from benchmarks.local_peers import Ipopt
from benchmarks.reference import Case, by_highs
from jaxpo.core.solver import schedule
from jaxpo.runtime import batch
from tests.stored_cases import load_case
from tests.support import assert_exact, compilations, energy_case, grouped, programs_run, small

seeds, aversions = st.integers(0, 10**6), st.sampled_from([0.0, 0.2, 0.5, 0.9, 1.0])


def solved(case):
    return jaxpo.optimize(case.problem(), risk_aversion=case.risk_aversion)


def test_the_objective_subtracts_the_risk_and_figures_come_from_the_shares():
    case = grouped(risk_aversion=0.3)
    best = solved(case)
    assert (best.mean, best.risk) == pytest.approx(case.figures(best.weights), rel=1e-12)
    assert best.objective == pytest.approx(0.7 * best.mean - 0.3 * best.risk)
    assert best.is_global
    assert_exact(case, best.weights)
    again = jaxpo.evaluate(case.problem(), best.weights, risk_aversion=0.3)
    assert (again.objective, again.violations) == (pytest.approx(best.objective, rel=1e-12), ())


def test_evaluate_lists_what_a_portfolio_breaks():
    found = jaxpo.evaluate(grouped().problem(), {0: 0.6, 1: -0.1}, default=0.0).violations
    assert found == (
        "the shares add up to 0.5, not 1",
        "Bounds for 1 (at least 0) is broken by 0.1",
        "Bounds for 0 (at most 0.35) is broken by 0.25",
        "Linear for 0 (at most 0.4) is broken by 0.1",
        "Linear for 2 (at most -0.3) is broken by 0.4",
    )


def test_unit_prices_turn_absolute_limits_into_shares():
    prices, co2 = np.arange(1.0, 9), np.linspace(2, 0.1, 8)
    constraints = [
        jaxpo.Capacity(np.full(8, 6.0)),
        jaxpo.Group([0, 1, 2], lower=5, upper=8, absolute=True),
        jaxpo.Linear(co2, upper=20, absolute=True),
    ]
    best = jaxpo.optimize(small().problem(constraints=constraints, budget=100, unit_prices=prices))
    rows = np.array([np.arange(8) < 3, -1.0 * (np.arange(8) < 3), co2]) * 100 / prices
    assert_exact(
        small(upper=6 * prices / 100, rows=rows, limits=np.array([8, -5, 20.0])), best.weights
    )
    np.testing.assert_allclose(best.quantities, best.weights * 100 / prices)


def test_a_matrix_holds_in_every_scenario_and_a_row_on_average():
    case = small(risk_aversion=0.0)
    every = case.but(rows=-case.returns, limits=np.full(60, 0.05))
    best = jaxpo.optimize(
        case.problem(constraints=[jaxpo.Linear(pd.DataFrame(case.returns), lower=-0.05)]),
        risk_aversion=0,
    )
    assert_exact(every, best.weights)
    assert case.gains(best.weights).min() == pytest.approx(-0.05)
    assert case.gains(solved(case).weights).min() < -0.06


@pytest.mark.parametrize("twist", hard_cases.TWISTS, ids=lambda twist: twist.__name__)
@pytest.mark.parametrize("risk", ["CVaRDeviation", "Variance"])
def test_hard_but_valid_problems(twist, risk):
    for seed, a in enumerate([0, 0.4, 0.9, 1]):
        case = small(
            seed,
            risk=risk,
            risk_aversion=a,
            level=[0.95, 0.99][seed % 2],
            rows=np.ones((8, 8)),
            limits=np.full(8, np.inf),
        )
        (verdict,) = stress.verdicts(twist(case, np.random.default_rng(seed)), (stress.by_pivots,))
        assert verdict.startswith("agreed")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "huge_positions_with_riskless_assets",
        "huge_positions_with_nearly_equal_gains",
        "huge_positions_with_rounded_returns",
    ],
)
def test_positions_of_millions_of_budgets_under_redundant_rows(name):
    case = load_case(name)
    assert np.abs(solved(case).weights).max() > 1e6
    assert stress.verdicts(case, (stress.by_pivots,))[0] in ("agreed: exact", "peer failed")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "semivariance_near_zero_with_riskless_assets",
        "semivariance_near_zero_beside_the_mean",
        "semivariance_near_zero_with_short_positions",
    ],
)
def test_semivariance_near_zero_in_large_units(name):
    case = load_case(name)
    assert case.returns.std() > 1e4
    assert stress.verdicts(case) == ["agreed: exact"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arbitrage_under_redundant_rows", "arbitrage_with_pinned_shares"])
def test_a_riskless_arbitrage_in_large_units_never_passes_for_an_optimum(name):
    """Its slope is 1e-11 of the variance's, so the solver may give up before it has followed it."""
    verdicts = stress.verdicts(load_case(name))
    assert set(verdicts) <= {"agreed: unbounded", "not solved"}


@pytest.mark.slow
def test_a_step_back_from_huge_positions_is_followed_by_a_finer_one():
    """The interior point drifts along duplicated assets, and the pivots start from there."""
    assert stress.verdicts(load_case("tiny_spread_after_a_drift")) == ["agreed: exact"] * 2


@pytest.mark.slow
def test_damping_hides_no_slope_that_adds_up_over_large_positions():
    """The gains vary by a millionth of their size, and a damped step promises only noise."""
    assert stress.verdicts(load_case("tiny_spread_under_damping")) == ["agreed: exact"] * 2


@pytest.mark.slow
def test_a_peer_that_runs_out_of_its_bounds_shows_no_ray():
    case = load_case("infeasible_with_a_runaway_peer")
    assert stress.verdicts(case, (stress.by_pivots,)) == ["agreed: infeasible"]


@pytest.mark.slow
def test_a_peer_that_runs_away_is_held_to_its_optimum_within_finite_shares():
    case = load_case("flat_ray_that_a_peer_follows")
    right, wrong = (
        stress.judged(case, stress.by_pivots(each), lambda: "unbounded")
        for each in (case, case.but(risk_aversion=0.5))
    )
    assert right in ("agreed: exact", "peer failed")
    assert wrong == "wrong"


@pytest.mark.slow
def test_a_lead_that_rounding_the_returns_explains_confirms_nothing():
    """In exact arithmetic the peer leads by 1e-13, with shares of 1e7 and returns near 1."""
    case = load_case("ray_that_pays_by_rounding")
    ours = stress.by_pivots(case)
    assert stress.judged(case, ours, lambda: "unbounded") == "peer failed"
    assert stress.judged(case, 0.9 * ours + 0.1 / 12, lambda: "unbounded") == "wrong"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ray_beside_a_steep_variance", "ray_among_nearly_equal_gains"])
def test_a_riskless_ray_is_found_at_any_scale(name):
    assert stress.verdicts(load_case(name)) == ["agreed: unbounded"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["huge_positions_in_a_covariance", "kinks_a_hair_off_the_bounds"])
def test_an_optimum_is_accepted_although_a_step_from_it_only_adds_rounding(name):
    assert stress.verdicts(load_case(name), (stress.by_covariance,)) == ["agreed: exact"]


def test_a_long_step_does_not_break_a_limit_that_is_infinite():
    """With two scenarios the standard deviation is flat, so the first step goes to a far vertex."""
    for seed in range(8):
        case = small(seed, risk="StandardDeviation", risk_aversion=0.999, lower=-5.0)
        case = case.but(rows=np.ones((1, 8)), limits=np.full(1, np.inf))
        assert_exact(case.but(returns=np.tile(case.returns[:2], (30, 1))))


def test_one_asset_and_one_scenario():
    assert solved(Case(np.array([[0.01], [-0.02]]))).weights.tolist() == [1]
    one = solved(Case(small().returns[:1], upper=0.5))
    assert one.risk == 0
    assert one.mean == pytest.approx(np.sort(small().returns[0])[-2:].mean())


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e4, 1e9])
def test_units_do_not_change_the_shares(study, unit):
    case = grouped()
    np.testing.assert_allclose(
        solved(case.but(returns=unit * case.returns)).weights, solved(case).weights, atol=1e-10
    )
    scenarios = jaxpo.Scenarios(unit * study.universe.returns, costs=unit * study.universe.costs)
    np.testing.assert_allclose(
        jaxpo.optimize(study.problem.replace(scenarios=scenarios)).weights,
        study.base.weights,
        atol=1e-7,
    )


def test_roi_near_one_with_a_tiny_spread(study):
    costs = study.universe.costs
    scenarios = jaxpo.Scenarios(costs + 1e-5 * (study.universe.returns - costs), costs=costs)
    best = jaxpo.optimize(study.problem.replace(scenarios=scenarios))
    assert best.risk < 1e-6
    assert jaxpo.evaluate(study.problem, best.weights).objective == pytest.approx(
        study.base.objective, abs=1e-9
    )


def test_roi_is_no_worse_than_ipopt(study):
    case = energy_case(study.universe, 250)
    ipopt = Ipopt(case)
    for a in 0, 0.3, 0.5, 1:
        ours = jaxpo.optimize(study.problem, risk_aversion=a)
        assert case.but(risk_aversion=a).is_no_worse(ours.weights, ipopt.solve(a, case.upper))


@given(seeds, aversions)
def test_reordering_scenarios_and_assets_changes_nothing(seed, a):
    case, rng = grouped(seed, risk_aversion=a), np.random.default_rng(seed)
    rows, columns = rng.permutation(60), rng.permutation(8)
    other = case.but(
        returns=case.returns[np.ix_(rows, columns)],
        probabilities=case.probabilities[rows],
        rows=case.rows[:, columns],
    )
    np.testing.assert_allclose(solved(other).weights, solved(case).weights[columns], atol=1e-9)


@given(seeds, aversions, st.floats(-6, 9))
def test_rescaling_money_scales_a_risk_of_degree_one(seed, a, power):
    case = grouped(seed, risk_aversion=a)
    assert solved(case.but(returns=10**power * case.returns)).objective == pytest.approx(
        10**power * solved(case).objective, rel=1e-9
    )


@given(seeds, aversions, st.integers(0, 59))
def test_repeating_a_scenario_is_doubling_its_probability(seed, a, row):
    doubled = small(seed, risk_aversion=a, probabilities=(1 + (np.arange(60) == row)) / 61)
    repeated = doubled.but(
        returns=np.vstack([doubled.returns, doubled.returns[row]]), probabilities=None
    )
    best = solved(doubled)
    assert solved(repeated).objective == pytest.approx(best.objective, abs=1e-13)
    densities = [
        jaxpo.gain_pdf(each.problem(), best.weights, bandwidth=0.01).density
        for each in (doubled, repeated)
    ]
    np.testing.assert_allclose(*densities, atol=1e-10)


def test_unbounded_infeasible_and_unconverged_are_told_apart(monkeypatch, study):
    with pytest.raises(jaxpo.UnboundedError, match="finite lower limit"):
        solved(small(lower=-np.inf, risk_aversion=0.0))
    with pytest.raises(jaxpo.InfeasibleError):
        solved(small(upper=0.1))
    usual = schedule.list_fallbacks
    monkeypatch.setattr(batch, "SCHEDULES", {})
    monkeypatch.setattr(
        schedule,
        "list_fallbacks",
        lambda *given: [dataclasses.replace(usual(*given)[0], max_rounds=1)],
    )
    with pytest.raises(jaxpo.ConvergenceError, match="none is returned"):
        jaxpo.optimize(study.problem)
    front = jaxpo.frontier(study.problem, risk_aversions=[0.5])
    assert front.status.tolist() == [jaxpo.Status.MAX_STEPS]
    assert np.isnan(front.weights).all()


def test_new_values_at_the_same_shapes_compile_nothing():
    def whole_study(seed, budget, a, level):
        universe = jaxpo.datasets.energy(seed=seed)
        problem = jaxpo.Problem(
            universe.scenarios,
            risk=jaxpo.CVaRDeviation(level),
            budget=budget,
            constraints=[jaxpo.Capacity(universe.capacities)],
        )
        base = jaxpo.optimize(problem, risk_aversion=a)
        pdf = jaxpo.gain_pdf(problem, base.weights)
        matched = jaxpo.match(
            problem,
            jaxpo.boost_high_gains(pdf, above=pdf.mean + pdf.std, extra=0.05),
            start=base.weights,
        )
        jaxpo.marginal_cost(problem, matched.weights, risk_aversion=a)
        jaxpo.landscape(
            problem, budgets=[budget, 1.1 * budget], risk_aversions=np.linspace(0, a, 3 + seed)
        )

    whole_study(0, 250, 0.5, 0.95)
    with compilations() as seen:
        whole_study(1, 300.5, 1, 0.9)
    assert seen == []


def test_a_hundred_expanding_windows_share_one_program():
    returns = jaxpo.datasets.market(600, 5)
    with programs_run() as used:
        for end in range(500, 601):
            jaxpo.optimize(jaxpo.Problem(jaxpo.Scenarios(returns[:end])))
    assert len(used) == 1


def test_no_global_setting_changes_and_results_are_float64():
    before = dict(jax.config.values)
    best = solved(small())
    assert best.weights.dtype == np.float64
    assert dict(jax.config.values) == before
    assert not jax.config.jax_enable_x64


def test_shadow_prices_agree_with_differences_of_highs():
    capacity, case = np.linspace(2.2, 3.3, 8), grouped(1, risk_aversion=0.3)
    floor = jaxpo.Group([1, 4, 5], lower=0.6, name="floor")
    rows = jaxpo.Linear(30 * case.rows[:2], upper=300 * case.limits[:2], absolute=True, name="rows")
    best = jaxpo.optimize(
        case.problem(constraints=[jaxpo.Capacity(capacity), rows, floor], budget=10),
        risk_aversion=0.3,
    )

    def value(budget=10, name=None, item=None, step=0.0):
        upper = (capacity + step * (name == "Capacity") * (np.arange(8) == item)) / budget
        limits = np.append(
            (300 * case.limits[:2] + step * (name == "rows") * (np.arange(2) == item))
            / (30 * budget),
            -0.6 - step * (name == "floor"),
        )
        moved = case.but(
            upper=upper, limits=limits, lower=step * (name == "long only") * (np.arange(8) == item)
        )
        return moved.objective(by_highs(moved))

    slope = (value(10 + 1e-5) - value(10 - 1e-5)) / 2e-5
    assert best.budget_slope == pytest.approx(slope, rel=1e-6)
    assert set(best.binding["constraint"]) == {"Capacity", "rows", "floor", "long only"}
    for row in best.binding.itertuples():
        price = (
            value(10, row.constraint, row.asset, 1e-6) - value(10, row.constraint, row.asset, -1e-6)
        ) / 2e-6
        assert row.shadow_price == pytest.approx(price, rel=1e-5)
        assert row.budget_price == pytest.approx(-price / slope, rel=1e-5)


def test_without_a_budget_effect_the_budget_price_is_nan_with_a_reason():
    binding = solved(grouped()).binding
    assert binding["budget_price"].isna().all()
    assert binding["note"].str.contains("does not change with the budget").all()
    assert binding["shadow_price"].abs().max() > 0
