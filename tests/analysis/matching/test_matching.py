import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxpo
from benchmarks.local_peers import Ipopt
from benchmarks.peers import NumpyMismatch, slsqp_match
from benchmarks.reference import Case
from tests.support import energy_case, small


def boosted(problem, weights, extra=0.1, quantile=0.8, **options):
    pdf = jaxpo.gain_pdf(problem, weights, **options)
    return jaxpo.boost_high_gains(pdf, above=pdf.quantile(quantile), extra=extra)


def test_without_capacities_over_99_percent_goes(study):
    target = boosted(study.problem, study.base.weights, 0.25)
    matched = jaxpo.match(study.problem.replace(constraints=[]), target, start=study.base.weights)
    mismatch = NumpyMismatch(energy_case(study.universe), target)
    assert matched.discrepancy == pytest.approx(mismatch(matched.weights), rel=1e-9)
    assert matched.initial_discrepancy == pytest.approx(mismatch(study.base.weights), rel=1e-9)
    assert matched.discrepancy == matched.history.min() < 0.01 * matched.initial_discrepancy
    assert matched.status is jaxpo.Status.CONVERGED


def test_with_tight_capacities_the_match_is_partial_and_moves_to_merchant(study):
    problem = study.problem.replace(budget=0.9 * study.universe.capacities.sum())
    base = jaxpo.optimize(problem)
    matched = jaxpo.match(problem, boosted(problem, base.weights, 0.25), start=base.weights)
    assert 0.1 < matched.removed < 0.95
    assert energy_case(study.universe, problem.budget).violation(matched.weights) < 1e-12
    assert (matched.weights - base.weights)[
        study.universe.assets["contract"] == "Merchant"
    ].sum() > 0.02


def test_a_hidden_portfolios_pdf_is_matched(study):
    hidden = study.universe.capacities * np.random.default_rng(0).uniform(0.5, 1, 40)
    target = jaxpo.Target.from_pdf(jaxpo.gain_pdf(study.problem, hidden / hidden.sum()))
    assert jaxpo.match(study.problem, target, start=study.base.weights).removed > 0.999


@pytest.mark.parametrize("seed", range(4))
def test_it_leaves_at_most_a_percent_more_than_slsqp(seed):
    universe = jaxpo.datasets.energy(seed=seed)
    for part, extra in (0.3, 0.1), (0.6, 0.25), (0.85, 0.15):
        case = energy_case(universe, part * universe.capacities.sum())
        start = jaxpo.optimize(case.problem()).weights.to_numpy()
        target = boosted(case.problem(), start, extra)
        mismatch = NumpyMismatch(case, target)
        matched = jaxpo.match(case.problem(), target, start=start)
        assert mismatch(matched.weights) <= mismatch(
            slsqp_match(case, mismatch, start)
        ) + 0.01 * mismatch(start)


def test_many_scenarios_are_binned_and_rows_and_turnover_hold():
    equal = np.full(8, 1 / 8)
    case = Case(
        jaxpo.datasets.market(2000, 8).to_numpy(),
        rows=np.eye(8)[:2] + np.eye(8)[2:4],
        limits=np.full(2, 0.26),
        current=equal,
        turnover=0.3,
    )
    target = boosted(case.problem(), equal, 0.05)
    matched = jaxpo.match(case.problem(), target, start=equal)
    assert case.violation(matched.weights) < 1e-12
    assert np.abs(matched.weights - equal).sum() == pytest.approx(0.3)
    assert matched.discrepancy == pytest.approx(
        NumpyMismatch(case, target)(matched.weights), rel=1e-4
    )
    assert matched.removed > 0.2


@pytest.mark.parametrize("kernel", ["triangular", "epanechnikov"])
def test_the_kernel_changes_the_matched_tail_little(study, kernel):
    pdf = jaxpo.gain_pdf(study.problem, study.base.weights, kernel=kernel)
    (above,) = study.target.region.edges
    other = jaxpo.match(
        study.problem, jaxpo.boost_high_gains(pdf, above=above, extra=0.1), start=study.base.weights
    )
    assert jaxpo.gain_pdf(study.problem, other.weights, bandwidth=pdf.bandwidth).probability_above(
        above
    ) == pytest.approx(study.matched.pdf.probability_above(above), abs=0.005)
    assert (
        NumpyMismatch(energy_case(study.universe), study.target)(other.weights)
        < 0.02 * study.matched.initial_discrepancy
    )


