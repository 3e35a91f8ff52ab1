"""Prices never give returns that run backward, from a file or from a frame."""

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from jaxpo import InputError, JaxpoWarning, Scenarios, read_table
from jaxpo.tables.parsing.words import word_lists
from tests.tables.samples import DATES, PRICES, RETURNS

QUARTERS = pd.period_range("1997Q3", periods=15, freq="Q")
HOURS = pd.date_range("2024-03-13 16:00", periods=15, freq="h")
SECONDS = DATES.as_unit("s").asi8
DATE_FORMS = [
    *("%d.%m.%Y", "%m/%d/%y", "%y/%m/%d", "%Y.%m.%d", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y"),
    *("%Y-%b-%d", "%d%b%Y", "%Y年%m月%d日", "%Y%m%d", "%Y-%m-%dT00:00:00+01:00", "%A %d/%m/%Y"),
    "%a %b %d 00:00:00 UTC %Y",
]
SPELLINGS = {
    **{form: DATES.strftime(form) for form in DATE_FORMS},
    **{
        form: DATES.strftime(form)
        for form in (
            "%b %Y",
            "%b-%y",
            "%Y %B",
            "%m/%Y",
            "%Y.%m",
            "%m.%Y",
            "%YM%m",
            "%Y%m",
            "%G-W%V",
            "%d%m%Y",
        )
    },
    **{
        form: QUARTERS.strftime(form)
        for form in (
            "Q%q %Y",
            "%YQ%q",
            "%Y-Q%q",
            "%qQ%y",
            "Q%q-%y",
            "T%q %Y",
            "%q. Quartal %Y",
            "%Y.%q",
        )
    },
    **{
        form: HOURS.strftime(form)
        for form in (
            "%m/%d/%Y %I:%M %p",
            "%d.%m.%Y %H:%M CET",
            "%Y%m%d%H",
            "%Y%m%d %H:%M:%S",
            "%Y-%m-%dT%H:%MZ",
        )
    },
    "hours to": [f"{x:%d/%m/%Y %H:%M}-{x + pd.Timedelta(hours=1):%H:%M}" for x in HOURS],
    "intervals": [
        f"{x:%Y-%m-%dT%H:%MZ}/{x + pd.Timedelta(hours=1):%Y-%m-%dT%H:%MZ}" for x in HOURS
    ],
    "roman": [f"{['I', 'II', 'III', 'IV'][x.quarter - 1]}/{x.year}" for x in QUARTERS],
    "years": range(1995, 2010),
    "fiscal years": [f"FY{year}" for year in range(1995, 2010)],
    "seasons": [f"{year}/{(year + 1) % 100:02}" for year in range(2001, 2016)],
    "decimal years": (DATES.year + (DATES.month - 0.5) / 12).to_numpy().round(3),
    "Excel": SECONDS // 86_400 + 25_569,
    "Excel hours": 45_000.5 + np.arange(15) / 24,
    "seconds": SECONDS,
    "milliseconds": SECONDS * 1000,
    "nanoseconds": SECONDS * 10**9,
    "months alone": DATES.strftime("%b"),
    "days counted": [f"Day {number}" for number in range(15)],
}


def assert_forward(prices):
    returns = Scenarios.from_prices(prices).returns
    assert list(returns.columns) == list(RETURNS.columns)
    np.testing.assert_allclose(returns, RETURNS, atol=1e-12)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("step", [1, -1])
def test_any_spelling_of_time(tmp_path, spelling, step):
    prices = PRICES.set_axis(pd.Index(SPELLINGS[spelling], name="Date"))[::step]
    prices.to_csv(tmp_path / "prices.csv")
    prices.to_parquet(tmp_path / "prices.parquet")
    for each in prices, prices.reset_index(), *map(read_table, tmp_path.iterdir()):
        assert_forward(each)
    if spelling in (*DATE_FORMS, "Excel", "seconds", "milliseconds", "nanoseconds"):
        assert list(read_table(tmp_path / "prices.csv").index) == list(DATES[::step])


@pytest.mark.parametrize("language", word_lists()["months"])
@pytest.mark.parametrize("form", ["LLLL y", "MMM y", "d MMMM y", "dd-MMM-yy"])
def test_months_in_other_languages(tmp_path, language, form):
    labels = [format_date(day, form, language) for day in DATES]
    if not any(map(str.isalpha, labels[0])):
        labels = [format_date(day, form.replace("MMM", "MMMM"), language) for day in DATES]
    PRICES.set_axis(labels)[::-1].to_csv(tmp_path / "prices.csv")
    found = read_table(tmp_path / "prices.csv")
    assert list(found.index.to_period("M")) == list(DATES.to_period("M")[::-1])


@pytest.mark.parametrize(
    ("first", "years"), [(1926, 98), (1955, 3), (1968, 40), (1999, 3), (2025, 20)]
)
def test_two_digit_years_make_one_stretch_of_time(tmp_path, first, years):
    dates = pd.date_range(f"{first}-01-31", periods=12 * years, freq="ME")
    pd.Series(0.5, dates.strftime("%m/%d/%y"), name="A").to_csv(tmp_path / "table.csv")
    assert list(read_table(tmp_path / "table.csv").index) == list(dates)


def test_an_order_that_cannot_be_told_is_not_guessed():
    with pytest.raises(InputError, match=r"day or the month first.*to_datetime"):
        Scenarios.from_prices(PRICES[:3].set_axis(["01/04/2024", "01/03/2024", "01/02/2024"]))
    with pytest.raises(InputError, match="the oldest is not first"):
        Scenarios.from_prices(PRICES[:3].set_axis(["spring 2024", "autumn 2023", "spring 2023"]))
    with pytest.warns(JaxpoWarning, match="taken to be the oldest"):
        Scenarios.from_prices(PRICES[:2].set_axis(["autumn 2023", "spring 2023"]))
    with pytest.raises(InputError, match="stands more than once"):
        Scenarios.from_prices(PRICES.iloc[[0, 1, 1, 2]])


def test_rows_without_dates_stay_as_they_stand(tmp_path):
    assert_forward(PRICES[::-1].reset_index(drop=True)[::-1])
    sets = PRICES.set_axis([f"Set {number}" for number in range(24, 9, -1)])
    sets.to_csv(tmp_path / "prices.csv")
    assert list(read_table(tmp_path / "prices.csv").index) == list(sets.index)
    assert_forward(sets)
