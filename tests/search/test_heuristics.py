"""Each heuristic has a case in which the answer is worse without it."""

import numpy as np
import pytest

import jaxpo
from benchmarks.calls import capped_market, energy, market
from benchmarks.heuristics import HEURISTICS, switched_off

slow = pytest.mark.slow


def optimum(problem, **options):
    best = jaxpo.optimize(problem, **options)
    checked = jaxpo.evaluate(problem, best.weights, risk_aversion=best.risk_aversion)
    assert checked.violations == ()
    return checked.objective


def mean_var_optimum():
    """Rounding decides which of VaR's many optima one search finds, so only a mean is stable."""
    return np.mean([optimum(market(seed, risk=jaxpo.VaR(0.9)), starts=4) for seed in range(5)])


def landscape(seed):
    axes = {"budgets": np.linspace(30, 400, 10), "risk_aversions": np.linspace(0, 1, 10)}
    return jaxpo.landscape(energy(seed, 0.6), **axes).objective


def removed(seed, extra):
    problem = capped_market(seed)
    start = jaxpo.optimize(problem).weights
    pdf = jaxpo.gain_pdf(problem, start)
    target = jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=extra)
    return jaxpo.match(problem, target, start=start).removed


CASES = {
    "release_bounds": (lambda: optimum(energy(0, 0.6, budget=40), risk_aversion=0.1), 0.05),
    "cross_flat_edges": (lambda: landscape(0), 0.01),
    "repair_grid": (lambda: landscape(1), 0.05),
    "explore": (mean_var_optimum, 1e-4),
    "restart beyond the end": (lambda: removed(4, 0.1), 0.005),
    "restart elsewhere": (lambda: removed(0, 0.3), 0.03),
    "dive": (lambda: optimum(energy(1, 0.3, jaxpo.Holdings(upper=8), budget=100)), 1e-3),
    "exchange": (lambda: optimum(energy(6, 0.3, jaxpo.Holdings(upper=8), budget=100)), 1e-3),
    "start from each asset": (
        lambda: optimum(energy(16, 0.6, jaxpo.Holdings(upper=2), assets=10, budget=5)),
        1e-3,
    ),
}
QUICK = "release_bounds", "cross_flat_edges", "repair_grid"


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in HEURISTICS]
)
def test_the_answer_is_worse_without(name, on_host):
    answer, least_gain = CASES[name]
    usual = answer()
    with switched_off(name):
        assert np.max(usual - answer()) > least_gain
