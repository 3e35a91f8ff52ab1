import contextlib
import json
import socket
import sqlite3
import time

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxpo
from benchmarks.local_peers import Ipopt
from jaxpo import Status
from jaxpo.io import saved_sweeps
from jaxpo.search import Engine
from tests.support import FILES, assert_exact, energy_case, grouped, output_of, python, small

AXES = {"budgets": [4.0, 30.0, 9.0, 22.0, 15.0], "risk_aversions": np.linspace(0, 1, 27)}


def never(*_, **__):
    pytest.fail("something was solved")


def capped(seed=0):
    return small(seed).problem(constraints=[jaxpo.Capacity(np.linspace(2.2, 3.3, 8))])


def test_four_axes_at_once_are_exact_and_infeasible_points_disturb_none():
    case = grouped()
    constraints = [
        jaxpo.Capacity(3.5),
        jaxpo.Linear(case.rows[:2], upper=case.limits[:2]),
        jaxpo.Group([1, 4, 5], lower=0.3, name="floor"),
    ]
    axes = {
        "budgets": [10, 30, 14],
        "risk_aversions": [0.2, 0.9],
        "levels": [0.7, 0.95],
        "limits": {"floor": [0.1, 0.55]},
    }
    swept = jaxpo.sweep(case.problem(constraints=constraints), **axes)
    assert list(swept.axes) == ["budget", "risk_aversion", "level", "floor"]
    assert swept.weights.shape == (3, 2, 2, 2, 8)
    assert (swept.status[1] == Status.INFEASIBLE).all()
    assert np.isnan(swept.weights[1]).all()
    assert np.isnan(swept.objective[1]).all()
    for (budget, a, level, floor), shares in swept.to_pandas(weights=True).dropna().iterrows():
        assert_exact(
            case.but(
                upper=3.5 / budget,
                risk_aversion=a,
                level=level,
                limits=np.array([0.4, 0.45, -floor]),
            ),
            shares,
        )
    assert (swept.to_pandas()["status"] == "CONVERGED").sum() == 16
    assert (
        swept.to_xarray()["objective"].sel(budget=14, risk_aversion=0.9, level=0.7, floor=0.55)
        == swept.objective[2, 1, 0, 1]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "nothing to sweep"),
        ({"budgets": [1, -1]}, "positive"),
        ({"risk_aversions": [[0.1]]}, "flat list"),
        ({"risk_aversions": [2]}, "from 0 to 1"),
        ({"levels": [95]}, "write 0.95"),
        ({"limits": {"Capasity": [1]}}, "Did you mean 'Capacity'"),
        ({"limits": {"Capacity": [np.nan]}}, "NaN"),
        ({"budgets": [1], "batch_size": 0}, "batch_size"),
    ],
)
def test_bad_axes_are_named(options, cause):
    with pytest.raises(jaxpo.InputError, match=cause):
        jaxpo.sweep(capped(), **options)


def test_the_batch_size_changes_nothing():
    usual, wide = jaxpo.landscape(capped(), **AXES), jaxpo.landscape(capped(), **AXES, batch_size=4)
    np.testing.assert_array_equal(wide.status, usual.status)
    np.testing.assert_allclose(wide.weights, usual.weights, atol=1e-10)


@pytest.mark.slow
def test_noisy_costs_need_starts_and_then_match_ipopt_from_many():
    universe = jaxpo.datasets.energy(seed=1, cost_noise=0.5)
    problem = jaxpo.Problem(universe.scenarios, constraints=[jaxpo.Capacity(universe.capacities)])
    axes = {"budgets": np.linspace(30, 330, 7), "risk_aversions": np.linspace(0, 1, 6)}
    land, once = jaxpo.landscape(problem, **axes, starts=24), jaxpo.landscape(problem, **axes)
    for each in land, once:
        assert (each.status == 0).all()
        assert np.diff(each.objective, axis=0).max() < 1e-10
    assert (land.objective - once.objective).max() > 1e-4
    ipopt, rng = Ipopt(energy_case(universe)), np.random.default_rng(0)
    for row, column in (0, 1), (1, 3), (2, 5), (4, 2):
        case = energy_case(universe, land.budgets[row], risk_aversion=land.risk_aversions[column])
        ends = [
            ipopt.solve(case.risk_aversion, case.upper, rng.dirichlet(np.ones(40)))
            for _ in range(8)
        ]
        assert case.is_no_worse(
            land.weights[row, column],
            max((end for end in ends if case.violation(end) < 1e-9), key=case.objective),
        )


def test_a_budget_at_which_the_cost_can_vanish_is_marked(study):
    costs = study.universe.costs.copy()
    costs.iloc[3, 0] = -1.0
    problem = study.problem.replace(scenarios=jaxpo.Scenarios(study.universe.returns, costs=costs))
    assert jaxpo.sweep(problem, budgets=[2, 250]).status.tolist() == [
        Status.NON_FINITE,
        Status.CONVERGED,
    ]


