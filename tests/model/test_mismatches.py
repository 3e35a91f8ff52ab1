"""Inputs that are each fine, and mislead together."""

import numpy as np
import pandas as pd
import pytest

import jaxpo
from jaxpo.cli import main
from jaxpo.runtime import store
from tests.support import small

RETURNS = pd.DataFrame(small().returns)
SCENARIOS = jaxpo.Scenarios(RETURNS)


@pytest.mark.parametrize("rows", [30, 60, 64])
@pytest.mark.parametrize("benchmark", [RETURNS[2], RETURNS[2].to_numpy()])
def test_an_observed_benchmark_is_not_paired_with_resampled_rows(rows, benchmark):
    lag = jaxpo.Relative(jaxpo.Variance(), benchmark)
    for place in {"risk": lag}, {"constraints": [jaxpo.RiskLimit(lag, upper=1)]}:
        with pytest.raises(jaxpo.InputError, match="scenarios are resampled"):
            jaxpo.Problem(SCENARIOS.resampled(rows), **place)


@pytest.mark.parametrize("smoothing", [0.05, "auto"])
@pytest.mark.parametrize(("observed", "rows"), [(60, 60), (10, 10), (60, 100)])
def test_a_benchmark_that_fits_both_sets_of_rows_is_taken_for_observed(observed, rows, smoothing):
    smooth = jaxpo.Scenarios(RETURNS[:observed]).resampled(rows, smoothing)
    for seed in range(20):
        index = pd.Series(np.random.default_rng(seed).normal(0, 0.01, rows))
        index[:observed] += RETURNS[:observed].mean(axis=1)
        with pytest.raises(jaxpo.InputError, match="scenarios are resampled"):
            jaxpo.Problem(smooth, risk=jaxpo.Relative(jaxpo.Variance(), index))


@pytest.mark.parametrize("rows", [60, 64])
def test_a_resampled_benchmark_is_tracked_but_not_validated(rows):
    smooth = SCENARIOS.resampled(rows)
    problem = jaxpo.Problem(smooth, risk=jaxpo.Relative(jaxpo.Variance(), smooth.returns[2]))
    assert jaxpo.evaluate(problem, np.eye(8)[2]).risk == pytest.approx(0, abs=1e-20)
    with pytest.raises(jaxpo.InputError, match="belongs to the resampled"):
        jaxpo.validate(problem)


def test_a_constant_benchmark_needs_no_rows_and_so_is_validated():
    smooth = SCENARIOS.resampled(64)
    found, plain = (
        jaxpo.validate(jaxpo.Problem(smooth, risk=risk), risk_aversion=1, folds=2).risk
        for risk in (jaxpo.Relative(jaxpo.CVaR(0.8), 0.01), jaxpo.CVaR(0.8))
    )
    assert found["out of sample"] == pytest.approx(plain["out of sample"] + 0.01)


def test_costs_that_the_gain_does_not_read():
    with pytest.warns(jaxpo.JaxpoWarning, match="Return does not read them"):
        jaxpo.Problem(jaxpo.Scenarios(RETURNS, costs=RETURNS + 1), gain=jaxpo.Return())


def test_caps_in_percent_need_not_be_round():
    with pytest.warns(jaxpo.JaxpoWarning, match="limits nothing"):
        jaxpo.Problem(SCENARIOS, constraints=[jaxpo.Bounds(upper=np.linspace(4.1, 33.3, 8))])


def test_a_dropped_asset_that_is_held_is_named(tmp_path, capsys):
    gappy = pd.DataFrame({"a": [0.1, 0.2], "b": [0.0, 0.1], "c": [0.1, np.nan]})
    scenarios = jaxpo.Scenarios(gappy, missing="drop_assets")
    for held in {"a": 0.5, "b": 0, "c": 0.5}, [0.5, 0, 0.5]:
        with pytest.raises(jaxpo.InputError, match="dropped 'c'"):
            jaxpo.Problem(scenarios, constraints=[jaxpo.Turnover(held, upper=1)])
        with pytest.raises(jaxpo.InputError, match="dropped 'c'"):
            jaxpo.evaluate(jaxpo.Problem(scenarios), held)
    gappy.to_csv(tmp_path / "r.csv", index=False)
    (tmp_path / "a.csv").write_text("asset,held,sold\na,0.5,1\nb,0,0\nc,0.5,0")
    for column, code in ("sold", 0), ("held", 1):
        (tmp_path / "s.toml").write_text(f"""
            scenarios = {{returns = "r.csv", missing = "drop_assets"}}
            assets = "a.csv"
            problem.trading = {{current = "{column}", rate = 0.01}}
        """)
        assert main(["check", str(tmp_path / "s.toml")]) == code
    assert "dropped 'c'" in capsys.readouterr().err


LOTS = 'constraints = [{type = "Lots", size = 0.1}]\n'


@pytest.mark.parametrize(
    ("study", "reason"),
    [
        (LOTS + "chance = {above = 0, max_cost = 1}", "with whole lots"),
        (LOTS + "target = {above = 0, extra = 0.1, max_cost = 1}", "with whole lots"),
        ('problem = {objective = "best_ratio", risk = "Kurtosis"}', "has no unit"),
        ('problem = {objective = "risk_parity", risk = "VaR"}', "a convex risk"),
        ('target = {type = "band", above = 1, below = 0, extra = 0.1}', "is empty"),
        ("target = {above_quantile = 0.2, extra = 0.3}", "a probability of 0.2 to move"),
        ('target = {type = "losses", below_quantile = 0.1, remove = 0.2}', "of 0.1 to move"),
        (
            "problem.budget = 1e13\nconstraints = [{type = 'Invested', lower = 0}, "
            "{type = 'Capacity', capacity = 600}, "
            "{type = 'Group', members = ['A0'], lower = 440, absolute = true}, "
            "{type = 'Group', members = ['A0', 'A1'], upper = 400, absolute = true}]",
            "too large beside the limits",
        ),
        (
            "scenarios.resample.rows = 3\ntarget = {above = 0, extra = 0.1}\nproblem.risk = "
            "{type = 'Relative', measure = 'Variance', benchmark = [0, 1, 2]}",
            "belongs to the resampled",
        ),
    ],
)
def test_check_refuses_what_run_would(tmp_path, capsys, study, reason):
    RETURNS.add_prefix("A").to_csv(tmp_path / "r.csv", index=False)
    (tmp_path / "s.toml").write_text(f'scenarios.returns = "r.csv"\n{study}')
    assert main(["check", str(tmp_path / "s.toml")]) == 1
    assert reason in capsys.readouterr().err


def test_a_user_without_a_home_has_no_cache(monkeypatch):
    pwd = pytest.importorskip("pwd")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    for name in "HOME", "XDG_CACHE_HOME", "JAXPO_CACHE":
        monkeypatch.delenv(name, raising=False)
    assert store.path_of("any") is None
