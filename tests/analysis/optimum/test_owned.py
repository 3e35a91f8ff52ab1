"""What is owned, against the same problem with the fleet fixed inside a larger budget."""

import jax
import numpy as np
import pytest

import jaxpo
from benchmarks.steps import as_accelerator
from jaxpo import core
from tests.budgets import small_case

slow = pytest.mark.slow
CASE = small_case()
TABLE = CASE.assets
FLEET = TABLE["owned"] @ TABLE["capex"]
WIND = TABLE["technology"].isin(["onshore", "offshore"])


def with_fleet(budget=1500.0, **options):
    limits = [
        jaxpo.Capacity(TABLE["size"]),
        jaxpo.Linear(TABLE["carbon"], upper=CASE.carbon_limit, absolute=True, with_owned=True),
        jaxpo.Group(WIND, lower=0.84, upper=0.85, with_owned=True),
    ]
    return CASE.problem.replace(constraints=limits, budget=budget, **options)


def in_one_budget(budget=1500.0, **options):
    whole = budget + FLEET
    limits = [
        jaxpo.Capacity(TABLE["size"] + TABLE["owned"]),
        jaxpo.Bounds(lower=TABLE["owned"] * TABLE["capex"] / whole * (1 - 1e-15)),
        jaxpo.Linear(TABLE["carbon"], upper=CASE.carbon_limit, absolute=True),
        jaxpo.Group(WIND, lower=0.84 * budget / whole, upper=0.85 * budget / whole),
    ]
    return CASE.problem.replace(constraints=limits, budget=whole, owned=None, **options)


def as_total_return(problem):
    net = CASE.returns - CASE.costs
    scenarios = jaxpo.Scenarios(net, probabilities=CASE.probabilities, check_units=False)
    return problem.replace(scenarios=scenarios, gain=jaxpo.TotalReturn())


@pytest.mark.parametrize(
    ("risk", "a"), [(jaxpo.CVaR(0.9), 0.4), pytest.param(jaxpo.Variance(), 2e-3, marks=slow)]
)
def test_a_profit_with_a_fleet_is_a_total_return_with_fixed_shares(risk, a):
    ours = jaxpo.optimize(with_fleet(risk=risk), risk_aversion=a)
    theirs = jaxpo.optimize(as_total_return(in_one_budget(risk=risk)), risk_aversion=a)
    assert ours.is_global
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-10)
    np.testing.assert_allclose(ours.quantities + TABLE["owned"], theirs.quantities, atol=1e-6)
    assert "Group" in ours.binding["constraint"].tolist()


@slow
def test_so_it_is_side_by_side_and_under_roi():
    budgets = [1300, 1500]
    for gain in jaxpo.Profit(), jaxpo.ROI():
        with as_accelerator():
            found = jaxpo.sweep(with_fleet(gain=gain), budgets=budgets, batch_size=2)
        expected = [jaxpo.optimize(in_one_budget(x, gain=gain)).objective for x in budgets]
        np.testing.assert_allclose(found.objective, expected, rtol=1e-8)


@slow
def test_core_has_the_slopes_in_the_budget_and_in_what_is_owned(x64):
    arrays = with_fleet().to_jax()

    def value(budget, scale):
        return core.solve(arrays.replace(owned=scale * arrays.owned), 0.4, budget).objective

    def top(budget=1500.0, scale=1.0):
        problem = with_fleet(budget, owned=scale * TABLE["owned"])
        return jaxpo.optimize(problem, risk_aversion=0.4)

    objective, (by_budget, by_scale) = jax.value_and_grad(value, (0, 1))(1500.0, 1.0)
    assert objective == pytest.approx(top().objective, rel=1e-10)
    assert by_budget == pytest.approx(
        (top(1500.01).objective - top(1499.99).objective) / 0.02, 1e-5
    )
    assert top().budget_slope == pytest.approx(float(by_budget), rel=1e-7)
    difference = top(scale=1 + 1e-6).objective - top(scale=1 - 1e-6).objective
    assert by_scale == pytest.approx(difference / 2e-6, rel=1e-5)


@slow
def test_a_return_on_a_fleet_depends_on_the_budget_and_so_has_a_cost():
    problem = as_total_return(with_fleet()).replace(gain=jaxpo.Return(), constraints=[])
    cost = jaxpo.marginal_cost(problem, 1 / 20, risk_aversion=0)
    mean = CASE.probabilities @ (CASE.returns - CASE.costs)
    earned = mean @ (TABLE["owned"] * TABLE["capex"])
    assert cost.equivalent_budget == pytest.approx(
        earned / (mean.mean() + earned / 1500 - mean.max())
    )


def test_an_roi_may_buy_nothing_only_beside_a_fleet():
    options = {"gain": jaxpo.ROI(), "constraints": [jaxpo.Invested(upper=1)]}
    money = TABLE["owned"] * TABLE["capex"]
    gains = jaxpo.evaluate(CASE.problem.replace(**options), 0).gains
    np.testing.assert_allclose(gains, (CASE.returns @ money) / (CASE.costs @ money))
    with pytest.raises(jaxpo.InputError, match="may hold nothing"):
        CASE.problem.replace(owned=None, **options)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: with_fleet(owned={"Old gas": 1}), "Old gas"),
        (lambda: with_fleet(owned={"Old gas 1": np.nan}), "missing"),
        (lambda: with_fleet(risk=jaxpo.Covariance(CASE.returns.cov())), "risk of what is owned"),
        (lambda: jaxpo.risk_parity(with_fleet()), "owned"),
        (
            lambda: jaxpo.walk_forward(
                as_total_return(with_fleet()).replace(gain=jaxpo.Return()), window=30
            ),
            "outside the budget",
        ),
    ],
)
def test_what_would_leave_the_fleet_out_is_refused(ask, words):
    with pytest.raises(jaxpo.InputError, match=words):
        ask()
