import chex
import cvxpy as cp
import jax
import numpy as np
import pytest

from benchmarks.reference import Case, Unsolved, by_highs, cvxpy_parts, maximised
from jaxpo import core
from jaxpo.core.feasible.blocks import BoundedPlane, Plane
from jaxpo.core.feasible.box import project_onto_box
from jaxpo.core.hardware import PLANNED_FOR
from tests.support import grouped, small

pytestmark = pytest.mark.usefixtures("x64")


class TestUnderJitAndWithout(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_cap_passes_the_excess_on(self):
        polytope = Case(np.zeros((2, 3)), upper=0.4).problem().polytope()
        shares = self.variant(core.project)(np.array([0.6, 0.4, 0.0]), polytope)
        chex.assert_trees_all_close(shares, np.array([0.4, 0.4, 0.2]), rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize(("held", "is_met"), [(1e-12, True), (3e-11, True), (1e-9, False)])
def test_a_conflict_is_as_large_as_the_least_that_one_limit_must_give(held, is_met):
    """A share must be 0 and may not be sold. The facets of the turnover magnify that conflict."""
    for seed in range(20):
        current = np.append(held, (1 - held) * np.random.default_rng(seed).dirichlet(np.ones(7)))
        case = small(upper=np.append(0, np.ones(7)), current=current, turnover=0)
        found = core.project(np.full(8, 1 / 8), case.problem().polytope())
        assert case.is_feasible(found) if is_met else np.isnan(found).all()


def test_all_kinks_at_once_give_the_projection_that_a_search_does():
    rng = np.random.default_rng(0)
    shape = 400, 8
    points = rng.normal(size=shape).round(1) * rng.choice([0.1, 1, 1e18], (400, 1))
    lower = rng.choice([0, -0.2, -np.inf, 0.05], shape)
    upper = rng.choice([0.05, 0.3, 0.6, np.inf], shape)
    upper[:, 0] = 1
    lower[np.abs(points).max(axis=1) > 10] = 0

    @jax.jit
    @jax.vmap
    def project(point, lower, upper):
        return project_onto_box(point, BoundedPlane(lower, upper, Plane(np.ones(8), 1.0)))

    with PLANNED_FOR("accelerator"):
        at_once = project(points, lower, upper)
    np.testing.assert_allclose(at_once.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(at_once, project(points, lower, upper), atol=1e-12)


def test_other_limits_need_no_new_trace():
    chex.clear_trace_counter()
    project = jax.jit(chex.assert_max_traces(core.project, n=1))
    for upper in 0.4, 0.5, np.inf:
        polytope = Case(np.zeros((2, 3)), upper=upper).problem().polytope()
        assert project(np.array([0.6, 0.4, 0.0]), polytope)[0] == pytest.approx(min(upper, 0.6))


@pytest.mark.parametrize("kind", ["bounds", "rows", "turnover", "both"])
def test_agrees_with_a_qp_solver_on_random_polytopes(kind):
    rng, solved = np.random.default_rng(0), 0
    for number in range(40):
        case = small(
            lower=rng.choice([0, -0.2, -np.inf, 0.05], 8),
            upper=rng.choice([0.05, 0.3, 0.6, np.inf], 8),
        )
        if kind in ("rows", "both"):
            rows = rng.normal(size=(3, 8)).round(number % 2)
            rows[2] = -rows[1] if number % 4 == 0 else rows[2]  # an equality
            case = case.but(
                rows=rows, limits=rows.mean(axis=1) + (number % 4 > 0) * rng.normal(0.05, 0.1, 3)
            )
        if kind in ("turnover", "both"):
            case = case.but(current=rng.dirichlet(np.ones(8)), turnover=rng.uniform(0.3, 1.2))
        point = rng.normal(size=8) * rng.choice([0.2, 5])
        found = np.asarray(core.project(point, case.problem().polytope()))
        shares, _, _, constraints = cvxpy_parts(case)
        try:
            expected = maximised(-cp.sum_squares(shares - point), constraints, shares)
        except Unsolved:
            assert np.isnan(found).all()
            continue
        solved += 1
        assert case.violation(found) < 1e-12
        np.testing.assert_allclose(found, expected, atol=1e-6)
        assert np.linalg.norm(found - point) <= np.linalg.norm(expected - point) + 1e-10
    assert solved >= 15


def test_a_far_point_lands_inside():
    case = grouped()
    found = core.project(1e9 * np.random.default_rng(0).normal(size=8), case.problem().polytope())
    assert case.violation(found) < 1e-9


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "case",
    [
        small(),
        small(lower=-0.2, upper=0.45),
        grouped(),
        small(current=np.full(8, 1 / 8), turnover=0.6, upper=0.3),
    ],
)
def test_a_far_point_lands_on_the_vertex_that_a_linear_program_finds(case, dtype, x64):
    polytope = case.problem().polytope()
    for direction in np.random.default_rng(0).normal(size=(6, 8)):
        linear = case.but(returns=np.tile(direction, (60, 1)), risk_aversion=0.0)
        for distance in 1e5, 3e7, 1e16, 1e30:
            found = core.project((distance * direction).astype(dtype), polytope)
            np.testing.assert_allclose(found, by_highs(linear), atol=100 * np.finfo(dtype).eps)


def test_the_jacobian_agrees_with_finite_differences():
    polytope, point = grouped().problem().polytope(), np.random.default_rng(3).normal(0.1, 0.15, 8)
    expected = [
        (core.project(point + step, polytope) - core.project(point - step, polytope)) / 2e-6
        for step in 1e-6 * np.eye(8)
    ]
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(
        jax.jacrev(core.project)(point, polytope), np.transpose(expected), atol=1e-8
    )


def test_rows_that_imply_each_other_are_no_conflict_far_out():
    group = np.arange(8) < 3
    rows = np.array([group, ~group, -1.0 * group, 3.0 * group, -1.0 * ~group])
    case = Case(np.zeros((2, 8)), lower=-np.inf, rows=rows, limits=rows.mean(axis=1))
    for point in 5e6 * np.random.default_rng(0).normal(size=(20, 8)):
        right = point - np.where(group, point[:3].mean(), point[3:].mean()) + 1 / 8
        np.testing.assert_allclose(core.project(point, case.problem().polytope()), right, atol=1e-7)
