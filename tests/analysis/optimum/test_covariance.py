"""A covariance matrix or a factor model, against closed forms, cvxpy and the same as scenarios."""

import json
import tracemalloc

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import jaxpo
from benchmarks import quadratic_peers
from benchmarks.everyday import solve_mandate
from benchmarks.reference import by_convex_peer
from jaxpo import Covariance, core
from jaxpo.cli import main
from jaxpo.runtime import plan
from tests.support import CURRENT, assert_exact, grouped, small, stages

NAMES = list("ABCDEFGH")
FACTORS = ["market", "value", "size"]


def model(seed=0):
    """Means, loadings, specific variances and the factors' covariance; then the whole matrix."""
    rng = np.random.default_rng(seed)
    loadings = pd.DataFrame(rng.normal(0.5, 0.5, (8, 3)), NAMES, FACTORS)
    specific = pd.Series(rng.uniform(0.01, 0.05, 8), NAMES)
    root = rng.normal(0, 0.1, (3, 3))
    factors = pd.DataFrame(root @ root.T, FACTORS, FACTORS)
    means = pd.DataFrame([rng.normal(0.06, 0.02, 8)], columns=NAMES)
    return means, loadings, specific, factors, loadings @ factors @ loadings.T + np.diag(specific)


MEANS, LOADINGS, SPECIFIC, OF_FACTORS, MATRIX = model()
SHUFFLED = {
    "matrix": Covariance(MATRIX.iloc[::-1, [3, 1, 2, 0, 7, 5, 6, 4]]),
    "factors": Covariance.from_factors(LOADINGS[::-1], SPECIFIC[::-1], OF_FACTORS.iloc[::-1, ::-1]),
}


def stated(risk, *constraints, **options):
    return jaxpo.Problem(jaxpo.Scenarios(MEANS), risk=risk, constraints=constraints, **options)


def markowitz(matrix, a):
    """The optimum with no bounds, from its optimality conditions."""
    system = np.block([[2 * a * matrix, np.ones((8, 1))], [np.ones(8), 0]])
    return np.linalg.solve(system, np.append((1 - a) * MEANS.iloc[0], 1))[:8]


@pytest.mark.parametrize("form", SHUFFLED)
def test_labels_in_any_order_give_the_closed_form(form):
    problem = stated(SHUFFLED[form], jaxpo.Bounds(lower=-np.inf))
    for a in 0.3, 1.0:
        best = jaxpo.optimize(problem, risk_aversion=a)
        np.testing.assert_allclose(best.weights, markowitz(MATRIX.to_numpy(), a), atol=1e-12)
        assert best.risk == pytest.approx(best.weights @ MATRIX @ best.weights, rel=1e-13)
        assert best.is_global


def test_a_sweep_of_a_variance_runs_on_one_row_and_is_exact():
    case = grouped(risk="Variance")
    aversions = np.linspace(0, 1, 40)
    front = jaxpo.frontier(case.problem(), risk_aversions=aversions)
    for a, shares, risk in list(zip(aversions, front.weights, front.risk, strict=True))[::13]:
        assert_exact(case.but(risk_aversion=a), shares)
        assert risk == pytest.approx(case.figures(shares)[1], rel=1e-12)


def test_a_riskless_hedge_keeps_its_digits_in_a_sweep():
    returns = small().returns
    returns[:, 1] = 0.001 - returns[:, 0]
    front = jaxpo.frontier(
        small(risk="Variance").but(returns=returns).problem(), risk_aversions=[1]
    )
    assert 0 <= front.risk[0] < 1e-30


@pytest.mark.slow
def test_it_limits_a_risk_beside_another_objective_and_costs():
    returns = pd.DataFrame(small().returns, columns=NAMES)
    limit = jaxpo.RiskLimit(SHUFFLED["factors"], upper=0.012)
    trading = jaxpo.TradingCosts(CURRENT, rate=1e-4)
    problem = jaxpo.Problem(
        jaxpo.Scenarios(returns), risk=jaxpo.WorstCase(), constraints=[limit], trading=trading
    )
    best = jaxpo.optimize(problem, risk_aversion=0.05)
    x = cp.Variable(8)
    gains = returns.to_numpy() @ x - 1e-4 * cp.norm1(x - CURRENT)
    cap = cp.norm(np.linalg.cholesky(MATRIX / 0.012).T @ x) <= 1
    peer = cp.Problem(
        cp.Maximize(95 * cp.mean(gains) + 5 * cp.min(gains)), [x >= 0, cp.sum(x) == 1, cap]
    )
    peer.solve(cp.CLARABEL)
    assert best.objective == pytest.approx(peer.value / 100, abs=1e-9)
    price = best.binding.set_index("constraint").loc["RiskLimit", "shadow_price"]
    assert price == pytest.approx(cap.dual_value / 100 / (2 * 0.012), rel=1e-4)
    assert price > 0


