"""Ctrl-C, forks and memory limits."""

import os
import signal
import threading

import pytest

import jaxpo
from jaxpo.runtime import memory
from jaxpo.runtime.process import map_in_threads
from tests.support import output_of, python

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")

ENDLESS = """
import signal, jax, jaxpo, optax
from tests.support import small
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
problem = small().problem()
best = jaxpo.optimize(problem)
target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, best.weights), above=0.0, extra=0.1)

def for_ever(updates, state, params=None):
    jax.debug.callback(lambda: print("running", flush=True))
    spin = lambda x: jax.lax.while_loop(lambda x: x[0] < 2, jax.numpy.sin, jax.numpy.sin(x))
    return spin(updates), state

optimizer = optax.GradientTransformation(lambda _: (), for_ever)
try:
    jaxpo.match(problem, target, start=best.weights, optimizer=optimizer)
except KeyboardInterrupt:
    print(jaxpo.optimize(problem).objective == best.objective)
"""


@posix
@pytest.mark.slow
def test_ctrl_c_leaves_even_an_endless_program_and_the_next_call_works():
    child = python(ENDLESS)
    assert child.stdout.readline() == "running\n", child.stderr.read()
    child.send_signal(signal.SIGINT)
    assert output_of(child) == "True\n"


def test_an_error_reaches_the_caller_and_drops_the_work_not_yet_begun():
    begun = []

    def work(item):
        begun.append(item)
        return 1 / (item - 2)

    with pytest.raises(ZeroDivisionError):
        map_in_threads(work, range(9))
    assert begun == [0, 1, 2]
    together = threading.Barrier(3, timeout=60)
    assert map_in_threads(lambda item: (together.wait(), item)[1], range(9), 3) == list(range(9))


POOLS = """
import multiprocessing, warnings, jaxpo
from tests.runtime.test_process import objective
warnings.simplefilter("ignore")
with multiprocessing.get_context("fork").Pool(1) as early:
    print(early.apply(objective) == objective())
with multiprocessing.get_context("fork").Pool(1) as late:
    try:
        late.apply(objective)
    except jaxpo.JaxpoError as error:
        print(error)
with multiprocessing.get_context("spawn").Pool(1) as fresh:
    print(fresh.apply(objective) == objective())
"""


def objective():
    return jaxpo.optimize(jaxpo.Problem(jaxpo.Scenarios(jaxpo.datasets.market(60, 8)))).objective


@posix
@pytest.mark.slow
def test_a_fork_after_a_solve_names_the_remedy_and_other_pools_work():
    early, late, fresh = output_of(python(POOLS)).splitlines()
    assert early == fresh == "True"
    assert "get_context('spawn')" in late


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/jobs/7/step",
            {
                "jobs/7/step/memory.max": "max",
                "jobs/7/memory.max": "5000",
                "jobs/memory.max": "9000",
            },
        ),
        ("0::/elsewhere", {"memory.max": "9000", "memory.high": "5000"}),
        (
            "5:cpu:/a\n4:memory:/slurm/7",
            {
                "memory/slurm/7/memory.limit_in_bytes": "5000",
                "memory/a/memory.limit_in_bytes": "10",
            },
        ),
    ],
)
def test_the_tightest_control_group_limits_the_memory(tmp_path, membership, files):
    assert memory.machine_memory.__wrapped__(tmp_path) > 1e8
    for name, text in {
        "proc/self/cgroup": membership,
        **{f"sys/fs/cgroup/{name}": text for name, text in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.machine_memory(tmp_path) == 5000


LEFT_RUNNING = """
import contextlib, sys, time
from jaxpo.runtime import clock, process

def work(_=None):
    time.sleep(1)
    print("ended", flush=True)

if sys.argv[1] == "ahead":
    process.compile_ahead(work)
else:
    with contextlib.suppress(clock.OverdueError), clock.waiting_at_most(0):
        process.map_in_threads(work, [0])
print("left", flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ahead", "overdue"])
def test_python_waits_at_its_exit_for_work_that_a_call_left_running(how):
    assert output_of(python(LEFT_RUNNING, how)).split() == ["left", "ended"]
