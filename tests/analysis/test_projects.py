"""Capital budgets, against published optima, a plain MILP and enumeration."""

import dataclasses
import json
from unittest import mock

import numpy as np
import pytest

import jaxpo
from benchmarks.project_peers import budgeting_of
from jaxpo import Group, Holdings, Invested, Projects, Requires
from jaxpo.search.discrete.search import DiscreteSearch
from tests.budgets import chosen_by, every_choice, objectives, small_case

slow = pytest.mark.slow
CASE = small_case()


def adding(*limits, **changes):
    return CASE.problem.replace(constraints=[*CASE.problem.constraints, *limits], **changes)


@slow
def test_the_published_capital_budgets(shared):
    published = json.loads((shared / "data/orlib/capital_budgets.json").read_text())
    assert len(published) == 16
    for name, each in published.items():
        size = len(each["values"])
        # Assets that cannot be bought give all the problems one size, and so one program.
        values, uses = (
            np.pad(np.atleast_2d(each[x]), ((0, 0), (0, 110 - size))) for x in ("values", "uses")
        )
        uses = np.pad(uses, ((0, 30 - len(uses)), (0, 0)))
        limits = [
            Projects(1.0 * (np.arange(110) < size)),
            Invested(upper=1),
            jaxpo.Linear(
                uses, upper=np.pad(each["limits"], (0, 30 - len(each["limits"]))), absolute=True
            ),
        ]
        scenarios = jaxpo.Scenarios(values, check_units=False)
        problem = jaxpo.Problem(
            scenarios, gain=jaxpo.TotalReturn(), budget=size, constraints=limits
        )
        best = jaxpo.optimize(problem, risk_aversion=0)
        assert best.is_global, name
        assert values[0] @ best.quantities == each["optimum"], name


@pytest.mark.parametrize(("seed", "a"), [(0, 0.3), (1, 0.6), (2, 0.0)])
def test_the_choice_is_the_best_of_all(seed, a):
    case = small_case(seed)
    best = jaxpo.optimize(case.problem, risk_aversion=a)
    assert best.is_global
    assert best.objective == pytest.approx(objectives(case, every_choice(case), a).max(), rel=1e-12)
    assert ((best.quantities == 0) | (best.quantities == case.assets["size"])).all()
    held = (best.quantities + case.assets["owned"]) * case.assets["capex"]
    np.testing.assert_allclose(best.gains, (case.returns - case.costs) @ held, atol=1e-9)
    assert best.gains.index.equals(case.returns.index)
    assert best.risk_contributions["Old gas 1"] != 0


def test_a_least_count_and_a_chain_of_requirements():
    names = CASE.assets.index[8:]
    hydro = ["Hydro 1", "Hydro 2", "Battery 2"]
    more = (
        Holdings(members=hydro, lower=2),
        Requires("Hydro 1", "Gas 1"),
        Requires("Gas 1", "Solar 1"),
    )
    chosen = every_choice(CASE)
    held = dict(zip(names, chosen.T, strict=True))
    is_met = sum(held[each] for each in hydro) >= 2
    is_met &= (held["Hydro 1"] <= held["Gas 1"]) & (held["Gas 1"] <= held["Solar 1"])
    values = objectives(CASE, chosen, 0.3)
    best = jaxpo.optimize(adding(*more), risk_aversion=0.3)
    assert best.objective == pytest.approx(values[is_met].max(), rel=1e-12)
    assert values[is_met].max() < values.max()


@slow
def test_a_variance_is_proved_too():
    best = jaxpo.optimize(CASE.problem.replace(risk=jaxpo.Variance()), risk_aversion=1e-3)
    assert best.is_global
    expected = objectives(CASE, every_choice(CASE), 1e-3, risk="Variance").max()
    assert best.objective == pytest.approx(expected, rel=1e-10)


@slow
def test_under_roi_few_candidates_are_enumerated_and_no_move_improves_more():
    case = small_case(3, 16)
    problem = case.problem.replace(gain=jaxpo.ROI())
    chosen = every_choice(case)
    values = objectives(case, chosen, 0.4, roi=True)
    best = jaxpo.optimize(problem, risk_aversion=0.4)
    assert best.is_global
    assert best.objective == pytest.approx(values.max(), rel=1e-12)
    with (
        mock.patch.object(DiscreteSearch, "most_lot_choices", 0),
        mock.patch.object(DiscreteSearch, "_branch"),
    ):
        for a in 0.1, 0.4, 0.8:
            local = jaxpo.optimize(problem, risk_aversion=a)
            moves = chosen - chosen_by(local)
            is_near = ((moves > 0).sum(axis=1) <= 1) & ((moves < 0).sum(axis=1) <= 1)
            assert local.gap is None
            assert objectives(case, chosen[is_near], a, roi=True).max() <= local.objective + 1e-12


