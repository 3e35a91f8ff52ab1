"""Likely mistakes draw a warning. Any other warning fails a test, so what is meant draws none."""

import numpy as np
import pandas as pd
import pytest

import jaxpo
from jaxpo import Bounds, Group, Linear, Problem, Scenarios, Turnover

RETURNS = jaxpo.datasets.market(60, 8, seed=3)
ENERGY = jaxpo.datasets.energy(30, 8)


@pytest.mark.parametrize(
    ("returns", "fee"),
    [(RETURNS, 0.0005), (RETURNS, 0.02), (RETURNS / 5, 0.001), (1 + RETURNS, 0.003)],
)
def test_fees_given_as_costs(returns, fee):
    fees = 0 * returns + fee
    with pytest.warns(jaxpo.JaxpoWarning, match="look like trading fees"):
        Problem(Scenarios(returns, costs=fees))
    Problem(Scenarios(returns, costs=fees, check_units=False))
    Problem(
        Scenarios(returns, costs=fees),
        gain=jaxpo.CustomGain(lambda returns, costs: returns - costs),
    )


def test_small_costs_that_are_outlays():
    Problem(Scenarios(ENERGY.returns / 1e5, costs=ENERGY.costs / 1e5))
    Problem(Scenarios((ENERGY.returns - ENERGY.returns.mean()) / 1e5, costs=ENERGY.costs / 1e5))
    premiums = 0 * RETURNS + 0.012
    Problem(Scenarios(RETURNS.clip(lower=0) - premiums, costs=premiums))


@pytest.mark.parametrize(
    "matrix",
    [RETURNS.cov(), RETURNS.cov().to_numpy().round(5), RETURNS.corr(), RETURNS.iloc[:, :2].cov()],
)
def test_a_covariance_matrix_given_as_returns(matrix):
    with pytest.warns(jaxpo.JaxpoWarning, match="covariance or correlation"):
        Scenarios(matrix)
    Scenarios(matrix, check_units=False)


def test_square_tables_that_are_scenarios():
    for table in RETURNS[:8], 0.1 * np.eye(4) - 0.02, [[0.03, -0.01], [-0.01, 0.01]], [[0.01]]:
        Scenarios(table)


@pytest.mark.parametrize(
    "constraints",
    [
        [Bounds(upper=15)],
        [Bounds(upper={"Asset 2": 15}, default=0.3)],
        [Bounds(lower=-0.1, upper=15)],
        [Group(["Asset 1", "Asset 2"], lower=0.1, upper=15)],
        [Turnover(1 / 8, upper=15)],
    ],
)
def test_a_cap_in_percent(constraints):
    with pytest.warns(jaxpo.JaxpoWarning, match="For 15%, write 0.15"):
        Problem(Scenarios(RETURNS), constraints=constraints)


def test_a_sweep_of_caps_in_percent():
    problem = Problem(Scenarios(RETURNS), constraints=[Bounds(upper=0.3)])
    with pytest.warns(jaxpo.JaxpoWarning, match="For 20%"):
        jaxpo.sweep(problem, limits={"Bounds": [20, 30]})
    jaxpo.sweep(problem, limits={"Bounds": [0.5, 2]})


@pytest.mark.parametrize(
    "constraints",
    [
        [Bounds(upper=1), Turnover(1 / 8, upper=2), Group(["Asset 1"], upper=1e9)],
        [Bounds(upper=ENERGY.capacities.to_numpy() / 7)],
        [Bounds(lower=-np.inf, upper=15)],
        [Bounds(lower=-0.05, upper=2), Group(["Asset 1", "Asset 2"], upper=1.3)],
        [jaxpo.Capacity(15), Group(["Asset 1"], upper=15, absolute=True)],
        [Linear(pd.Series(range(8), RETURNS.columns), upper=15)],
    ],
)
def test_large_limits_that_are_meant(constraints):
    Problem(Scenarios(RETURNS), constraints=constraints)


@pytest.mark.parametrize(("unit", "lower"), [(1e12, 0), (1, -np.inf)])
def test_a_variance_that_is_lost_in_rounding(unit, lower):
    def state(part):
        returns = unit * RETURNS.assign(cash=0.001 + part * RETURNS.iloc[:, 0])
        scenarios = Scenarios(returns, check_units=False)
        return Problem(scenarios, risk=jaxpo.Variance(), constraints=[Bounds(lower=lower)])

    with pytest.warns(jaxpo.JaxpoWarning, match="'cash' vary millions of times less"):
        state(1e-7)
    state(1e-5)
    state(0)
