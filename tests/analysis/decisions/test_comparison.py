import numpy as np
import pytest

import jaxpo
from benchmarks.chance_peer import chance_of
from tests.support import energy_case


def test_the_table_against_the_definitions(study):
    today, case = np.full(40, 1 / 40), energy_case(study.universe, 250)
    worst = study.universe.capacities.where(study.universe.assets["contract"] == "Secure", 0)
    options = {
        "today": today,
        "best": study.base,
        "match": study.matched,
        "_safe": worst / worst.sum(),
    }
    table = jaxpo.compare(study.problem, options, above=1.1)
    assert list(table.index) == list(options)
    for name, given in options.items():
        shares, row = np.asarray(getattr(given, "weights", given)), table.loc[name]
        assert row["objective"] == pytest.approx(case.objective(shares))
        assert row["mean"] == pytest.approx(case.gains(shares).mean())
        assert row["turnover"] == pytest.approx(np.abs(shares - today).sum())
        width = min(study.pdf.bandwidth, 1.06 * case.gains(shares).std() * 100**-0.2)
        chance = chance_of(case.gains(shares), case.probabilities, 1.1, width)
        assert row["counted_above"] == pytest.approx(np.mean(case.gains(shares) > 1.1))
        assert row["probability_above"] == pytest.approx(chance)
        assert row["feasible"] == case.is_feasible(shares) == (not row["violations"])
    larger = study.problem.replace(budget=250 - table.loc["match", "marginal_cost"])
    assert jaxpo.optimize(larger).objective == pytest.approx(table.loc["match", "objective"])
    assert table.loc["best", "marginal_cost"] == 0
    assert table["dominated_by"].tolist()[:3] == [(), (), ()]
    assert "best" in table.loc["_safe", "dominated_by"]
    legend = jaxpo.plot.compare(study.problem, options).get_legend().get_texts()
    assert [text.get_text() for text in legend] == [
        "today (breaks a limit)",
        "best",
        "match",
        "_safe",
    ]


def test_one_that_breaks_a_limit_dominates_none(study):
    free = jaxpo.optimize(study.problem.replace(constraints=[]))
    table = jaxpo.compare(study.problem, {"best": study.base, "same": study.base, "free": free})
    assert table.loc["free", "objective"] > table.loc["best", "objective"]
    assert table["dominated_by"].tolist() == [()] * 3
    assert table["probability_above"].isna().all()
    assert np.isnan(table.loc["free", "marginal_cost"]) == (
        "no marginal cost" in table.loc["free", "note"]
    )


@pytest.mark.parametrize(
    ("given", "cause"), [({}, "at least one"), ([0.5], "map"), ({"x": [1]}, "'x' has shape")]
)
def test_bad_portfolios(study, given, cause):
    with pytest.raises(jaxpo.InputError, match=cause):
        jaxpo.compare(study.problem, given)


def test_a_result_for_other_settings_draws_a_warning(study):
    smaller = jaxpo.optimize(study.problem.replace(budget=200))
    with pytest.warns(jaxpo.JaxpoWarning, match="found for a budget of 200, not 250"):
        jaxpo.compare(study.problem, {"earlier": smaller})
    bolder = {"bolder": jaxpo.optimize(study.problem, risk_aversion=0.2)}
    with pytest.warns(jaxpo.JaxpoWarning, match="optimal at risk aversion 0.2"):
        jaxpo.compare(study.problem, bolder)
    assert jaxpo.compare(study.problem, bolder, risk_aversion=0.2)["marginal_cost"].item() == 0
