"""HiGHS' own process, and the ends of a search: by the clock, by Ctrl-C and by a kill."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import pytest

import jaxpo
from jaxpo.runtime import clock, milp
from jaxpo.runtime.process import map_in_threads
from jaxpo.search import abandon_when_overdue, deadline
from tests.support import mandate, python

HARD = """
import signal, time, jaxpo
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
from benchmarks.discrete import weakly_correlated
from jaxpo.runtime import milp
returns = weakly_correlated(0, 0.1)
problem = jaxpo.Problem(jaxpo.Scenarios(returns), constraints=[jaxpo.Holdings(upper=10)])
best = jaxpo.optimize(problem, time_limit=2)
print(best.gap > 0, (best.weights != 0).sum(), flush=True)
usual = milp.worker
milp.worker = lambda: print((process := usual()).pid, flush=True) or process
try:
    jaxpo.optimize(problem, progress=True)
except KeyboardInterrupt:
    print("interrupted", flush=True)
    time.sleep(600)
"""


def knapsack():
    program = milp.Milp()
    taken = program.variables(3, 0, 1, step=1)
    program.rows([(taken, [10, 20, 30])], 0, 50)
    program.costs = [(taken, [-60, -100, -120])]
    return program


def test_a_process_serves_one_program_after_another_and_a_dead_one_is_replaced():
    served = []
    for number in range(3):
        with milp.Job(knapsack(), {}, 60) as job:
            assert job.wait(120)
            served.append(job.process)
        assert job.outcome.variables == pytest.approx([0, 1, 1])
        if number == 1:
            served[-1].kill()
            served[-1].wait()
    assert served[0] is served[1] is not served[2]


def test_steps_divide_the_time_and_a_wait_past_it_is_left():
    with clock.time_limited(600), clock.time_limited(10_000):
        assert clock.in_turn(lambda _: round(clock.seconds_left(), -2), "abc", 3) == [200, 300, 600]
    released, reached = threading.Event(), []
    with deadline(1e-9) as searches, abandon_when_overdue():
        map_in_threads(released.wait, [60])
        reached.append(True)
    released.set()
    assert not reached
    assert searches.is_cut_short
    assert not clock.is_timed()


def test_a_search_shows_its_gap_when_asked_and_is_silent_in_a_log(capsys):
    problem = mandate(1, bounds=(-0.4, 0.9)).problem(jaxpo.Holdings(upper=3))
    jaxpo.optimize(problem, progress=True)
    assert ", gap " in capsys.readouterr().err
    jaxpo.optimize(problem)
    assert capsys.readouterr().err == ""


def is_running(number):
    try:
        return Path(f"/proc/{number}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the state of a process from /proc")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_highs_ends_with_a_search_that_would_take_hours(name):
    with python(HARD) as process:
        try:
            assert process.stdout.readline() == "True 10\n"
            highs = int(process.stdout.readline())
            time.sleep(3)
            assert is_running(highs)
            os.kill(process.pid, getattr(signal, name))
            assert process.stdout.readline() == "interrupted\n" * (name == "SIGINT")
            for _ in range(300):
                time.sleep(0.1 * is_running(highs))
            assert not is_running(highs)
        finally:
            process.kill()
