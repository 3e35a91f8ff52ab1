"""A capital budget from its files to the report."""

import json
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxpo
from jaxpo.cli import main
from jaxpo.study import examples
from jaxpo.study.file import read_study
from tests.budgets import small_case

CASE = small_case()
NAME = "=<b>Gas</b> 1"


def write_small(folder, more=""):
    """The example on the small case, with a name that could pass for a formula or for HTML."""
    with mock.patch.object(examples, "projects", small_case):
        path = examples.write_example(folder, "projects")
    blocks = path.read_text("utf-8").split("\n\n")
    text = "\n\n".join(x for x in blocks if not re.search('name = ".* [4578]"', x))
    path.write_text(f"validation = false\n{text}\n{more}", "utf-8")
    for table in folder.glob("*.csv"):
        table.write_text(table.read_text().replace("Gas 1", NAME))
    return path


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    assert main(["run", str(write_small(folder)), "--out", str(folder / "out")]) == 0
    return folder / "out"


def test_the_example_states_the_problem_of_the_dataset(tmp_path):
    assert main(["init", str(tmp_path), "--example", "projects"]) == 0
    study = read_study(tmp_path / "study.toml")
    ours, theirs = (x.to_arrays() for x in (study.problem, jaxpo.datasets.projects().problem))
    np.testing.assert_equal((ours.tables, ours.choices), (theirs.tables, theirs.choices))
    np.testing.assert_allclose(ours.probabilities, theirs.probabilities)
    np.testing.assert_allclose(ours.owned, theirs.owned)
    for name, limits in theirs.limits.items():
        np.testing.assert_allclose(ours.limits[name], limits)
    assert study.explains
    assert study.named_scenarios == [396, 397, 398, 399]


def test_the_report_opens_with_the_recommendation_and_has_each_project_and_limit(first):
    found = jaxpo.explain(CASE.problem, risk_aversion=0.3)
    page = (first / "report.html").read_text("utf-8")
    titles = re.findall("<h2>(.*?)</h2>", page)
    assert [each.split()[1].strip(",") for each in titles[:4]] == [
        "recommendation",
        "project",
        "limits",
        "scenarios",
    ]
    assert not any("options" in each or "changed" in each for each in titles)
    built = found.solution.quantities
    count, amount = re.search(r"Build (\d+) of the 12 projects, ([\d,.]+) MW", page).groups()
    assert (int(count), float(amount.replace(",", ""))) == (np.count_nonzero(built), built.sum())
    loss = CASE.probabilities @ (found.solution.gains < 0)
    assert f"a gain below 0, is {f'{loss:.1%}' if loss else '0%'}" in page
    assert page.count(">In<") + page.count(">Out<") == 12
    assert "<b>" not in page
    assert "Carbon (kt a year)" in page
    assert "\u2013" not in page
    assets = pd.read_csv(first / "explained_assets.csv", index_col=0)
    np.testing.assert_allclose(assets["break_even"], found.assets["break_even"], rtol=1e-8)
    assert f"'{NAME}" in assets.index
    assert not assets["changes"].str.startswith("=", na=False).any()
    gains = pd.read_csv(first / "scenario_gains.csv", index_col=0)
    np.testing.assert_allclose(gains["Optimum"], found.solution.gains, atol=1e-9)
    limits = json.loads((first / "summary.json").read_text())["explanation"]["limits"]
    assert [x["objective_gained"] for x in limits] == pytest.approx(
        list(found.limits["objective_gained"])
    )


def test_an_earlier_run_is_compared_by_its_quantities(first, tmp_path):
    earlier = pd.read_csv(first / "weights.csv", index_col=0)
    earlier.loc["Tidal 1"] = 7.0
    earlier.loc[f"'{NAME}", "optimal_quantity"] = CASE.assets.loc["Gas 1", "size"]
    earlier.drop("Hydro 2").to_csv(tmp_path / "weights.csv")
    path = write_small(tmp_path / "next", '[portfolios]\nMay = "../weights.csv"')
    path.write_text(re.sub(r"\nbudget = \d+", "\nbudget = 2600", path.read_text("utf-8")), "utf-8")
    with pytest.warns(jaxpo.JaxpoWarning, match="'Tidal 1', which this study lacks"):
        study = read_study(path)
    quantities = study.portfolios["May"] * 2600 / study.problem.unit_prices
    np.testing.assert_allclose(
        quantities.drop("Hydro 2"), earlier["optimal_quantity"].drop(["Tidal 1", "Hydro 2"])
    )
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    changes = page.partition("What changed since May")[2].partition("<h2>")[0]
    now = pd.read_csv(tmp_path / "out" / "weights.csv", index_col=0)["optimal_quantity"]
    moved = now.sub(earlier["optimal_quantity"].drop("Hydro 2"), fill_value=0)
    assert changes.count("<tr>") == 1 + np.count_nonzero(moved) > 2
    assert "Tidal 1<small>no longer in the study" in changes


