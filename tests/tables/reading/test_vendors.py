"""Each kind of layout, as other vendors write it and in other languages."""

import numpy as np
import pandas as pd
import pytest

from jaxpo import InputError, JaxpoWarning, Scenarios
from tests.tables.samples import DATES, PRICES, RETURNS, assert_same, long, quotes

NUMBERED = RETURNS.set_axis([f"S{number}" for number in range(1, 15)]).rename_axis("Scenario")
QUOTES = {
    "Adj Close": ["Open", "High", "Low", "Adj Close", "Volume"],
    "Schlusskurs": ["Erster", "Hoch", "Tief", "Schlusskurs", "Stücke"],
    "Dernier": ["Ouv.", "Plus Haut", "Plus Bas", "Dernier"],
    "<CLOSE>": ["<OPEN>", "<HIGH>", "<LOW>", "<CLOSE>", "<VOL>"],
    "4. close": ["1. open", "2. high", "3. low", "4. close", "5. volume"],
    "PX_LAST": ["PX_OPEN", "PX_HIGH", "PX_LOW", "PX_LAST"],
    "Close/Last": ["Open", "High", "Low", "Close/Last"],
    "終値": ["始値", "高値", "安値", "終値", "出来高"],
    "Close": ["X.Open", "X.High", "X.Low", "X.Close", "X.Volume"],
    "c": ["o", "h", "l", "c", "v"],
    "Záró": ["Nyitó", "Legmagasabb", "Legalacsonyabb", "Záró"],
}


@pytest.mark.parametrize("field", QUOTES)
def test_one_assets_fields_are_never_several_assets(read, field):
    text = quotes(QUOTES[field]).to_csv()
    with pytest.raises(InputError, match=f"{field}.*field="):
        read(text)
    np.testing.assert_array_equal(read(text, field=field), PRICES[["Wind"]])


def test_only_the_chosen_field_must_be_numbers(read):
    table = quotes().assign(Volume="1.2M", Currency="EUR", Symbol="WND")
    assert_same(read(table.to_csv(), field="close"), PRICES[["Wind"]].set_axis(["WND"], axis=1))


@pytest.mark.parametrize(
    "names",
    [
        ["LOW", "OPEN", "MSFT"],
        ["Low", "Mid", "High"],
        ["Stock", "Bond", "Total"],
        ["Price 1", "Price 2", "Price 3"],
        ["A.Close", "B.Close", "C.Close"],
        ["10 Year", "3 Month", "DAY"],
        ["Peso", "P", "Index"],
        ["Jan-24", "Feb-24", "Mar-24"],
        ["2001", "2002", "2003"],
    ],
)
def test_assets_whose_names_sound_like_something_else(read, names):
    for table in RETURNS, PRICES.round():
        table = table.set_axis(names, axis=1)
        assert_same(read(table.to_csv()), table)
        assert_same(Scenarios.from_prices(50 + table).returns, (50 + table).pct_change()[1:])


@pytest.mark.parametrize("join", ["{0}_{1}", "{1} {0}", "('{0}', '{1}')"])
def test_a_column_for_each_field_and_ticker(read, join):
    table = pd.concat({"Close": PRICES, "Volume": 7 * PRICES.round()}, axis=1)
    text = table.set_axis([join.format(*pair) for pair in table], axis=1).to_csv()
    with pytest.raises(InputError, match=r"'Close', 'Volume'.*field="):
        read(text)
    assert_same(read(text, field="Close"), PRICES)


@pytest.mark.parametrize("marker", [-99.99, -999, -9999, -99, -999.9, 99999, -88])
def test_numbers_that_mark_gaps(read, marker):
    table = 100 * RETURNS
    text = table.mask(table == table.iloc[4, 1], marker).to_csv(sep=";", decimal=",")
    with pytest.raises(InputError, match=rf"line 6, column 'Süd': {marker}.*missing_values="):
        read(text)
    found = read(text, missing_values=[marker], percent=True)
    assert_same(found, RETURNS.mask(table == table.iloc[4, 1]))
    assert read(text, missing_values=[]).iloc[4, 1] == marker