def test_the_marginal_cost_is_that_of_the_least_budget_that_reaches_the_value():
    chosen = every_choice(CASE)
    values, capex = objectives(CASE, chosen, 0.3), budgeting_of(CASE).rows[0]
    rows = np.argsort(-values)[[0, 3, 20, 60]]
    shares = np.pad(chosen[rows] * capex / CASE.budget, ((0, 0), (8, 0)))
    table = jaxpo.marginal_costs(CASE.problem, list(shares), risk_aversion=0.3)
    least = [(chosen @ capex)[values >= values[row]].min() for row in rows[1:]]
    np.testing.assert_allclose(table["equivalent_budget"], [CASE.budget, *least], rtol=1e-9)
    assert "rises in steps" in table["reason"].iloc[1]


@slow
def test_so_it_is_with_a_limit_in_shares_and_with_interest():
    rate, share, a = 0.05, 0.5, 0.3
    offshore = CASE.assets["technology"] == "offshore"
    problem = adding(Group(offshore, upper=share), riskless_rate=rate)
    limits = budgeting_of(CASE).limits
    chosen = every_choice(CASE, limits=np.r_[np.inf, limits[1:]])
    capex = budgeting_of(CASE).rows[0]
    spent, values = chosen @ capex, objectives(CASE, chosen, a)
    needed = np.maximum(spent, chosen @ (capex * offshore[8:]) / share)
    best = jaxpo.optimize(problem, risk_aversion=a)
    # Interest is a sure gain, which this objective counts in full.
    for value in best.objective - np.array([2.0, 30.0, -25.0]):
        with mock.patch("jaxpo.analysis.costs.changes.evaluate") as evaluate:
            evaluate.return_value = dataclasses.replace(best, objective=value)
            cost = jaxpo.marginal_cost(problem, best.weights, risk_aversion=a)
        least = np.maximum(needed, spent + (value - values) / rate).min()
        assert cost.equivalent_budget == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("shares", [{"Onshore 1": 5}, {"Gas 1": 3, "Solar 1": 9}])
def test_a_value_that_no_budget_reaches_has_no_cost(shares):
    cost = jaxpo.marginal_cost(CASE.problem, shares, risk_aversion=0, default=0)
    assert cost.objective_gap < 0
    assert cost.delta_budget is None
    assert "no budget reaches" in cost.reason


def test_a_looser_limit_has_a_negative_cost():
    peer = budgeting_of(CASE)
    looser = objectives(CASE, every_choice(CASE, limits=np.r_[peer.limits[:-1], 2]), 0).max()
    chosen = every_choice(CASE, limits=np.r_[np.inf, peer.limits[1:]])
    least = (chosen @ peer.rows[0])[objectives(CASE, chosen, 0) >= looser].min()
    cost = jaxpo.marginal_cost(CASE.problem, jaxpo.LimitChange("Site 2", to=2), risk_aversion=0)
    assert cost.delta_budget == pytest.approx(CASE.budget - least)
    assert cost.delta_budget < 0


@slow
def test_a_probability_a_size_and_a_count_are_swept(tmp_path):
    values = [0, 0.1, 0.6]
    options = {"probabilities": {"Power glut": values}, "limits": {"Site 2": [0, 2]}}
    found = jaxpo.sweep(CASE.problem, risk_aversion=0.3, checkpoint=tmp_path / "points", **options)
    assert list(found.axes) == ["Site 2", "probability of Power glut"]
    limits = budgeting_of(CASE).limits
    for (row, column), objective in np.ndenumerate(found.objective):
        chances = CASE.probabilities * (1 - values[column]) / 0.99
        chances["Power glut"] = values[column]
        chosen = every_choice(CASE, limits=np.r_[limits[:-1], 2 * row])
        best = objectives(CASE, chosen, 0.3, probabilities=chances.to_numpy()).max()
        assert objective == pytest.approx(best, rel=1e-10)
    found.save(tmp_path / "sweep.nc")
    assert list(jaxpo.Sweep.load(tmp_path / "sweep.nc").axes) == list(found.axes)
    for other in adding(owned=2 * CASE.problem.owned), adding(Requires("Gas 1", "Gas 2")):
        with pytest.raises(jaxpo.InputError, match="checkpoint"):
            jaxpo.sweep(other, risk_aversion=0.3, checkpoint=tmp_path / "points", **options)
    size = jaxpo.Limit("Projects", asset="Onshore 1")
    for value, objective in zip(
        (0, 30), jaxpo.sweep(CASE.problem, limits={size: [0, 30]}).objective, strict=True
    ):
        table = CASE.assets.copy()
        table.loc["Onshore 1", "size"] = value
        resized = jaxpo.optimize(dataclasses.replace(CASE, assets=table).problem)
        assert objective == pytest.approx(resized.objective, rel=1e-10)


