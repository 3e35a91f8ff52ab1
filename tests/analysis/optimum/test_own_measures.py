"""A subclass of ``Measure`` sees the scenarios and the assets as they were given."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxpo

RETURNS = jaxpo.datasets.market(30, 3, seed=1).to_numpy()
BETAS = np.array([0.5, 1.0, 1.5])


@dataclasses.dataclass(frozen=True)
class Unregistered(jaxpo.Measure):
    weight: float

    def value(self, at):
        return at.gains.std() + self.weight * at.shares.var() + (at.shares @ BETAS - 1) ** 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Registered(Unregistered):
    pass


def by_numpy(shares):
    return (RETURNS @ shares).std() + 0.1 * shares.var() + (shares @ BETAS - 1) ** 2


def test_it_sees_no_padding():
    problem = jaxpo.Problem(jaxpo.Scenarios(RETURNS), risk=Registered(0.1))
    shares = np.array([0.2, 0.3, 0.5])
    assert jaxpo.evaluate(problem, shares).risk == pytest.approx(by_numpy(shares), rel=1e-12)
    best = jaxpo.optimize(problem, risk_aversion=1)
    assert best.risk == pytest.approx(by_numpy(best.weights.to_numpy()), rel=1e-12)
    others = np.random.default_rng(0).dirichlet(np.ones(3), 2000)
    assert best.risk <= min(map(by_numpy, others))


def test_it_must_be_a_pytree():
    with pytest.raises(jaxpo.InputError, match=r"Unregistered is no JAX pytree.*register_data"):
        jaxpo.Problem(jaxpo.Scenarios(RETURNS), risk=Unregistered(0.1))
