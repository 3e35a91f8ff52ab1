"""A checkpoint knows a user's function by what it computes, and has one writer."""

import contextlib
import sqlite3

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpo
from jaxpo.io.checkpoints import Checkpoint, Identity
from tests.support import small


def swept(path, scale=1.0, hidden=0.0):
    """``hidden`` changes the limit only near the optimum, where no probe lies."""

    def shortfall(gains, probabilities):
        plain = probabilities @ jnp.maximum(-gains, 0) ** 2 * 1e3
        return scale * plain + hidden * jnp.maximum(0.002 - jnp.abs(plain - 0.2), 0)

    limit = jaxpo.RiskLimit(jaxpo.GainsMeasure(shortfall), upper=0.2)
    problem = small(risk="Variance").problem(constraints=[limit])
    return jaxpo.sweep(problem, risk_aversions=[0.1, 0.5], checkpoint=path).objective


def forget_functions(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("DROP TABLE functions")


@pytest.mark.slow
def test_a_changed_limit_never_gets_the_old_answers(tmp_path):
    first = swept(path := tmp_path / "points")
    np.testing.assert_array_equal(swept(path), first)
    for change in {"scale": 0.9}, {"hidden": 0.5}:
        with pytest.raises(jaxpo.InputError, match="different problem"):
            swept(path, **change)
    forget_functions(path)  # as an early release wrote it
    np.testing.assert_array_equal(swept(path), first)
    with pytest.raises(jaxpo.InputError, match="different problem"):
        swept(path, scale=1.1)
    looser = swept(None, scale=0.9)
    assert (looser > first + 1e-6).all()
    np.testing.assert_allclose(swept(path, scale=0.9), looser, atol=1e-9)


@pytest.mark.slow
def test_a_looser_limit_is_searched_again_under_discrete_limits(tmp_path):
    def in_lots(path, scale):
        limit = jaxpo.RiskLimit(jaxpo.GainsMeasure(lambda g, p: scale * (p @ g**2)), upper=1e-4)
        problem = small(risk="Variance").problem(constraints=[limit, jaxpo.Lots(0.5)])
        return jaxpo.sweep(problem, risk_aversions=[0.1], checkpoint=path).objective

    path, right = tmp_path / "points", in_lots(None, 0.01)
    assert np.isfinite(right).all()
    assert np.isnan(in_lots(path, 1.0)).all()
    forget_functions(path)
    np.testing.assert_allclose(in_lots(path, 0.01), right)


def test_a_file_that_two_functions_wrote_vouches_for_neither(tmp_path):
    path, identity = tmp_path / "points", Identity("key", np.ones(2), "one", np.zeros(0))
    assert Checkpoint(path, identity).has_same_functions
    Checkpoint(path, identity._replace(trace="other")).add(0, {"status": np.zeros(2, np.int32)})
    assert not Checkpoint(path, identity).has_same_functions


def test_two_sweeps_cannot_write_one_file(tmp_path):
    path, block = tmp_path / "points", {"status": np.zeros(2, np.int32)}
    identity = Identity("key", np.ones(2), "", np.zeros(0))
    one, other = Checkpoint(path, identity), Checkpoint(path, identity)
    one.add(0, block)
    with pytest.raises(jaxpo.InputError, match="another sweep is writing"):
        other.add(0, block)
    assert one.restore({"status": np.ones(2, np.int32)}) == 2
    path.unlink()
    Checkpoint(path, identity._replace(key="another"))
    with pytest.raises(jaxpo.InputError, match="or has replaced it"):
        one.add(2, block)
