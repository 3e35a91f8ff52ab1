"""The subsolvers against Clarabel, their proof, and screening."""

import functools

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.reference import maximised
from jaxpo.core.solver.sequential import subsolvers
from jaxpo.core.solver.sequential.screening import choose_working_set
from jaxpo.core.solver.sequential.subsolvers import INTERIOR_POINT, INTERIOR_THEN_PIVOTS, PIVOTS
from jaxpo.core.solver.subproblem import Subproblem

pytestmark = pytest.mark.usefixtures("x64")
SUBSOLVERS = [
    jax.jit(functools.partial(each.solve, assets=10))
    for each in (PIVOTS, INTERIOR_POINT, INTERIOR_THEN_PIVOTS)
]
# The rows: a cap with hinges, an equality, three limits, and the hinges of the loss and of the cap.
CAP = 0
EQUALITY = 1
LIMITS = slice(2, 5)
OWN = slice(5, 32)
CAPPED = slice(32, 40)


def random_subproblem(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(seed % 4, 10))  # no curvature, or some of low rank
    weight = np.concatenate([np.full(5, np.inf), rng.choice([0, 0.05, 0.3], 27), np.zeros(8)])
    offset = np.concatenate(
        [[0, 0], rng.choice([0, 0.1], 3), rng.normal(size=35).round(seed % 2) / 5]
    )
    matrix = rng.normal(size=(40, 10))
    matrix[EQUALITY] = 1
    charges = np.zeros((1, 40))
    charges[0, CAPPED] = rng.choice([0, 0.5, 2], 8)
    offset[CAP] = charges[0] @ np.maximum(-offset, 0) + rng.choice([0.01, 0.1, 100])
    bounds = -rng.choice([0, 0.3], 10), rng.choice([0, 0.5, np.inf], 10)
    equalities = np.array([EQUALITY], np.int32)
    linear = rng.normal(size=10)
    return Subproblem(
        root.T @ root, linear, *bounds, matrix, offset, weight, equalities, charges
    ), root


@pytest.mark.parametrize("seed", range(24))
def test_every_subsolver_agrees_with_clarabel(seed):
    subproblem, root = random_subproblem(seed)
    x = cp.Variable(10)
    capped = np.isfinite(subproblem.upper)
    margins = subproblem.matrix @ x + subproblem.offset
    loss = (
        subproblem.linear @ x
        + subproblem.weight[OWN] @ cp.neg(margins[OWN])
        + (cp.sum_squares(root @ x) / 2 if root.size else 0)
    )
    limits = [
        margins[CAP] >= subproblem.charges[0, CAPPED] @ cp.neg(margins[CAPPED]),
        margins[EQUALITY] == 0,
        margins[LIMITS] >= 0,
        x >= subproblem.lower,
        x[capped] <= subproblem.upper[capped],
    ]
    maximised(-loss, limits, x)
    least = loss.value
    for solve in SUBSOLVERS:
        step, proved = solve(subproblem)
        x.value = np.asarray(step.x)
        assert proved
        assert loss.value == pytest.approx(least, abs=1e-8)
        assert max(np.max(limit.violation()) for limit in limits) < 1e-9


def test_the_proof_rejects_a_step_that_is_not_optimal():
    subproblem = jax.tree.map(jnp.asarray, random_subproblem(2)[0])
    step, _ = SUBSOLVERS[0](subproblem)
    assert np.abs(step.x).max() > 0.01
    proofs = [
        jax.jit(subsolvers.certify_step)(subproblem, step._replace(x=step.x * factor))[1]
        for factor in (1, 1 - 1e-6, np.nan)
    ]
    assert proofs == [True, False, False]


class TestWorkingSet(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_is_the_nearest_scenarios_and_the_deeper_ones_are_folded(self):
        rng = np.random.default_rng(0)
        margins = rng.normal(1, 1, 5000)
        weights = rng.choice([0.0, 1.0], 5000)
        choose = self.variant(functools.partial(choose_working_set, size=200))
        members, folded = jax.device_get(choose(jnp.asarray(margins), jnp.asarray(weights)))
        index = members[members < 5000]
        nearest = np.argsort(np.where(weights > 0, np.abs(margins), np.inf))[: index.size]
        assert 180 <= index.size <= 200
        assert set(index) == set(nearest)
        assert (folded == (margins < 0) & ~np.isin(np.arange(5000), index)).all()
