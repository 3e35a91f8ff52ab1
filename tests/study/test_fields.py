"""A new measure and a new constraint, each defined in one place, work everywhere."""

import dataclasses
import json
import re

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpo
from benchmarks.reference import maximised
from jaxpo import Status
from jaxpo.cli import main
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.distance import Balls
from jaxpo.core.pytree import pytree
from jaxpo.model.constraints import Constraint
from jaxpo.model.labels import PerAsset, align_values
from jaxpo.model.parts import Part
from jaxpo.study.fields import choices_of, required_keys
from jaxpo.study.measure_words import describe_measure
from tests.support import small


@pytree
class SquaredMiss(Measure):
    """The mean square of what the gains lack of a threshold."""

    threshold: float

    traits = Traits(convex=True)

    def value(self, at):
        return at.probabilities @ jnp.maximum(self.threshold - at.gains, 0) ** 2


@dataclasses.dataclass(frozen=True, eq=False)
class ActiveShare(Constraint):
    """Half the distance from an index is at most ``upper``."""

    index: PerAsset
    upper: float

    def parts(self, name, assets, unit_prices):
        ball = Balls((Distance(align_values(self.index, assets, name)),))
        return [Part(name, "upper", ball, np.array([self.upper]), factor=2.0)]


RETURNS, INDEX, CAPACITY, AVERSION = small().returns, np.arange(1, 9) / 36, 3.0, 0.8


def problem():
    constraints = [ActiveShare(INDEX, 0.2), jaxpo.Capacity(CAPACITY)]
    scenarios = jaxpo.Scenarios(RETURNS)
    return jaxpo.Problem(scenarios, risk=SquaredMiss(0.01), budget=12, constraints=constraints)


def by_clarabel(upper=0.2, budget=12):
    shares = cp.Variable(8)
    gains = RETURNS @ shares
    value = ((1 - AVERSION) * cp.sum(gains) - AVERSION * cp.sum_squares(cp.pos(0.01 - gains))) / 60
    limits = [cp.sum(shares) == 1, shares >= 0, shares <= CAPACITY / budget]
    maximised(100 * value, [*limits, cp.norm1(shares - INDEX) / 2 <= upper], shares)
    return pytest.approx(value.value, abs=1e-10)


@pytest.mark.slow
def test_they_are_solved_swept_priced_and_projected():
    best = jaxpo.optimize(problem(), risk_aversion=AVERSION)
    assert best.is_global
    assert best.objective == by_clarabel()

    limits = {"ActiveShare": [-0.1, 0.1, 0.2 + 1e-6]}
    swept = jaxpo.sweep(problem(), risk_aversion=AVERSION, limits=limits)
    assert swept.status.tolist() == [Status.INFEASIBLE, Status.CONVERGED, Status.CONVERGED]
    assert swept.objective[1] == by_clarabel(0.1)

    price = best.binding.set_index("constraint")["shadow_price"]["ActiveShare"]
    assert price == pytest.approx((swept.objective[2] - best.objective) / 1e-6, rel=1e-5)
    assert price > 1e-4
    change = jaxpo.LimitChange("ActiveShare", to=0.195)
    cost = jaxpo.marginal_cost(problem(), change, risk_aversion=AVERSION)
    assert by_clarabel(0.195).expected == by_clarabel(0.2, 12 - cost.delta_budget)

    assert "ActiveShare" in jaxpo.evaluate(problem(), np.eye(8)[0]).violations[0]
    projected = jaxpo.core.project(np.arange(8.0)[::-1], problem().polytope())
    assert np.abs(projected - INDEX).sum() / 2 == pytest.approx(0.2, abs=1e-5)


STUDY = f"""
scenarios.returns = "returns.csv"
assets.file = "assets.csv"
constraints = [
    {{ type = "active_share", index = "index", upper = 0.2 }},
    {{ type = "capacity", capacity = {CAPACITY} }},
]
[problem]
budget = 12
risk_aversion = {AVERSION}
"""


def run_study(folder, risk, study=STUDY):
    names = list("abcdefgh")
    pd.DataFrame(RETURNS, columns=names).to_csv(folder / "returns.csv")
    pd.DataFrame({"asset": names, "index": INDEX}).to_csv(folder / "assets.csv", index=False)
    (folder / "study.toml").write_text(study + risk)
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out")])


@pytest.mark.parametrize(
    "risk",
    [
        'risk = "SquaredMiss"\nthreshold = 0.01',
        'risk = { type = "squared miss", threshold = 0.01 }',
    ],
)
def test_a_study_takes_them_with_no_further_edit(risk, tmp_path):
    assert run_study(tmp_path, risk) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["optimum"]["objective"] == by_clarabel()
    assert "ActiveShare" in [row["constraint"] for row in summary["optimum"]["binding"]]


@pytest.mark.parametrize(
    ("risk", "cause"),
    [
        ('risk = "SquaredMiss"', "needs the key 'threshold'"),
        ('risk = "SquaredMiss"\nthreshold = "low"', "threshold in [problem] must be a number"),
        ('risk = "Variance"\nlevel = 0.9', "the risk Variance has no level"),
        ('risk = { type = "CVaR", levl = 0.9 }', "Did you mean 'level'"),
        ('risk = "LossTail"', "must be one of"),
        ('risk = "GainsMeasure"', "must be one of"),
    ],
)
def test_their_keys_are_checked(risk, cause, tmp_path, capsys):
    assert run_study(tmp_path, risk) == 1
    assert cause in capsys.readouterr().err


def test_every_measure_has_words():
    kinds = [kind for kind in choices_of(Measure).values() if not required_keys(kind)]
    total = sum(kind([[1.0]]) if kind is jaxpo.Covariance else kind() for kind in kinds)
    total -= 2 * jaxpo.Relative(jaxpo.Shortfall(0.5, order=2), 0.0)
    assert not re.search(r"\w\(|=", describe_measure(total))
    assert "minus 2 times the average squared shortfall below 0.5" in describe_measure(total)


def test_a_new_measure_goes_by_its_name_its_base_or_its_own_words():
    @pytree
    class Stress(jaxpo.CVaR, internal=True):
        pass

    @pytree
    class Regret(SquaredMiss, internal=True):
        def in_words(self):
            return "the regret"

    assert describe_measure(SquaredMiss(0.01) - Regret(0.0) + 2 * Stress(0.9)) == (
        "the squared miss (threshold 0.01), minus the regret, "
        "plus 2 times the average loss in the worst 10% of outcomes (CVaR)"
    )
