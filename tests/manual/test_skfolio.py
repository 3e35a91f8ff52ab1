"""A backtest against skfolio's, which the tests of the manual have installed."""

import numpy as np
import pytest
from skfolio import RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk

import jaxpo
from tests.analysis.backtests.test_walk_forward import WINDOW, history, walk


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(jaxpo.CVaR(0.95), RiskMeasure.CVAR), (jaxpo.Variance(), RiskMeasure.VARIANCE)],
)
@pytest.mark.parametrize("every", [1, 5])
def test_walk_forward_holds_what_skfolio_holds(ours, theirs, every):
    returns = history(100)
    tested = walk(returns, every, 1.0, risk=ours)
    model = MeanRisk(risk_measure=theirs, max_weights=0.4, scale_objective=1e3)
    periods = cross_val_predict(model, returns, cv=WalkForward(every, WINDOW))
    np.testing.assert_allclose(tested.weights, [each.weights for each in periods], atol=5e-4)
    # skfolio holds the shares fixed within a period, so only the first return of each is alike.
    np.testing.assert_allclose(tested.returns[::every], periods.returns[::every], atol=2e-5)
