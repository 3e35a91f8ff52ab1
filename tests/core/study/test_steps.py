"""A portfolio's statistics, PDF, targets and discrepancy in a trace, and what each refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxpo
from benchmarks.peers import NumpyMismatch
from jaxpo import Status, core
from tests.support import CURRENT, full_mandate, grouped

pytestmark = pytest.mark.usefixtures("x64")
CASE = grouped()
PROBLEM = CASE.problem()
TARGETS = {
    "boost_high_gains": {"above": 0.02, "extra": 0.1},
    "boost_band": {"above": 0.0, "below": 0.03, "extra": 0.1},
    "trim_losses": {"below": -0.01, "remove": 0.05},
}


def test_the_statistics_of_a_portfolio_with_cash_and_costs():
    stated = full_mandate()
    shares = np.array([0.6, -0.1, 0.1, 0.1, 0.1, 0.1, 0, 0])
    found = core.evaluate(stated.problem().to_jax(), shares, stated.risk_aversion, 1.0)
    assert found.objective == pytest.approx(stated.objective(shares), abs=1e-14)
    assert found.violation >= 0.1 - 1e-15
    inside = core.evaluate(PROBLEM.to_jax(), core.project(CURRENT, PROBLEM.polytope()), 0.5, 1.0)
    assert 0 <= inside.violation < 1e-14
    assert np.isnan(core.evaluate(PROBLEM.to_jax(), CURRENT, 0.5, -1.0).objective)


@pytest.mark.parametrize("rule", [None, "silverman"])
def test_the_pdf_is_a_sum_of_normals_on_the_default_grid(rule):
    pdf = core.gain_pdf(PROBLEM.to_jax(), CURRENT, 1.0, bandwidth=rule)
    gains, chances = CASE.returns @ CURRENT, CASE.probabilities
    spread = 1.06 * np.sqrt(np.cov(gains, aweights=chances, ddof=0))
    if rule:
        quartiles = np.quantile(gains, [0.25, 0.75], weights=chances, method="inverted_cdf")
        spread = 0.9 * min(spread / 1.06, np.ptp(quartiles) / 1.34)
    width = spread * (chances @ chances) ** 0.2
    grid = np.linspace(gains.min() - 5 * width, gains.max() + 5 * width, 512)
    np.testing.assert_allclose(pdf.grid, grid, atol=1e-15)
    np.testing.assert_allclose(pdf.density, stats.norm.pdf(grid[:, None], gains, width) @ chances)


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_and_its_discrepancy_are_those_of_the_top_level(name):
    options = TARGETS[name]
    expected = getattr(jaxpo, name)(jaxpo.gain_pdf(PROBLEM, CURRENT), **options)
    pdf = core.gain_pdf(PROBLEM.to_jax(), CURRENT, 1.0)
    target = getattr(core, name)(pdf, **options)
    jax.tree.map(
        lambda *both: np.testing.assert_allclose(*both, atol=1e-11), target, expected.to_jax()
    )
    found = core.discrepancy(PROBLEM.to_jax(), CURRENT[::-1], target, 1.0)
    assert found == pytest.approx(NumpyMismatch(CASE, expected)(CURRENT[::-1]), rel=1e-9)
    too_much = {key: 0.99 if key in ("extra", "remove") else x for key, x in options.items()}
    assert np.isnan(getattr(core, name)(pdf, **too_much).density).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_the_discrepancy_from_a_moving_target_has_the_right_gradient(name):
    arrays = PROBLEM.to_jax()

    @jax.jit
    def mismatch(data, base, shares, options):
        own = arrays.replace(**data)
        target = getattr(core, name)(core.gain_pdf(own, base, 1.0), **options)
        return core.discrepancy(own, shares, target, 1.0)

    data = {"returns": CASE.returns, "probabilities": CASE.probabilities}
    at = data, CURRENT, CURRENT[::-1], TARGETS[name]
    slopes = jax.grad(mismatch, range(4))(*at)
    leaves, tree = jax.tree.flatten(at)
    rng = np.random.default_rng(0)
    for number, slope in enumerate(jax.tree.leaves(slopes)):
        move = 1e-7 * rng.normal(size=slope.shape)
        ahead, behind = (
            mismatch(
                *tree.unflatten(
                    [x + way * (n == number) if n == number else x for n, x in enumerate(leaves)]
                )
            )
            for way in (move, -move)
        )
        assert np.sum(slope * move) == pytest.approx(float(ahead - behind) / 2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.01)], ids=["spectral", "adam"])
def test_a_batch_of_matches_finds_known_portfolios_and_reports_its_failures(optimizer):
    arrays = PROBLEM.replace(constraints=[jaxpo.Capacity(1)]).to_jax()
    goals = np.random.default_rng(0).dirichlet(np.full(8, 5.0), 8)
    goals[6] = np.nan
    budgets = np.array([1.0] * 7 + [9.0])

    def matched(goal, budget):
        target = core.gain_pdf(arrays, goal, budget)
        found = core.match(arrays, target, np.eye(8)[0] * 2, budget, optimizer=optimizer)
        return found, core.discrepancy(arrays, found.weights, target, budget)

    with jax.numpy_dtype_promotion("standard" if optimizer else "strict"):
        found, again = jax.jit(jax.vmap(matched))(goals, budgets)
    assert found.status.tolist() == [0] * 6 + [Status.NON_FINITE, Status.INFEASIBLE]
    assert np.isnan(found.weights[6:]).all()
    assert (found.discrepancy[:6] < 0.05 * found.initial_discrepancy[:6]).all()
    np.testing.assert_allclose(found.discrepancy, again, rtol=1e-8)
    np.testing.assert_allclose(found.weights[:6].sum(axis=1), 1)


@pytest.mark.slow
def test_a_match_has_no_derivative_but_can_be_held_fixed():
    arrays = PROBLEM.to_jax()
    target = jaxpo.Target(np.linspace(-0.1, 0.1, 64), stats.norm(0, 0.02).pdf).to_jax()

    def first_share(start):
        return core.match(arrays, target, start, 1.0, max_steps=3).weights[0]

    for differentiate in jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f)):
        with pytest.raises(jaxpo.InputError, match="match is not unique"):
            differentiate(first_share)(CURRENT)
    slopes = jax.grad(lambda x: x[0] * jax.lax.stop_gradient(first_share(x)))(CURRENT)
    np.testing.assert_array_equal(slopes, np.eye(8)[0] * first_share(CURRENT))
    assert core.match(arrays, target, CURRENT, 1.0, max_steps=3).status == Status.MAX_STEPS


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: jaxpo.optimize(PROBLEM, risk_aversion=x), r"jaxpo\.core\.solve"),
        (lambda x: jaxpo.evaluate(PROBLEM, {0: x, "b": 1}), r"jaxpo\.core\.evaluate"),
        (lambda x: jaxpo.gain_pdf(PROBLEM, [x] * 8), r"jaxpo\.core\.gain_pdf"),
        (lambda x: jaxpo.boost_high_gains(None, above=x, extra=0.1), r"core\.boost_high_gains"),
        (lambda x: jaxpo.match(PROBLEM, None, start=x), r"jaxpo\.core\.match"),
        (lambda x: jaxpo.marginal_cost(PROBLEM, x), r"jaxpo\.core\.marginal_cost"),
        (
            lambda x: jaxpo.landscape(PROBLEM, budgets=[x], risk_aversions=[0]),
            "solve under jax.vmap",
        ),
        (lambda x: jaxpo.Scenarios(x * jnp.ones((3, 2))), r"traced.*to_jax\(\)\.replace"),
        (lambda x: PROBLEM.replace(budget=x), r"traced, which only jaxpo\.core"),
    ],
)
def test_the_top_level_names_what_takes_a_tracer(call, words):
    with pytest.raises(jaxpo.InputError, match=words):
        jax.eval_shape(call, 0.5)


def test_the_core_names_what_it_takes():
    arrays, pdf = PROBLEM.to_jax(), jaxpo.gain_pdf(PROBLEM, CURRENT)
    histogram = jaxpo.Target.from_samples(pdf.gains, kernel="rectangular")
    capped = PROBLEM.replace(constraints=[jaxpo.RiskLimit(jaxpo.Variance(), upper=1)]).to_jax()
    calls = {
        r"problem\.to_jax\(\), not Problem": lambda: core.evaluate(PROBLEM, CURRENT, 0.5, 1.0),
        "one number.*vmap": lambda: core.solve(arrays, np.ones(3), 1.0),
        r"shape \(3,\), but the problem has 8": lambda: core.marginal_cost(arrays, [1, 0, 0], 0, 1),
        r"core\.gain_pdf, not GainPDF": lambda: core.trim_losses(pdf, below=0, remove=0.1),
        r"Target\.to_jax\(\).*not Target": lambda: core.match(arrays, histogram, CURRENT, 1.0),
        "makes a histogram": lambda: core.match(arrays, histogram.to_jax(), CURRENT, 1.0),
        "RiskLimit": lambda: core.match(capped, histogram.to_jax(), CURRENT, 1.0),
        "two points or more": lambda: core.gain_pdf(arrays, CURRENT, 1.0, points=1),
    }
    for words, call in calls.items():
        with pytest.raises(jaxpo.InputError, match=words):
            call()


def test_a_figure_that_a_new_crash_would_move_at_once_has_no_slope_in_it():
    problem = PROBLEM.replace(constraints=[jaxpo.RiskLimit(jaxpo.WorstCase(), upper=0)])
    arrays = problem.to_jax().replace(returns=np.vstack([CASE.returns[1:], np.full(8, -0.5)]))
    target = jaxpo.Target.from_samples(CASE.returns[:, 0]).to_jax()

    def figures(chances):
        own = arrays.replace(probabilities=chances)
        far = core.discrepancy(own, CURRENT, target, 1.0, discrepancy=jaxpo.Wasserstein())
        found = core.evaluate(own, CURRENT, 0.5, 1.0)
        pdf = core.gain_pdf(own, CURRENT, 1.0)
        return jnp.stack([far, found.violation, pdf.density[100], found.mean])

    slopes = jax.jit(jax.jacfwd(figures))(np.append(np.ones(59), 0))
    assert np.isnan(slopes[:, -1]).tolist() == [True, True, True, False]
    assert np.isfinite(slopes[:, :-1]).all()


def test_a_falling_grid_gives_nan():
    arrays, grid = PROBLEM.to_jax(), np.linspace(0.1, -0.1, 512)
    assert np.isnan(core.gain_pdf(arrays, CURRENT, 1.0, grid=grid).density).all()
    target = core.gain_pdf(arrays, CURRENT[::-1], 1.0)._replace(grid=grid)
    assert np.isnan(core.discrepancy(arrays, CURRENT, target, 1.0))