def test_the_histogram_is_refused_with_the_reason(study):
    with pytest.raises(jaxpo.InputError, match="histogram, which has no gradient"):
        jaxpo.match(
            study.problem,
            boosted(study.problem, study.base.weights, kernel="rectangular"),
            start=study.base.weights,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "discrepancy", [jaxpo.Lp(1), jaxpo.KullbackLeibler(), jaxpo.Wasserstein(1)], ids=str
)
def test_other_discrepancies_reach_the_wanted_tail(study, discrepancy):
    matched = jaxpo.match(
        study.problem, study.target, start=study.base.weights, discrepancy=discrepancy
    )
    assert matched.removed > 0.9
    assert study.target.region.probability(matched.pdf) == pytest.approx(0.3, abs=0.02)


def test_a_far_target_needs_wasserstein_and_match_says_so():
    case = small().but(returns=small().returns / 10 + np.arange(8) / 10)
    problem, start = case.problem(), np.eye(8)[0]
    target = jaxpo.Target.from_samples(case.gains(np.eye(8)[5]))
    with pytest.warns(jaxpo.JaxpoWarning, match="no gradient.*Wasserstein"):
        assert jaxpo.match(problem, target, start=start).removed < 1e-6
    matched = jaxpo.match(
        problem, target, start=start, discrepancy=jaxpo.Wasserstein(2), tolerance=1e-6
    )
    assert matched.pdf.mean == pytest.approx(0.5, abs=0.002)


def test_any_optax_optimizer_and_the_papers_projector(study, x64):
    for optimizer in (
        optax.adam(1e-3),
        jaxpo.core.adaptive_projected_gradient(2e-4, study.problem.polytope()),
    ):
        matched = jaxpo.match(
            study.problem, study.target, start=study.base.weights, optimizer=optimizer
        )
        assert matched.removed > 0.95
        assert jaxpo.evaluate(study.problem, matched.weights).violations == ()


def test_an_infeasible_start_is_projected_and_an_unfinished_match_raises(study):
    with pytest.warns(jaxpo.JaxpoWarning, match="start is infeasible.*projected"):
        matched = jaxpo.match(study.problem, study.target, start=1 / 40)
    assert jaxpo.evaluate(study.problem, matched.start).violations == ()
    with pytest.raises(jaxpo.ConvergenceError, match="after 3 steps"):
        jaxpo.match(study.problem, study.target, start=study.base.weights, max_steps=3)
    with pytest.raises(jaxpo.InfeasibleError, match="capacities"):
        jaxpo.match(study.problem.replace(budget=1e4), study.target, start=study.base.weights)


def test_a_riskless_start_stays_finite():
    case = small().but(returns=np.where(np.arange(8) == 0, 0.001, small().returns))
    pdf = jaxpo.gain_pdf(case.problem(), np.eye(8)[0])
    assert np.trapezoid(pdf.density, pdf.grid) == pytest.approx(1, abs=1e-5)
    target = jaxpo.Target(
        np.linspace(-0.05, 0.05, 512), stats.norm(0.002, 0.01).pdf, bandwidth=0.004
    )
    assert jaxpo.match(case.problem(), target, start=np.eye(8)[0]).removed > 0.9


