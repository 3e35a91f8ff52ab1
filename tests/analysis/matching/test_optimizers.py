"""Matches by the user's own optax optimizer."""

import jax
import numpy as np
import optax
import pytest

import jaxpo
from tests.support import small


@pytest.fixture(scope="module")
def stocks():
    """Correlated assets, whose gradients share a large part that the budget undoes."""
    problem = small(2, upper=0.5).problem()
    start = jaxpo.optimize(problem).weights
    pdf = jaxpo.gain_pdf(problem, start)
    target = jaxpo.boost_high_gains(pdf, above=pdf.quantile(0.8), extra=0.1)

    def removed(**options):
        matched = jaxpo.match(problem, target, start=start, **options)
        assert jaxpo.evaluate(problem, matched.weights).violations == ()
        return matched.removed

    assert removed() > 0.8
    return removed


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.01),
        pytest.param(optax.rmsprop(3e-3), marks=pytest.mark.slow),
        pytest.param(optax.sgd(0.02, 0.9), marks=pytest.mark.slow),
        pytest.param(optax.lbfgs(), marks=pytest.mark.slow),
        pytest.param(optax.MultiSteps(optax.adam(0.01), 3), marks=pytest.mark.slow),
        optax.lookahead(optax.adam(0.01), 5, 0.5),
    ],
    ids=["adam", "rmsprop", "momentum", "lbfgs", "multisteps", "lookahead"],
)
def test_it_removes_what_the_default_does_and_needs_no_help(stocks, optimizer):
    assert stocks(optimizer=optimizer) == pytest.approx(stocks(), abs=0.02)


def test_a_stall_short_of_a_stationary_point_is_not_the_end(stocks):
    tiny = optax.sgd(1e-12)
    with pytest.warns(jaxpo.JaxpoWarning, match="stalled short of a stationary point, with 100"):
        assert stocks(optimizer=tiny) == pytest.approx(stocks(), abs=0.002)
    with pytest.raises(jaxpo.ConvergenceError, match="still improving"):
        stocks(optimizer=tiny, max_steps=52)


@pytest.mark.slow
def test_it_takes_the_steps_of_a_priced_match(study):
    steps = []

    def counted(updates, _):
        jax.debug.callback(lambda: steps.append(1))
        return updates

    optimizer = optax.chain(optax.stateless(counted), optax.adam(1e-3))
    arguments, start = (study.problem, study.target), study.base.weights
    jaxpo.match(*arguments, start=start, optimizer=optimizer)
    free = len(steps)
    own = jaxpo.match(*arguments, start=start, optimizer=optimizer, max_cost=10)
    assert len(steps) > 2 * free + 200
    assert abs(jaxpo.marginal_cost(study.problem, own.weights).delta_budget) <= 10 + 1e-6
    usual = jaxpo.match(*arguments, start=start, max_cost=10)
    np.testing.assert_allclose(own.removed, usual.removed, atol=0.05)
    steps.clear()
    curve = jaxpo.match_curve(*arguments, start=start, optimizer=optimizer, costs=[10])
    assert len(steps) > 2 * free + 200
    assert curve.discrepancy[0] == pytest.approx(own.discrepancy)
