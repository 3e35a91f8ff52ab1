"""The host's NumPy formulas agree with the traced ones, and compile nothing."""

import chex
import jax
import numpy as np
import pytest

import jaxpo
from jaxpo.core.distribution.hinges import on_shares
from jaxpo.core.feasible.box import box_gap
from jaxpo.runtime import host
from tests.support import CURRENT, RATES, compilations, full_mandate, small


def absolute_limits():
    constraints = [
        jaxpo.Bounds(upper=0.2),
        jaxpo.Capacity([0.1, 0.3, np.inf, 0.7, 0.1, 0.1, 0.1, 0.1]),
        jaxpo.Group([0, 1], lower=0.1, upper=0.7, absolute=True),
        jaxpo.Turnover(CURRENT, upper=0.4),
    ]
    trading = jaxpo.TradingCosts(CURRENT, rate=RATES)
    scenarios = jaxpo.Scenarios(small().returns)
    return jaxpo.Problem(
        scenarios, risk=jaxpo.Skewness(), budget=3, constraints=constraints, trading=trading
    )


@pytest.mark.parametrize("make", [absolute_limits, lambda: full_mandate().problem()])
def test_constraints_gaps_and_margins_are_the_traced_ones(make, x64):
    point = make().to_arrays()
    shares = CURRENT[::-1]

    @jax.jit
    def traced(point):
        constraints = point.constraints()
        margins = constraints.polytope.margins(on_shares(shares))
        return constraints.limits, box_gap(constraints), margins, point.variables(shares)

    limits, gap, margins, variables = traced(point)
    np.testing.assert_allclose(host.variables_of(point, shares[None])[0], variables, rtol=1e-14)
    constraints = host.constraints_of(point)
    chex.assert_trees_all_equal(constraints.limits, limits)
    assert host.box_gap_of(constraints) == pytest.approx(float(gap), abs=1e-15)
    found = {
        name: host.margins_of(block, constraints.limits[name], shares)
        for name, block in constraints.polytope.blocks.items()
    }
    chex.assert_trees_all_close(found, margins, atol=1e-15, rtol=0)


@pytest.mark.parametrize("make", [absolute_limits, lambda: full_mandate().problem()])
def test_the_outline_has_the_shape_and_traits_of_the_statement(make, x64):
    point = make().to_arrays()
    outline = host.outline_of(point)

    def compare(point):
        statement = point.statement()
        assert (outline.shape, outline.traits) == (statement.shape, statement.traits)
        assert outline.constraints.places == statement.constraints.places
        chex.assert_trees_all_equal_structs(outline.measures, statement.measures)

    jax.eval_shape(compare, point)


def test_nothing_is_compiled():
    problem = absolute_limits()
    point = problem.to_arrays()
    with compilations() as compiled:
        host.outline_of(point)
        host.constraints_of(point.at(0.5, [1.0, 2.0]))
        host.box_gap_of(problem.feasible_set.polytope(2.0))
        problem.feasible_set.violations(CURRENT[::-1], 2.0)
    assert not compiled
