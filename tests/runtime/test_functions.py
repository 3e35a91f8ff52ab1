"""A user's function is known by what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxpo
from jaxpo.runtime.functions import pinned, to_second_order
from tests.support import programs_run, small

CELL = """
def entropic(gains, chances):
    return jax.nn.logsumexp(-sharpness * (gains - benchmark), b=chances) / sharpness
"""


def test_a_cell_that_runs_again_needs_no_program_and_a_changed_value_is_seen():
    case, names = small(), {"jax": jax, "sharpness": 30.0, "benchmark": np.zeros(60)}

    def solved():
        problem = case.problem(risk=jaxpo.GainsMeasure(names["entropic"], convex=True))
        best = jaxpo.optimize(problem, risk_aversion=1)
        losses = names["sharpness"] * (names["benchmark"] - case.gains(best.weights))
        assert best.risk == pytest.approx(special.logsumexp(losses, b=1 / 60) / names["sharpness"])

    with programs_run() as used:
        for _ in range(2):
            exec(CELL, names)
            solved()
        assert len(used) == 1
        names["benchmark"][7] = 0.1
        solved()
        assert len(used) == 2


def digest(function):
    return pinned(function, to_second_order(function), jnp.ones(2000)).digest


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def with_entry(value):
    table = np.where(np.arange(2000) == 1000, value, 0)
    return jax.jit(lambda x: x * table)


@pytest.mark.parametrize(
    "make",
    [
        lambda value: lambda x: x * value,
        lambda value: lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: x + value),
        lambda value: lambda x: jax.lax.scan(lambda x, _: (x * value, None), x, length=2)[0],
        lambda value: lambda x: jax.nn.softplus(x) ** int(value > 1),
        with_slope,
        with_entry,
    ],
)
def test_any_difference_tells_functions_apart(make):
    assert digest(make(1.0)) == digest(make(1.0)) != digest(make(1.0000002))
