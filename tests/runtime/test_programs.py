"""Compiled programs, in memory and on disk."""

import collections
import errno
import gc
import io
import os
import sys
import threading
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpo.core.distribution.density import mass_below
from jaxpo.runtime import process, programs, progress, store
from tests.support import compilations, output_of, python

posix = pytest.mark.skipif(os.name != "posix", reason="permissions differ")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPO_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(programs, "PROGRAMS", collections.OrderedDict())
    return tmp_path / "cache"


def run_afresh(size=3, **options):
    """Run a small program as a new process would, check it, and count the compilations."""
    programs.PROGRAMS.clear()
    values = np.linspace(-1, 1, size)
    with compilations() as seen:
        found = programs.run(
            mass_below, values, np.zeros(2), np.full(2, 0.5), 1.0, kernel="gaussian", **options
        )
    np.testing.assert_allclose(found, stats.norm.cdf(values), rtol=1e-14)
    return len(seen)


@posix
def test_a_program_is_compiled_once_and_only_its_owner_can_touch_it(folder):
    assert [run_afresh(), run_afresh(), run_afresh(4)] == [1, 0, 1]
    assert {each.stat().st_mode & 0o077 for each in (folder, *folder.iterdir())} == {0}


def test_the_folder_follows_xdg_and_the_cache_can_be_turned_off(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setenv("JAXPO_CACHE", "off")
    assert [run_afresh(), run_afresh(), list(tmp_path.iterdir())] == [1, 1, []]
    monkeypatch.delenv("JAXPO_CACHE")
    assert [run_afresh(), run_afresh(), len(list((tmp_path / "xdg" / "jaxpo").iterdir()))] == [
        1,
        0,
        1,
    ]


@pytest.mark.parametrize(
    "damage",
    [lambda whole: whole[:-50], lambda whole: b"", lambda whole: whole[:99] + b"x" + whole[100:]],
)
def test_a_torn_entry_costs_one_compilation_and_is_replaced(folder, damage):
    run_afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run_afresh(), run_afresh()] == [1, 0]


def test_an_entry_under_the_name_of_another_is_not_run(folder):
    run_afresh(3)
    (first,) = folder.iterdir()
    run_afresh(4)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert run_afresh(4) == 1


@posix
@pytest.mark.parametrize("mode", [0o770, 0o1777])
def test_nothing_is_loaded_from_where_others_can_write(folder, mode, monkeypatch):
    run_afresh()
    folder.chmod(mode)
    assert [run_afresh(), run_afresh(4), len(list(folder.iterdir()))] == [1, 1, 1]
    folder.chmod(0o700)
    assert run_afresh() == 0
    next(folder.iterdir()).chmod(mode)
    assert run_afresh() == 1
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert run_afresh() == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_nothing_is_no_error(folder, code, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "replace", refuse)
    assert [run_afresh(), run_afresh(), list(folder.iterdir())] == [1, 1, []]
    folder.rmdir()
    folder.write_text("in the way")
    assert run_afresh() == 1


def test_the_cap_drops_the_entries_unused_longest_and_no_other_file(folder, monkeypatch):
    run_afresh(3)
    run_afresh(4)
    entries = list(folder.iterdir())
    monkeypatch.setattr(store, "MAX_BYTES", 1.2 * sum(each.stat().st_size for each in entries))
    (folder / "notes.program").write_text("mine")
    for each in folder.iterdir():
        os.utime(each, (0, 0))
    assert [run_afresh(3), run_afresh(5), run_afresh(3), run_afresh(4)] == [0, 1, 0, 1]
    assert (folder / "notes.program").read_text() == "mine"


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [
        (jax, "__version__", "0.10.99"),
        (store.jaxlib, "__version__", "9"),
        (store, "describe_processor", lambda: "flags: sse2"),
        (store, "__file__", __file__),
    ],
)
def test_other_code_or_another_machine_gets_its_own_entry(folder, owner, name, other, monkeypatch):
    run_afresh()
    monkeypatch.setattr(store, "environment_digest", store.environment_digest.__wrapped__)
    assert run_afresh() == 0
    monkeypatch.setattr(owner, name, other)
    assert run_afresh() == 1


def test_memory_keeps_a_few_programs_and_frees_the_rest(folder, monkeypatch):
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 3)
    alive = weakref.WeakSet()
    for size in range(1, 8):
        assert programs.run(jnp.sum, np.ones(size)) == size
        alive.update(each.executable for each in programs.PROGRAMS.values())
    gc.collect()
    assert len(alive) == 3


