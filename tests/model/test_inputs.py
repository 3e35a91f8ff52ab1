"""Labels, types and bad input."""

import copy
import pickle
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpo
from jaxpo import Bounds, Capacity, Group, InputError, Linear, Problem, Scenarios, Turnover
from tests.support import output_of, python, small

NAMES = list("abcdefgh")
RETURNS = pd.DataFrame(small().returns, pd.date_range("2020-01-05", periods=60, freq="W"), NAMES)
COSTS = 1 + RETURNS.abs().iloc[::-1].set_axis(RETURNS.index)
EACH = pd.Series(np.linspace(1, 2, 8), NAMES)
CHANCES = pd.Series(np.arange(1, 61) / 1830, RETURNS.index)


def arrays(problem):
    return jax.tree.leaves(problem.to_jax())


def test_any_order_of_labels_gives_the_same_problem():
    def built(order):
        scenarios = Scenarios(RETURNS, costs=order(order(COSTS).T).T, probabilities=order(CHANCES))
        constraints = [
            Bounds(lower=order(EACH / 100), upper=order(EACH).to_dict()),
            Capacity(order(EACH)),
            Group(order(EACH > 1.5), upper=0.5),
            Group(list(order(EACH[:3]).index), lower=0.1),
            Linear(order(COSTS.T).T, upper=order(1 + CHANCES)),
            Turnover(order(EACH / 12), upper=1),
        ]
        return Problem(scenarios, constraints=constraints, unit_prices=order(EACH))

    plain = built(lambda x: x)
    shuffled = built(lambda x: x.sample(frac=1, random_state=0))
    for one, other in zip(arrays(plain), arrays(shuffled), strict=True):
        np.testing.assert_array_equal(one, other)
    np.testing.assert_array_equal(jaxpo.evaluate(shuffled, EACH[::-1]).weights, EACH)


