"""The checks that jaxpo is held to can fail."""

import collections

import numpy as np
import pytest

from benchmarks import stress
from benchmarks.local_peers import Ipopt
from benchmarks.reference import Unsolved, by_highs
from tests.support import small


def test_an_objective_above_the_optimum_is_not_exact():
    case = small(upper=0.3)
    best, equal = by_highs(case), np.full(8, 1 / 8)
    assert case.is_exact(best, best)
    assert case.is_no_worse(best, equal)
    assert not case.is_exact(best, equal)
    assert not case.is_no_worse(equal, best)


def test_ipopt_reports_a_failure():
    with pytest.raises(Unsolved):
        Ipopt(small()).solve(0.5, np.full(8, 0.1))


@pytest.mark.parametrize("risk", ["CVaR", "Variance", "VaR", "Kurtosis"])
@pytest.mark.parametrize("costs", [None, 1.0])
def test_the_stress_run_calls_a_wrong_outcome_wrong(risk, costs):
    costs = None if costs is None or risk == "VaR" else np.tile(np.linspace(1, 2, 8), (60, 1))
    case = small(risk=risk, costs=costs)
    methods = (lambda _: np.full(8, 1 / 8), lambda _: np.ones(8), lambda _: "infeasible")
    assert stress.verdicts(case, methods) == ["wrong"] * 3


@pytest.mark.parametrize(
    ("verdict", "most"), [("wrong", 0), ("not solved", 5), ("peer failed", 200)]
)
def test_the_stress_run_fails_past_its_limits(verdict, most):
    def tally(count):
        return collections.Counter({("agreed", "one"): 10_000 - count, (verdict, "one"): count})

    assert stress.passes(tally(most))
    assert not stress.passes(tally(most + 1))
