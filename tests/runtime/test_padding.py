"""Padding changes no answer, label, shadow price or message."""

from typing import Any
from unittest import mock

import chex
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpo
from benchmarks.reference import Case, by_highs
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.pytree import indexed_by, pytree
from jaxpo.runtime import padding
from tests.support import assert_exact, grouped, programs_run, small


def mandate(seed, scenarios, assets, groups):
    rng = np.random.default_rng(seed)
    rows = rng.random((groups, assets)) < 0.3
    rows[:, 0] = True
    return Case(
        jaxpo.datasets.market(scenarios, assets, seed=seed).to_numpy(),
        rng.random(),
        "CVaR",
        upper=4 / assets,
        rows=1.0 * rows,
        limits=rows.mean(axis=1) + 0.02,
    )


def assert_priced(case):
    best = jaxpo.optimize(case.problem(), risk_aversion=case.risk_aversion)
    assert_exact(case, best.weights)
    assert best.weights.index.tolist() == list(range(case.lower.size))
    assert best.binding["asset"].max() < max(case.lower.size, case.limits.size)
    looser = case.but(limits=case.limits + 1e-7)
    slope = (looser.objective(by_highs(looser)) - case.objective(by_highs(case))) / 1e-7
    prices = best.binding.query("constraint == 'Linear'")["shadow_price"]
    assert prices.sum() == pytest.approx(slope, abs=1e-7)


@given(
    st.integers(0, 10**6),
    st.sampled_from([257, 1023, 1024, 1025]),
    st.sampled_from([16, 17, 128]),
    st.sampled_from([1, 15, 16]),
)
@pytest.mark.slow
def test_at_the_edges_of_the_coarse_sizes(seed, scenarios, assets, groups):
    assert_priced(mandate(seed, scenarios, assets, groups))


@pytest.mark.slow
def test_just_past_them():
    assert_priced(mandate(0, 60, 129, 17))


@given(
    st.integers(0, 10**6),
    st.sampled_from([57, 64]),
    st.sampled_from([9, 10, 11]),
    st.sampled_from([3, 4]),
)
def test_a_sweep_on_both_sides_of_a_fine_size(seed, scenarios, assets, groups):
    case = mandate(seed, scenarios, assets, groups)
    front = jaxpo.frontier(case.problem(), risk_aversions=[0.3, 0.9])
    for a, shares in zip([0.3, 0.9], front.weights, strict=True):
        assert_exact(case.but(risk_aversion=a), shares)


@pytest.mark.slow
def test_results_and_messages_are_those_without_padding():
    def outcomes():
        trade = {"current": np.full(8, 1 / 8), "turnover": 0.4}
        best = jaxpo.optimize(grouped(**trade).problem())
        with pytest.raises(jaxpo.InfeasibleError) as refusal:
            jaxpo.optimize(grouped(**trade, limits=np.array([0.1, 0.1, -0.9])).problem())
        return best.binding, best.weights, str(refusal.value)

    binding, weights, message = outcomes()
    unpadded = {
        "COARSE_SCENARIOS": (64,),
        "COARSE_ASSETS": (8,),
        "padded_count": lambda count, _: count,
    }
    with mock.patch.multiple(padding, **unpadded):
        expected = outcomes()
    pd.testing.assert_frame_equal(binding, expected[0], atol=1e-12, rtol=1e-9)
    pd.testing.assert_series_equal(weights, expected[1], atol=1e-12, rtol=1e-9)
    assert message == expected[2]


def test_changed_assets_groups_turnover_floor_and_tail_measure_share_a_program():
    case = mandate(1, 60, 20, 3).but(risk="CVaRDeviation")
    with programs_run() as used:
        jaxpo.optimize(case.problem())
        jaxpo.optimize(mandate(0, 700, 90, 6).problem())
        jaxpo.optimize(case.but(rows=None, current=np.full(20, 0.05), turnover=0.3).problem())
        jaxpo.optimize(case.but(rows=None).problem(), min_mean=case.figures(np.full(20, 0.05))[0])
    assert len(used) == 1


@pytree
class Declared(Measure, internal=True):
    loadings: Any = indexed_by("scenarios", "assets")
    scale: float = 2.0

    traits = Traits()


@pytree
class SelfPadding(Measure, internal=True):
    prices: Any

    traits = Traits()

    def padded(self, shape):
        return SelfPadding(padding.pad_array(self.prices, shape[1], fill=1.0))


def test_a_measure_is_padded_as_it_declares_wherever_it_is_nested():
    risk = Declared(np.ones((60, 8))) + jaxpo.Relative(SelfPadding(np.zeros(8)), np.ones(60))
    point = small().problem(risk=risk).to_arrays()
    points = padding.Padding(point, spare={}).points(point.at([0.1, 0.9]))
    loadings = np.pad(np.ones((60, 8)), ((0, 196), (0, 8)))
    prices = SelfPadding(np.repeat([0.0, 1.0], 8))
    expected = Declared(loadings) + jaxpo.Relative(prices, loadings[:, 0])
    chex.assert_trees_all_equal(points.take(1).risk, expected)
