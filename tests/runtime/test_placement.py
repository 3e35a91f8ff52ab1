"""Which device takes a batch, how wide, and what happens when memory runs out."""

import functools
import json

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxpo
from benchmarks.steps import as_accelerator
from jaxpo.core import hardware
from jaxpo.core.solver.schedule import Aim
from jaxpo.runtime import batch, chunks, placement, process
from jaxpo.runtime.placement import Placement
from tests.support import assert_exact, output_of, python, small


class Card:
    """Stands in for a GPU wherever nothing is run on it."""

    platform = "gpu"
    device_kind = "a card"

    def __init__(self, gigabytes):
        self.memory_stats = lambda: {"bytes_limit": int(gigabytes * 1e9), "bytes_in_use": 0}


@pytest.fixture
def use_card(monkeypatch):
    def use(gigabytes=64):
        card = Card(gigabytes)
        for module in hardware, placement, process:
            monkeypatch.setattr(module, "default_device", lambda: card)
        return card

    return use


def exhausted(kind=jax.errors.JaxRuntimeError):
    return kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


def test_an_accelerator_takes_wide_work_alone_and_keeps_its_width(use_card):
    use_card()
    place = Placement()
    assert [place.choose_width(count) for count in (1, 7, 8, 47, 9, 3, 5000)] == [
        *(1, 1, 16, 64, 64, 1, 1024)
    ]
    assert [Placement(9000, size).choose_width(9000) for size in (1, 2, 100, 4096)] == [
        *(1, 2, 100, 4096)
    ]
    assert [Placement(count, 256).choose_width(count) for count in (3, 40)] == [1, 64]
    assert Placement(500, is_serial=True).choose_width(500) == 1


def test_narrow_work_and_searches_go_to_the_host(use_card):
    card, host = use_card(), jax.devices("cpu")[0]

    def where(places, devices):
        return np.full(places.shape, devices == (card,)), np.full(places.shape, devices == (host,))

    assert Placement().map_wide(where, 20, 16)[0].all()
    assert Placement().map_narrow(where, 3, threads=2)[1].all()
    assert Placement(20, 16, is_serial=True).map_wide(where, 20, 16)[1].all()


@pytest.mark.parametrize("risk", [jaxpo.CVaR(), jaxpo.Variance()])
def test_the_width_follows_the_memory_of_the_device_and_not_of_the_host(
    use_card, risk, monkeypatch
):
    returns = np.random.default_rng(0).normal(0, 0.01, size=(100_000, 100))
    arrays = jaxpo.Problem(jaxpo.Scenarios(returns), risk=risk).to_arrays()
    monkeypatch.setattr(placement, "host_batch_memory", lambda: 1e8)

    def widths(gigabytes):
        use_card(gigabytes)
        stages = batch.Batcher(arrays, Placement(1024)).schedule(Aim.OPTIMUM, 1024).stages
        return [stage.width for stage in stages]

    first, *leftovers = widths(64)
    assert (first, set(leftovers)) == (1024, {1})
    assert 16 < widths(2)[0] < 512


@pytest.mark.usefixtures("on_host")
def test_the_schedule_follows_the_device_unless_the_variable_names_one(use_card, monkeypatch):
    assert hardware.default_hardware().kind == "cpu"
    with as_accelerator():
        assert hardware.default_hardware().kind == Placement().hardware.kind == "accelerator"
    use_card()
    assert hardware.default_hardware().kind == "accelerator"
    monkeypatch.setenv("JAXPO_SCHEDULE", "cpu")
    assert (hardware.default_hardware().kind, Placement(99).choose_width(99)) == ("cpu", 1)


def test_an_unknown_schedule_is_refused(monkeypatch):
    problem = small().problem()
    arrays = problem.to_jax()
    monkeypatch.setenv("JAXPO_SCHEDULE", "fast")
    for call in lambda: jaxpo.optimize(problem), lambda: jaxpo.core.solve(arrays, 0.5, 1.0):
        with pytest.raises(jaxpo.InputError, match="JAXPO_SCHEDULE is 'fast'"):
            call()


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_chunk_that_runs_out_of_memory_is_halved_and_no_point_is_run_twice(use_card, kind):
    use_card()
    place, ran = Placement(), []

    def echo(places, devices):
        if ran and places.size > 20:
            raise exhausted(kind)
        ran.append(places.ravel())
        return places

    assert place.map_wide(echo, 100, 64).tolist() == list(range(100))
    assert [each.size for each in ran] == [64, 16, 16, 16]
    assert np.concatenate(ran)[:100].tolist() == list(range(100))
    place.map_wide(echo, 10, 64)
    assert ran[-1].size == 16


