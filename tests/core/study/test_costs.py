"""Marginal costs in a trace, and the whole study as one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpo
from benchmarks.reference import by_convex_peer
from benchmarks.study import whole_study
from jaxpo import Status, core
from tests.support import energy_case, small

pytestmark = pytest.mark.slow
costs_of = jax.jit(jax.vmap(core.marginal_cost, (None, 0, 0, 0)))


def test_costs_and_their_derivatives_in_closed_form(x64):
    """With a capacity c for wind, V is 0.2 up to a budget of c, and 0.05 + 0.15 c / B from there.

    So the share w of wind is worth the budget c / w, as far as the capacities reach.
    """
    scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
    arrays = jaxpo.Problem(scenarios, constraints=[jaxpo.Capacity([60, 200])]).to_jax()
    # Two plain roots, the optimum, the last feasible budget, a plateau's end, and no root.
    winds = np.array([0.5, 0.8, 0.6, 60 / 260, 1, 0.1])

    def masked_total(capacity, winds, budget, mask):
        own = arrays.replace(capacity=jnp.stack([capacity, 200.0]))
        price = jax.vmap(core.marginal_cost, (None, 0, None, None))
        cost = price(own, jnp.stack([winds, 1 - winds], axis=1), 0.0, budget)
        return jnp.sum(jnp.where(mask, cost.delta_budget, 0)), cost

    slopes_of = jax.jit(jax.grad(masked_total, (0, 1, 2), has_aux=True))
    slopes, cost = slopes_of(60.0, winds, 100.0, np.arange(6) < 3)
    assert cost.status.tolist() == [0] * 5 + [Status.INFEASIBLE]
    np.testing.assert_allclose(cost.delta_budget, [*100 - 60 / winds[:5], np.nan], atol=1e-6)
    assert cost.delta_budget[2] == 0
    assert cost.has_derivative[:4].all()
    # Below a budget of 60 the optimum costs nothing, but the optimal value is flat.
    _, flat = slopes_of(60.0, winds, 50.0, np.zeros(6, bool))
    assert (flat.status[4], flat.delta_budget[4], flat.has_derivative[4]) == (0, 0, False)
    assert np.isfinite(slopes_of(60.0, winds, 50.0, np.array(flat.has_derivative))[0][0])
    np.testing.assert_allclose(slopes[0], -np.sum(1 / winds[:3]), rtol=1e-7)
    np.testing.assert_allclose(slopes[1], [*60 / winds[:3] ** 2, 0, 0, 0], rtol=1e-7)
    np.testing.assert_allclose(slopes[2], 3, rtol=1e-7)
    assert np.isnan(slopes_of(60.0, winds, 100.0, np.arange(6) == 5)[0][0])
    for budget, status in (300.0, Status.INFEASIBLE), (-1.0, Status.NON_FINITE):
        assert (slopes_of(60.0, winds, budget, np.zeros(6, bool))[1].status == status).all()


@pytest.mark.parametrize(
    "terms",
    [
        {
            "risk": jaxpo.Variance(),
            "constraints": [jaxpo.Capacity(30), jaxpo.Group([0, 1], lower=25, absolute=True)],
        },
        {
            "gain": jaxpo.TotalReturn(),
            "constraints": [
                jaxpo.Capacity(30),
                jaxpo.RiskLimit(jaxpo.MeanAbsoluteDeviation(), upper=2.2),
            ],
            "trading": jaxpo.TradingCosts(1 / 8, rate=0.001),
        },
    ],
    ids=["a value that rises and falls", "a limit on a risk ends the budgets"],
)
def test_the_cost_is_the_nearest_root_of_the_top_level(x64, terms):
    problem = small().problem(**terms)
    rng = np.random.default_rng(5)
    aversions, budgets = rng.uniform(0, 0.1, 12), rng.uniform(60, 110, 12)
    shares, expected = [], []
    for a, budget in zip(aversions, budgets, strict=True):
        own = problem.replace(budget=budget)
        best = jaxpo.optimize(own, risk_aversion=a).weights.to_numpy()
        shares.append(best + rng.choice([0, 0.05, 0.3, 1.5]) * (rng.dirichlet(np.ones(8)) - best))
        expected.append(jaxpo.marginal_cost(own, shares[-1], risk_aversion=a).delta_budget)
    cost = costs_of(problem.to_jax(), np.array(shares), aversions, budgets)
    assert cost.status.tolist() == [Status.INFEASIBLE if x is None else 0 for x in expected]
    np.testing.assert_allclose(cost.delta_budget, np.array(expected, float), atol=1e-5)
    assert np.count_nonzero(np.array(expected, float) ** 2 > 1) >= 4


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-8), (np.float32, 2e-5)])
def test_the_whole_study_over_a_grid_solves_its_equation(study, dtype, accuracy):
    """HiGHS finds the optimum at the equivalent budget. Without costs the gain is linear."""
    universe = study.universe
    case = energy_case(universe).but(
        costs=None, returns=(universe.returns / universe.costs).to_numpy()
    )
    aversions, budgets = np.array([0.3, 0.6], dtype), np.array([150, 300], dtype)
    with jax.enable_x64(dtype == np.float64):
        arrays = case.problem(constraints=[jaxpo.Capacity(universe.capacities.to_numpy())]).to_jax()
        over_grid = jax.vmap(jax.vmap(whole_study, (None, 0, None)), (None, None, 0))
        matched, cost = jax.device_get(jax.jit(over_grid)(arrays, aversions, budgets))
    assert cost.delta_budget.dtype == matched.weights.dtype == dtype
    assert not (matched.status | cost.status).any()
    assert (matched.discrepancy < 0.5 * matched.initial_discrepancy).all()
    for row, column in np.ndindex(2, 2):
        budget = float(budgets[row]) - float(cost.delta_budget[row, column])
        there = case.but(
            risk_aversion=float(aversions[column]), upper=universe.capacities.to_numpy() / budget
        )
        held = there.objective(matched.weights[row, column].astype(float))
        assert there.objective(by_convex_peer(there)) == pytest.approx(held, abs=accuracy)
        assert budget > budgets[row] + 1
