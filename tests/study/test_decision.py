"""The decision in a study's results."""

import html
import json
import re
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxpo
from jaxpo.analysis.validation.folds import Folds
from jaxpo.cli import main
from jaxpo.study.decision import held_out_gains
from jaxpo.study.file import read_study

STUDY = """
scenarios = { returns = "returns.csv", costs = "costs.csv" }
assets = "assets.csv"
problem.budget = 250
constraints = [{ type = "capacity", capacity = "capacity" }]
report.budget_unit = "GW"
"""
ASKED = """
portfolios."<b>Today</b>" = 0.025
chance = { above = 1.1, max_cost = [40, 10] }
target = { above_quantile = 0.8, extra = 0.1 }
"""


def run(folder, text, scenarios=100):
    energy = jaxpo.datasets.energy(scenarios)
    for name in "returns", "costs", "assets":
        getattr(energy, name).to_csv(folder / f"{name}.csv")
    (folder / "study.toml").write_text(text)
    assert main(["run", str(folder / "study.toml"), "--out", str(folder / "out")]) == 0
    page = (folder / "out" / "report.html").read_text(encoding="utf-8")
    return json.loads((folder / "out" / "summary.json").read_text()), page


def rows_under(page, heading):
    table = page[page.index(heading) :].partition("</table>")[0]
    rows = (re.findall(r"<td.*?>(.*?)</td>", row) for row in table.split("<tr>"))
    return [[html.unescape(cell) for cell in row] for row in rows if row]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decision")
    return *run(folder, STUDY + ASKED), pd.read_csv(folder / "out" / "weights.csv", index_col=0)


def test_the_figures_are_those_of_the_library(results, study):
    summary, _, weights = results
    options, chance = (
        summary["options"],
        jaxpo.best_chance(study.problem, above=1.1, max_cost=[40, 10]),
    )
    assert list(options) == ["<b>Today</b>", "Optimum", "Best chance", "Match"]
    assert options["Optimum"]["validation"]["risk"] == pytest.approx(
        jaxpo.validate(study.problem).risk.to_dict(), rel=1e-3
    )
    counted = np.mean(jaxpo.gain_pdf(study.problem, chance.weights[0]).gains > 1.1)
    assert options["Best chance"]["probability"] == pytest.approx(counted)
    assert summary["chance"]["curve"][0]["probability"] == pytest.approx(chance.probability[0])
    assert options["Best chance"]["marginal_cost"] == pytest.approx(-40, abs=1e-3)
    np.testing.assert_allclose(weights["chance_weight"], chance.weights[0], atol=1e-6)
    own = options["<b>Today</b>"]
    assert not own["feasible"]
    assert own["validation"]["risk"]["out of sample"] == pytest.approx(own["risk"])


def test_the_report_opens_with_the_recommendation_in_plain_words(results):
    _, page, _ = results
    assert re.search("<h2>(.*?)</h2>", page)[1] == "The recommendation"
    assert "tail of about 5 scenarios" in page
    assert "&lt;b&gt;Today&lt;/b&gt; is not allowed" in page
    text = re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page)
    assert not re.search(r"\w\(|\w=|\bnan\b|None|\de-\d", text)


def test_trades_add_up_with_the_largest_first_and_even_digits(results):
    _, page, weights = results
    rows = rows_under(page, "to Match</h3>")
    change = weights["matched_quantity"] - 6.25
    for verb, sign in ("Buy", 1), ("Sell", -1):
        *named, last = (float(row[2]) for row in rows if row[0] == verb)
        assert named == sorted(named, reverse=True)
        assert sum(named) + last == pytest.approx((sign * change).clip(lower=0).sum(), abs=1)
    assert any("smaller ones" in row[1] for row in rows)
    assert len({len(row[2].partition(".")[2]) for row in rows}) == 1


def test_a_limit_on_a_share_is_priced_for_one_point(tmp_path):
    text = STUDY.replace("}]", '}, { type = "bounds", upper = 0.07 }]') + "validation = false"
    summary, page = run(tmp_path, text)
    dearest = next(row for row in rows_under(page, "The limits") if row[0].startswith("Bounds"))
    assert dearest[1:3] == ["7%<small>at most 7%</small>", "+1 point"]
    asset = re.search("<small>(.*)</small>", dearest[0])[1]
    problem = read_study(tmp_path / "study.toml").problem
    change = jaxpo.LimitChange(jaxpo.Limit("Bounds", asset=asset), to=0.0701)
    exact = jaxpo.marginal_cost(problem, change).delta_budget
    assert float(dearest[4]) == pytest.approx(100 * exact, rel=0.05)
    assert float(dearest[3]) > 0
    assert summary["options"]["Optimum"]["validation"] is None


def test_too_few_scenarios_get_a_sentence_and_no_estimate(tmp_path):
    summary, page = run(tmp_path, STUDY.replace("}\nassets", ", resample.rows = 100 }\nassets"), 15)
    assert "15 scenarios, smoothed into 100" in page
    assert "no estimate on fresh scenarios, as there are too few" in summary["warnings"][-1]
    assert "What to expect" not in page


def test_an_option_that_fails_on_a_fold_takes_no_other_estimate_with_it(study):
    def fails(problem, start):
        raise jaxpo.ConvergenceError("it stalled.")

    notes, shares = [], {"Optimum": study.base.weights}
    stand_in = SimpleNamespace(portfolios={}, optimum=lambda problem: study.base)
    fits = {"first": fails, "second": lambda problem, start: study.matched, "third": fails}
    gains = held_out_gains(stand_in, Folds(study.problem, 2), shares, fits, notes)
    assert list(gains) == ["Optimum", "second"]
    assert [note.split("option ")[1] for note in notes] == [
        "first: it stalled.",
        "third: it stalled.",
    ]


@pytest.mark.slow
def test_a_sure_gain_has_no_chance_of_a_loss_and_figures_are_png(tmp_path):
    returns = {"bond": 0.02, "venture": np.linspace(-0.4, 0.8, 40)}
    pd.DataFrame(returns).to_csv(tmp_path / "r.csv", index=False)
    text = """
        scenarios.returns = "r.csv"
        problem.risk_aversion = 0
        portfolios.Safe = [1, 0]
        chance.below = 0
    """
    with matplotlib.rc_context({"savefig.format": "svg"}):
        summary, page = run(tmp_path, text)
    assert summary["options"]["Safe"]["probability"] == 0
    assert summary["options"]["Optimum"]["probability"] == pytest.approx(13 / 40)
    assert rows_under(page, "on the scenarios in hand</th>")[0][1] == "0%"
    assert (tmp_path / "out" / "pdf.png").read_bytes().startswith(b"\x89PNG")
