"""What every method takes and gives: named blocks of constraints, and a status."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.reference import cvxpy_parts, maximised, normalised
from jaxpo import Status
from jaxpo.core.feasible.blocks import Rows
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.hardware import default_hardware
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.interior_point.method import InteriorPoint
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.core.solver.sequential import method as sequential
from jaxpo.core.status import UNPROVED
from tests.support import small


@pytree
class Exposure(Rows):
    name = "exposure"
    equal = True


def test_both_methods_take_other_equalities_and_name_their_multipliers(x64):
    case = small(lower=-0.3, upper=0.3, risk_aversion=0.1)
    betas = np.linspace(-1, 1, 8)[None]
    shares, mean, risk, (_, *bounds) = cvxpy_parts(case)
    stated = {"invested": cp.sum(shares) == 0, "exposure": betas @ shares == 0.2}
    expected = maximised(0.9 * mean - 0.1 * risk, [*stated.values(), *bounds], shares)
    # The peer's returns have their overall mean taken out, which a neutral book does not see.
    gain_scale = normalised(case)[2]
    prices = {name: gain_scale * np.ravel(each.dual_value) for name, each in stated.items()}
    prices["invested"] += 0.9 * case.returns.mean()

    problem = case.problem().to_jax().with_block(Exposure(betas, np.zeros(1)), np.array([0.2]))
    statement = problem._replace(
        limits=problem.limits | {"invested": np.zeros(1)},
        risk_aversion=np.float64(0.1),
        budget=np.float64(1),
    ).statement()
    interior_point = jax.jit(chex.assert_max_traces(InteriorPoint.__call__, n=1))
    pivots = schedule(statement, Setting(default_hardware(), 1)).stages[0].method
    for result in (
        interior_point(InteriorPoint(True, 40, 1.0), statement, np.zeros(8)),
        jax.jit(type(pivots).__call__)(pivots, statement, np.zeros(8)),
    ):
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.shares, expected, atol=1e-8)
        found = {name: result.multipliers[name] for name in prices}
        chex.assert_trees_all_close(found, prices, rtol=1e-6)
    # The same program serves other limits on the steps, and hands over when they run out.
    assert interior_point(InteriorPoint(True, 1, 0.5), statement, np.zeros(8)).status == UNPROVED


def test_a_projection_that_runs_out_of_steps_hands_over_to_the_next_method(monkeypatch):
    def unfinished(point, polytope):
        return nearest(point, polytope)._replace(status=jnp.int32(Status.MAX_STEPS))

    def first_status(problem):
        statement = problem._replace(risk_aversion=0.5, budget=1.0).statement()
        return sequential.initial_state(statement, jnp.zeros(8)).status

    monkeypatch.setattr(sequential, "nearest", unfinished)
    assert jax.jit(first_status)(small().problem().to_jax()) == UNPROVED
