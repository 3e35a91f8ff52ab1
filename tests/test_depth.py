"""Under an accelerator's schedule, calls take few loop steps in sequence and find the same."""

import numpy as np
import pytest

import jaxpo
from benchmarks import workloads
from benchmarks.depth import depth_of
from benchmarks.workloads import energy, market

pytestmark = pytest.mark.slow


def test_a_frontier_breaks_no_tie_where_its_floor_binds():
    workload = workloads.frontier(market(300, 20, seed=5), 256)
    depth = depth_of(workload)
    assert 0 < depth.accelerator <= 100
    assert depth.host <= 500  # its two ends; to break every tie would take over 15,000
    np.testing.assert_allclose(depth.outcome.figures, workload().figures, rtol=1e-9)


@pytest.mark.parametrize("risk", [jaxpo.CVaR(), jaxpo.Variance()])
def test_a_sweep_on_many_scenarios(risk):
    workload = workloads.sweep(market(100_000, 100, seed=5, risk=risk), 16)
    depth = depth_of(workload)
    assert 0 < depth.accelerator <= 300
    assert depth.host <= 400  # the ties at both ends
    np.testing.assert_allclose(depth.outcome.figures, workload().figures, rtol=1e-9)


def test_marginal_costs_at_the_top_level_and_in_core():
    problem = energy(seed=5)
    top, traced = (
        depth_of(set_up(problem, 16))
        for set_up in (workloads.marginal_costs, workloads.core_marginal_costs)
    )
    assert min(top.accelerator, traced.accelerator) > 0
    assert max(top.accelerator, traced.accelerator) <= 1500
    assert top.host <= 10_000  # for the optimum and the points that the wide method leaves
    np.testing.assert_allclose(top.outcome.figures, traced.outcome.figures, rtol=1e-6)


def test_binned_matches_step_side_by_side():
    problem = market(600, 10, seed=5)
    two, many = (depth_of(workloads.matches(problem, count)) for count in (2, 32))
    assert 0 < many.accelerator + many.host < 3 * (two.accelerator + two.host)
    expected = workloads.matches(problem, 32)().figures
    assert np.mean(many.outcome.figures) == pytest.approx(np.mean(expected), abs=0.01)
