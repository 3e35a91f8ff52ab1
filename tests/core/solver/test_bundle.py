"""Functions of the user's with corners, against the built-in measures and Clarabel."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpo
from benchmarks.reference import maximised
from jaxpo.core.solver.bundle.method import Bundle
from tests.support import assert_exact, grouped, small, stages

ABSOLUTE = jaxpo.GainsMeasure(
    lambda gains, probabilities: probabilities @ jnp.abs(gains - probabilities @ gains)
)


def test_a_measure_with_corners_is_exact_and_has_the_right_prices():
    for seed, a in enumerate([0.5, 0.9, 1.0]):
        case = grouped(seed, risk="MeanAbsoluteDeviation", risk_aversion=a, lower=-0.05)
        with stages() as ran:
            own = jaxpo.optimize(case.problem(risk=ABSOLUTE), risk_aversion=a)
        assert any(isinstance(run.method, Bundle) for run in ran)
        assert_exact(case, own.weights)
        known = jaxpo.optimize(case.problem(), risk_aversion=a)
        np.testing.assert_allclose(
            own.binding["shadow_price"], known.binding["shadow_price"], atol=1e-8
        )


@pytest.mark.slow
def test_a_cap_on_such_a_measure_beside_a_limit_on_turnover():
    case = small(risk="MeanAbsoluteDeviation", current=np.full(8, 1 / 8), turnover=0.8)
    for risk in jaxpo.frontier(case.problem(), points=5).risk[1:-1]:
        own, known = (
            jaxpo.optimize(problem, max_risk=risk)
            for problem in (case.problem(risk=ABSOLUTE), case.problem())
        )
        assert own.mean == pytest.approx(known.mean, abs=1e-10)
        assert own.risk <= risk + 1e-11
        assert case.is_feasible(own.weights)
        np.testing.assert_allclose(
            own.binding["shadow_price"], known.binding["shadow_price"], atol=1e-7
        )


@pytest.mark.slow
def test_a_gain_with_a_corner_and_its_slope_in_the_budget():
    """Profit above an allowance is taxed, and the risk is smooth."""
    case = small(3)
    taxed = jaxpo.CustomGain(lambda returns: returns - 0.6 * jnp.maximum(returns - 0.01, 0))
    risk = jaxpo.GainsMeasure(lambda gains, weights: weights @ jnp.exp(-10 * gains) / 10)

    def value(budget):
        shares = cp.Variable(8)
        gains = budget * case.returns @ shares
        gains -= 0.6 * cp.pos(gains - 0.01)
        objective = cp.sum(gains - cp.exp(-10 * gains) / 10) / 120
        maximised(100 * objective, [cp.sum(shares) == 1, shares >= 0], shares)
        return objective.value

    with stages() as ran:
        best = jaxpo.optimize(case.problem(gain=taxed, risk=risk, budget=2))
    assert any(isinstance(run.method, Bundle) for run in ran)
    assert best.objective == pytest.approx(value(2), abs=1e-10)
    assert best.budget_slope == pytest.approx((value(2.001) - value(1.999)) / 0.002, rel=1e-3)
