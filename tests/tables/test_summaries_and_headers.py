"""Averages under a table, headers of many rows, fields in a column, and unusual workbooks."""

import io
import struct
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxpo

VALUES = np.random.default_rng(5).normal(0.06, 0.15, (12, 3)).round(4)
YEARS = [["Year", "Gold", "Land", "Art"], *([2010 + n, *row] for n, row in enumerate(VALUES))]
DATES = [YEARS[0], *([f"{year}-12-31", *row] for year, *row in YEARS[1:])]


def text(rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


@pytest.mark.parametrize("body", [YEARS, DATES])
@pytest.mark.parametrize("heading", [[], [[""] * 4, ["Performance", "", "", ""]]])
@pytest.mark.parametrize(
    "label",
    ["2017-2021", "Last 5 years", "5Y", "5-year average", "Since 2017", "Mean 2017 to 2021"],
)
def test_an_average_over_a_period_is_no_scenario(read, body, heading, label):
    with warnings.catch_warnings(action="ignore", category=jaxpo.JaxpoWarning):
        found = read(text([*body, *heading, [label, *VALUES[-5:].mean(axis=0).round(4)]]))
    np.testing.assert_array_equal(found, VALUES)


@pytest.mark.parametrize(
    "label",
    ["Avg 2017-21", "2017-21", "Long-term average", "Average 2010s", "5-Year", "5 Yr", "Ø 5 Jahre"],
)
def test_a_label_tells_an_average_of_figures_that_are_not_in_the_table(read, label):
    with warnings.catch_warnings(action="ignore", category=jaxpo.JaxpoWarning):
        found = read(text([*YEARS, [label, 0.05, 0.07, 0.02]]))
    np.testing.assert_array_equal(found, VALUES)


@pytest.mark.parametrize("count", [3, 5, 10])
def test_an_average_of_the_last_rows_is_known_by_its_values(read, count):
    with pytest.warns(jaxpo.JaxpoWarning, match="'Viimeiset' is left out"):
        found = read(text([*YEARS, ["Viimeiset", *VALUES[-count:].mean(axis=0).round(4)]]))
    np.testing.assert_array_equal(found, VALUES)


def test_rows_keeps_a_scenario_that_is_named_for_a_span_of_years(read):
    crises = [["2007-2009", -0.4, 0.1, 0], ["Covid", -0.3, 0, 0.1]]
    assert len(read(text([*YEARS, *crises]), rows=(1, 15))) == 14


def test_an_average_year_is_a_scenario(read):
    names = "Dry year", "Wet year", "Average year"
    rows = [[name, *row] for name, row in zip(names, VALUES, strict=False)]
    assert len(read(text([YEARS[0], *rows]))) == 3


def test_a_geometric_mean_is_known_by_its_values(read):
    compound = np.expm1(np.log1p(VALUES).mean(axis=0)).round(4)
    with pytest.warns(jaxpo.JaxpoWarning, match="'Tuotto' is left out"):
        assert len(read(text([*DATES, ["Tuotto", *compound]]))) == 12


@pytest.mark.parametrize(
    "label", ["Crash", "Last year", "Mean reversion", "Year 2 shock", "Median year", "2007-2009"]
)
def test_a_named_scenario_under_numbered_ones_stays(read, label):
    rows = [YEARS[0], *([f"Path {n}", *row] for n, row in enumerate(VALUES)), [label, -1, 0, 1]]
    assert read(text(rows)).index[-1] == label


PATHS = [["Scenario", *YEARS[0][1:]], *([f"Path {n}", *row] for n, row in enumerate(VALUES))]
NUMBERED = [PATHS[0], *([n + 1, *row] for n, row in enumerate(VALUES))]
WORDS = [PATHS[0], *([f"{x}ish", *row] for x, row in zip("abcdefghijkl", VALUES, strict=True))]


@pytest.mark.parametrize("body", [YEARS, PATHS, NUMBERED, WORDS])
@pytest.mark.parametrize(
    "label", ["Average all years", "Average per year", "Long-term average", "Last 12 years"]
)
def test_an_average_of_the_rows_is_left_out_under_any_labels(read, body, label):
    with warnings.catch_warnings(action="ignore", category=jaxpo.JaxpoWarning):
        found = read(text([*body, [label, *VALUES.mean(axis=0).round(4)]]))
    np.testing.assert_array_equal(found, VALUES)


@pytest.mark.parametrize("body", [PATHS, NUMBERED, WORDS])
@pytest.mark.parametrize("label", ["Below average", "3 sd shock", "Last 5 years"])
def test_a_scenario_that_sounds_like_a_statistic_stays_with_a_warning(read, body, label):
    rows = [*body, ["2007-2009", -0.4, 0.1, 0], [label, -0.5, -0.7, -0.2]]
    with pytest.warns(jaxpo.JaxpoWarning, match=f"'{label}' is taken for a scenario.*rows="):
        assert len(read(text(rows))) == 14
    assert len(read(text(rows), rows=(1, 14))) == 13
    assert len(read(text(rows), rows=(1, 15))) == 14


def test_under_years_an_average_year_is_a_statistic(read):
    with pytest.warns(jaxpo.JaxpoWarning, match="'Average year' is left out.*rows="):
        assert len(read(text([*YEARS, ["Average year", 0.05, 0.07, 0.02]]))) == 12


def test_a_day_without_any_price_costs_no_return():
    days = pd.bdate_range("2026-01-01", periods=12)
    prices = pd.DataFrame(np.cumprod(1 + VALUES, axis=0), days)
    found = jaxpo.Scenarios.from_prices(prices.asfreq("D")).returns
    np.testing.assert_allclose(found, VALUES[1:])
    assert found.index.equals(days[1:])


@pytest.mark.parametrize(("every", "blank"), [("MS", 1), ("W", 1), ("D", 20)])
@pytest.mark.parametrize("label", [pd.Timestamp, pd.Timestamp.date, pd.Timestamp.isoformat])
def test_a_blank_stretch_that_is_no_holiday_is_missing(every, blank, label):
    dates = pd.date_range("2026-01-01", None, 40, every)
    prices = pd.DataFrame({"A": np.arange(1.0, 41)}, list(map(label, dates)))
    prices.iloc[5 : 5 + blank] = np.nan
    with pytest.raises(jaxpo.InputError, match="drop_scenarios"):
        jaxpo.Scenarios.from_prices(prices)
    found = jaxpo.Scenarios.from_prices(prices, missing="drop_scenarios").returns
    np.testing.assert_allclose(found, (prices / prices.shift() - 1).dropna())


def test_a_closure_of_more_than_a_long_weekend_is_skipped_with_a_warning():
    prices = pd.DataFrame({"A": np.arange(100.0, 500)}, pd.date_range("2026-01-01", None, 400, "h"))
    prices.iloc[50:300] = np.nan
    with pytest.warns(jaxpo.JaxpoWarning, match="2026-01-13.* spans several rows"):
        assert len(jaxpo.Scenarios.from_prices(prices).returns) == 149


def test_without_dates_a_blank_row_is_skipped_with_a_warning():
    with pytest.warns(jaxpo.JaxpoWarning, match="spans several rows"):
        assert jaxpo.Scenarios.from_prices({"A": [1.0, np.nan, 3]}).returns["A"].item() == 2


def test_probabilities_may_count_the_days_without_any_price():
    prices = pd.DataFrame({"A": [1.0, 2, np.nan, 3, 6]}, pd.date_range("2026-01-01", periods=5))
    for given in [0.1, 0.5, 0.1, 0.3], [0.2, 0.2, 0.6]:
        found = jaxpo.Scenarios.from_prices(prices, probabilities=given, missing="drop_scenarios")
        np.testing.assert_allclose(found.probabilities, [0.2, 0.2, 0.6])


def test_a_price_of_zero_is_a_total_loss_only_if_it_stays():
    prices = {"sound": [4.0, 5, 6, 7], "failed": [2.0, 1, 0, 0]}
    found = jaxpo.Scenarios.from_prices(prices, missing="drop_scenarios").returns
    assert found["failed"].tolist() == [-0.5, -1]
    with pytest.raises(jaxpo.InputError, match="no logarithmic return"):
        jaxpo.Scenarios.from_prices(prices, log=True)
    with pytest.raises(jaxpo.InputError, match="If 0 marks a gap"):
        jaxpo.Scenarios.from_prices({"listed": [2.0, 0, 3]})
    with pytest.raises(jaxpo.InputError, match="If 0 marks a gap"):
        jaxpo.Scenarios.from_prices({"A": [2.0, 3, 0], "B": [5.0, 4, 0]})
    one_by_one = {"early": [2.0, 1, 0, 0], "late": [4.0, 2, 1, 0]}
    found = jaxpo.Scenarios.from_prices(one_by_one, missing="drop_assets").returns
    assert found["late"].tolist() == [-0.5, -0.5, -1]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1), (0, 2, 1)])
