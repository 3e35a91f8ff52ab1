"""Constraints are named blocks, and the sum of the shares is just one."""

import cvxpy as cp
import jax
import numpy as np

from benchmarks.reference import cvxpy_parts, maximised, normalised
from jaxpo import Status
from jaxpo.core.feasible.blocks import Rows
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.interior_point.method import InteriorPoint
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.runtime.memory import LARGEST_BATCH
from tests.support import small


@pytree
class Exposure(Rows):
    name, equal = "exposure", True


def test_both_methods_take_other_equalities_and_name_their_multipliers(x64):
    case, betas = small(lower=-0.3, upper=0.3, risk_aversion=0.1), np.linspace(-1, 1, 8)[None]
    shares, mean, risk, (_, *bounds) = cvxpy_parts(case)
    stated = {"invested": cp.sum(shares) == 0, "exposure": betas @ shares == 0.2}
    expected = maximised(0.9 * mean - 0.1 * risk, [*stated.values(), *bounds], shares)
    # The peer's returns have their overall mean taken out, which a neutral book does not see.
    spread = normalised(case)[2]
    prices = {name: spread * np.ravel(each.dual_value) for name, each in stated.items()}
    prices["invested"] += 0.9 * case.returns.mean()

    problem = case.problem().to_jax().with_block(Exposure(betas, np.zeros(1)), np.array([0.2]))
    statement = problem._replace(
        limits=problem.limits | {"invested": np.zeros(1)},
        risk_aversion=np.float64(0.1),
        budget=np.float64(1),
    ).statement()
    for method in (
        InteriorPoint(True, 40, 1.0),
        schedule(statement, Setting("cpu", 1, LARGEST_BATCH)).stages[0].method,
    ):
        result = jax.jit(type(method).__call__)(method, statement, np.zeros(8))
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.shares, expected, atol=1e-8)
        for name, price in prices.items():
            np.testing.assert_allclose(result.multipliers[name], price, rtol=1e-6)
