"""Each figure of an explanation, against enumeration, a plain MILP, or solves on either side."""

import numpy as np
import pytest

import jaxpo
from benchmarks.mandates import Risk
from benchmarks.project_peers import budgeting_of
from benchmarks.projects import on_budget
from tests.budgets import chosen_by, every_choice, objectives, small_case
from tests.support import grouped, mandate

slow = pytest.mark.slow
CASE = small_case()
NAMED = CASE.returns.index[-4:]


@pytest.fixture(scope="module")
def found():
    return jaxpo.explain(CASE.problem, risk_aversion=0.3, scenarios=NAMED)


def assert_as_enumerated(found, a, **options):
    chosen = every_choice(CASE)
    values = objectives(CASE, chosen, a, **options)
    spent = chosen @ budgeting_of(CASE).rows[0]
    assert found.solution.objective == pytest.approx(values.max(), rel=1e-12)
    assert not found.is_cut_short
    for place, (name, row) in enumerate(found.assets.iloc[8:].iterrows()):
        is_other = chosen[:, place] != (row.quantity > 0)
        assert row.gap == 0
        if not is_other.any():
            assert (row.objective_lost, abs(row.break_even)) == (np.inf, np.inf)
            continue
        other = values[is_other].max()
        assert row.objective_lost == pytest.approx(values.max() - other, abs=1e-9)
        assert row.marginal_cost == pytest.approx(CASE.budget - spent[values >= other].min())
        moved = chosen[is_other][values[is_other].argmax()] - chosen_by(found.solution)
        changes = CASE.assets["size"].iloc[8:] * moved
        assert row.changes == changes[moved != 0].to_dict()
        for factor in 1 - 1e-5, 1 + 1e-5:
            more = factor * row.break_even * (CASE.assets.index == name)
            best = objectives(CASE, chosen, a, more=more, **options).argmax()
            assert is_other[best] == (factor > 1), name


def test_each_project_has_the_figures_of_enumeration(found):
    assert_as_enumerated(found, 0.3)
    fleet = found.assets.iloc[:8]
    assert np.isinf(fleet[["objective_lost", "break_even"]]).all(axis=None)


@slow
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"gain": jaxpo.ROI()}, {"roi": True}),
        ({"risk": jaxpo.Shortfall(1000)}, {"risk": "Shortfall"}),
    ],
)
def test_so_it_has_where_a_higher_return_changes_the_ranking(changes, options):
    problem = CASE.problem.replace(**changes)
    assert_as_enumerated(jaxpo.explain(problem, risk_aversion=0.6), 0.6, **options)


@pytest.mark.parametrize("number", [0, pytest.param(1, marks=slow), pytest.param(3, marks=slow)])
def test_limits_and_divisible_projects_have_the_figures_of_a_plain_milp(number):
    assert on_budget(1, number) == (["agreed: exact"], [])


def test_the_worst_scenarios_come_first_and_make_up_the_risk(found):
    table = found.scenarios
    assert table["gain"].is_monotonic_increasing
    assert table["tail"].sum() == pytest.approx(1)
    assert -table["tail"] @ table["gain"] == pytest.approx(found.solution.risk)
    assert table.drop(NAMED)["lowest_probability"].isna().all()


def test_the_choice_holds_over_the_range_of_a_probability_and_no_further(found):
    chosen = every_choice(CASE)

    def holds(name, probability):
        chances = CASE.probabilities * (1 - probability) / 0.99
        chances[name] = probability
        best = objectives(CASE, chosen, 0.3, probabilities=chances.to_numpy()).argmax()
        return (chosen[best] == chosen_by(found.solution)).all()

    ranges = found.scenarios.loc[NAMED, ["lowest_probability", "highest_probability"]]
    assert (ranges["highest_probability"] < 1).any()
    for name, (low, high) in ranges.iterrows():
        assert all(holds(name, each) for each in np.linspace(low + 1e-6, high - 1e-6, 9))
        assert not any(holds(name, each) for each in (low - 1e-6, high + 1e-6) if 0 < each < 1)