def test_the_fields_may_be_in_any_of_three_rows(read, order):
    rows = [["Hill", "Bay", "Hill", "Bay"], ["GWh", "GWh", "Cost", "Cost"], ["P50"] * 4]
    header = [[corner, *rows[row]] for corner, row in zip(("", "", "Year"), order, strict=True)]
    content = text([*header, *([year, *row[:2], *row[1:]] for year, *row in YEARS[1:])])
    found = read(content, field="GWh")
    assert list(found) == ["Hill", "Bay"]
    np.testing.assert_array_equal(found, VALUES[:, :2])
    np.testing.assert_array_equal(read(content, field="cost"), VALUES[:, 1:])


def test_an_equation_is_no_number(read):
    with pytest.raises(jaxpo.InputError, match="'2015=100' is not a number"):
        read(text([*YEARS, [2022, "2015=100", 1, 1]]))


def test_a_column_may_name_the_field_of_each_row(read):
    wide = {"return": pd.DataFrame(VALUES + 1), "cost": pd.DataFrame(VALUES[::-1] + 2)}
    frame = pd.concat(wide, names=["measure", "scenario"]).set_axis(list("ABC"), axis=1)
    np.testing.assert_allclose(read(frame.swaplevel().to_csv(), field="cost"), wide["cost"])
    long = frame.reset_index().melt(["scenario", "measure"], var_name="asset")
    np.testing.assert_allclose(read(long.to_csv(index=False), field="cost"), wide["cost"])
    scenarios = jaxpo.Scenarios(long)
    np.testing.assert_allclose([scenarios.returns, scenarios.costs], list(wide.values()))


