"""Limits are named blocks: new ones need one definition, and the sum of the shares is just one."""

import dataclasses

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxpo
from benchmarks.reference import cvxpy_parts, maximised, normalised
from jaxpo import Status
from jaxpo.core.feasible.blocks import Rows
from jaxpo.core.feasible.distance import Balls, Distance
from jaxpo.core.solver.direct import Direct
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.model.constraints import Constraint, Part
from tests.support import assert_exact, small


@dataclasses.dataclass(frozen=True, eq=False)
class GrossExposure(Constraint):
    upper: float

    def parts(self, name, assets, unit_prices):
        ball = Balls((Distance(np.zeros(len(assets))),))
        return [Part(name, "upper", "gross exposure", ball, np.array([self.upper]))]


def test_a_constraint_defined_in_one_place_is_solved_swept_priced_and_projected():
    case = small(lower=-1.0, risk_aversion=0.1, current=np.zeros(8), turnover=1.6)
    problem = case.problem(constraints=[jaxpo.Bounds(lower=-1.0), GrossExposure(1.6)])
    best = jaxpo.optimize(problem, risk_aversion=0.1)
    assert_exact(case, best.weights)
    swept = jaxpo.sweep(problem, risk_aversion=0.1, limits={"GrossExposure": [0.9, 1.6 + 1e-6]})
    assert swept.status.tolist() == [Status.INFEASIBLE, Status.CONVERGED]
    price = best.binding.set_index("constraint")["shadow_price"]["GrossExposure"]
    assert price == pytest.approx((swept.objective[1] - best.objective) / 1e-6, rel=1e-5)
    assert price > 1e-4
    assert "GrossExposure" in jaxpo.evaluate(problem, 2 * best.weights - 1 / 8).violations[0]
    projected = jaxpo.core.project(np.arange(8.0) - 3, problem.polytope())
    assert np.abs(projected).sum() == pytest.approx(1.6, abs=1e-5)


def test_both_methods_take_other_equalities_and_name_their_multipliers(x64):
    case, tilt = small(lower=-0.3, upper=0.3, risk_aversion=0.1), np.linspace(-1, 1, 8)[None]
    shares, mean, risk, (_, *bounds) = cvxpy_parts(case)
    stated = {"invested": cp.sum(shares) == 0, "tilt": tilt @ shares == 0.2}
    expected = maximised(0.9 * mean - 0.1 * risk, [*stated.values(), *bounds], shares)
    # The peer's returns have their overall mean taken out, which a neutral book does not see.
    spread = normalised(case)[2]
    prices = {name: spread * np.ravel(each.dual_value) for name, each in stated.items()}
    prices["invested"] += 0.9 * case.returns.mean()

    problem = case.problem().to_jax()
    statement = problem._replace(
        blocks=problem.blocks | {"tilt": Rows(tilt, np.zeros(1), equal=True)},
        other_limits={"invested": np.zeros(1), "tilt": np.array([0.2])},
    ).at(np.float64(0.1), np.float64(1))
    for method in Direct(True, 40, 1.0), schedule(statement, Setting()).stages[0].method:
        result = jax.jit(type(method).__call__)(method, statement, np.zeros(8))
        assert result.status == Status.CONVERGED
        np.testing.assert_allclose(result.shares, expected, atol=1e-8)
        for name, price in prices.items():
            np.testing.assert_allclose(result.multipliers[name], price, rtol=1e-6)