def test_a_price_among_its_like_is_no_marker(read):
    assert read("t,A\na,-99.99\nb,-250\nc,80\nd,999.99\ne,640\n").notna().all(axis=None)


@pytest.mark.parametrize(
    "name", ["Prob.", "Wahrscheinlichkeit", "Probability (%)", "weight", "esély"]
)
@pytest.mark.parametrize("place", [0, 3])
def test_probabilities_are_no_asset(read, name, place):
    table = NUMBERED.copy()
    probabilities = np.arange(1, 15) / 105
    table.insert(place, name, probabilities)
    for each in table, table + (table.columns != name):  # returns, and gross ones
        with pytest.raises(InputError, match=r"holds probabilities.*columns="):
            read(each.to_csv())
    assert_same(read(table.to_csv(), columns=list(RETURNS)), RETURNS)
    np.testing.assert_array_equal(read(table.to_csv(), columns=name)[name], probabilities)


def test_cash_that_adds_up_to_one_is_an_asset(read):
    table = pd.DataFrame({"A": np.linspace(-0.1, 0.1, 100), "Cash": 0.01})
    assert_same(read(table.to_csv(index=False)), table)


@pytest.mark.parametrize("table", [RETURNS, NUMBERED, RETURNS.reset_index(drop=True)])
@pytest.mark.parametrize(
    "names",
    [("Mittelwert", "Standardabweichung"), ("Moyenne", "Écart-type"), ("Mean:", "Std. Dev.")],
)
def test_statistics_are_no_scenarios(read, table, names):
    head, body = table.to_csv().split("\n", 1)
    rows = pd.DataFrame([table.mean(), table.std()], names).round(3).to_csv(header=False)
    for text in f"{head}\n{body}{rows}", f"{head}\n{rows}{body}", f"{head}\n{body}\nStats\n{rows}":
        assert_same(read(text), RETURNS)


def test_statistics_are_known_by_their_values_too(read):
    def under(table, name, row):
        return table.to_csv() + pd.DataFrame([row], [name]).round(5).to_csv(header=False)

    for name in "Keskiarvo", "":
        with pytest.warns(JaxpoWarning, match=f"'{name}' is left out"):
            assert_same(read(under(NUMBERED, name, RETURNS.mean())), RETURNS)
    assert len(read(under(NUMBERED, "Crash", RETURNS.min()))) == 15
    weather = RETURNS[:3].set_axis(["Dry", "Wet", "Stormy"])
    assert_same(read(under(weather, "Average", weather.mean())), weather)
    assert len(read(under(weather, "Max", weather.max() + 0.1))) == 4
    with pytest.raises(InputError, match=r"line 5, 'Average'.*rows="):
        read(under(weather, "Average", weather.mean() + 0.01))
    assert len(read(under(weather, "Average", weather.mean() + 0.01), rows=(1, 5))) == 4
    with pytest.raises(InputError, match=r"'Total' is a statistic.*columns="):
        read(RETURNS.assign(Total=RETURNS.sum(axis=1)).to_csv())


@pytest.mark.parametrize(
    "labels",
    [
        DATES[1:].strftime("%b-%y"),
        DATES[1:].strftime("%Y%m"),
        range(2010, 2024),
        pd.period_range("2020Q1", periods=14, freq="Q"),
        [f"Scenario {number}" for number in range(14)],
    ],
)
def test_assets_in_rows(read, labels):
    text = "Returns\n\n" + RETURNS.set_axis(list(labels)).T.rename_axis("Fonds").to_csv()
    with pytest.raises(InputError, match="transpose="):
        read(text)
    assert_same(read(text, transpose=True), RETURNS)
    assert read(text, transpose=False).shape == (3, 14)
    with pytest.raises(InputError, match=r"column C.*'Süd'.*'oops'"):
        read(text.replace(str(RETURNS.iloc[1, 1]), "oops"), transpose=True)


