import jax
import numpy as np
import pytest

import jaxpo
from benchmarks.peers import highs_dual
from benchmarks.reference import Case
from jaxpo.core.hardware import default_hardware
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.core.solver.sequential.method import initial_state, sequential_round
from jaxpo.core.status import RUNNING
from jaxpo.runtime.batch import Batcher
from tests.support import assert_exact, stages


def large(seed=0, **changes):
    return Case(jaxpo.datasets.market(4000, 20, seed=seed).to_numpy(), **{"upper": 0.2} | changes)


def test_screened_frontiers_are_exact():
    aversions = np.linspace(0.05, 1, 20)
    for seed, level, cap in (0, 0.95, 0.2), (1, 0.99, 1.0), (2, 0.6, 0.08):
        case = large(seed, level=level, upper=cap)
        front = jaxpo.frontier(case.problem(), risk_aversions=aversions)
        for a, ours, theirs in zip(
            aversions, front.weights, highs_dual(case, aversions), strict=True
        ):
            assert case.but(risk_aversion=a).is_exact(ours, theirs)


def test_screened_solves_with_unequal_probabilities_are_exact():
    chances = np.random.default_rng(0).choice([0, 1, 100], 4000)
    for a in 0, 0.3, 1:
        assert_exact(large(risk_aversion=a, probabilities=chances / chances.sum()))


def test_a_wrong_first_guess_is_caught_and_mended(x64):
    case = large(risk_aversion=0.9)
    statement = (
        case.problem()
        .to_jax()
        ._replace(risk_aversion=np.float64(0.9), budget=np.float64(1))
        .statement()
    )
    method = schedule(statement, Setting(default_hardware(), 1)).stages[0].method
    assert method.working_size < 400
    state = jax.jit(initial_state)(statement, (np.arange(20) >= 15) / 5)
    step = jax.jit(sequential_round, static_argnums=1)
    while state.status == RUNNING:
        state = step(statement, method, state)
    assert state.status == jaxpo.Status.CONVERGED
    assert state.rounds > 1
    assert_exact(case, state.position.shares)


@pytest.mark.slow
def test_a_first_guess_from_a_sample_is_near_and_decides_nothing():
    draws = jaxpo.datasets.market(70_000, 10, seed=5).to_numpy()
    mirrored = np.stack([draws, 2 * draws.mean(axis=0) - draws], axis=1).reshape(-1, 10)
    case = Case(mirrored, 0.7, upper=0.3)
    (best,) = highs_dual(case, np.array([0.7]))
    problem = case.problem()
    (guess,) = Batcher(arrays := problem.to_arrays()).guess(arrays.at(0.7), np.full((1, 10), 0.1))
    assert np.abs(guess - best).sum() < 0.02 < np.abs(0.1 - best).sum() / 10
    assert case.is_exact(jaxpo.optimize(problem, risk_aversion=0.7).weights.to_numpy(), best)

    # All probability is on scenarios that the sample mostly misses.
    chances = np.zeros(len(mirrored))
    chances[1000:1003] = 1 / 3
    found = jaxpo.optimize(case.but(probabilities=chances).problem(), risk_aversion=0.7)
    assert_exact(Case(mirrored[1000:1003], 0.7, upper=0.3), found.weights.to_numpy())


def test_more_ties_than_the_working_set_holds_go_to_the_next_stage():
    case = large(risk_aversion=1.0, upper=1.0)
    # Few distinct scenarios, each many times over, tie in their hundreds at any optimum.
    case = case.but(returns=np.tile(case.returns[:16], (250, 1)))
    with stages() as ran:
        assert_exact(case, jaxpo.frontier(case.problem(), risk_aversions=[1.0]).weights[0])
    assert ran[0].method.working_size < ran[-1].method.working_size


def test_a_riskless_optimum_at_which_all_scenarios_tie():
    case = large(risk_aversion=1.0, upper=1.0)
    assert_exact(case.but(returns=np.column_stack([np.full(4000, 0.001), case.returns[:, 1:]])))


def wide(seed=0, **changes):
    return Case(jaxpo.datasets.market(60, 300, seed=seed).to_numpy(), **changes)


MANY = [(0, 0.1, 0.4), (0, 1, 1), (-0.02, 0.05, 0.7), (0.001, 0.006, 0.9), (0, 0.2, 0)]


def test_many_assets_are_priced_and_the_answers_are_exact():
    for seed, (lower, upper, a) in enumerate(MANY):
        with stages() as ran:
            assert_exact(wide(seed, lower=lower, upper=upper, risk_aversion=a))
        assert [run.method.columns for run in ran] == [128]


def grouped_wide(seed, lower, upper, a, **changes):
    rows = (np.random.default_rng(seed).random((3, 300)) < 0.3) * np.array([[1.0], [1], [-1]])
    limits = {"rows": rows, "limits": np.array([0.25, 0.28, -0.35]), "lower": lower, "upper": upper}
    return wide(seed, risk_aversion=a, **limits | changes)


@pytest.mark.slow
def test_many_assets_are_priced_under_rows_too_if_there_are_many_scenarios():
    for seed, (lower, upper, a) in enumerate(MANY):
        returns = jaxpo.datasets.market(200, 300, seed=seed).to_numpy()
        with stages() as ran:
            assert_exact(
                grouped_wide(seed, lower, upper, a).but(returns=returns, probabilities=None)
            )
        assert ran[0].method.columns == 128


@pytest.mark.parametrize(
    "risk", ["CVaRDeviation", pytest.param("Variance", marks=pytest.mark.slow)]
)
def test_few_rows_and_a_limit_on_turnover_take_the_low_rank_and_leave_no_tiny_trade(risk):
    current = np.random.default_rng(0).dirichlet(np.full(300, 20.0))
    for seed, (lower, upper, a) in enumerate(MANY):
        case = grouped_wide(seed, lower, upper, a, risk=risk, current=current, turnover=0.4)
        with stages() as ran:
            shares = jaxpo.optimize(case.problem(), risk_aversion=a).weights.to_numpy()
        assert [run.method.low_rank for run in ran] == [True]
        assert_exact(case, shares)
        trades = np.abs(shares - current)
        assert 0 < np.mean(trades == 0) == np.mean(trades < 1e-10)


@pytest.mark.slow
def test_more_shares_between_their_bounds_than_are_priced_go_to_the_next_stage():
    case = Case(np.random.default_rng(0).normal(0, 0.01, (400, 300)), 1.0, "Variance")
    with stages() as ran:
        assert_exact(case)
    assert [run.method.columns for run in ran] == [128, None]
