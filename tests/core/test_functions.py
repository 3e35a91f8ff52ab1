"""A user's function is known by what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpo
from benchmarks.reference import by_convex_peer
from jaxpo import core
from jaxpo.core.distribution import kernels
from jaxpo.core.distribution.discrepancies import Discrepancy
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.functions import digest_of, to_second_order
from jaxpo.core.pytree import pytree
from tests.support import programs_run, small

CELL = """
def entropic(gains, chances):
    return jax.nn.logsumexp(-sharpness * (gains - benchmark), b=chances) / sharpness
"""


def test_a_cell_that_runs_again_or_reads_other_values_needs_no_program():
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
        names["sharpness"] = 55.5
        solved()
        assert len(used) == 1
        exec(CELL.replace("gains - benchmark", "gains + benchmark * -1"), names)
        solved()
        assert len(used) == 2


def digest(function):
    return digest_of(to_second_order(function), jnp.ones(2000))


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


def test_an_added_kernel_is_read_afresh(monkeypatch):
    case, grid, shift = small(), np.linspace(-0.1, 0.1, 21), [0.0]
    moved = kernels.Kernel(lambda u: jax.scipy.stats.norm.pdf(u - shift[0]), jax.scipy.special.ndtr)
    monkeypatch.setitem(kernels.KERNELS, "moved", moved)
    gains = case.returns.mean(axis=1)
    for shift[0] in 0.0, 1.0:
        right = stats.norm.pdf(grid[:, None], gains + 0.01 * shift[0], 0.01).mean(axis=1)
        pdf = jaxpo.gain_pdf(case.problem(), 1 / 8, grid=grid, bandwidth=0.01, kernel="moved")
        np.testing.assert_allclose(pdf.density, right, atol=1e-10)
        np.testing.assert_allclose(core.kde(gains, grid, 0.01, kernel="moved"), right, atol=1e-4)


@pytest.mark.slow
def test_a_discrepancy_of_ones_own_is_read_afresh():
    @pytree
    class Scaled(Discrepancy):
        def between(self, grid, density, goal):
            return self.factor * jaxpo.Lp().between(grid, density, goal)

    problem = small().problem()
    target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 8), above=0.01, extra=0.05)
    plain = jaxpo.match(problem, target, start=1 / 8).initial_discrepancy
    for Scaled.factor in 1.0, 4.0:
        found = jaxpo.match(problem, target, start=1 / 8, discrepancy=Scaled())
        assert found.initial_discrepancy == pytest.approx(Scaled.factor * plain)


@pytest.mark.slow
def test_core_sees_changed_values_and_differentiates_what_a_function_closes_over(x64):
    case, kept = small(risk="Variance", risk_aversion=0.9), [1.0]
    arrays, gain = case.problem().to_jax(), jaxpo.CustomGain(lambda returns: kept[0] * returns)
    for kept[0] in 1.0, 0.5:
        scaled = case.but(returns=kept[0] * case.returns)
        assert scaled.is_exact(
            core.solve(arrays._replace(gain=gain), 0.9, 1.0).weights, by_convex_peer(scaled)
        )

    def closed(scale):
        risk = jaxpo.GainsMeasure(lambda g, p: scale * jaxpo.Variance()(g, p), convex=True)
        return core.solve(arrays._replace(risk=risk), 0.9, 1.0)[:2]

    def peer(scale):
        # (1 - a) mean - a scale variance is a multiple of the objective for another aversion.
        size = 0.1 + 0.9 * scale
        other = case.but(risk_aversion=0.9 * scale / size)
        return np.append(shares := by_convex_peer(other), size * other.objective(shares))

    slopes = np.column_stack(jax.jit(jax.vmap(jax.jacrev(closed)))(jnp.array([1.0, 2.0])))
    right = np.array([(peer(at + 1e-4) - peer(at - 1e-4)) / 2e-4 for at in (1.0, 2.0)])
    np.testing.assert_allclose(slopes[:, :-1], right[:, :-1], atol=1e-4)
    np.testing.assert_allclose(slopes[:, -1], right[:, -1], rtol=1e-5)


def test_a_class_that_closes_over_a_traced_value_is_refused(x64):
    def value(scale):
        @pytree
        class Scaled(Measure):
            def value(self, at):
                return scale * jaxpo.Variance().value(at)

        return core.solve(small().problem().to_jax()._replace(risk=Scaled()), 0.5, 1.0).objective

    with pytest.raises(jaxpo.InputError, match="field of the class"):
        jax.grad(value)(2.0)