@pytest.mark.slow
def test_the_ratio_risk_parity_a_wide_batch_and_few_holdings():
    matrix, means = MATRIX.to_numpy(), MEANS.iloc[0].to_numpy()
    tangent = np.linalg.solve(matrix, means)
    free = stated(SHUFFLED["matrix"], jaxpo.Bounds(lower=-5))
    np.testing.assert_allclose(jaxpo.best_ratio(free).weights, tangent / tangent.sum(), atol=1e-8)
    parity = jaxpo.risk_parity(stated(SHUFFLED["matrix"])).weights.to_numpy()
    parts = parity * (matrix @ parity)
    np.testing.assert_allclose(parts / parts.sum(), 1 / 8, atol=1e-9)
    aversions = np.linspace(0.3, 1, 8)
    wide = jaxpo.frontier(free, risk_aversions=aversions, batch_size=8)
    np.testing.assert_allclose(wide.weights, [markowitz(matrix, a) for a in aversions], atol=1e-8)
    one = jaxpo.optimize(stated(SHUFFLED["matrix"], jaxpo.Holdings(upper=1)), risk_aversion=1)
    assert one.risk == pytest.approx(matrix.diagonal().min())


@pytest.mark.slow
@pytest.mark.parametrize("on_factors", [True, False])
def test_a_thousand_assets_under_a_mandate_agree_with_clarabel(on_factors):
    stocks = quadratic_peers.universe(1000, seed=7)
    a = 0.9 if on_factors else 0.4
    with stages() as ran:
        ours = solve_mandate(stocks, a, on_factors=on_factors)
    assert [run.method.low_rank for run in ran] == [True]
    theirs = quadratic_peers.clarabel_mandate(stocks, a, on_factors=on_factors)
    assert stocks.violation(ours) <= 1e-12
    lead = stocks.objective(ours, a, on_factors) - stocks.objective(theirs, a, on_factors)
    assert -1e-10 <= lead <= 1e-8


@pytest.mark.slow
def test_a_turnover_that_is_too_low_for_many_assets_names_the_least():
    stocks = quadratic_peers.universe(1000, seed=7)._replace(cap=0.002, turnover=0.01, sector_cap=1)
    least = 2 * np.maximum(stocks.current - 0.002, 0).sum()
    with stages() as ran, pytest.raises(jaxpo.InfeasibleError, match=f"limits is {least:.4f}"[:-1]):
        solve_mandate(stocks, 0.9, on_factors=True)
    assert all(run.method.low_rank for run in ran)


def test_the_points_of_a_sweep_share_one_matrix():
    matrix = np.eye(300)
    arrays = jaxpo.Problem(
        jaxpo.Scenarios(np.ones((1, 300)) / 100), risk=Covariance(matrix)
    ).to_arrays()
    tracemalloc.start()
    points = arrays.at(np.linspace(0, 1, 100)).take(np.arange(50))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert points.risk.matrix.shape == (300, 300)
    assert peak < matrix.nbytes


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("form", "name"), [("matrix", "covariance"), ("factors", "loadings")])
def test_derivatives_follow_the_closed_form(form, name):
    arrays = stated(SHUFFLED[form], jaxpo.Bounds(lower=-np.inf)).to_jax()
    at = (MATRIX if form == "matrix" else LOADINGS).to_numpy()
    along = np.random.default_rng(0).normal(size=at.shape)
    weighted = np.arange(8.0)

    def expected(x):
        x = x if form == "matrix" else x @ OF_FACTORS.to_numpy() @ x.T + np.diag(SPECIFIC)
        return markowitz((x + x.T) / 2, 0.7) @ weighted

    def replaced(x):
        return core.solve(arrays.replace(**{name: x}), 0.7, 1.0).weights @ weighted

    def rebuilt(x):
        rest = arrays.risk.specific, arrays.risk.factors
        risk = Covariance(x) if form == "matrix" else Covariance.from_factors(x, *rest)
        return core.solve(arrays._replace(risk=risk), 0.7, 1.0).weights @ weighted

    slope = (expected(at + 1e-7 * along) - expected(at - 1e-7 * along)) / 2e-7
    for function in replaced, rebuilt:
        assert np.vdot(jax.grad(function)(at), along) == pytest.approx(slope, rel=1e-6)
    both = jax.vmap(replaced)(np.stack([at, 2 * at]))
    np.testing.assert_allclose(both, [expected(at), expected(2 * at)], rtol=1e-9)


