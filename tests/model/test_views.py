import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jaxpo
from benchmarks.reference import maximised
from tests.support import small

RETURNS = pd.DataFrame(small().returns, columns=list("abcdefgh"))
PRIOR = np.arange(60) / 1770
SCENARIOS = jaxpo.Scenarios(RETURNS, costs=RETURNS + 1, probabilities=PRIOR)


def test_means_shift_the_named_columns_alone():
    shifted = SCENARIOS.with_means({"c": 0.01, "a": -0.02})
    change = shifted.returns - RETURNS
    np.testing.assert_allclose((PRIOR @ shifted.returns)[["a", "c"]], [-0.02, 0.01])
    assert np.ptp(change, axis=0).max() < 1e-16
    assert not change.drop(columns=["a", "c"]).any(axis=None)
    pd.testing.assert_frame_equal(shifted.costs, SCENARIOS.costs)
    pd.testing.assert_frame_equal(SCENARIOS.returns, RETURNS)
    np.testing.assert_allclose(
        PRIOR @ SCENARIOS.with_means(np.arange(8)).returns, range(8), atol=1e-14
    )


@pytest.mark.filterwarnings("ignore:the views leave")
@pytest.mark.parametrize("size", [0.1, 1, 2])
def test_views_give_the_probabilities_nearest_in_relative_entropy(size):
    views = size * pd.Series({"d": 0.02, "b": -0.01, "g": 0.015})
    found = SCENARIOS.with_views(views).probabilities
    probabilities = cp.Variable(59)
    limits = [
        cp.sum(probabilities) == 1,
        probabilities @ RETURNS[views.index][1:].to_numpy() == views.to_numpy(),
    ]
    expected = maximised(-cp.sum(cp.rel_entr(probabilities, PRIOR[1:])), limits, probabilities)
    np.testing.assert_allclose(found, [0, *expected], atol=1e-6)
    np.testing.assert_allclose(found @ RETURNS[views.index], views, atol=1e-12)


def test_views_on_duplicated_and_riskless_assets():
    table = RETURNS.assign(twin=RETURNS["a"], cash=0.001)
    found = jaxpo.Scenarios(table).with_views({"a": 0.01, "twin": 0.01, "cash": 0.001})
    assert found.probabilities @ table["twin"] == pytest.approx(0.01, abs=1e-12)


def test_impossible_views_name_the_nearest_that_works():
    with pytest.raises(
        jaxpo.InputError, match=f"'a' a mean of 1: .* to {RETURNS['a'][1:].max():.6g}"
    ):
        SCENARIOS.with_views({"a": 1.0})
    high = 0.9 * RETURNS["a"][1:].max()
    low = 0.9 * RETURNS["b"][1:].min()
    with pytest.raises(jaxpo.InputError, match="views on 'a', 'b' together") as caught:
        SCENARIOS.with_views({"a": high, "b": low})
    nearest = float(re.search(r"for 'b' is (\S+),", str(caught.value))[1])
    least = linprog(RETURNS["b"][1:], A_eq=[np.ones(59), RETURNS["a"][1:]], b_eq=[1, high]).fun
    assert nearest == pytest.approx(least, abs=1e-6)
    with pytest.warns(jaxpo.JaxpoWarning, match="they count as 1.46"):
        viewed = SCENARIOS.with_views({"a": high, "b": nearest})
    assert viewed.probabilities @ RETURNS["b"] == pytest.approx(nearest)
    with pytest.raises(jaxpo.InputError, match="unknown asset 'z'"):
        SCENARIOS.with_means({"z": 0.0})