def weight_with_more(problem, asset, more, a):
    returns = problem.scenarios.returns
    returns[asset] += more
    scenarios = jaxpo.Scenarios(
        returns, probabilities=problem.scenarios.probabilities, check_units=False
    )
    return jaxpo.optimize(problem.replace(scenarios=scenarios), risk_aversion=a).weights[asset]


CAPPED = jaxpo.RiskLimit(
    jaxpo.CVaR(0.8), upper=0.95 * mandate().risk_of(np.full(8, 1 / 8), Risk("CVaR", 0.8))
)


@pytest.mark.parametrize(
    ("problem", "a"),
    [
        (grouped().problem(), 0.5),
        pytest.param(grouped(risk="Variance").problem(), 0.8, marks=slow),
        pytest.param(mandate(bounds=(0, 0.5)).problem(CAPPED), 0.0, marks=slow),
        pytest.param(mandate(bounds=(0, 0.6)).problem(jaxpo.Holdings(upper=3)), 0.5, marks=slow),
        pytest.param(mandate(bounds=(-0.4, 0.9)).problem(jaxpo.MinimumSize(0.3)), 0.5, marks=slow),
    ],
)
def test_a_divisible_asset_enters_or_leaves_at_its_break_even(problem, a):
    found = jaxpo.explain(problem, risk_aversion=a)
    assert np.isfinite(found.assets["break_even"]).sum() > 5
    for asset, row in found.assets.iterrows():
        if np.isfinite(row.break_even):
            before, after = (
                weight_with_more(problem, asset, x * row.break_even, a) for x in (0.999, 1.001)
            )
            assert np.sign(before) == np.sign(row.quantity) != np.sign(after)
        if row.quantity and np.isfinite(row.objective_lost):
            banned = jaxpo.Bounds(lower={asset: 0}, upper={asset: 0}, default=(-np.inf, np.inf))
            limits = [*problem.constraints, banned]
            without = jaxpo.optimize(problem.replace(constraints=limits), risk_aversion=a)
            lost = found.solution.objective - without.objective
            assert row.objective_lost == pytest.approx(lost, abs=1e-11)


def test_without_discrete_limits_each_limit_has_its_use_and_its_shadow_price():
    case = grouped()
    found = jaxpo.explain(case.problem())
    rows = found.limits[found.limits["constraint"] == "Linear"]
    np.testing.assert_allclose(rows["used"], case.rows @ found.solution.weights, atol=1e-12)
    assert rows["shadow_price"].any()
    for place, price in enumerate(rows["shadow_price"]):
        moved = case.but(limits=case.limits + 1e-7 * np.eye(3)[place])
        gained = jaxpo.optimize(moved.problem()).objective - found.solution.objective
        assert price == pytest.approx(gained / 1e-7, abs=1e-7)
    assert found.assets["objective_lost"][found.assets["quantity"] == 0].isna().all()
    with pytest.raises(jaxpo.InputError, match="sweep"):
        jaxpo.explain(case.problem(), scenarios=[0])


def test_when_time_is_up_each_figure_has_a_true_gap_or_is_missing(found):
    hurried = jaxpo.explain(CASE.problem, risk_aversion=0.3, scenarios=NAMED, time_limit=1e-9)
    assert hurried.is_cut_short
    assert "cut short" in repr(hurried)
    table = hurried.assets.iloc[8:].dropna(subset="gap")
    table = table[(table["quantity"] == found.assets["quantity"][table.index]) & (table["gap"] > 0)]
    assert len(table) > 2
    error = (table["objective_lost"] - found.assets["objective_lost"][table.index]).abs()
    assert (error <= table["gap"] + 1e-9).all()
    assert table[["marginal_cost", "break_even"]].isna().all(axis=None)
    for each in table, hurried.limits, hurried.scenarios.loc[NAMED]:
        assert each["note"].str.contains("time_limit").all()


def test_progress_is_shown_when_asked_for(capsys):
    jaxpo.explain(grouped().problem(), progress=True)
    assert "100%" in capsys.readouterr().err
