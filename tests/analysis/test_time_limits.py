"""Whatever rests on a search that was cut short says so."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxpo
from jaxpo.cli import main
from jaxpo.model.display import CUT_SHORT
from jaxpo.search import SequentialPasses
from tests.support import small

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpo.JaxpoWarning")]
SIZES = np.array([31.0, 17, 23, 29, 37, 19, 13, 41])
CASH = jaxpo.Invested(lower=0, upper=1)
NO_TIME = 1e-6


def projects(whole, budget=100):
    limits = [jaxpo.Capacity(SIZES), CASH, whole]
    case = small(3)
    return case.but(returns=case.returns + 0.05).problem(
        constraints=limits, budget=budget, gain=jaxpo.TotalReturn()
    )


ALL_OR_NOTHING = jaxpo.MinimumSize(SIZES, absolute=True)


def target_of(problem):
    pdf = jaxpo.gain_pdf(problem, 1 / 8)
    return jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=0.1)


QUESTIONS = {
    "optimize": lambda problem, **x: jaxpo.optimize(problem, risk_aversion=0.1, **x),
    "min_mean": lambda problem, **x: jaxpo.optimize(problem, min_mean=3, **x),
    "best_ratio": jaxpo.best_ratio,
    "frontier": lambda problem, **x: jaxpo.frontier(problem, points=3, **x),
    "marginal_cost": lambda problem, **x: jaxpo.marginal_cost(problem, 0.1, risk_aversion=0.1, **x),
    "iso_line": lambda problem, **x: jaxpo.iso_line(problem, risk_aversion=0.1, budgets=[110], **x),
    "holdings_curve": lambda problem, **x: jaxpo.holdings_curve(
        problem, upper=[3], risk_aversion=0.1, **x
    ),
    "best_chance": lambda problem, **x: jaxpo.best_chance(problem, above=8, risk_aversion=0.1, **x),
    "validate": lambda problem, **x: jaxpo.validate(problem, risk_aversion=0.1, folds=3, **x),
    "match": lambda problem, **x: jaxpo.match(
        problem, target_of(problem), start=0, risk_aversion=0.1, max_cost=9, **x
    ),
    "match_curve": lambda problem, **x: jaxpo.match_curve(
        problem, target_of(problem), start=0, risk_aversion=0.1, costs=[9], **x
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_result_is_marked_only_if_it_was_cut_short(name):
    for time_limit in NO_TIME, None:
        found = QUESTIONS[name](projects(ALL_OR_NOTHING), time_limit=time_limit)
        printed = " ".join(repr(found).split())
        assert np.any(found.is_cut_short) == ("was cut short" in printed) == bool(time_limit)


def test_tables_say_so_in_each_row():
    problem, options = projects(ALL_OR_NOTHING), {"risk_aversion": 0.1, "time_limit": NO_TIME}
    assert CUT_SHORT in jaxpo.compare(problem, {"even": 0.1}, **options)["note"].item()
    assert CUT_SHORT in jaxpo.marginal_costs(problem, [0.1], **options)["reason"].item()


def test_more_budget_is_never_worth_less_and_the_marks_are_stored(tmp_path):
    axes = {"budgets": np.arange(60, 160, 8), "risk_aversions": [0, 0.1, 0.3]}
    problem, options = projects(jaxpo.Lots(SIZES)), {"checkpoint": tmp_path / "points"}
    land = jaxpo.landscape(problem, time_limit=NO_TIME, **axes, **options)
    assert (np.diff(land.objective, axis=0) >= -1e-9).all()
    assert land.is_cut_short.any()
    land.save(tmp_path / "sweep.nc")
    for other in (
        jaxpo.Sweep.load(tmp_path / "sweep.nc"),
        jaxpo.landscape(problem, **axes, **options),
    ):
        np.testing.assert_array_equal(other.to_pandas()["is_cut_short"], land.is_cut_short.ravel())


def test_a_resumed_frontier_keeps_the_means_of_its_first_run(tmp_path):
    problem, options = projects(ALL_OR_NOTHING), {"points": 3, "checkpoint": tmp_path / "points"}
    hurried = jaxpo.frontier(problem, time_limit=NO_TIME, **options)
    assert hurried.mean[-1] < jaxpo.optimize(problem, risk_aversion=0).mean - 1e-3
    resumed = jaxpo.frontier(problem, **options)
    np.testing.assert_array_equal(resumed.axes["min_mean"], hurried.axes["min_mean"])
    assert resumed.is_cut_short.all()


def test_without_time_no_descent_at_a_price_begins_and_no_gain_is_called_out_of_reach():
    with mock.patch.object(SequentialPasses, "__call__") as descent:
        found = jaxpo.best_chance(projects(ALL_OR_NOTHING), above=1e3, time_limit=NO_TIME)
    descent.assert_not_called()
    assert found.notes[0].startswith("The search ended before")


def test_further_starts_end_with_the_time():
    problem = small(risk="VaR", level=0.9).problem()
    assert jaxpo.optimize(problem, starts=100, time_limit=NO_TIME).is_cut_short
    assert not jaxpo.optimize(problem, starts=2, time_limit=np.inf).is_cut_short


def test_the_slope_in_the_budget_is_zero_while_cash_is_idle():
    problem = projects(ALL_OR_NOTHING, budget=400)
    for a in 0.3, 0.5, 0.6:
        assert jaxpo.optimize(problem, risk_aversion=a).budget_slope == pytest.approx(0, abs=1e-12)


def test_a_study_says_so_beside_each_figure(tmp_path):
    projects(ALL_OR_NOTHING).scenarios.returns.add_prefix("A").to_csv(
        tmp_path / "r.csv", index=False
    )
    (tmp_path / "study.toml").write_text(f"""
        scenarios.returns = "r.csv"
        problem = {{gain = "TotalReturn", budget = 100, risk_aversion = 0.1, time_limit = 1e-6}}
        constraints = [
            {{type = "Capacity", capacity = {SIZES.tolist()}}},
            {{type = "Invested", lower = 0, upper = 1}},
            {{type = "Lots", size = {SIZES.tolist()}}},
        ]
        chance.above = 8
        target = {{above_quantile = 0.8, extra = 0.1}}
        sweep = {{budgets = [90, 100], risk_aversions = [0, 0.1]}}
    """)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    best = summary["options"]["Optimum"]
    marked = summary["optimum"], best, best["validation"], summary["chance"]["curve"][0]
    marked += summary["match"], summary["cross_validation"], summary["options"]["Match"]
    assert pd.Series([each["is_cut_short"] for each in marked]).all()
    assert summary["sweep_points_cut_short"] > 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Optimum*" in page
    assert page.count("was cut short") >= 5