@slow
@pytest.mark.filterwarnings("ignore:the match is made with divisible assets")
def test_a_match_a_chance_and_a_validation_keep_the_limits_and_the_price():
    problem = small_case(1).problem
    best = jaxpo.optimize(problem, risk_aversion=0.7)
    pdf = jaxpo.gain_pdf(problem, best.weights)
    target = jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=0.1)
    free = jaxpo.match(problem, target, start=best.weights)
    assert free.removed > 0.3
    priced = jaxpo.match(problem, target, start=best.weights, risk_aversion=0.7, max_cost=800)
    chance = jaxpo.best_chance(problem, above=pdf.quantile(0.8), risk_aversion=0.7, max_cost=800)
    table = jaxpo.compare(problem, {"a": free, "b": priced, "c": chance}, risk_aversion=0.7)
    assert table["feasible"].all()
    assert (table["marginal_cost"].iloc[1:] <= 800).all()
    assert chance.probability > chance.initial_probability
    assert len(priced.gains) == len(chance.gains) == 60
    outlook = jaxpo.validate(problem, risk_aversion=0.7, folds=3)
    assert outlook.mean.iloc[0] == pytest.approx(best.mean)


def test_a_broken_rule_is_named():
    shares = {"Offshore 1": 0.1, "Solar 2": 0.01, "Onshore 2": 0.01}
    broken = " ".join(jaxpo.evaluate(CASE.problem, shares, default=0).violations)
    assert "Grid for Offshore 1 ('Offshore 1' only with 'Battery 1') is broken" in broken
    assert "Site 2 (at most 1) is broken by 1" in broken
    assert "Projects for 'Solar 2' (none, or " in broken


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (
            [Holdings(members=["Solar 2", "Onshore 2"], lower=2)],
            r"Site 2 \(at most 1\) to 2, or move Holdings 2 \(at least 2\) to 1",
        ),
        (
            [Holdings(members="Offshore 1", lower=1), Holdings(members="Battery 1", upper=0)],
            "Leave out Grid for Offshore 1",
        ),
    ],
)
def test_a_conflict_names_the_limits_that_are_enough_to_relax(limits, words):
    with pytest.raises(jaxpo.InfeasibleError, match=f"(?i){words}"):
        jaxpo.optimize(adding(*limits))


def test_projects_that_cannot_use_up_the_budget_are_told_to_leave_some():
    projects, _, *others = CASE.problem.constraints
    problem = CASE.problem.replace(constraints=[projects, *others], budget=CASE.budget + 0.001)
    with pytest.raises(jaxpo.InfeasibleError, match=r"whole projects .* Invested\(upper=1\)"):
        jaxpo.optimize(problem)


SIZES = CASE.assets["size"]


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ([Projects(-1)], "at least 0; see 'Old gas 1'"),
        ([Projects(np.inf)], "needs a finite size"),
        ([Projects(1, 0.5)], "true or false"),
        ([Projects(1, ["Gas 11"])], "Gas 11"),
        ([Holdings(members=[], upper=1)], "no members"),
        ([Projects(SIZES), Requires("Gas 1", ["Gas 2", "Solar 1"])], "one asset"),
        ([Group(["Gas 1"], upper=1, with_owned="no")], "True or False"),
        ([Holdings()], "limits nothing"),
        ([Holdings(lower=1.5), Projects(SIZES)], "whole number"),
        ([Holdings(lower=1, members=["Gas 1"])], "least size for 'Gas 1'"),
        ([Projects(SIZES, True), Requires("Gas 1", "Gas 2")], "least size for 'Gas 2'"),
        ([Projects(SIZES), Requires("Gas 1", "Gas 1")], "itself"),
        ([Projects(SIZES), Requires("Gas 1", "Gas 22")], "Gas 22"),
        ([Projects(SIZES), Requires("Gas 1", "Old gas 1")], "owned and cannot be bought"),
    ],
)
def test_what_has_no_meaning_is_refused(limits, words):
    with pytest.raises(jaxpo.InputError, match=words):
        CASE.problem.replace(constraints=limits)


@pytest.mark.parametrize(
    ("probabilities", "words"),
    [
        ({"Gas crises": [0.1]}, "Gas crises"),
        ({"Gas crisis": [1.5]}, "from 0 to 1"),
        ({"Gas crisis": [0.6], "Power glut": [0.5]}, "add up to 1.1"),
        ([0.1], "a mapping"),
    ],
)
def test_probabilities_that_cannot_be_swept(probabilities, words):
    with pytest.raises(jaxpo.InputError, match=words):
        jaxpo.sweep(CASE.problem, probabilities=probabilities)


def test_a_sweep_cannot_take_away_a_least_size_that_a_count_needs():
    problem = CASE.problem.replace(constraints=[jaxpo.MinimumSize(0.1), Holdings(lower=3)])
    with pytest.raises(jaxpo.InputError, match="needs a least size"):
        jaxpo.sweep(problem, limits={"MinimumSize": [0, 0.1]})