@pytest.mark.parametrize(
    "labels",
    [
        {"Year": DATES.year, "Month": DATES.month},
        {"Monat": DATES.month, "Jahr": DATES.year},
        {"Year": DATES.year, "Month": DATES.strftime("%b")},
        {"yyyy": DATES.year, "mm": DATES.month, "dd": DATES.day},
        {"#": range(1, 16), "TradeDate": DATES.strftime("%Y%m%d")},
        {"Rank": range(1, 16), "Giorno": DATES.strftime("%d/%m/%Y")},
        {"Weekday": DATES.strftime("%a"), "Date": DATES},
        {"From": DATES, "To": DATES + pd.Timedelta(days=1)},
        {"Date": DATES, "Year": DATES.year},
        {
            "Date": ["2024-03-01"] * 9 + ["2024-03-02"] * 6,
            "Time": [f"{(15 + h) % 24}:00" for h in range(15)],
        },
        {"Fecha": ["13/03/2024"] * 9 + ["14/03/2024"] * 6, "Hora": [*range(16, 25), *range(1, 7)]},
        {"Päivä": ["13.3.2024"] * 9 + ["14.3.2024"] * 6, "Klo": [*range(16, 25), *range(1, 7)]},
        {"Date": ["2024-03-01"] * 15, "Hour": [f"{h:02} - {h + 1:02}" for h in range(15)]},
        {"Delivery day": ["2024-03-01"] * 15, "Settlement Period": range(1, 16)},
        {"Date": ["2024-10-27"] * 15, "Hour": [1, 2, "3A", "3B", *range(4, 15)]},
    ],
    ids=lambda labels: "+".join(labels),
)
def test_labels_in_several_columns(read, labels):
    table = pd.concat([pd.DataFrame(labels), PRICES.reset_index(drop=True)], axis=1)
    for rows in table, table[::-1]:
        found = read(rows.to_csv(index=False))
        assert_same(Scenarios.from_prices(found).returns, RETURNS, 1e-12)


@pytest.mark.parametrize(
    "names",
    [
        ("Datum", "Wertpapier", "Kurs"),
        ("datadate", "tic", "prccd"),
        ("date", "variable", "value"),
        ("Päivä", "Rahasto", "Arvo"),
        ("Szenario", "Anlage", "Rendite"),
    ],
)
@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2], [2, 1, 0]])
def test_long_tables(read, names, order):
    table = long(RETURNS, names).iloc[:, order]
    for rows in table, table.sort_values(names[0], kind="stable"):
        assert_same(read(rows.to_csv(index=False)), RETURNS)


def test_assets_known_by_numbers(read):
    table = RETURNS.set_axis(["007", "12", "9984"], axis=1)
    text = long(table, ("date", "Kennung", "x")).to_csv(index=False)
    with pytest.raises(InputError, match="asset_column='Kennung'"):
        read(text)
    assert_same(read(text, asset_column="kennung"), table)
    assert_same(read(text, asset_column="Kennung", columns=["12"]), table[["12"]])
    assert_same(read(text.replace("Kennung", "gvkey")), table)


def own_dates(header, between=""):
    columns = [PRICES[name].drop(DATES[2 * n + 1]) for n, name in enumerate(PRICES)]
    pairs = [[f"{day:%Y-%m-%d},{x}" for day, x in each.items()] for each in columns]
    pairs[0][-1] = ","
    rows = (f"{between},".join(row) for row in zip(*pairs, strict=True))
    return "\n".join([header, *rows]), pd.concat([columns[0][:-1], *columns[1:]], axis=1, sort=True)


