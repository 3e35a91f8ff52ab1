"""Published answers and real data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpo
from benchmarks.data import WEEKLY, returns_of
from benchmarks.reference import Case
from tests.support import assert_exact


@pytest.mark.parametrize("number", [1, 3, 5])
@pytest.mark.slow
def test_or_library_frontiers(shared, number):
    prices = jaxpo.read_table(shared / "data" / "orlib" / f"indtrack{number}.csv").drop(
        columns="Index"
    )
    problem = jaxpo.Problem(jaxpo.Scenarios.from_prices(prices, log=True), risk=jaxpo.Variance())
    for mean, variance in np.loadtxt(shared / "data" / "orlib" / f"portef{number}.txt")[600::127]:
        best = jaxpo.optimize(problem, min_mean=mean)
        assert best.risk == pytest.approx(variance, rel=2e-4)


def test_more_assets_than_scenarios(shared):
    assert_exact(Case(returns_of("indtrack6", shared / "data").to_numpy(), 0.8, upper=0.05))


def test_the_table_of_rockafellar_and_uryasev_is_approached():
    means = [0.0101110, 0.0043532, 0.0137058]
    covariance = [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
    scenarios = jaxpo.Scenarios(
        stats.qmc.MultivariateNormalQMC(means, covariance, seed=0).random(2**16)
    )
    floor = jaxpo.Linear(means, lower=0.011)
    for level, var, cvar in (
        (0.90, 0.067847, 0.096975),
        (0.95, 0.090200, 0.115908),
        (0.99, 0.132128, 0.152977),
    ):
        best = jaxpo.optimize(
            jaxpo.Problem(scenarios, risk=jaxpo.CVaR(level), constraints=[floor]), risk_aversion=1
        )
        assert best.risk == pytest.approx(cvar, rel=2e-3)
        assert np.quantile(-scenarios.returns @ best.weights, level) == pytest.approx(var, rel=3e-3)
        np.testing.assert_allclose(best.weights, [0.45201, 0.11557, 0.43241], atol=0.03)


@pytest.mark.parametrize("name", WEEKLY)
def test_weekly_returns_are_exact_with_caps_groups_and_unequal_probabilities(shared, name):
    returns, rng = returns_of(name, shared / "data").to_numpy(), np.random.default_rng(0)
    rows = (rng.random((3, returns.shape[1])) < 0.4) * np.array([[1.0], [1], [-1]])
    chances = 0.998 ** np.arange(len(returns))[::-1]
    case = Case(
        returns,
        probabilities=chances / chances.sum(),
        upper=0.1,
        rows=rows,
        limits=np.array([0.25, 0.3, -0.5]),
    )
    front = jaxpo.frontier(case.problem(), risk_aversions=[0, 0.05, 0.3, 0.5, 0.8, 1])
    for a, shares, objective in zip(
        front.risk_aversions, front.weights, front.objective, strict=True
    ):
        assert_exact(case.but(risk_aversion=a), shares)
        assert objective == pytest.approx(case.but(risk_aversion=a).objective(shares), rel=1e-12)


@pytest.fixture(scope="module")
def energy(shared):
    folder = shared / "data" / "energy"
    scenarios = jaxpo.Scenarios(
        jaxpo.read_table(folder / "returns.csv"), costs=jaxpo.read_table(folder / "costs.csv")
    )
    capacities = pd.read_csv(folder / "assets.csv", index_col=0)["capacity_gw"]
    return jaxpo.Problem(scenarios, budget=150, constraints=[jaxpo.Capacity(capacities)])


def test_all_best_known_roi_answers_are_met(shared, energy):
    known = pd.read_csv(shared / "data" / "energy" / "best_known.csv").to_numpy()
    assert len(known) == 15
    for budget, a, objective in known:
        best = jaxpo.optimize(energy.replace(budget=budget), risk_aversion=a)
        assert best.objective >= objective - 1e-8
        assert not best.is_global


@pytest.mark.slow
def test_one_wide_batch_meets_them_too_and_agrees_with_the_default(shared, energy):
    known = pd.read_csv(shared / "data" / "energy" / "best_known.csv").to_numpy()
    axes = {
        "budgets": np.union1d(known[:, 0], np.linspace(20, 553, 27))[:32],
        "risk_aversions": np.union1d(known[:, 1], np.linspace(0.01, 0.99, 27)),
    }
    usual, wide = (jaxpo.landscape(energy, **axes, batch_size=width) for width in (None, 1024))
    np.testing.assert_allclose(wide.objective, usual.objective, rtol=0, atol=1e-8)
    for budget, a, objective in known:
        assert wide.to_xarray()["objective"].sel(budget=budget, risk_aversion=a) >= objective - 1e-8


@pytest.mark.slow
def test_the_whole_study_runs_on_the_energy_files(energy):
    base = jaxpo.optimize(energy, risk_aversion=0.6)
    pdf = jaxpo.gain_pdf(energy, base.weights)
    matched = jaxpo.match(
        energy, jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=0.1), start=base.weights
    )
    assert matched.removed > 0.95
    cost = jaxpo.marginal_cost(energy, matched.weights, risk_aversion=0.6)
    assert cost.delta_budget < 0
    there = jaxpo.optimize(energy.replace(budget=150 - cost.delta_budget), risk_aversion=0.6)
    assert there.objective == pytest.approx(cost.value, abs=1e-9)

    land = jaxpo.landscape(
        energy, budgets=np.linspace(20, 553, 32), risk_aversions=np.linspace(0, 1, 32)
    )
    assert (land.status == jaxpo.Status.CONVERGED).all()
    assert np.diff(land.objective, axis=0).max() < 1e-10
    with pytest.raises(
        jaxpo.InfeasibleError,
        match=r"add up to 553, below the budget of 600.*Lower the budget to 553 or less",
    ):
        jaxpo.optimize(energy.replace(budget=600))