def test_a_program_in_heavy_use_is_optimised_and_stays_so(folder, monkeypatch):
    assert [run_afresh(optimised=False), run_afresh(optimised=False)] == [1, 0]
    (program,) = programs.PROGRAMS.values()
    assert not program.optimised
    monkeypatch.setattr(programs, "PATIENCE", program.seconds / 2)
    programs.run(mass_below, np.zeros(3), np.zeros(2), np.ones(2), 1.0, kernel="gaussian")
    assert run_afresh(optimised=False) == 0
    assert next(iter(programs.PROGRAMS.values())).optimised


SOLVE = """
import sys, jax, jaxpo, numpy
seen = []
before = dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
problem = jaxpo.Problem(jaxpo.Scenarios(jaxpo.datasets.market(60, 8)))
front = jaxpo.frontier(problem, risk_aversions=[0.2, 0.4, 0.6, 0.8], batch_size=4)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"optax", "xarray", "matplotlib", "openpyxl", "jinja2"} & set(sys.modules)
print(sum("backend_compile" in event for event in seen), *front.objective)
"""


@pytest.mark.slow
def test_processes_share_a_cache_even_beside_that_of_jax(tmp_path):
    def start(cache):
        return python(
            SOLVE,
            JAXPO_CACHE=str(tmp_path / cache),
            JAX_COMPILATION_CACHE_DIR=str(tmp_path / "jax"),
        )

    runs = [output_of(each).split() for each in [start("one"), start("one")]]
    runs += [output_of(each).split() for each in [start("one"), start("two")]]
    runs.append(output_of(start("two")).split())
    assert [each[0] for each in runs[2:]] == ["0", "1", "0"]
    assert len({tuple(each[1:]) for each in runs}) == 1


AFTER_A_GPU = """
import functools, sys, jax, numpy
from unittest import mock
from jaxpo.core.solver.sequential.model import row_space_projector
from jaxpo.runtime import programs
if sys.argv[1:]:  # link as a process would whose default device is a GPU
    for_gpu = functools.partialmethod(jax.stages.Traced.lower, lowering_platforms=("cuda",))
    with mock.patch.object(jax.stages.Traced, "lower", for_gpu):
        programs.link_lapack()
    programs.compile_program = None
print(programs.run(row_space_projector, numpy.ones((3, 2))).round(9).tolist())
"""


@pytest.mark.slow
def test_a_stored_cpu_program_finds_lapack_in_a_process_that_has_a_gpu(tmp_path):
    for arguments in [], ["second"]:
        printed = output_of(python(AFTER_A_GPU, *arguments, JAXPO_CACHE=str(tmp_path / "cache")))
        assert printed == "[[0.5, 0.5], [0.5, 0.5]]\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_long_compilation_is_announced_to_a_watcher_alone(folder, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BEFORE_NOTICE", 0)

    def shown(stream, in_bar=None):
        def slow(values):
            while any(isinstance(each, threading.Timer) for each in threading.enumerate()):
                time.sleep(0.01)
            return values

        monkeypatch.setattr(sys, "stderr", stream)
        if in_bar is None:
            programs.run(slow, np.ones(1))
        else:
            with progress.progress_bar(9, 0, in_bar):
                programs.run(slow, np.ones(1))
        return stream.getvalue()

    assert "jaxpo: compiling" in shown(Terminal())
    assert "0/9" in next(
        line for line in shown(io.StringIO(), True).split("\r") if "compiling" in line
    )
    assert shown(io.StringIO()) == shown(Terminal(), False) == ""


def test_a_users_code_is_traced_once_in_a_call_and_again_in_the_next(folder):
    factor, traces = [2.0], []

    def scaled(x):
        traces.append(factor[0])
        return factor[0] * x

    def call(_=None):
        return programs.run(scaled, 1.0)

    with process.tracing_once():
        assert call() == 2
        traces.clear()
        assert [call(), *process.map_in_threads(call, [0, 1], 2), traces] == [2, 2, 2, []]
    factor[0] = 3.0
    with process.tracing_once():
        assert call() == 3


def test_a_program_that_compiles_ahead_holds_up_only_those_who_need_it(folder, monkeypatch):
    began, may_end, compiled = threading.Event(), threading.Event(), []
    usual = programs.compile_program

    def slowly(signature, *others):
        compiled.append(signature.function)
        if signature.function is jnp.sum:
            began.set()
            may_end.wait(30)
        return usual(signature, *others)

    monkeypatch.setattr(programs, "compile_program", slowly)
    process.compile_ahead(lambda: programs.run(jnp.sum, np.ones(3)) / "an error to drop")
    assert began.wait(30)
    assert programs.run(jnp.max, np.ones(3)) == 1
    assert len(programs.PROGRAMS) == 1
    may_end.set()
    assert programs.run(jnp.sum, np.ones(3)) == 3
    assert compiled == [jnp.sum, jnp.max]
