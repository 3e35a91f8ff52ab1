"""Checkpoints that earlier releases wrote must still resume.

A checkpoint is recognised by a hash of its sweep, which includes the names of classes and blocks,
the text of each limited measure, and the order of their arrays. The sweeps below cover all of
those. Each release ran them as they stand here, so none may change, and none uses random data.
"""

import contextlib
import io
import sqlite3
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpo

FILES = Path(__file__).parents[2] / "files"
# Added to each stored slope, so that a restored point cannot pass for one solved again. A marked
# objective would be refused wherever stored points are checked against a user's function.
MARK = 1000.0

# Binary fractions, so that the hashed bytes are the same on every machine.
CELLS = np.arange(480).reshape(60, 8)
RETURNS = pd.DataFrame((CELLS**2 % 101 - 48) / 1024, columns=list("abcdefgé"))
COSTS = pd.DataFrame(1 + CELLS**3 % 37 / 256, columns=RETURNS.columns)
PROBABILITIES = np.repeat([1 / 64, 1 / 32], [56, 4])
BENCHMARK = pd.Series((np.arange(60) ** 2 % 23 - 11) / 1024, name="index")
CURRENT = np.array([1, 1, 2, 2, 3, 3, 2, 2]) / 16
UNIT_PRICES = [1, 2, 0.5, 1, 1, 2, 0.5, 1]


def entropic_risk(gains, probabilities):
    return jnp.log(probabilities @ jnp.exp(-gains))


def mass_above_zero(grid, density):
    return jnp.mean(jnp.where(grid > 0, density, 0))


def density_measure():
    return jaxpo.DensityMeasure(mass_above_zero, np.arange(-8, 9) / 128, 1 / 64)


def linear_limits_on_every_axis(path):
    constraints = [
        jaxpo.Bounds(lower=-0.125, upper=0.5),
        jaxpo.Turnover(CURRENT, upper=1.0),
        jaxpo.Capacity(8.0),
        jaxpo.Group(["a", "b"], lower=0.125, upper=0.5),
        jaxpo.Group(["c", "d"], upper=12.0, absolute=True),
        jaxpo.Linear(COSTS[:2], lower=0.5, upper=2.0),
        jaxpo.Linear(np.arange(8.0), upper=64.0, absolute=True, name="risk"),
        jaxpo.Turnover(0.125, upper=0.75, name="drift"),
    ]
    scenarios = jaxpo.Scenarios(RETURNS, probabilities=PROBABILITIES)
    problem = jaxpo.Problem(scenarios, unit_prices=UNIT_PRICES, constraints=constraints)
    limits = {
        "drift": [0.5],
        "risk": [56.0],  # a result has a field of this name, so the axis gets another
        jaxpo.Limit("Group", side="upper"): [0.375],
        jaxpo.Limit("Capacity", asset="é"): [1.0, np.inf],
    }
    return jaxpo.sweep(
        problem,
        budgets=[10.0, 100.0],  # the second is infeasible
        risk_aversions=[0.25, 0.75],
        levels=[0.75, 0.875],
        limits=limits,
        checkpoint=path,
    )


def roi_with_sums_and_starts(path):
    tails = jaxpo.CVaR(0.875) + 0.5 * jaxpo.VaR(0.75) + 0.25 * jaxpo.WorstCase()
    squares = jaxpo.Variance() + 2 * jaxpo.Semivariance()
    deviations = jaxpo.StandardDeviation() + jaxpo.MeanAbsoluteDeviation()
    problem = jaxpo.Problem(
        jaxpo.Scenarios(1.25 + RETURNS, costs=COSTS),
        risk=tails + squares + deviations,
        extra=0.125 * jaxpo.ProfitCVaR(0.75) + 2**-8 * (jaxpo.Skewness() - jaxpo.Kurtosis()),
        budget=250,
    )
    return jaxpo.sweep(problem, risk_aversions=[0.5], starts=3, seed=7, checkpoint=path)


def functions_of_the_user(path):
    problem = jaxpo.Problem(
        jaxpo.Scenarios(RETURNS, features={"co2": COSTS}),
        gain=jaxpo.CustomGain(lambda returns, co2: returns - co2 / 128),
        risk=jaxpo.GainsMeasure(entropic_risk, convex=True),
        extra=2**-10 * density_measure(),
    )
    return jaxpo.sweep(problem, budgets=[1.0], risk_aversion=0.75, checkpoint=path)


def frontier_by_points(path):
    problem = jaxpo.Problem(jaxpo.Scenarios(RETURNS.to_numpy()))
    return jaxpo.frontier(problem, points=3, checkpoint=path)


def interrupted_landscape(path):
    """The releases were stopped once they had stored their first block of points."""
    problem = jaxpo.Problem(
        jaxpo.Scenarios(RETURNS), gain=jaxpo.TotalReturn(), constraints=[jaxpo.Capacity(3.0)]
    )
    return jaxpo.landscape(
        problem, budgets=np.arange(4.0, 24), risk_aversions=np.arange(1, 8) / 8, checkpoint=path
    )