def test_a_faulty_matrix_is_refused_with_the_amount():
    skewed = MATRIX.copy()
    skewed.loc["B", "E"] += 0.003
    gap = MATRIX.copy()
    gap.loc["C", "C"] = np.nan
    for make, words in [
        (lambda: Covariance(skewed), r"not symmetric.*'B', 'E'.*differ by 0\.003"),
        (lambda: Covariance([[1.0, 2.0], [2.0, 1.0]]), r"semidefinite.*smallest eigenvalue is -1,"),
        (lambda: Covariance(-np.eye(2)), "smallest eigenvalue is -1,"),
        (lambda: Covariance(gap), "missing or infinite values in the row 'C'"),
        (lambda: Covariance(np.ones((2, 3))), "must be square"),
        (lambda: Covariance(np.ones((2, 2, 2))), "must be a table"),
        (lambda: jaxpo.Problem(jaxpo.Scenarios(MEANS.T), risk=SHUFFLED["matrix"]), "make it a row"),
        (lambda: Covariance(), "either a matrix"),
        (lambda: Covariance(MATRIX, specific=1.0), "either a matrix"),
        (lambda: Covariance(MATRIX.rename(index={"A": "Z"})), "unknown column 'Z'"),
        (lambda: Covariance.from_factors(LOADINGS, 0.1, -OF_FACTORS), "factors is not positive"),
        (lambda: Covariance.from_factors(LOADINGS, 0.1, np.eye(2)), "there are 3 factors"),
        (lambda: stated(Covariance(MATRIX.iloc[1:, 1:])), "no value for the asset 'A'"),
        (lambda: stated(Covariance(np.eye(3))), "3 rows, but there are 8 assets"),
        (lambda: stated(Covariance.from_factors(LOADINGS.to_numpy().T, 0.1)), "a row for each"),
        (lambda: stated(Covariance.from_factors(LOADINGS, -SPECIFIC)), "negative for 'A'"),
        (lambda: jax.jit(lambda x: stated(Covariance(x)))(np.eye(8)), "traced Covariance"),
    ]:
        with pytest.raises(jaxpo.InputError, match=words):
            make()


def test_labels_that_are_numbers_are_labels():
    order = [2, 0, 3, 1, 7, 5, 6, 4]
    means = jaxpo.Scenarios(pd.DataFrame(MEANS.to_numpy())[order])
    loadings, matrix = (pd.DataFrame(each.to_numpy()) for each in (LOADINGS, MATRIX))
    specific = pd.Series(SPECIFIC.to_numpy())
    for risk in Covariance(matrix), Covariance.from_factors(loadings, specific, OF_FACTORS):
        found = jaxpo.evaluate(jaxpo.Problem(means, risk=risk), {0: 1}, default=0)
        assert found.risk == pytest.approx(MATRIX.iloc[0, 0])


@pytest.mark.parametrize("mean", [0.0, 0.01])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_means_that_differ_by_rounding_tie(mean, as_matrix, monkeypatch):
    monkeypatch.setattr(plan, "RECURRING_SECONDS", 0)
    returns = small().returns
    case = small(risk="Variance", risk_aversion=1.0).but(returns=returns - returns.mean(0) + mean)
    problem = case.problem()
    if as_matrix:
        means = jaxpo.Scenarios(case.returns.mean(axis=0)[None])
        problem = jaxpo.Problem(means, risk=Covariance(np.cov(returns.T, ddof=0)))
    least = case.figures(by_convex_peer(case))[1]
    np.testing.assert_allclose(
        jaxpo.frontier(problem, risk_aversions=[0, 1]).risk, least, rtol=1e-6
    )
    with pytest.raises(jaxpo.InfeasibleError, match="out of reach"):
        jaxpo.optimize(problem, max_risk=0.9 * least)
    with pytest.raises(jaxpo.InfeasibleError, match="beats the riskless rate"):
        jaxpo.best_ratio(problem.replace(riskless_rate=mean))


