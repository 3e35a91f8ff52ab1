import numpy as np
import pytest
from scipy import stats

import jaxpo
from benchmarks.peers import NumpyMismatch
from benchmarks.reference import Case
from tests.support import energy_case


def test_cross_validation_shows_the_overfit(study):
    check = jaxpo.cross_validate(study.problem, study.target, start=study.base.weights)
    case = energy_case(study.universe)
    held_out = np.array(
        [case.gains(check.weights[fold])[row] for row, fold in enumerate(check.folds)]
    )
    assert check.discrepancy["out of sample"] == pytest.approx(
        NumpyMismatch(Case(held_out[:, None]), study.target)(np.ones(1))
    )
    assert check.tail_probability["out of sample"] == pytest.approx(
        stats.norm.sf(study.target.region.edges[0], held_out, study.pdf.bandwidth).mean()
    )
    assert check.removed["in sample"] > 0.995 > check.removed["out of sample"] > 0.3
    # A fold's portfolio must not change when the scenarios that it held out do.
    returns = study.universe.returns.mul(np.where(check.folds == 0, 1.1, 1), axis=0)
    other = study.problem.replace(scenarios=jaxpo.Scenarios(returns, costs=study.universe.costs))
    again = jaxpo.cross_validate(other, study.target, start=study.base.weights)
    np.testing.assert_array_equal(again.folds, check.folds)
    np.testing.assert_allclose(again.weights[0], check.weights[0], atol=1e-12)