def test_saving_keeps_everything(tmp_path):
    names = ["Süd €", "007", 5, "=SUM(A1)", "a/b", "", "\u6771\u4eac", " x "]
    scenarios = jaxpo.Scenarios(pd.DataFrame(small().returns, columns=names))
    problem = jaxpo.Problem(scenarios, constraints=[jaxpo.Capacity(3.0, name="CO\u2082 / cap")])
    swept = jaxpo.sweep(problem, budgets=[5, 100], limits={"CO\u2082 / cap": [2, np.inf]})
    swept.save(tmp_path / "sweep.nc")
    loaded = jaxpo.Sweep.load(tmp_path / "sweep.nc")
    assert loaded.assets.tolist() == names
    xarray.testing.assert_identical(loaded.to_xarray(), swept.to_xarray())
    assert [each.name for each in tmp_path.iterdir()] == ["sweep.nc"]

    dataset = xarray.load_dataset(tmp_path / "sweep.nc", engine="scipy")
    dataset.assign_attrs(jaxpo_format_version=2).to_netcdf(tmp_path / "newer.nc", engine="scipy")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "sweep.nc").read_bytes()[:-200])
    for name, cause in (
        ("newer.nc", "Upgrade"),
        ("cut.nc", "not a whole sweep"),
        ("none.nc", "cannot read"),
    ):
        with pytest.raises(jaxpo.InputError, match=cause):
            jaxpo.Sweep.load(tmp_path / name)


def stored_problem():
    """The problem behind the stored files. It needs no random numbers, which may change."""
    returns = pd.DataFrame(
        (np.arange(480).reshape(60, 8) ** 2 % 101 - 48) / 1024, columns=list("abcdefgé")
    )
    return jaxpo.Problem(jaxpo.Scenarios(returns), constraints=[jaxpo.Capacity(3.0)])


STORED_AXES = {"budgets": [10.0, 30.0], "risk_aversions": [0.0, 0.5, 1.0]}


def test_files_of_format_1_still_open(tmp_path, monkeypatch):
    fresh = jaxpo.landscape(stored_problem(), **STORED_AXES)
    loaded = jaxpo.Sweep.load(FILES / "sweep_format_1.nc")
    assert loaded.assets.tolist() == list("abcdefgé")
    (tmp_path / "checkpoint").write_bytes((FILES / "checkpoint_format_1.sqlite").read_bytes())
    monkeypatch.setattr(Engine, "solve", never)
    resumed = jaxpo.landscape(stored_problem(), **STORED_AXES, checkpoint=tmp_path / "checkpoint")
    for each in loaded, resumed:
        np.testing.assert_array_equal(each.status, fresh.status)
        np.testing.assert_allclose(each.objective, fresh.objective, atol=1e-12)


def stored_mandate():
    """The problem behind the stored checkpoint that has every kind of constraint of format 1."""
    limits = [
        jaxpo.Bounds(lower=-0.1, upper=0.4),
        jaxpo.Turnover(0.125, upper=0.5),
        jaxpo.Group(["a", "b"], lower=0.1, upper=0.3),
        jaxpo.Capacity(3.0),
        jaxpo.Linear(np.arange(8.0), upper=40, absolute=True),
    ]
    return stored_problem().replace(constraints=limits)


def test_a_checkpoint_of_format_1_with_every_constraint_resumes(tmp_path, monkeypatch):
    (tmp_path / "checkpoint").write_bytes((FILES / "mandate_format_1.sqlite").read_bytes())
    monkeypatch.setattr(Engine, "solve", never)
    land = jaxpo.landscape(stored_mandate(), **STORED_AXES, checkpoint=tmp_path / "checkpoint")
    assert land.status.tolist() == [[Status.CONVERGED] * 3, [Status.INFEASIBLE] * 3]


LONG = {"budgets": np.linspace(4, 24, 60), "risk_aversions": np.linspace(0, 1, 100)}


def stored_points(path):
    try:
        with contextlib.closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as database:
            return database.execute("SELECT max(first) FROM blocks").fetchone()[0] or 0
    except sqlite3.Error:
        return 0


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_ends_the_same(tmp_path, monkeypatch):
    path = tmp_path / "checkpoint"
    child = python(
        "import sys; from tests.analysis.sweeps.test_sweeps import *; "
        "jaxpo.landscape(capped(), **LONG, "
        "checkpoint=sys.argv[1])",
        path,
    )
    while child.poll() is None and (seen := stored_points(path)) < 300:
        time.sleep(0.005)
    child.kill()
    child.communicate()
    assert child.returncode == -9

    whole, solved, solve = jaxpo.landscape(capped(), **LONG), [], Engine.solve
    monkeypatch.setattr(
        Engine,
        "solve",
        lambda self, points, **options: (
            solved.append(points.budget.size) or solve(self, points, **options)
        ),
    )
    resumed = jaxpo.landscape(capped(), **LONG, checkpoint=path)
    assert 0 < sum(solved) < 6000 - seen
    np.testing.assert_allclose(resumed.weights, whole.weights, atol=1e-10)
    np.testing.assert_array_equal(resumed.status, whole.status)