@pytest.mark.slow
def test_a_batch_gives_what_single_calls_do(study):
    targets = [
        boosted(study.problem, study.base.weights, extra) for extra in (0.02, 0.05, 0.08, 0.1, 0.12)
    ]
    targets.append(
        jaxpo.Target(study.target.grid[::2], study.target.density[::2], weight=study.target.region)
    )
    # The first target is out of reach. At the default tolerance, rounding alone moves the place
    # where its descent stalls by as much as the ends may differ here.
    options = {"tolerance": 1e-4}
    batch = jaxpo.match_many(
        study.problem, targets, starts=study.base.weights, batch_size=3, **options
    )
    assert [each.status for each in batch] == [0] * 6
    # Spectral steps amplify rounding, so the paths agree at first and the ends in quality.
    for target, each in zip(targets[:5], batch, strict=False):
        single = jaxpo.match(study.problem, target, start=study.base.weights, **options)
        np.testing.assert_allclose(each.history[:8], single.history[:8], rtol=1e-8)
        assert each.removed == pytest.approx(single.removed, abs=1e-3)
    coarse = jaxpo.Target(
        targets[-1].grid,
        targets[-1].density,
        weight=targets[-1].weight,
        bandwidth=study.pdf.bandwidth,
    )
    assert batch[-1].discrepancy == pytest.approx(
        NumpyMismatch(energy_case(study.universe), coarse)(batch[-1].weights)
    )
    starts = jaxpo.frontier(study.problem, risk_aversions=np.linspace(0.4, 1, 6)).to_pandas(
        weights=True
    )
    np.testing.assert_allclose(
        [each.start for each in jaxpo.match_many(study.problem, study.target, starts=starts)],
        starts,
        atol=1e-14,
    )


def slsqp_under_floor(case, mismatch, floor, start):
    """The smooth form: CVaR through a threshold and a shortfall for each scenario."""
    count, size = case.returns.shape
    a, losses, scale = case.risk_aversion, -case.gains(start), 0.01 / mismatch(start)
    threshold = np.quantile(losses, case.level)
    lifted = Case(
        np.zeros((1, size + 1 + count)),
        lower=np.concatenate([case.lower, [-np.inf], np.zeros(count)]),
        upper=np.append(case.upper, np.full(count + 1, np.inf)),
    )

    def constraints(x):
        gains = case.gains(x[:size])
        objective = (1 - 2 * a) * gains.mean() - a * (
            x[size] + x[size + 1 :].mean() / (1 - case.level)
        )
        return np.append(x[size + 1 :] + gains + x[size], objective - floor)

    return optimize.minimize(
        lambda x: scale * mismatch(x[:size]),
        np.concatenate([start, [threshold], np.maximum(losses - threshold, 0)]),
        jac=lambda x: np.pad(scale * mismatch.gradient(x[:size]), (0, count + 1)),
        method="SLSQP",
        bounds=optimize.Bounds(lifted.lower, lifted.upper),
        constraints=[
            {"type": "ineq", "fun": constraints},
            {"type": "eq", "fun": lambda x: x[:size].sum() - 1},
        ],
        options={"maxiter": 300, "ftol": 1e-11},
    ).x[:size]


@pytest.mark.parametrize("most", [15.0, 45.0])
def test_a_match_at_a_price_keeps_it_and_is_as_good_as_slsqp(study, most):
    matched = jaxpo.match(
        study.problem, study.target, start=study.base.weights, risk_aversion=0.5, max_cost=most
    )
    assert (
        -most * (1 + 1e-8)
        <= jaxpo.marginal_cost(study.problem, matched.weights).delta_budget
        <= -0.99 * most
    )
    case, larger = energy_case(study.universe, 250), energy_case(study.universe, 250 + most)
    floor = larger.objective(Ipopt(larger).solve(0.5, larger.upper))
    mismatch = NumpyMismatch(case, study.target)
    theirs = slsqp_under_floor(case, mismatch, floor, study.base.weights.to_numpy())
    assert min(case.objective(theirs), case.objective(matched.weights)) >= floor - 1e-8
    assert case.violation(matched.weights) < 1e-12
    assert mismatch(matched.weights) <= mismatch(theirs) + 0.002 * matched.initial_discrepancy