WHOLE = (RETURNS * 100).round()
KINDS = {
    "pandas": WHOLE,
    "nullable": WHOLE.astype("Int64"),
    "polars": pl.DataFrame(WHOLE.to_dict("list")),
    "polars with dates": pl.DataFrame({"date": WHOLE.index.to_numpy()} | WHOLE.to_dict("list")),
    "integers": WHOLE.to_numpy(int),
    "float32": np.asfortranarray(WHOLE.to_numpy(np.float32)),
    "jax": jnp.asarray(WHOLE.to_numpy()),
    "lists": WHOLE.to_numpy().tolist(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_is_accepted_and_left_alone(kind):
    before = copy.deepcopy(KINDS[kind])
    scenarios = Scenarios(KINDS[kind], check_units=False)
    np.testing.assert_array_equal(scenarios.returns, WHOLE)
    assert list(scenarios.assets) == (NAMES if hasattr(before, "columns") else list(range(8)))
    jaxpo.optimize(Problem(scenarios))
    np.testing.assert_array_equal(np.asarray(KINDS[kind]), np.asarray(before))


def test_later_changes_to_the_inputs_do_not_reach_the_problem():
    returns = RETURNS.to_numpy().copy()
    caps = np.full(8, 0.3)
    problem = Problem(Scenarios(returns), constraints=[Bounds(upper=caps)])
    first = jaxpo.optimize(problem)
    returns[:] = 0
    caps[:] = 1
    for same in problem, pickle.loads(pickle.dumps(problem)), problem.replace(budget=1):
        pd.testing.assert_series_equal(jaxpo.optimize(same).weights, first.weights)
    with pytest.raises(AttributeError, match="replace"):
        problem.budget = 2


def test_long_tables_and_prices():
    long = (
        pd.DataFrame({"return": RETURNS.stack(), "Cost": COSTS.stack()})
        .rename_axis(["scenario", "asset"])
        .reset_index()
    )
    scenarios = Scenarios(long)
    pd.testing.assert_frame_equal(scenarios.costs, COSTS, check_names=False, check_freq=False)
    with pytest.raises(InputError, match="'a' more than once"):
        Scenarios(pd.concat([long, long[:1]]))
    prices = 50 * (1 + RETURNS).cumprod()
    for table in prices[::-1], prices.set_axis(prices.index.strftime("%Y%m%d").astype(int))[::-1]:
        np.testing.assert_allclose(Scenarios.from_prices(table).returns, RETURNS[1:], atol=1e-15)


def test_gaps_are_located_and_dropped_only_on_request():
    holed = RETURNS.copy()
    holed.iloc[[0, 5], 2] = np.nan
    with pytest.raises(
        InputError,
        match=r"'c' is missing \(NaN\) in 2 rows \('2020-01-05', '2020-02-09'\).*drop_scenarios",
    ):
        Scenarios(holed)
    fewer = Scenarios(RETURNS, costs=1 + holed, probabilities=CHANCES, missing="drop_scenarios")
    assert fewer.returns.shape == (58, 8)
    assert fewer.probabilities.iloc[0] == pytest.approx(2 / (1830 - 7))
    assert list(Scenarios(holed, missing="drop_assets").assets) == list("abdefgh")


@pytest.mark.parametrize(("columns", "spelt"), [(int, str), (str, int), (float, str)])
def test_a_ticker_may_be_a_number_or_its_text(columns, spelt):
    tickers = [7203, 6758, 9984]
    returns = pd.DataFrame(small().returns[:, :3], columns=list(map(columns, tickers)))
    constraints = [Bounds(upper={spelt(6758): 0.2}, default=1), Group([spelt(9984)], upper=0.1)]
    problem = Problem(Scenarios(returns), constraints=constraints)
    shares = dict(zip(map(spelt, tickers[::-1]), [0.2, 0.3, 0.5], strict=True))
    found = jaxpo.evaluate(problem, shares)
    assert found.weights.tolist() == [0.5, 0.3, 0.2]
    assert [line.split()[0] for line in found.violations] == ["Bounds", "Group"]
    with pytest.raises(InputError, match="stands more than once"):
        jaxpo.evaluate(problem, {7203: 0.5, "7203": 0.5}, default=0)


@pytest.mark.parametrize(
    "mask",
    [
        [True, None, False],
        np.array([True, np.nan, False], object),
        np.ma.array([True, True, False], mask=[0, 1, 0]),
        pd.Series([False, True, pd.NA], list("cab"), "boolean"),
        pl.Series([True, None, False]),
        {"a": True, "b": None, "c": False},
    ],
)
def test_a_gap_in_a_mask_is_named(mask):
    scenarios = Scenarios(pd.DataFrame(small().returns[:, :3], columns=list("abc")))
    with pytest.raises(InputError, match="mask has a missing value for the asset 'b'"):
        Problem(scenarios, constraints=[Group(mask, upper=0.5)])


def test_prices_and_percent_units_draw_a_warning():
    for values, cause in (
        (100 * RETURNS, "percent"),
        (50 * (1 + RETURNS).cumprod(), "prices"),
        ((1 + RETURNS).cumprod(), "prices"),
    ):
        with pytest.warns(jaxpo.JaxpoWarning, match=cause) as caught:
            Scenarios(values)
        assert caught[0].filename == __file__


def constrained(*constraints):
    return Problem(Scenarios(RETURNS), constraints=constraints)


BAD = {
    "shape is \\(60,\\)": lambda: Scenarios(RETURNS["a"]),
    "shape is \\(0, 8\\)": lambda: Scenarios(RETURNS[:0]),
    "equal length": lambda: Scenarios([[0.1], [0.1, 0.2]]),
    "'a' is infinite": lambda: Scenarios(RETURNS.assign(a=np.inf)),
    "'b'.*make it the index": lambda: Scenarios(RETURNS.assign(b=RETURNS.index.day_name())),
    "there is 'x'": lambda: Scenarios(RETURNS.assign(a="x")),
    "'a' stands more than once": lambda: Scenarios(RETURNS.rename(columns={"b": "a"})),
    "costs has shape \\(59, 8\\)": lambda: Scenarios(RETURNS, costs=COSTS.to_numpy()[1:]),
    "unknown asset 'z'.*no value for the asset 'a'": lambda: Scenarios(
        RETURNS, costs=COSTS.rename(columns={"a": "z"})
    ),
    "no value for the scenario": lambda: Scenarios(RETURNS, costs=COSTS[1:]),
    "add up to 60, not 1": lambda: Scenarios(RETURNS, probabilities=np.ones(60)),
    "negative for the scenario": lambda: Scenarios(RETURNS, probabilities=-CHANCES),
    "zero or negative": lambda: Scenarios.from_prices(RETURNS),
    "needs the table 'costs'": lambda: Problem(Scenarios(RETURNS), gain=jaxpo.ROI()),
    "cost can reach zero.*'c'": lambda: Problem(Scenarios(RETURNS, costs=COSTS.assign(c=0.0))),
    "cost can reach zero or less": lambda: Problem(
        Scenarios(RETURNS, costs=COSTS * EACH), constraints=[Bounds(lower=-2)]
    ),
    "the class Variance; call it": lambda: Problem(Scenarios(RETURNS), risk=jaxpo.Variance),
    "Scenarios\\(returns\\)": lambda: Problem(RETURNS),
    "budget must be positive": lambda: Problem(Scenarios(RETURNS), budget=0),
    "unit_prices must be positive": lambda: Problem(Scenarios(RETURNS), unit_prices=EACH - 1),
    "cannot trace": lambda: Problem(
        Scenarios(RETURNS), risk=jaxpo.GainsMeasure(lambda g, p: np.std(np.array(g)))
    ),
    "must return one number": lambda: Problem(
        Scenarios(RETURNS), risk=jaxpo.GainsMeasure(lambda g, p: g)
    ),
    "unknown asset 'aa'. Did you mean 'a'": lambda: constrained(Group(["aa"], upper=1)),
    "pass booleans": lambda: constrained(Group([1, 0] * 4, upper=1)),
    "no value for the asset 'b'.*default=": lambda: constrained(Capacity({"a": 1})),
    "default=\\(lower, upper\\)": lambda: constrained(
        Bounds(lower={"a": 0.1}, upper={"b": 0.2}, default=0)
    ),
    "shape \\(3,\\), but there are 8 assets": lambda: constrained(Bounds(upper=[1, 1, 1])),
    "NaN\\) for the asset 'a'": lambda: constrained(Linear(EACH.where(EACH > 1), upper=1)),
    "limits nothing": lambda: constrained(Group(["a"])),
    "from 0 to 1, not 3": lambda: jaxpo.optimize(constrained(), risk_aversion=3),
    "not NaN": lambda: jaxpo.optimize(constrained(), risk_aversion=np.nan),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_its_cause(cause):
    with pytest.raises(InputError, match=cause) as caught:
        BAD[cause]()
    assert isinstance(caught.value, ValueError)


def test_a_zero_cost_is_fine_where_a_cap_keeps_the_total_positive():
    problem = Problem(
        Scenarios(RETURNS, costs=COSTS.assign(c=0.0)), constraints=[Bounds(upper=0.5)]
    )
    with pytest.raises(InputError, match="cost is zero or less"):
        jaxpo.gain_pdf(problem, {"c": 1}, default=0)


def test_what_is_too_large_is_refused_at_once_under_a_memory_cap():
    code = """
import resource, numpy as np, jaxpo, sys
problem = jaxpo.Problem(jaxpo.Scenarios(np.eye(3) / 100))
jaxpo.gain_pdf(problem, 1 / 3)
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29,) * 2)
huge = lambda *shape: np.broadcast_to(np.float32(0.5), shape)
for attempt in (
    lambda: jaxpo.Scenarios(huge(10**8, 100)),
    lambda: jaxpo.Scenarios(huge(10**7, 100)),
    lambda: jaxpo.Scenarios(huge(10, 10**5)),
    lambda: jaxpo.gain_pdf(problem, 1 / 3, grid=huge(10**10)),
    lambda: jaxpo.landscape(problem, budgets=huge(10**6), risk_aversions=huge(10**6)),
    lambda: jaxpo.frontier(problem, points=10**12),
    lambda: jaxpo.datasets.market(10**9, 100),
    lambda: jaxpo.read_table(sys.argv[1]),
):
    try:
        attempt()
    except jaxpo.InputError as error:
        print(error)
"""
    if sys.platform != "linux":
        pytest.skip("the cap is set through Linux's /proc")
    with tempfile.NamedTemporaryFile() as sparse:
        sparse.truncate(2**32)
        lines = output_of(python(code, sparse.name)).splitlines()
    assert len(lines) == 8
    assert all("GB of memory" in line for line in lines)
    assert "this process can have" in lines[1]
