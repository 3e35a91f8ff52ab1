from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpo
from benchmarks.chance_peer import ChanceByIpopt, chance_of
from jaxpo import InputError, JaxpoWarning, best_chance
from jaxpo.analysis.decisions.odds import compile_odds, log_normal_tails
from jaxpo.search import SequentialPasses
from tests.support import energy_case, programs_run


def energy(seed):
    universe = jaxpo.datasets.energy(seed=seed)
    limits = [jaxpo.Capacity(universe.capacities)]
    return jaxpo.Problem(universe.scenarios, budget=250, constraints=limits), energy_case(
        universe, 250
    )


@pytest.mark.parametrize("seed", [200, 201, 202])
@pytest.mark.parametrize("side", ["above", "below"])
def test_the_chance_is_that_of_ipopt_and_within_its_price(seed, side):
    problem, case = energy(seed)
    base = jaxpo.optimize(problem).weights.to_numpy()
    pdf = jaxpo.gain_pdf(problem, base)
    edge = pdf.quantile(0.8 if side == "above" else 0.2)
    found = best_chance(problem, max_cost=40, **{side: edge})
    floor = jaxpo.optimize(problem.replace(budget=290)).objective
    theirs = ChanceByIpopt(case).solve(edge, pdf.bandwidth, floor, base)
    ours, theirs = (
        chance_of(case.gains(x), case.probabilities, edge, pdf.bandwidth)
        for x in (found.weights.to_numpy(), theirs)
    )
    assert ours > theirs - 0.005
    assert found.probability == pytest.approx(ours if side == "above" else 1 - ours)
    assert found.initial_probability == pytest.approx(0.2)
    assert case.is_feasible(found.weights.to_numpy())
    assert abs(jaxpo.marginal_cost(problem, found.weights).delta_budget) <= 40


def test_a_curve_is_one_batch_and_never_falls(study):
    costs = [40, 0, 10, 20, 1000]
    descend = SequentialPasses.__call__
    with mock.patch.object(SequentialPasses, "__call__", autospec=True, side_effect=descend) as spy:
        curve = best_chance(study.problem, above=1.1, max_cost=costs)
    # Two starts at each of four prices, first at other bandwidths and then at the true one.
    assert [len(call.args[-1]) for call in spy.call_args_list] == [8, 8]
    assert curve.costs.tolist() == costs
    assert (np.diff(curve.probability[np.argsort(costs)]) > 0.01).all()
    np.testing.assert_allclose(curve.weights[1], study.base.weights, atol=1e-12)
    paid = jaxpo.marginal_costs(study.problem, curve.weights)["delta_budget"].abs()
    assert (paid <= costs).all()
    line, *_ = jaxpo.plot.chance_curve(curve).lines
    assert line.get_xdata().tolist() == sorted(costs)


def test_its_pdf_is_an_attainable_target(study):
    found = best_chance(study.problem, above=1.1, max_cost=40)
    assert found.pdf.bandwidth == pytest.approx(study.pdf.bandwidth)
    assert jaxpo.match(study.problem, found.pdf, start=study.base.weights).removed > 0.95