@pytest.mark.slow
def test_a_start_that_matches_already_but_is_too_dear_is_brought_under_the_price(study):
    target = jaxpo.Target.from_pdf(study.matched.pdf, weight=study.target.region)
    matched = jaxpo.match(study.problem, target, start=study.matched.weights, max_cost=45)
    assert matched.initial_discrepancy < 1e-20
    assert jaxpo.marginal_cost(study.problem, matched.weights).delta_budget >= -45 * (1 + 1e-8)
    mismatch = NumpyMismatch(energy_case(study.universe), target)
    assert mismatch(matched.weights) < 0.05 * mismatch(study.base.weights)


@pytest.mark.slow
def test_the_curve_of_mismatch_against_cost(study):
    curve = jaxpo.match_curve(study.problem, study.target, start=study.base.weights, points=5)
    left = curve.discrepancy / curve.initial_discrepancy
    assert (np.diff(left) <= 0).all()
    assert left[0] == pytest.approx(1)
    assert left[2] < 0.04
    for cost, shares in zip(curve.costs, curve.weights, strict=True):
        assert -jaxpo.marginal_cost(study.problem, shares).delta_budget <= cost + 1e-6

    flat = study.problem.replace(constraints=[jaxpo.Bounds(upper=study.universe.capacities / 250)])
    curve = jaxpo.match_curve(flat, study.target, start=study.base.weights, points=3)
    assert np.isnan(curve.costs).all()
    whole = study.base.objective - jaxpo.evaluate(flat, study.matched.weights).objective
    assert curve.objective_given_up[1] <= whole / 2 + 1e-9
    assert curve.discrepancy[1] < 0.04 * curve.initial_discrepancy
    with pytest.warns(jaxpo.JaxpoWarning, match="flat"):
        assert jaxpo.match(flat, study.target, start=study.base.weights, max_cost=10).removed < 1e-6


def with_catastrophe(chance):
    chances = np.append(chance, np.full(59, (1 - chance) / 59))
    case = small(probabilities=chances)
    return case.but(returns=np.vstack([np.full(8, -1.0), case.returns[1:] / 10]))


def test_the_default_grid_resolves_the_bandwidth_beside_a_rare_catastrophe():
    case = with_catastrophe(1e-8)
    problem, target = case.problem(), boosted(case.problem(), 1 / 8)
    pdf = jaxpo.gain_pdf(problem, 1 / 8)
    assert np.trapezoid(pdf.density, pdf.grid) == pytest.approx(1, abs=1e-6)
    assert np.diff(target.grid).max() < pdf.bandwidth
    with pytest.warns(jaxpo.JaxpoWarning, match="cannot resolve"):
        jaxpo.gain_pdf(problem, 1 / 8, bandwidth=1e-7)


def test_a_match_on_a_grid_that_is_too_coarse_says_so():
    problem = small().problem()
    pdf = jaxpo.gain_pdf(problem, 1 / 8, grid=np.linspace(-10, 10, 512))
    target = jaxpo.Target.from_pdf(pdf)
    with pytest.warns(jaxpo.JaxpoWarning, match="too coarse"):
        jaxpo.match(problem, target, start=1 / 8)


@pytest.mark.slow
def test_wasserstein_is_not_blinded_by_a_rare_catastrophe():
    calm = with_catastrophe(0.0).problem()
    target, options = boosted(calm, 1 / 8), {"start": 1 / 8, "discrepancy": jaxpo.Wasserstein()}
    rare, never = (
        jaxpo.match(each, target, **options) for each in (with_catastrophe(1e-9).problem(), calm)
    )
    assert rare.initial_discrepancy == pytest.approx(never.initial_discrepancy, rel=0.01)


def test_jaxs_checks_for_nan_and_infinity_stop_no_healthy_call(study):
    for setting in "jax_debug_nans", "jax_debug_infs":
        jax.config.update(setting, True)
        try:
            matched = jaxpo.match(study.problem, study.target, start=study.base.weights)
            swept = jaxpo.sweep(study.problem, budgets=[250, 1e4])
        finally:
            jax.config.update(setting, False)
        assert matched.discrepancy == study.matched.discrepancy
        assert swept.status.tolist() == [jaxpo.Status.CONVERGED, jaxpo.Status.INFEASIBLE]
