"""Which program a small problem gets, and where its solve starts."""

import collections

import numpy as np

import jaxpo
from jaxpo.core.solver.starts import sparse_starts
from jaxpo.runtime import plan
from tests.support import assert_exact, programs_run, small


def test_a_size_that_keeps_coming_back_gets_its_own_program_and_others_do_not(monkeypatch):
    monkeypatch.setattr(plan, "COARSE_SECONDS", collections.defaultdict(float))
    monkeypatch.setattr(plan, "RECURRING_SECONDS", 2.5e-9)
    monkeypatch.setattr(plan, "LONGEST_SOLVE", 1e-9)

    def table_shape(case):
        with programs_run() as used:
            assert_exact(case)
        (signature,) = used
        return signature.shapes[0][0]

    shapes = [table_shape(small(seed)) for seed in range(5)]
    assert shapes == [(256, 16)] * 3 + [(64, 10)] * 2
    assert table_shape(small().but(returns=small().returns[:40], probabilities=None)) == (256, 16)


def test_the_start_favours_the_better_assets_and_treats_equal_ones_alike():
    noise = np.random.default_rng(0).normal(0, 0.02, 50)
    returns = np.column_stack([noise, noise, 3 * noise + 0.01, 2 * noise])
    point = jaxpo.Problem(
        jaxpo.Scenarios(returns - returns.mean(axis=0) + [0, 0, 0.01, 0])
    ).to_arrays()
    bold, timid = sparse_starts(point.at([0.0, 1.0]))
    assert bold.argmax() == timid.argmin() == 2
    assert timid[0] == timid[1] == timid.max()
