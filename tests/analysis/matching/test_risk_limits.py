"""A match stays inside a whole mandate."""

import numpy as np
import pytest

import jaxpo
from benchmarks.mandates import Risk
from tests.support import full_mandate


def boosted(stated, extra=0.2):
    problem = stated.problem()
    start = jaxpo.optimize(problem, risk_aversion=0.5).weights
    pdf = jaxpo.gain_pdf(problem, start)
    np.testing.assert_allclose(pdf.gains, stated.gains(start.to_numpy()), atol=1e-15)
    return problem, jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=extra), start


@pytest.mark.slow
def test_a_match_keeps_every_limit_and_still_gains():
    stated = full_mandate()
    problem, target, start = boosted(stated)
    free = jaxpo.match(stated.but(limits=()).problem(), target, start=start)
    assert stated.violation(free.weights.to_numpy()) > 0.01
    kept = jaxpo.match(problem, target, start=start)
    assert abs(stated.violation(kept.weights.to_numpy())) <= 1e-9
    assert 0.5 < kept.removed < free.removed

    with pytest.warns(jaxpo.JaxpoWarning, match="the start is infeasible .RiskLimit"):
        again = jaxpo.match(problem, target, start=free.weights)
    assert stated.violation(again.start.to_numpy()) <= 1e-9
    assert stated.violation(again.weights.to_numpy()) <= 1e-9
    with pytest.raises(jaxpo.InfeasibleError, match="the least CVaR"):
        jaxpo.match(
            stated.but(limits=(stated.limits[0], (Risk("CVaR", 0.8), 0))).problem(),
            target,
            start=start,
        )


@pytest.mark.slow
def test_so_do_matches_at_a_price_and_on_folds():
    stated = full_mandate()
    problem, target, start = boosted(stated)
    curve = jaxpo.match_curve(problem, target, start=start, points=3)
    assert max(map(stated.violation, curve.weights)) <= 1e-9
    assert curve.discrepancy[0] > curve.discrepancy[1] > curve.discrepancy[2]
    check = jaxpo.cross_validate(problem, target, start=start, folds=2)
    for fold, shares in enumerate(check.weights):
        chances = stated.chances * (check.folds != fold)
        assert stated.but(probabilities=chances / chances.sum()).violation(shares) <= 1e-9
