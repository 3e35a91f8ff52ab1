"""Sweeps of more points than the time allows searches for, and their progress."""

import itertools
from unittest import mock

import numpy as np
import pytest

import jaxpo
from benchmarks.discrete_cases import Buildable
from jaxpo import Holdings, Lots, MinimumSize
from jaxpo.model.choices import Count
from jaxpo.runtime import progress
from jaxpo.search.discrete.domain import Domain
from jaxpo.search.discrete.moves import apportion
from jaxpo.search.discrete.search import DiscreteSearch
from tests.support import mandate

AXES = {"budgets": np.linspace(150, 260, 12), "risk_aversions": np.linspace(0.2, 0.9, 12)}


@pytest.mark.parametrize(
    ("limits", "saved"),
    [
        ([Holdings(upper=3)], False),
        ([Holdings(upper=3), MinimumSize(50, absolute=True)], True),
        ([Holdings(upper=3), Lots(10)], False),
    ],
)
def test_once_time_is_up_few_points_are_searched_and_all_gaps_are_true(limits, saved, tmp_path):
    problem = mandate(1, bounds=(-0.4, 0.9)).problem(*limits)
    checkpoint = tmp_path / "points" if saved else None
    with mock.patch.object(
        DiscreteSearch, "run", autospec=True, side_effect=DiscreteSearch.run
    ) as run:
        hurried = jaxpo.landscape(problem, **AXES, time_limit=1e-9, checkpoint=checkpoint)
    assert run.call_count <= 36
    assert (hurried.status == jaxpo.Status.CONVERGED).all()
    assert not hurried.is_global
    for place in itertools.product((1, 10), (2, 7)):
        budget, a = (axis[each] for axis, each in zip(AXES.values(), place, strict=True))
        own = problem.replace(budget=budget)
        found = jaxpo.evaluate(own, hurried.weights[place], risk_aversion=a)
        assert found.violations == ()
        assert found.objective == pytest.approx(hurried.objective[place], abs=1e-12)
        best = jaxpo.optimize(own, risk_aversion=a).objective
        assert found.objective - 1e-12 <= best <= found.objective + hurried.gap[place] + 1e-12


def test_a_batch_of_points_has_the_boxes_of_each():
    limits = Holdings(upper=3), MinimumSize(30, absolute=True), Lots(7), jaxpo.Capacity(90)
    points = mandate(bounds=(-0.4, 0.9)).problem(*limits).to_arrays().at(0.5, AXES["budgets"])
    points = points._replace(limits=points.limits | {Count.name: np.arange(1.0, 13)[:, None]})
    starts = np.random.default_rng(0).normal(0.12, 0.2, (12, 8))
    together = Domain(points).on_supports(starts, lots=False).limits
    assert 0 < (together["lower"] <= together["upper"]).all(axis=1).sum() < 12
    for row, side in itertools.product(range(12), ("lower", "upper")):
        alone = Domain(points.take(row)).on_supports(starts[row, None], lots=False).limits
        np.testing.assert_array_equal(together[side][row], alone[side][0])


def test_equal_lots_are_apportioned_by_largest_remainders():
    domain = Domain(mandate().problem(Lots(1), budget=20).to_arrays())
    shares = np.random.default_rng(0).dirichlet(np.ones(8), 50)
    whole, remainders = np.divmod(20 * shares, 1)
    whole += (-remainders).argsort().argsort() < 20 - whole.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(20 * apportion(domain, shares), whole, atol=1e-12)


@pytest.mark.parametrize(("budget", "is_empty"), [(83.8, True), (82 / 0.98, False), (84, False)])
def test_lots_that_miss_a_range_need_no_search(budget, is_empty):
    problem = mandate(invested=(0.98, 1)).problem(Lots([2, 4, 6, 10] * 2), budget=budget)
    assert Domain(problem.to_arrays()).is_empty == is_empty


@pytest.mark.parametrize(("watched", "delay"), [(True, 0), (True, 1e6), (False, 0)])
def test_a_long_search_shows_its_gap_to_someone_who_watches(watched, delay, monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BEFORE_BAR", delay)
    monkeypatch.setattr("sys.stderr.isatty", lambda: watched)
    monkeypatch.setenv("TQDM_MININTERVAL", "0")
    problem = Buildable(mandate(1, bounds=(-0.4, 0.9)), 3).problem()
    for ask in jaxpo.optimize, lambda each: jaxpo.frontier(each, risk_aversions=[0.3, 0.6]):
        ask(problem)
        assert ("best objective" in capsys.readouterr().err) == (watched and not delay)