def test_a_project_that_was_built_since_counts_once(first, tmp_path):
    earlier = pd.read_csv(first / "weights.csv", index_col=0)["optimal_quantity"]
    built = earlier.drop(["Offshore 1", "Battery 1"]).idxmax()
    path = write_small(tmp_path, f'[portfolios]\nMay = "{(first / "weights.csv").as_posix()}"')
    table = pd.read_csv(tmp_path / "assets.csv", index_col=0)
    table.loc[built, ["owned", "size"]] = earlier[built], 0
    table.to_csv(tmp_path / "assets.csv")
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 0
    then, now = (pd.read_csv(x / "scenario_gains.csv") for x in (first, tmp_path / "out"))
    np.testing.assert_allclose(now["May"], then["Optimum"], atol=1e-9)
    assert f"{built}<small>owned by now" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_each_row_of_a_limit_is_shown_and_a_probability_is_plotted(tmp_path):
    more = f"""
        [[constraints]]
        type = "linear"
        name = "By year"
        coefficients = {np.arange(40).reshape(2, 20).tolist()}
        upper = [50, 60]
        [sweep]
        probabilities = {{ "Power glut" = [0.01, 0.3] }}
    """
    assert main(["run", str(write_small(tmp_path, more)), "--out", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.count("By year<small>") == 2
    assert (tmp_path / "out" / "probability.png").exists()


@pytest.mark.parametrize(("net", "edge"), [(False, 1), (True, 0)])
def test_an_roi_is_a_loss_below_one_unless_its_returns_are_net(tmp_path, net, edge):
    path = write_small(tmp_path)
    path.write_text(path.read_text("utf-8").replace('gain = "Profit"', 'gain = "ROI"'), "utf-8")
    revenues, costs = (
        pd.read_csv(tmp_path / x, index_col=0) for x in ("revenues.csv", "costs.csv")
    )
    (revenues - net * costs).to_csv(tmp_path / "revenues.csv")
    assert read_study(path).loss_below == edge


@pytest.mark.parametrize("given", ['["Solar 1", "Hydro 2"]', '"part"', "by position"])
def test_divisible_projects_are_listed_or_marked_in_a_column(tmp_path, given):
    path = write_small(tmp_path)
    table = pd.read_csv(tmp_path / "assets.csv", index_col=0)
    marks = table.index.isin(["Solar 1", "Hydro 2"])
    table["owned"] = table["owned"].replace(0, np.nan)
    table.assign(part=np.where(marks, "Yes", "")).to_csv(tmp_path / "assets.csv")
    given = json.dumps(marks.tolist()) if given == "by position" else given
    text = path.read_text("utf-8").replace('# divisible = ["Solar 1"]', f"divisible = {given}")
    path.write_text(text, "utf-8")
    problem = read_study(path).problem
    np.testing.assert_array_equal(problem.to_arrays().limits["lots"][8:] == 0, marks[8:])
    np.testing.assert_array_equal(problem.owned, CASE.assets["owned"])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('# divisible = ["Solar 1"]', 'divisible = "region"', "Write yes or no"),
        ('"Cost overruns"]', '"Cost overrun"]', "Cost overrun"),
        ("# [portfolios]", '[portfolios]\nMay = "assets.csv"', "optimal_quantity"),
        ("# [sweep]", '[sweep]\nprobabilities = { "Gas crisis" = [2] }', "from 0 to 1"),
    ],
)
def test_mistakes_are_named_before_any_solve(tmp_path, old, new, words):
    path = write_small(tmp_path)
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(jaxpo.InputError, match=words):
        read_study(path)


def test_names_among_numbered_scenarios_are_found_unasked(tmp_path):
    path = write_small(tmp_path)
    path.write_text(re.sub(r"\nscenarios = .*", "", path.read_text("utf-8")), "utf-8")
    assert read_study(path).named_scenarios == [56, 57, 58, 59]