def mandate_with_cash_and_trading_costs(path):
    tracking_error = jaxpo.Relative(jaxpo.StandardDeviation(), BENCHMARK)
    constraints = [
        jaxpo.Bounds(lower=-0.25),
        jaxpo.Leverage(upper=1.5),
        jaxpo.RiskLimit(jaxpo.CVaR(0.75), upper=0.125),
        jaxpo.Invested(lower=0.75, upper=1.125),
        jaxpo.Turnover(CURRENT, upper=1.0),
    ]
    problem = jaxpo.Problem(
        jaxpo.Scenarios(RETURNS),
        risk=jaxpo.EVaR(0.75) + jaxpo.Gini() + jaxpo.Shortfall(2**-7, order=2) + tracking_error,
        extra=-(2**-6) * jaxpo.Concentration(),
        constraints=constraints,
        riskless_rate=2**-10,
        trading=jaxpo.TradingCosts(CURRENT, rate=np.arange(1, 9) / 8192),
    )
    limits = {
        "RiskLimit": [0.0625, 0.125],
        "Leverage": [1.25],
        jaxpo.Limit("Invested", side="lower"): [0.875],
    }
    return jaxpo.sweep(problem, limits=limits, checkpoint=path)


def a_limit_on_every_measure(path):
    measures = [
        jaxpo.CVaR(0.75),
        jaxpo.CVaRDeviation(),
        jaxpo.ProfitCVaR(0.75),
        jaxpo.VaR(0.75),
        jaxpo.EVaR(0.75),
        jaxpo.WorstCase(),
        jaxpo.Variance(),
        jaxpo.Semivariance(),
        jaxpo.StandardDeviation(),
        jaxpo.MeanAbsoluteDeviation(),
        jaxpo.Skewness(),
        jaxpo.Kurtosis(),
        jaxpo.Gini(),
        jaxpo.Shortfall(0.0),
        jaxpo.Concentration(),
        jaxpo.Relative(jaxpo.Variance(), BENCHMARK),
        jaxpo.GainsMeasure(entropic_risk),
        density_measure(),
        2 * jaxpo.Variance() - 0.5 * jaxpo.Semivariance(),
    ]
    constraints = [jaxpo.RiskLimit(measure, upper=64.0) for measure in measures]
    constraints.append(jaxpo.Invested(lower=1, upper=1))
    problem = jaxpo.Problem(jaxpo.Scenarios(RETURNS), constraints=constraints)
    return jaxpo.sweep(problem, risk_aversions=[0.5], checkpoint=path)


def discrete_limits(path):
    constraints = [
        jaxpo.Lots(0.5),
        jaxpo.MinimumSize(0.125, name="gap"),  # as for "risk" above
        jaxpo.MinimumSize(1.0, absolute=True),
        jaxpo.Holdings(upper=4),
        jaxpo.Invested(lower=0.875, upper=0.875),
    ]
    problem = jaxpo.Problem(
        jaxpo.Scenarios(RETURNS), budget=16, unit_prices=UNIT_PRICES, constraints=constraints
    )
    return jaxpo.sweep(problem, limits={"Holdings": [2, 3], "gap": [0.25]}, checkpoint=path)


def marked_checkpoint(release, sweep, folder):
    """Unpack a checkpoint and add MARK to its slopes. Returns its path and its points."""
    with zipfile.ZipFile(FILES / f"checkpoints_{release}.zip") as archive:
        path = archive.extract(f"{sweep.__name__}.sqlite", folder)
    blocks = []
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        for first, content in database.execute("SELECT * FROM blocks ORDER BY first").fetchall():
            block = dict(np.load(io.BytesIO(content)))
            block["budget_slope"] = np.nan_to_num(block["budget_slope"]) + MARK
            marked = io.BytesIO()
            np.savez(marked, **block)
            database.execute(
                "UPDATE blocks SET arrays = ? WHERE first = ?", (marked.getvalue(), first)
            )
            blocks.append(block)
    return path, {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def assert_starts_with(swept, stored):
    """The first points of a sweep are exactly the stored ones."""
    count = len(stored["status"])
    solved = stored["status"] == jaxpo.Status.CONVERGED
    assert solved.any()
    np.testing.assert_array_equal(swept.status.ravel()[:count], stored["status"])
    for name, values in stored.items():
        restored = getattr(swept, name).reshape(-1, *values.shape[1:])[:count]
        np.testing.assert_array_equal(restored[solved], values[solved], err_msg=name)


@pytest.mark.parametrize(
    ("release", "sweep"),
    [
        ("9a85b38", linear_limits_on_every_axis),
        ("7aa67b7", linear_limits_on_every_axis),
        ("7aa67b7", discrete_limits),
        *(
            pytest.param(release, sweep, marks=pytest.mark.slow)
            for release, sweep in [
                ("9a85b38", roi_with_sums_and_starts),
                ("7aa67b7", roi_with_sums_and_starts),
                ("9a85b38", functions_of_the_user),
                ("7aa67b7", functions_of_the_user),
                ("9a85b38", frontier_by_points),
                ("7aa67b7", frontier_by_points),
                ("7aa67b7", mandate_with_cash_and_trading_costs),
                ("7aa67b7", a_limit_on_every_measure),
            ]
        ),
    ],
)
def test_a_finished_checkpoint_gives_its_points_back(release, sweep, tmp_path):
    path, stored = marked_checkpoint(release, sweep, tmp_path)
    swept = sweep(path)
    assert swept.status.size == len(stored["status"])
    assert_starts_with(swept, stored)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["9a85b38", "7aa67b7"])
def test_an_unfinished_checkpoint_is_completed(release, tmp_path):
    path, stored = marked_checkpoint(release, interrupted_landscape, tmp_path)
    resumed = interrupted_landscape(path)
    assert_starts_with(resumed, stored)

    count = len(stored["status"])
    assert count < resumed.status.size
    assert (resumed.status == jaxpo.Status.CONVERGED).all()
    expected = interrupted_landscape(None).objective.ravel()
    np.testing.assert_allclose(resumed.objective.ravel(), expected, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(interrupted_landscape(path).objective, resumed.objective)
