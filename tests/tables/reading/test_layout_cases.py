"""The sample files in vendors' layouts, each with the result that it must give."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxpo import InputError, Scenarios, read_table
from jaxpo.cli import main
from tests.tables.samples import assert_same

LONG_NUMBERED = {"asset_column": "PERMNO", "missing_values": ["B", "C"]}


@pytest.fixture
def cases(shared):
    return shared / "cases" / "layouts"


@pytest.fixture
def prices(shared):
    return pd.read_csv(shared / "cases" / "prices_clean.csv", index_col=0, parse_dates=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("year_dot_month.csv", "summary_rows.csv")),
        *((f"clean.{suffix}", {}) for suffix in ("csv.gz", "zip", "ods", "xls")),
        ("probability_column.csv", {"columns": "A:D"}),
        ("assets_in_rows.csv", {"transpose": True}),
        ("blocks_side_by_side.xlsx", {"columns": "B:E", "rows": (3, 17)}),
    ],
)
def test_clean_tables(cases, clean, name, options):
    assert_same(read_table(cases / name, **options), clean)


@pytest.mark.parametrize(
    "name", ["two_digit_years", "french_months", "quarters", "unix_times", "counter_then_date"]
)
def test_prices_in_any_order(cases, clean, name):
    returns = Scenarios.from_prices(read_table(cases / f"prices_{name}.csv")).returns
    assert_same(returns, clean, 1e-6)
    first = {"two_digit_years": "1968-01-31", "french_months": "2023-01-01", "quarters": "2020 Q4"}
    assert returns.index.astype(str)[0] == first.get(name, "2023-01-31")


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("prices_one_ticker.csv", {}, "'Open', 'High', 'Low', 'Close', 'Volume'.*field="),
        ("prices_by_ticker", {}, "'Open', 'High', 'Low', 'Close', 'Volume'.*field="),
        ("gap_markers.csv", {"percent": True}, "'Solar Süd': -99.99.*missing_values="),
        ("probability_column.csv", {}, "'probability'.*columns="),
        ("assets_in_rows.csv", {}, "header holds dates.*transpose="),
        ("long_numbered_assets.csv", {}, "line 16.*'B'.*missing_values="),
        ("blocks_side_by_side.xlsx", {}, "side by side.*columns="),
    ],
)
def test_refusals_name_the_option(cases, name, options, cause):
    with pytest.raises(InputError, match=cause):
        read_table(cases / name, **options)


def test_gaps_and_long_tables(cases, clean, prices):
    holed = clean.copy()
    holed.iloc[:3, 1] = np.nan
    assert_same(read_table(cases / "gap_markers.csv", percent=True, missing_values=[-99.99]), holed)
    found = read_table(cases / "long_numbered_assets.csv", **LONG_NUMBERED)
    assert_same(found, holed.set_axis(["90417", "90552", "91238"], axis=1))
    found = read_table(cases / "long_sum_and_total.csv")
    assert_same(found, clean.set_axis(["SUM", "NORD", "Total"], axis=1))
    for name in "long_symbol_price.csv", "prices_date_for_each_asset.csv":
        found = read_table(cases / name)
        assert found.isna().to_numpy().sum() == 3
        assert_same(found, prices.mask(found.isna()), 1e-9)
    assert list(found.isna().idxmax().astype(str)) == ["2023-12-31", "2023-03-31", "2023-07-31"]


def test_fields_and_folders(cases, prices):
    one = read_table(cases / "prices_one_ticker.csv", field="Close")
    np.testing.assert_allclose(one, prices[["Éolien Nord"]])
    folder = read_table(cases / "prices_by_ticker", field="Close")
    assert_same(folder[["EOLN", "SOLS", "GASH"]].set_axis(prices.columns, axis=1), prices, 1e-9)
    block = read_table(cases / "blocks_side_by_side.xlsx", columns="G:J", rows=(3, 18))
    assert_same(block, prices, 1e-9)


@pytest.mark.parametrize("name", ["power_intervals.csv", "power_date_and_hour.csv"])
def test_the_hour_that_comes_twice_is_kept(cases, clean, name):
    table = read_table(cases / name)
    assert_same(Scenarios(table, check_units=False).returns, 40 + 1000 * clean, 1e-9)


def test_studies(cases, tmp_path, capsys):
    def optimum(study):
        assert main(["run", str(study), "--out", str(tmp_path)]) == 0
        best = json.loads((tmp_path / "summary.json").read_text())["optimum"]
        weights = pd.read_csv(tmp_path / "weights.csv")["optimal_weight"]
        return [best["mean"], best["risk"], *weights]

    assert main(["run", str(cases / "study_group_spelling.toml"), "--out", str(tmp_path)]) == 1
    assert "'Site' has 'Offshore', 'offshore'" in capsys.readouterr().err
    plain = f'scenarios.returns = "{(cases.parent / "clean.csv").as_posix()}"\n'
    capped = f'assets = "{(cases / "assets.csv").as_posix()}"\n'
    capped += 'constraints = [{type = "capacity", capacity = "Capacity"}]'
    for name, text in ("percent", plain), ("header_case", plain + capped):
        (tmp_path / "plain.toml").write_text(text)
        found = optimum(cases / f"study_{name}.toml")
        assert found == pytest.approx(optimum(tmp_path / "plain.toml"), abs=1e-12)