@pytest.mark.parametrize(
    ("header", "between"),
    [
        (",Wind,,Süd,,Gas", ""),
        ("Datum,Wind,,Datum,Süd,,Datum,Gas", ","),
        ("Wind date,Wind,Süd date,Süd,Gas date,Gas", ""),
        ("Wind,,,Süd,,,Gas,\nDate,PX_LAST,,Date,PX_LAST,,Date,PX_LAST", ","),
        ("Wind,Value,Süd,Value,Gas,Value", ""),
        ("Wind,,Süd,,Gas,", ""),
    ],
)
def test_a_column_of_dates_for_each_asset(read, header, between):
    text, expected = own_dates(header, between)
    found = read(text)
    assert_same(found, expected)
    assert list(found.index) == list(DATES)


@pytest.mark.parametrize("between", [",", ",,"])
@pytest.mark.parametrize("table", [RETURNS, NUMBERED])
def test_tables_side_by_side(read, table, between):
    pairs = zip(table.to_csv().split(), (2 * table).to_csv().split(), strict=True)
    text = "\n".join(map(between.join, pairs))
    with pytest.raises(InputError, match=r"side by side.*columns='A:D'"):
        read(text)
    assert_same(read(text, columns="e:i"), 2 * RETURNS)


def test_lines_and_columns_can_be_chosen(read):
    text = RETURNS.to_csv()
    assert_same(read(text, rows=(4, 6), header=1, columns="A,C:D"), RETURNS.iloc[2:5, 1:])
    assert_same(read(text, columns=["Date", "gas", "Wind"]), RETURNS[["Gas", "Wind"]])
    with pytest.raises(InputError, match=r"unknown column 'Wnd'. Did you mean 'Wind'"):
        read(text, columns=["Wnd"])
    with pytest.raises(InputError, match="nothing where rows= and columns= point"):
        read(text, rows=(40, 50))


def test_nothing_is_divided_by_100_twice(read):
    np.testing.assert_array_equal(
        read("t,A,B\na,1.5%,2\nb,3,4%\n", percent=True), [[0.015, 0.02], [0.03, 0.04]]
    )
    np.testing.assert_array_equal(read("t,A,B\n,%,%\na,1.5,2\n", percent=True), [[0.015, 0.02]])


@pytest.mark.parametrize(
    "options",
    [{"rows": 3}, {"rows": (5, 2)}, {"rows": (0, 2)}, {"columns": 3}, {"percent": "yes"},
     {"missing_values": [None]}, {"labels": -1}, {"separator": 5}, {"sheet": 1.5}],
)  # fmt: skip
def test_a_bad_option_is_named(read, options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be"):
        read("A,B\n0.1,0.2\n", **options)


@pytest.mark.parametrize("name", ["Day Ahead", "Month Ahead", "Index", "HR"])
def test_an_asset_of_small_whole_numbers_is_no_label(read, name):
    assert list(read(f"Date,{name},B\n2024-01-02,10,1\n2024-01-03,11,2\n2024-01-04,12,2\n")) == [
        name,
        "B",
    ]


def test_labels_that_a_spreadsheet_has_touched(read):
    table = PRICES.set_axis([f"{int(day):,}" for day in DATES.strftime("%Y%m%d")]).rename_axis(
        "Date"
    )
    text = table.reset_index().rename_axis("No").to_csv() + "Total,303000000,1,2,3\n"
    assert list(read(text).index) == list(DATES)
    last = NUMBERED.reset_index().iloc[:, ::-1].to_csv(index=False) + "1,2,3,Total\n"
    assert_same(read(last), RETURNS.iloc[:, ::-1])


def test_dates_behind_their_values_are_not_passed_over(read):
    with pytest.raises(InputError, match="several columns 'Date'"):
        read("A,Date,B,Date\n0.1,2024-01-02,0.2,2024-01-03\n0.3,2024-01-03,0.4,2024-01-04\n")


def test_infinity_is_a_number(read):
    assert read("t,A\na,inf\nb,-Infinity\nc,1\n")["A"].tolist() == [np.inf, -np.inf, 1]


def test_a_long_table_may_have_a_scenario_called_average(read):
    text = "asset,scenario,return\nA,dry,0.1\nB,dry,0.2\nA,average,0.1\nB,average,0.3\n"
    assert list(read(text).index) == ["dry", "average"]
