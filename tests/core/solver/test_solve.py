"""core.solve: its derivatives, its status and single precision."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpo
from benchmarks.reference import Case, by_convex_peer
from jaxpo import Status, core
from jaxpo.core.solver import solve
from tests.support import grouped

CAPACITY = np.array([3.0, 2.5, 2.2, 3.1, 2.9, 3.3, 1.7, 2.6])


@jax.jit
def jacobians(problem, a, budget):
    """Both modes, in a, the budget, a row's limit, the level, and returns and probabilities."""

    def solved(x):
        direction = jnp.cos(jnp.arange(480.0)).reshape(60, 8) / 100
        moved = problem._replace(
            tables={"returns": problem.tables["returns"] + x[3] * direction},
            probabilities=problem.probabilities + x[4] * (direction[:, 0] - direction[:, 0].mean()),
            limits=problem.limits._replace(rows=problem.limits.rows + x[2]),
            risk=jax.tree.map(lambda level: level + x[5], problem.risk),
        )
        optimum = core.solve(moved, a + x[0], budget + x[1])
        return jnp.append(optimum.weights, optimum.objective), optimum.status

    forward, status = jax.jacfwd(solved, has_aux=True)(jnp.zeros(6))
    return forward, jax.jacrev(solved, has_aux=True)(jnp.zeros(6))[0], status


def by_peer(case, x):
    direction = np.cos(np.arange(480.0)).reshape(60, 8) / 100
    case = case.but(
        risk_aversion=case.risk_aversion + x[0],
        upper=CAPACITY / (10 + x[1]),
        limits=case.limits + x[2],
        returns=case.returns + x[3] * direction,
        probabilities=case.probabilities + x[4] * (direction[:, 0] - direction[:, 0].mean()),
        level=case.level + x[5],
    )
    shares = by_convex_peer(case)
    return np.append(shares, case.objective(shares))


def with_capacities(case):
    return case.problem(
        constraints=[jaxpo.Capacity(CAPACITY), jaxpo.Linear(case.rows, upper=case.limits)]
    ).to_jax()


@pytest.mark.parametrize(
    ("risk", "a", "step", "accuracy"),
    [("CVaRDeviation", 0.3, 1e-6, 1e-6), ("StandardDeviation", 0.6, 1e-3, 2e-3)],
)
def test_derivatives_agree_with_central_differences_of_a_peer(x64, risk, a, step, accuracy):
    case = grouped(1, risk=risk, risk_aversion=a, level=0.8)
    forward, reverse, status = jacobians(with_capacities(case), a, 10.0)
    expected = np.transpose(
        [(by_peer(case, x) - by_peer(case, -x)) / (2 * step) for x in step * np.eye(6)]
    )
    assert status == Status.CONVERGED
    assert np.abs(expected[:-1, 1:4]).max(axis=0).min() > 1e-3
    np.testing.assert_allclose(forward[:-1], expected[:-1], atol=accuracy, rtol=accuracy)
    np.testing.assert_allclose(forward[-1], expected[-1], atol=1e-3 * accuracy, rtol=accuracy)
    np.testing.assert_allclose(reverse, forward, atol=1e-9)


def test_a_failed_solve_keeps_its_status_and_has_nan_derivatives(x64):
    problem = with_capacities(grouped(1, level=0.8))
    broken = problem._replace(tables={"returns": problem.tables["returns"].at[3, 2].set(jnp.nan)})
    for arguments, expected in (
        ((problem, 0.3, 100.0), Status.INFEASIBLE),
        ((broken, 0.3, 10.0), Status.NON_FINITE),
        ((problem, 1.5, 10.0), Status.NON_FINITE),
    ):
        forward, reverse, status = jacobians(*arguments)
        assert status == expected
        assert np.isnan(forward).all()
        assert np.isnan(reverse[:, 0]).all()


@pytest.mark.slow
def test_derivatives_at_an_roi_optimum_that_is_not_a_vertex(x64):
    """One share is free and the tail is one scenario, so a root finder is an exact peer."""
    returns = np.array([[3.0, 1.0], [1.0, 3.4], [0.3, 0.5]])
    costs = np.array([[2.0, 1.0], [1.0, 2.2], [1.0, 1.1]])

    def peer(a):
        case = Case(returns, a, "CVaR", 0.9, costs)
        probabilities = (1 - a) / 3 + a * np.array([0, 0, 1])
        top = returns[:, 0] - returns[:, 1]
        bottom = costs[:, 0] - costs[:, 1]

        def slope(share):
            numerators = top * costs[:, 1] - bottom * returns[:, 1]
            return probabilities @ (numerators / (costs @ [share, 1 - share]) ** 2)

        share = optimize.brentq(slope, 0, 1, xtol=1e-15)
        return np.array([share, case.objective([share, 1 - share])])

    problem = Case(returns, 0, "CVaR", 0.9, costs).problem().to_jax()
    aversions = np.array([0.05, 0.2])

    def ours(a):
        optimum = core.solve(problem, a, 1.0)
        return jnp.array([optimum.weights[0], optimum.objective])

    values, slopes, curvatures = jax.jit(
        jax.vmap(lambda a: (ours(a), jax.jacrev(ours)(a), jax.hessian(ours)(a)[1]))
    )(aversions)
    for a, value, slope, curvature in zip(aversions, values, slopes, curvatures, strict=True):
        assert 0.05 < value[0] < 0.95
        np.testing.assert_allclose(value, peer(a), atol=1e-5)
        np.testing.assert_allclose(slope, (peer(a + 1e-5) - peer(a - 1e-5)) / 2e-5, rtol=1e-4)
        assert curvature == pytest.approx(
            (peer(a + 1e-4) - 2 * peer(a) + peer(a - 1e-4))[1] / 1e-8, rel=1e-3
        )


def test_single_precision_meets_its_stated_tolerance_with_one_program(monkeypatch):
    monkeypatch.setattr(solve, "solve_lanes", chex.assert_max_traces(solve.solve_lanes, 1))
    for seed in range(6):
        case = grouped(seed, risk_aversion=seed / 5)
        optimum = core.solve(case.problem().to_jax(), case.risk_aversion, 1.0)
        reference = by_convex_peer(case)
        assert optimum.weights.dtype == optimum.objective.dtype == jnp.float32
        assert optimum.status == Status.CONVERGED
        shares = np.asarray(optimum.weights, float)
        assert case.violation(shares) < 1e-5
        assert case.objective(reference) - case.objective(shares) < 1e-4 * case.returns.std()