@pytest.mark.parametrize("risk", [jaxpo.Variance(), jaxpo.CVaRDeviation()])
def test_a_cap_below_the_risk_of_assets_that_are_alike_is_out_of_reach(risk):
    problem = small().but(returns=np.tile(small().returns[:, :1] + 0.05, 8)).problem(risk=risk)
    with pytest.raises(jaxpo.InfeasibleError, match="out of reach"):
        jaxpo.optimize(problem, max_risk=0.9 * jaxpo.evaluate(problem, 1 / 8).risk)


def test_a_measure_of_the_gains_on_a_row_of_means_is_pointed_out():
    with pytest.warns(jaxpo.JaxpoWarning, match="CVaR.* as if that were certain"):
        stated(SHUFFLED["matrix"], jaxpo.RiskLimit(jaxpo.CVaR(), upper=0.001))
    capped = stated(None, jaxpo.RiskLimit(SHUFFLED["matrix"], upper=0.02))
    assert "not the Covariance" in repr(jaxpo.evaluate(capped, 1 / 8))


def test_a_later_change_to_the_users_matrix_changes_nothing():
    matrix = MATRIX.to_numpy().copy()
    risk = Covariance(matrix)
    matrix[:] = 0
    np.testing.assert_allclose(stated(risk).to_arrays().risk.matrix, MATRIX)


def test_a_row_of_means_gives_no_distribution():
    problem = stated(SHUFFLED["matrix"])
    equal = np.full(8, 1 / 8)
    target = jaxpo.Target(np.linspace(0, 1, 50), np.ones(50), bandwidth=0.1)
    for ask in (
        lambda: jaxpo.gain_pdf(problem, equal),
        lambda: jaxpo.match(problem, target, start=equal),
        lambda: jaxpo.best_chance(problem, above=0.05),
        lambda: jaxpo.compare(problem, {"equal": equal}, above=0.05),
    ):
        with pytest.raises(jaxpo.InputError, match="would count as certain"):
            ask()
    scenarios = jaxpo.Scenarios(pd.DataFrame(small().returns, columns=NAMES))
    with pytest.raises(jaxpo.InputError, match="same on any scenarios"):
        jaxpo.validate(problem.replace(scenarios=scenarios))


STUDY = """
[scenarios]
returns = "means.csv"
[assets]
file = "assets.csv"
[problem]
risk = {{ type = "Covariance", {keys} }}
risk_aversion = 0.7
[[constraints]]
type = "bounds"
lower = -inf
"""
KEYS = {
    "matrix": 'matrix = "matrix.csv"',
    "factors": 'loadings = "loadings.csv", specific = "own", factors = "factors.csv"',
}


@pytest.mark.parametrize("form", KEYS)
def test_a_study_reads_it_from_files_and_shows_no_pdf(form, tmp_path, capsys):
    MEANS.to_csv(tmp_path / "means.csv", index=False)
    tables = {"matrix": MATRIX[::-1], "loadings": LOADINGS[::-1], "factors": OF_FACTORS}
    for name, table in (tables | {"assets": SPECIFIC.to_frame("own")}).items():
        table.to_csv(tmp_path / f"{name}.csv")
    study = tmp_path / "study.toml"
    study.write_text(STUDY.format(keys=KEYS[form]))
    assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 0
    weights = pd.read_csv(tmp_path / "out" / "weights.csv")["optimal_weight"]
    np.testing.assert_allclose(weights, markowitz(MATRIX.to_numpy(), 0.7), atol=1e-10)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())
    page = (tmp_path / "out" / "report.html").read_text()
    assert "the variance under the" in page
    assert "How likely" not in page
    study.write_text(study.read_text() + "[chance]\nabove = 0.05\n")
    assert main(["check", str(study)]) != 0
    assert "would count as certain" in capsys.readouterr().err