@pytest.mark.parametrize(
    ("options", "limited", "sentence"),
    [
        ({"above": 5}, True, "above 5 is out of reach"),
        ({"above": 1.5, "max_cost": 5}, True, "out of reach at a cost of 5"),
        ({"below": 0.5}, True, "in every scenario already"),
        ({"above": 1.1, "max_cost": 1e-7}, True, "buys no better chance"),
        ({"above": 1.1, "max_cost": 40}, False, "No price buys anything"),
    ],
)
def test_a_moot_question_gets_a_sentence_and_the_optimum(study, options, limited, sentence):
    problem = study.problem if limited else study.problem.replace(constraints=[])
    with pytest.warns(JaxpoWarning, match=sentence):
        found = best_chance(problem, **options)
    assert sentence in " ".join(repr(found).split())
    np.testing.assert_allclose(found.weights, jaxpo.optimize(problem).weights, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"above": 1, "below": 2}, {"above": np.nan}, {"above": 1, "max_cost": [5, -1]}]
)
def test_bad_questions(study, options):
    with pytest.raises(InputError, match=r"above|max_cost"):
        best_chance(study.problem, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {"risk": jaxpo.StandardDeviation(), "gain": jaxpo.TotalReturn()},
        {
            "trading": jaxpo.TradingCosts(0.5, rate=0.002),
            "constraints": [jaxpo.Capacity([8, 9]), jaxpo.RiskLimit(jaxpo.CVaR(0.9), upper=0.06)],
        },
    ],
)
def test_two_assets_against_a_scan(more):
    returns = np.random.default_rng(3).normal([0.02, 0.01], [0.06, 0.02], (60, 2))
    problem = jaxpo.Problem(jaxpo.Scenarios(returns), **{"budget": 10} | more)
    pdf = jaxpo.gain_pdf(problem, jaxpo.optimize(problem).weights)
    edge, chances = pdf.quantile(0.85), []
    for share in np.linspace(0, 1, 201):
        if not jaxpo.evaluate(problem, [share, 1 - share]).violations:
            gains = jaxpo.gain_pdf(problem, [share, 1 - share]).gains
            chances.append(stats.norm.sf(edge, gains, pdf.bandwidth).mean())
    found = best_chance(problem, above=edge)
    assert found.probability == pytest.approx(max(chances), abs=0.003)
    assert not jaxpo.evaluate(problem, found.weights).violations
    cheap = best_chance(problem, above=edge, max_cost=4)
    assert abs(jaxpo.marginal_cost(problem, cheap.weights).delta_budget) <= 4


@pytest.mark.slow
def test_a_riskless_optimum_does_not_hide_what_can_be_reached():
    returns = jaxpo.datasets.market(60, 8).assign(cash=0.0)
    found = best_chance(jaxpo.Problem(jaxpo.Scenarios(returns)), above=0.01)
    assert found.initial_probability == 0
    assert found.probability == pytest.approx((returns @ found.weights > 0.01).mean(), abs=0.005)
    assert found.probability >= (returns > 0.01).mean().max()


def test_a_price_too_small_to_search_calls_no_gain_out_of_reach(study):
    with pytest.warns(jaxpo.JaxpoWarning, match="buys no better chance"):
        jaxpo.best_chance(study.problem, above=study.pdf.gains.max() + 0.01, max_cost=1e-9)


@pytest.mark.parametrize("sure", [0.02, 0.0])
def test_a_sure_gain_that_smoothing_hides_is_named(sure):
    returns = {"bond": np.full(40, sure), "venture": np.linspace(-0.4, 0.8, 40)}
    problem = jaxpo.Problem(jaxpo.Scenarios(returns))
    with pytest.warns(jaxpo.JaxpoWarning) as heard:
        found = jaxpo.best_chance(problem, below=0, risk_aversion=0)
    assert "least risk does better by 32.5 points" in str(heard[-1].message)
    assert found.counted_probability == pytest.approx(13 / 40)


def test_the_normal_tails_and_their_slopes_are_those_of_scipy(x64):
    x = np.array([-300, -35.01, -34.99, -8, -0.3, 0, 1e-9, 2, 20, 34.99, 35.01, 300])
    tails, slopes = jax.jvp(log_normal_tails, (x,), (np.ones(x.size),))
    expected = np.array([stats.norm.logsf(x), stats.norm.logcdf(x)])
    np.testing.assert_allclose(tails, expected, rtol=1e-12)
    hazards = np.exp(stats.norm.logpdf(x) - expected)
    np.testing.assert_allclose(slopes, hazards * [[-1], [1]], rtol=1e-10)


def test_the_program_that_a_study_compiles_ahead_is_the_one_that_it_runs():
    problem, _ = energy(200)
    with programs_run() as ahead:
        compile_odds(problem, 0.5)
    with programs_run() as used:
        best_chance(problem, above=1.1, max_cost=[10, 40])
    assert set() < ahead <= used