def test_with_no_memory_on_the_device_the_host_takes_over_and_says_so(use_card):
    card = use_card()

    def echo(places, devices):
        if devices == (card,):
            raise exhausted()
        return places

    with pytest.warns(jaxpo.JaxpoWarning, match="a card has no memory"):
        assert Placement().map_wide(echo, 5, 16).tolist() == list(range(5))


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError("INTERNAL: other"), exhausted()])
def test_an_error_that_no_width_mends_is_raised(error, on_host):
    def fail(places, devices):
        raise error

    with pytest.raises(jax.errors.JaxRuntimeError) as raised:
        Placement().map_wide(fail, 5, 4)
    assert raised.value is error


@pytest.mark.slow
def test_a_sweep_survives_a_device_that_is_smaller_than_it_says(monkeypatch):
    run, widths = batch.run, []

    def limited(function, points, starts, *others, **options):
        widths.append(starts.shape[-2])
        if widths[-1] > 16:
            raise exhausted()
        return run(function, points, starts, *others, **options)

    monkeypatch.setattr(batch, "run", limited)
    case, aversions = small(upper=0.3), np.linspace(0.1, 0.9, 40)
    with as_accelerator():
        front = jaxpo.frontier(case.problem(), risk_aversions=aversions)
    assert widths == [64, 32, 16, 16, 16]
    for a, shares in zip(aversions, front.weights, strict=True):
        assert_exact(case.but(risk_aversion=a), shares)


ON_THE_SECOND_DEVICE = """
import json, os, jax, jaxpo, numpy as np
from jaxpo.runtime.programs import PROGRAMS
problem = jaxpo.Problem(jaxpo.Scenarios(jaxpo.datasets.market(60, 8)), risk=jaxpo.Variance())
aversions = np.linspace(0.1, 0.9, 16)
few = problem.replace(constraints=[jaxpo.Holdings(upper=2)])
target = jaxpo.Target.from_samples(np.linspace(-0.05, 0.06, 20))
calls = {
    "one": lambda: jaxpo.optimize(problem),
    "few points": lambda: jaxpo.frontier(problem, risk_aversions=aversions[:3]),
    "many points": lambda: jaxpo.frontier(problem, risk_aversions=aversions),
    "matches": lambda: jaxpo.match_many(problem, [target] * 8, starts=1 / 8),
    "search": lambda: jaxpo.frontier(few, risk_aversions=aversions[:8]),
}
used = {}
for schedule, names in ("accelerator", calls), ("", ["one", "many points"]):
    os.environ["JAXPO_SCHEDULE"] = schedule
    for name in names:
        PROGRAMS.clear()
        with jax.default_device(jax.devices()[1]):
            calls[name]()
        if schedule and name in ("one", "few points"):
            assert {x.id for each in jax.live_arrays() for x in each.devices()} <= {0}
        shardings = jax.tree.leaves([x.executable.output_shardings for x in PROGRAMS.values()])
        used[f"{name} {schedule}".strip()] = sorted({x.id for s in shardings for x in s.device_set})
print(json.dumps(used))
"""


@pytest.mark.slow
def test_programs_run_where_they_are_placed():
    """The second of three CPU devices is the default, and plays an accelerator or a CPU."""
    used = json.loads(output_of(python(ON_THE_SECOND_DEVICE, JAX_NUM_CPU_DEVICES="3")))
    assert used == {
        "one accelerator": [0],
        "few points accelerator": [0],
        "many points accelerator": [1],
        "matches accelerator": [0, 1],
        "search accelerator": [0],
        "one": [1],
        "many points": [1],
    }


def test_no_input_of_a_sharded_solve_is_empty(x64):
    batcher = batch.Batcher(arrays := small().problem().to_arrays())
    method = batcher.schedule(Aim.OPTIMUM, 1).stages[0].method
    points = batcher.padding.points(arrays.at(0.5)).take(None)
    solve = functools.partial(chunks.solve_chunk, mesh=Mesh(jax.devices()[:1], ("lanes",)))
    traced = jax.make_jaxpr(solve)(points, points.limits["lower"], np.ones((1, 1), int), method)
    (sharded,) = traced.eqns
    assert all(each.aval.size for each in sharded.invars)
