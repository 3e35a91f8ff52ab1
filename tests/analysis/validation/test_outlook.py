import numpy as np
import pytest

import jaxpo
from benchmarks.decisions import smooth, world
from benchmarks.reference import by_convex_peer, measure
from jaxpo import InputError, Problem, Scenarios, validate
from jaxpo.analysis.validation.folds import Folds
from tests.support import grouped, stages


@pytest.mark.parametrize("batch_size", [None, pytest.param(8, marks=pytest.mark.slow)])
def test_it_is_cross_validation_as_highs_would_do_it(batch_size):
    case = grouped(level=0.9)
    with stages() as ran:
        found = validate(case.problem(), folds=4, batch_size=batch_size)
    assert 20 in [run.points for run in ran]
    folds = Folds(case.problem(), 4, repeats=5)
    gains = np.array(
        [case.gains(by_convex_peer(case.but(probabilities=x))) for x in folds.training]
    )
    held_out = gains[folds.membership, np.arange(60)]
    risks = [measure("CVaRDeviation", row, case.probabilities, 0.9) for row in held_out]
    assert found.risk["out of sample"] == pytest.approx(np.mean(risks), rel=1e-5)
    assert found.mean["out of sample"] == pytest.approx(
        np.mean(held_out @ case.probabilities), rel=1e-4
    )
    assert found.objective["in sample"] == pytest.approx(case.objective(by_convex_peer(case)))


@pytest.mark.slow
def test_estimates_and_resampling_against_the_truth():
    ratios, covered, regrets = [], 0, []
    for problem, _, truth in map(world, range(300, 324)):
        found = validate(problem)
        true = jaxpo.evaluate(truth, found.weights)
        ratios.append(found.risk["out of sample"] / true.risk)
        covered += found.risk["low"] <= true.risk <= found.risk["high"] < 2.5 * found.risk["low"]
        better = jaxpo.evaluate(truth, jaxpo.optimize(smooth(problem)).weights)
        regrets.append(
            jaxpo.optimize(truth).objective - np.array([true.objective, better.objective])
        )
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
    assert covered >= 18
    before, after = np.sum(regrets, axis=0)
    assert after < 0.45 * before


def test_blocks_keep_rows_that_are_alike_from_flattering_the_estimate(study):
    rows = np.repeat(np.arange(25), 4)
    scenarios = Scenarios(study.universe.returns.iloc[rows], costs=study.universe.costs.iloc[rows])
    problem = study.problem.replace(scenarios=scenarios)
    truth = study.problem.replace(scenarios=jaxpo.datasets.energy(4000).scenarios)
    naive, blocked = validate(problem), validate(problem, block=4)
    true = jaxpo.evaluate(truth, naive.weights).risk
    assert naive.risk["high"] < 0.6 * true
    assert blocked.risk["low"] < true < blocked.risk["high"]


@pytest.mark.slow
def test_resampled_scenarios_are_validated_on_those_observed(study):
    problem = smooth(study.problem)
    found = validate(problem, folds=3)
    assert found.risk["out of sample"] > found.risk["in sample"]
    assert found.risk["in sample"] == pytest.approx(
        jaxpo.evaluate(study.problem, found.weights).risk
    )
    check = jaxpo.cross_validate(problem, study.target, start=study.base.weights, folds=3)
    assert check.removed["out of sample"] < check.removed["in sample"] - 0.05


def test_too_little_to_estimate_from_gets_a_sentence(study):
    returns = jaxpo.datasets.market(60, 8)
    with pytest.raises(InputError, match=r"too few scenarios.*count as 12"):
        validate(Problem(Scenarios(returns[:12])))
    with pytest.raises(InputError, match=r"tail holds 0.6 of them. It takes 200"):
        validate(Problem(Scenarios(returns), risk=jaxpo.CVaR(0.99)))
    with pytest.raises(InputError, match="blocks of 20 scenarios are too few"):
        validate(Problem(Scenarios(returns)), block=20)
    assert "tail of about 5 scenarios" in validate(study.problem).notes[0]
