import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.reference import maximised
from jaxpo.core.solver.interior import by_interior_point
from jaxpo.core.solver.kernel import solve_program
from jaxpo.core.solver.program import Program, is_optimal
from jaxpo.core.solver.screening import working_set

pytestmark = pytest.mark.usefixtures("x64")
solve = jax.jit(solve_program, static_argnames="interior")


def random_program(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(seed % 4, 10))  # no curvature, or some of low rank
    weight = np.append(np.full(3, np.inf), rng.choice([0, 0.05, 0.3], 27))
    offset = np.append(rng.choice([0, 0.1], 3), rng.normal(size=27).round(seed % 2) / 5)
    bounds = -rng.choice([0, 0.3], 10), rng.choice([0, 0.5, np.inf], 10)
    return Program(
        root.T @ root,
        rng.normal(size=10),
        np.ones(10),
        *bounds,
        rng.normal(size=(30, 10)),
        offset,
        weight,
    ), root


@pytest.mark.parametrize("seed", range(16))
def test_both_methods_agree_with_clarabel(seed):
    program, root = random_program(seed)
    x, capped = cp.Variable(10), np.isfinite(program.upper)
    margins = program.matrix @ x + program.offset
    loss = (
        program.linear @ x
        + program.weight[3:] @ cp.neg(margins[3:])
        + (cp.sum_squares(root @ x) / 2 if root.size else 0)
    )
    maximised(
        -loss,
        [cp.sum(x) == 0, x >= program.lower, x[capped] <= program.upper[capped], margins[:3] >= 0],
        x,
    )
    least = loss.value
    steps = [solve(program, interior=interior) for interior in (False, True)]
    assert all(proved for _, proved in steps)
    for step in steps[0][0], steps[1][0], jax.jit(by_interior_point)(program):
        x.value = np.asarray(step.x)
        assert loss.value == pytest.approx(least, abs=1e-8)


def test_the_proof_rejects_a_step_that_is_not_optimal():
    program = jax.tree.map(jnp.asarray, random_program(2)[0])
    step, _ = solve(program, interior=False)
    assert np.abs(step.x).max() > 0.01
    assert not is_optimal(program, step._replace(x=step.x * (1 - 1e-6)))
    assert not is_optimal(program, step._replace(x=step.x * np.nan))


def test_the_working_set_is_the_nearest_scenarios_and_the_deeper_ones_are_folded():
    rng = np.random.default_rng(0)
    margins, weights = rng.normal(1, 1, 5000), rng.choice([0.0, 1.0], 5000)
    members = working_set(jnp.asarray(margins), jnp.asarray(weights), 200)
    index = np.asarray(members.places)[np.asarray(members.places) < 5000]
    nearest = np.argsort(np.where(weights > 0, np.abs(margins), np.inf))[: index.size]
    assert 180 <= index.size <= 200
    assert set(index) == set(nearest)
    assert (np.asarray(members.folded) == (margins < 0) & ~np.isin(np.arange(5000), index)).all()