def test_strict_open_xml_keeps_its_percentages(read):
    book, usual, strict = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in YEARS:
        book.active.append(row)
    book.active["B2"].number_format = "0%"
    book.save(usual)
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(strict, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            for space in "spreadsheetml", "officeDocument":
                old = f"schemas.openxmlformats.org/{space}/2006".encode()
                part = part.replace(old, f"purl.oclc.org/ooxml/{space}".encode())
            target.writestr(name, part)
    expected = read(usual.getvalue(), percent=True)
    pd.testing.assert_frame_equal(read(strict.getvalue(), percent=True), expected)


def test_an_xls_file_whose_directory_is_out_of_order(read):
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("one")
    for (row, column), value in np.ndenumerate(np.array(YEARS, object)):
        sheet.write(row, column, value if row == 0 else float(value))
    book.save(content)
    data = bytearray(content.getvalue())
    # Add an empty stream to the right of the workbook's, though its shorter name sorts first.
    entry = data.index("Workbook".encode("utf-16le"))
    data[entry + 72 : entry + 76] = struct.pack("<i", 2)
    links = struct.pack("<HBBiii", 4, 2, 1, -1, -1, -1)
    data[entry + 128 : entry + 208] = "A".encode("utf-16le").ljust(64, b"\0") + links
    pd.testing.assert_frame_equal(read(bytes(data)), read(content.getvalue()))
