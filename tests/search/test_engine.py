"""The contract of the engine and of its answers."""

import dataclasses
from unittest import mock

import numpy as np
import pytest

import jaxpo
from benchmarks.discrete_cases import Buildable
from jaxpo import Status
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.runtime.clock import time_limited
from jaxpo.search import (
    Answer,
    Curve,
    Effort,
    Engine,
    bisect,
    deadline,
    geometric,
    keep_better,
    refine,
)
from jaxpo.search.discrete import search
from jaxpo.search.local import passes
from jaxpo.search.roots import multiples
from tests.support import mandate, small


def answers(objectives, statuses=0):
    objectives = np.array(objectives, float)
    status = np.broadcast_to(statuses, objectives.shape).astype(np.int32)
    return Answer.of(status, weights=objectives[:, None], objective=objectives, risk=-objectives)


def test_an_answer_cannot_change():
    engine = Engine(small().problem())
    found = engine.solve(engine.arrays.at([0.3, 0.6]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.status = found.status
    for each in found, found[[1]], found.with_rows(np.array([0]), found[[1]]):
        for array in each.weights, each.status, each.bound, each.multipliers["lower"]:
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
    assert found.objective[0] > found.objective[1]


def test_what_users_get_is_theirs_to_change(study):
    front = jaxpo.frontier(study.problem, risk_aversions=[0.3, 0.6])
    best = jaxpo.optimize(study.problem)
    for array in front.weights, front.objective, front.status, study.matched.history:
        assert array.flags.writeable
    best.weights.iloc[0] = 1


def test_the_better_answer_is_kept_and_the_bound_stays_with_its_point():
    failed = [0, Status.MAX_STEPS, Status.UNBOUNDED, 0, 0]
    old = answers([1, 9, 1, 1, 1], failed).with_gap(np.array([4, 0, 0, 2, np.nan]))
    old = old.replace(is_cut_short=np.ones(5, bool))
    rows = np.array([0, 0, 0, 1, 2, 3, 4])
    new = answers([2, 3, 8, 2, 2, 3, 1 + 1e-15], [0, 0, Status.INFEASIBLE, 0, 0, 0, 0])
    best, improved = keep_better(old, rows, new)
    assert improved.tolist() == [0, 1, 3]
    assert best.objective.tolist() == best.weights.ravel().tolist() == [3, 2, 1, 3, 1]
    assert best.bound.tolist() == [5, np.inf, np.inf, 3, np.inf]
    assert best.is_proved.tolist() == [False, False, False, True, False]
    assert best.is_cut_short.tolist() == [True, True, True, False, True]
    assert old.objective.tolist() == [1, 9, 1, 1, 1]


def test_only_a_convex_point_is_proved(study):
    for problem, is_convex in (small().problem(), True), (study.problem, False):
        engine = Engine(problem)
        found = engine.solve(engine.arrays.at(0.5))[0]
        assert (found.is_proved, found.is_cut_short) == (is_convex, False)
        assert found.bound == (found.objective if is_convex else np.inf)


def test_each_effort_says_what_it_proved_and_a_deadline_shows():
    case = Buildable(mandate(1, bounds=(-0.4, 0.9)), 3)
    optimum = case.mandate.objective(case.by_milp())
    engine = Engine(case.problem())
    point = engine.arrays.at(case.mandate.risk_aversion)
    proved = engine.solve(point)[0]
    assert (proved.is_proved, proved.is_cut_short) == (True, False)
    assert proved.bound == pytest.approx(optimum, abs=1e-9)
    assert engine.solve(point, effort=Effort.RELAXED).objective > optimum + 1e-6

    first = engine.solve(point, effort=Effort.FEASIBLE)[0]
    with deadline(1e-9):
        hurried = engine.solve(point)[0]
    for found in first, hurried:
        assert case.allows(found.weights)
        assert found.objective - 1e-9 <= optimum < found.bound < np.inf
        assert not found.is_proved
    assert (first.is_cut_short, hurried.is_cut_short) == (False, True)

    same = engine.solve(point, proved.weights, effort=Effort.SAME_SUPPORT)[0]
    assert same.objective == pytest.approx(optimum, abs=1e-9)
    assert (same.is_proved, same.bound) == (False, np.inf)


def test_a_tree_that_ran_out_of_its_part_of_the_time_is_cut_short():
    engine = Engine(Buildable(mandate(1, bounds=(-0.4, 0.9)), 3).problem())
    no_time = mock.Mock(**{"return_value.spend.side_effect": lambda _: time_limited(0)})
    with mock.patch.object(search, "TimeBudget", no_time), deadline(1000):
        found = engine.solve(engine.arrays.at(0.5))[0]
    assert (found.is_proved, found.is_cut_short) == (False, True)


def test_costs_inherit_a_deadline_where_optima_are_local_too(study):
    limits = [study.capacity, jaxpo.Holdings(upper=14)]
    with deadline(1e-9):
        value = ValueCurve(Engine(study.problem.replace(constraints=limits)), 0.5)
    assert "cut short" in value.searches.notes[0]
    assert ValueCurve(Engine(study.problem), 0.5).searches.notes == ()


@pytest.mark.slow
def test_a_match_at_a_price_takes_its_optimum_from_all_the_starts(study):
    options = {"start": study.base.weights, "max_cost": 10, "starts": 8, "seed": 3}
    with mock.patch.object(ValueCurve, "lowest_within", autospec=True) as floors:
        floors.return_value = np.array([np.inf])
        jaxpo.match(study.problem, study.target, **options)
    value, _ = floors.call_args.args
    own = Engine(study.problem, starts=8, seed=3)
    np.testing.assert_array_equal(value.engine.further_starts, own.further_starts)
    assert len(own.further_starts) == 7


@pytest.mark.slow
def test_a_pass_that_ends_outside_a_cap_counts_up_to_the_cap(study):
    usual = passes.brief_descent

    def overshoot(solver, points, starts):
        found = usual(solver, points, starts)
        return found.replace(weights=0.999 * found.weights + 0.001 * study.matched.weights.values)

    options = {"start": study.base.weights, "max_cost": 15}
    exact = jaxpo.match(study.problem, study.target, **options)
    with mock.patch.object(passes, "brief_descent", overshoot):
        found = jaxpo.match(study.problem, study.target, **options)
    assert found.removed == pytest.approx(exact.removed, abs=0.01)
    assert -15 <= jaxpo.marginal_cost(study.problem, found.weights).delta_budget < -14.9


@pytest.mark.parametrize(
    ("ends", "trials", "expected"),
    [
        ((1.0, 100.0), geometric(1e-12), (2**0.5, 2**0.5)),
        ((1e-9, 1e9), geometric(1e-12, 4), (2**0.5, 2**0.5)),
        ((0, 37), multiples(1), (1, 2)),
        ((0.0, 2.0), multiples(1 / 8), (11 / 8, 12 / 8)),
    ],
)
def test_bisection_closes_on_the_edge_from_either_side(ends, trials, expected):
    assert bisect(lambda x: x**2 <= 2, *ends, trials) == pytest.approx(expected, rel=1e-11)
    assert bisect(lambda x: x**2 > 2, *ends[::-1], trials) == pytest.approx(expected[::-1], 1e-11)


def test_a_late_root_search_ends_with_the_secant_of_its_last_bracket():
    curve, passes = Curve(np.array([1.0, 9.0]), np.array([-1.0, 1.0]), 1e-12), []

    def step(_, places):
        passes.append(places)
        return np.sign(places - np.pi)

    refine([curve], step, lambda: True)
    assert len(passes) == 3
    assert curve.roots(1) == [pytest.approx(np.pi, abs=0.5)]


def test_the_search_for_roots_gives_up_on_a_noisy_curve_alone():
    rng = np.random.default_rng(0)
    places = np.linspace(1, 5, 50)
    noisy, clean = (Curve(places, y, 1e-9) for y in (rng.normal(size=50), np.log(places / np.pi)))

    def values(numbers, x):
        return np.where(numbers == 0, rng.normal(size=x.size), np.log(x / np.pi))

    assert not refine([noisy, clean], values)
    assert noisy.x.size < 2000
    assert noisy.roots(1) == []
    assert clean.roots(1) == [pytest.approx(np.pi, abs=1e-8)]


def test_a_root_search_that_runs_out_of_passes_says_so():
    places = np.array([1.0, 9.0])
    curve = Curve(places, np.log(places / np.pi), 1e-12)
    assert not refine([curve], lambda _, x: np.log(x / np.pi), max_passes=1)
    assert curve.roots(1) == [pytest.approx(np.pi, abs=0.5)]


@pytest.mark.parametrize("side", [1, -1])
def test_a_dip_is_found_where_the_samples_only_flatten(side):
    def dip(_, x):
        return np.interp(100 + side * (x - 100), [99, 102, 106, 115], [8, -1, 3, 1])

    places = np.sort(100 + side * np.array([-1.0, 0, 1, 15]))
    curve = Curve(places, dip(None, places), 1e-9)
    assert refine([curve], dip)
    assert curve.roots(100) == pytest.approx([100 + side * 5 / 3, 100 + side * 3])
