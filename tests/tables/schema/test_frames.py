"""A table in memory gets the care that a file gets."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxpo
from jaxpo import InputError, JaxpoWarning, Scenarios
from tests.tables.samples import DATES, PRICES, RETURNS, assert_same, long, quotes


def array(table):
    return xr.DataArray(table, dims=("time", "asset"))


FORMS = {
    "a column of dates": lambda x: x.reset_index(),
    "filtered": lambda x: x.reset_index().set_axis(range(7, 7 + 2 * len(x), 2)),
    "dates as integers": lambda x: x.set_axis(x.index.strftime("%Y%m%d").astype(int)).reset_index(),
    "dates as objects": lambda x: x.set_axis(x.index.date).rename_axis("Stichtag").reset_index(),
    "periods": lambda x: x.to_period("M"),
    "year and month": lambda x: x.set_axis(
        pd.MultiIndex.from_arrays([x.index.year, x.index.month])
    ),
    "path and date": lambda x: pd.concat({"base": x}),
    "stacked": lambda x: x.stack(),
    "stacked frame": lambda x: (
        x.stack().swaplevel().rename_axis(["ticker", "date"]).to_frame("value")
    ),
    "long": lambda x: long(x, ("Date", "Symbol", "value")),
    "categories": lambda x: long(x, ("Date", "Symbol", "value")).astype({"Symbol": "category"}),
    "polars": lambda x: pl.from_pandas(x.reset_index()),
    "lazy": lambda x: pl.from_pandas(x.reset_index()).lazy(),
    "lazy and long": lambda x: pl.from_pandas(long(x, ("date", "asset", "value"))).lazy(),
    "polars with integers": lambda x: pl.DataFrame(
        {"date": x.index.strftime("%Y%m%d").astype(int).to_numpy()} | x.to_dict("list")
    ),
    "arrow": lambda x: pa.Table.from_pandas(x.reset_index()),
    "xarray": array,
    "xarray, turned": lambda x: array(x).T,
    "dataset": lambda x: x.to_xarray(),
    "mapping": lambda x: x.reset_index().to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_scenarios(form):
    assert_same(Scenarios(FORMS[form](RETURNS)).returns, RETURNS)
    assert_same(Scenarios.from_prices(FORMS[form](PRICES[::-1])).returns, RETURNS, 1e-12)
    both = Scenarios(FORMS[form](RETURNS), costs=FORMS[form](2 + RETURNS.iloc[::-1, ::-1]))
    if form != "filtered":  # whose index numbers the rows anew
        assert_same(both.costs, 2 + RETURNS)


def test_years_in_a_range_are_labels():
    assert_same(
        Scenarios.from_prices(PRICES[::-1].set_axis(pd.RangeIndex(2024, 2009, -1))).returns,
        RETURNS,
        1e-12,
    )
    years = {
        name: pd.Series(RETURNS[name].to_numpy(), pd.RangeIndex(2010, 2024)) for name in RETURNS
    }
    costs = {name: 2 + column[::-1] for name, column in years.items()}
    assert_same(Scenarios(years, costs=costs).costs, 2 + RETURNS)


@pytest.mark.parametrize(
    "frame",
    [
        quotes(),
        pd.concat({"Close": PRICES, "Volume": PRICES.round()}, axis=1),
        pd.concat({name: quotes(asset=name) for name in PRICES}, axis=1),
        pd.concat({name: quotes(asset=name) for name in PRICES}),
        pl.from_pandas(quotes().reset_index()).lazy(),
    ],
)
def test_fields_are_never_assets(frame):
    with pytest.raises(InputError, match=r"prices: it has the fields.*'Close'"):
        Scenarios.from_prices(frame)


def test_other_levels_are_part_of_the_names():
    table = RETURNS.set_axis(
        pd.MultiIndex.from_tuples([("Big", "Low"), ("Big", "High"), ("Small", "Low")]), axis=1
    )
    assert Scenarios(table).assets.equals(table.columns)


def test_whole_numbers_stay_assets():
    for table in (
        {"A": [1, 2, 3], "B": [0.5, 0.1, 0.2]},
        {"DIA": [100, 110, 121], "HR": [5.5, 6, 7]},
    ):
        for frame in table, pd.DataFrame(table, DATES[:3]):
            assert list(Scenarios.from_prices(frame).assets) == list(table)


def test_what_is_no_asset_or_no_scenario_is_named():
    with pytest.raises(InputError, match=r"'probability'.*probabilities="):
        Scenarios(RETURNS.assign(probability=1 / 14))
    with pytest.warns(JaxpoWarning, match="'mean' is left out"):
        assert_same(Scenarios(pd.concat([RETURNS, RETURNS.agg(["mean"])])).returns, RETURNS)
    with pytest.warns(JaxpoWarning, match="header holds dates"):
        Scenarios(RETURNS.T)
    with pytest.warns(JaxpoWarning, match=r"'Gas': -999 looks like a marker"):
        Scenarios(RETURNS.assign(Gas=[-999, *RETURNS["Gas"][1:]]), costs=1 + RETURNS)
    assert Scenarios(RETURNS.T, check_units=False).assets.equals(DATES[1:])


def test_xarray_is_aligned_by_its_coordinates_if_it_has_any():
    caps = xr.DataArray([0.2, 0.3, 0.5], {"asset": ["Gas", "Süd", "Wind"]})
    problem = jaxpo.Problem(Scenarios(RETURNS, costs=xr.DataArray(2 + RETURNS.to_numpy())))
    assert jaxpo.evaluate(problem, caps).weights.tolist() == [0.5, 0.3, 0.2]
    with pytest.raises(InputError, match=r"dimensions.*\.sel"):
        Scenarios(array(RETURNS).expand_dims(field=["Close"]))


@pytest.mark.parametrize(
    "table",
    [
        [[0.0] * 10_001] * 2,
        ([0.0] * 10_001,),
        [np.zeros(10_001)],
        dict.fromkeys(range(10_001), (0.0,)),
    ],
)
def test_the_limit_on_assets_holds_for_every_form(table):
    with pytest.raises(InputError, match="10,001 assets, above the limit"):
        Scenarios(table)