def test_a_checkpoint_of_anything_else_is_refused_and_kept(tmp_path):
    path, notes = tmp_path / "checkpoint", tmp_path / "notes.txt"
    jaxpo.landscape(capped(), **AXES, checkpoint=path)
    before = path.read_bytes()
    others = [
        capped(1),
        capped().replace(risk=jaxpo.CVaR()),
        capped().replace(constraints=[jaxpo.Capacity(3)]),
    ]
    for problem, axes in [
        *((other, AXES) for other in others),
        (capped(), AXES | {"budgets": [4.0]}),
    ]:
        with pytest.raises(jaxpo.InputError, match="different problem"):
            jaxpo.landscape(problem, **axes, checkpoint=path)
    notes.write_text("mine " * 50)
    with pytest.raises(jaxpo.InputError, match="another path"):
        jaxpo.landscape(capped(), **AXES, checkpoint=notes)
    assert (path.read_bytes(), notes.read_text()) == (before, "mine " * 50)


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE blocks SET arrays = substr(arrays, 1, 300)",
        "UPDATE blocks SET arrays = substr(arrays, 1, 200) || zeroblob(9) || substr(arrays, 210)",
        "UPDATE blocks SET arrays = NULL",
        "UPDATE blocks SET first = 1",
        "UPDATE sweep SET probe = substr(probe, 1, 11)",
        "DELETE FROM sweep",
    ],
)
def test_a_damaged_checkpoint_is_named_and_kept(damage, tmp_path):
    options = {"risk_aversions": [0.2, 0.7], "checkpoint": tmp_path / "points"}
    jaxpo.frontier(small().problem(), **options)
    with contextlib.closing(sqlite3.connect(tmp_path / "points")) as database, database:
        database.execute(damage)
    before = (tmp_path / "points").read_bytes()
    with pytest.raises(jaxpo.InputError, match="points is damaged"):
        jaxpo.frontier(small().problem(), **options)
    assert (tmp_path / "points").read_bytes() == before


def test_paths_may_start_at_home_and_large_sweeps_go_in_records(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(saved_sweeps, "LARGEST_VARIABLE", 100)
    axes = {"budgets": [1], "risk_aversions": [0.1, 0.4, 0.7], "levels": [0.8, 0.9]}
    swept = jaxpo.sweep(small().problem(), **axes, checkpoint="~/points")
    swept.save("~/sweep.nc")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["points", "sweep.nc"]
    assert jaxpo.Sweep.load("~/sweep.nc").to_xarray().identical(swept.to_xarray())
    with xarray.open_dataset(tmp_path / "sweep.nc", engine="scipy") as file:
        assert file.encoding["unlimited_dims"] == {"risk_aversion"}


def test_a_checkpoint_that_cannot_be_written_is_refused_before_any_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "solve", never)
    with pytest.raises(jaxpo.InputError, match=r"cannot use .* as a checkpoint"):
        jaxpo.frontier(small().problem(), risk_aversions=[0.5], checkpoint=tmp_path / "no" / "file")


def test_the_progress_bar(capsys):
    jaxpo.landscape(capped(), **AXES)
    assert capsys.readouterr().err == ""
    jaxpo.landscape(capped(), **AXES, progress=True)
    assert "135/135" in capsys.readouterr().err


WORKER = """
import functools, json, sys, jax
if len(sys.argv) > 2:
    # Gloo would listen on the address of the host's name, and JAX has no option for that.
    from jaxlib import _jax
    gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    _jax.make_gloo_tcp_collectives = gloo
    address = "127.0.0.1:" + sys.argv[3]
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]),
        coordinator_bind_address=address, cluster_detection_method="deactivate",
    )
from tests.analysis.sweeps.test_sweeps import AXES, capped, jaxpo
lands = [jaxpo.landscape(capped(), **AXES, checkpoint=sys.argv[1]) for _ in ("fresh", "resumed")]
print(json.dumps([jax.device_count(), [land.weights.tolist() for land in lands]]))
"""


def assert_same_as_one_device(printed, devices):
    count, results = json.loads(
        next(line for line in printed.splitlines() if line.startswith(f"[{devices}, "))
    )
    assert count == devices
    np.testing.assert_allclose(results, [jaxpo.landscape(capped(), **AXES).weights] * 2, atol=1e-10)


@pytest.mark.slow
def test_several_devices(tmp_path):
    assert_same_as_one_device(
        output_of(python(WORKER, tmp_path / "checkpoint", JAX_NUM_CPU_DEVICES="4")), 4
    )


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["cpu", "accelerator"])
def test_two_processes_on_loopback(tmp_path, schedule):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers = [
        python(
            WORKER,
            tmp_path / "checkpoint",
            rank,
            port,
            JAX_NUM_CPU_DEVICES="2",
            JAXPO_SCHEDULE=schedule,
        )
        for rank in (0, 1)
    ]
    try:
        for worker in workers:
            assert_same_as_one_device(output_of(worker), 4)
    finally:
        for worker in workers:
            worker.kill()
