"""Run traceable functions as compiled programs, which are kept in memory and on disk.

``jax.jit`` would never free a program, and would trace each one again in the next process.
"""

import collections
import contextlib
import dataclasses
import functools
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxpo.core.distribution.traced import is_foreign, static_parts
from jaxpo.core.functions import Pinned, digest_of
from jaxpo.core.hardware import PLANNED_FOR
from jaxpo.core.precision import full_precision
from jaxpo.runtime import progress, store
from jaxpo.runtime.process import TRACED, double_precision, host_device, map_in_threads

# A solver's program holds hundreds of memory maps on a CPU, and Linux allows a process 65,530.
MAX_PROGRAMS = 32
# An unoptimised program is compiled again, with optimisation, once it has run this many seconds.
PATIENCE = 5.0


class Signature(NamedTuple):
    """The cache key of a program: everything that its code depends on."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Any], ...]
    tree: Any
    shapes: tuple[Any, ...]
    device: Any
    planned_for: str
    digest: str = ""  # of the whole trace, if it runs a user's code, which may have changed


@dataclasses.dataclass
class Program:
    """A compiled function from the leaves of its arguments to the leaves of its results."""

    executable: Any
    result_tree: Any
    optimised: bool
    seconds: float = 0.0  # its total running time so far

    def is_fast_enough(self, optimised: bool) -> bool:
        """False if it is unoptimised, and the caller or its running time calls for optimisation."""
        return self.optimised or not (optimised or self.seconds > PATIENCE)


# The programs in memory, least recently used first.
PROGRAMS: collections.OrderedDict[Signature, Program] = collections.OrderedDict()
PROGRAMS_LOCK = threading.Lock()
# Threads that need the same program wait here, so that it is compiled only once.
COMPILE_LOCKS: weakref.WeakValueDictionary[Signature, threading.Lock] = (
    weakref.WeakValueDictionary()
)


def portable_name(part: Any) -> str:
    """Name a static part of a signature by text that means the same in any process.

    Returns:
        Its digest, its value or its qualified name.

    Raises:
        LookupError: If it has no such name, as for a user's class or a mesh of devices.
    """
    if isinstance(part, Pinned):
        return part.digest
    if isinstance(part, jax.Device):
        return f"{part.id} {part.device_kind} {part.client.platform_version}"
    if part is None or isinstance(part, str | int | float | np.dtype):
        return repr(part)
    if is_foreign(part) or not hasattr(part, "__qualname__"):
        raise LookupError(part)
    return f"{part.__module__}.{part.__qualname__}"


def compiler_options(platform: str, optimised: bool) -> dict[str, Any]:
    """On a CPU, options that shorten compilation. On a GPU, some that make it repeatable."""
    if platform != "cpu":
        # Autotuning picks among kernels by timing them, and each rounds in its own way. Without it
        # Triton's matrix products get tiny tiles, so they are left to cuBLAS.
        fixed = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
        return fixed if platform == "gpu" else {}
    # With JAX 0.10 these halve the compile time at no cost in speed. Later ones reject the first.
    usual = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    options = usual if jax.__version__.startswith("0.10.") else {}
    return options if optimised else options | {"xla_backend_optimization_level": 0}


def compile_program(
    signature: Signature, leaves: list[Any], optimised: bool, entry: Path | None
) -> Program:
    """Trace and compile a function, and store the program on disk if ``entry`` gives a path."""
    trees: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        returned = signature.function(*signature.tree.unflatten(leaves), **dict(signature.static))
        results, tree = jax.tree.flatten(returned)
        trees.append(tree)
        return results

    # A program that comes from JAX's own cache is serialised without its code. A unique name makes
    # that cache miss.
    flat.__name__ = signature.function.__name__ + ("" if entry is None else f"_{uuid.uuid4().hex}")
    with jax.default_device(signature.device):
        with PLANNED_FOR(signature.planned_for):
            lowered = jax.jit(full_precision(flat)).lower(*leaves)
        executable = lowered.compile(compiler_options(signature.device.platform, optimised))
    if entry is not None:
        # Programs with callbacks cannot be serialised, nor can those of some backends.
        with contextlib.suppress(Exception):
            code = serialize_executable.serialize(executable)[0]
            results = trees[0].unflatten(range(trees[0].num_leaves))
            store.write(entry, pickle.dumps((code, results, optimised)))
    return Program(executable, trees[0], optimised)


@functools.cache
def link_lapack() -> None:
    """Lower a call to LAPACK, which makes JAX link it. Without that, a loaded program crashes."""
    # For the CPU by name: a lowering for the default device links nothing if that is a GPU.
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def load_program(signature: Signature, entry: Path) -> Program | None:
    """Load a program from disk; None if it is absent or unusable."""
    if (content := store.read(entry)) is None:
        return None
    try:
        code, results, optimised = pickle.loads(content)
        if b"lapack_" in code:
            link_lapack()
        arguments = jax.tree.structure(((0,) * len(signature.shapes), {}))
        flat_results = jax.tree.structure(jax.tree.leaves(results))
        executable = serialize_executable.deserialize_and_load(
            code, arguments, flat_results, signature.device.client, [signature.device]
        )
    except Exception:
        return None
    return Program(executable, jax.tree.structure(results), optimised)


def look_up(signature: Signature) -> Program | None:
    """Find a program in memory and mark it as just used; None if it is absent."""
    with PROGRAMS_LOCK:
        if (program := PROGRAMS.get(signature)) is not None:
            PROGRAMS.move_to_end(signature)
        return program


def load_or_compile(signature: Signature, leaves: list[Any], optimised: bool) -> Program:
    """Get a program from memory, else from disk, else by compiling it.

    An unoptimised program is passed over if it is no longer fast enough. The result is kept in
    memory, where it may evict the least recently used program.

    Returns:
        The program.
    """
    with PROGRAMS_LOCK:
        lock = COMPILE_LOCKS.setdefault(signature, threading.Lock())
    with progress.announce_compilation(), lock:
        known = look_up(signature)
        if known is not None and known.is_fast_enough(optimised):
            return known
        optimised = optimised or known is not None
        try:
            entry = store.path_of(repr([portable_name(part) for part in static_parts(signature)]))
        except (LookupError, OSError):
            entry = None
        program = load_program(signature, entry) if entry else None
        if program is None or not program.is_fast_enough(optimised):
            program = compile_program(signature, leaves, optimised, entry)
        with PROGRAMS_LOCK:
            PROGRAMS[signature] = program
            while len(PROGRAMS) > MAX_PROGRAMS:
                PROGRAMS.popitem(last=False)
        return program


def run(
    function: Callable[..., Any],
    *data: Any,
    device: Any = None,
    optimised: bool = True,
    **static: Any,
) -> Any:
    """Call a traceable function in float64, outside any transformation.

    Args:
        function: What to call. Its matrix products get full precision.
        *data: Pytrees of arrays. Other values of the same shapes need no other program.
        device: Where to run it; by default on the host's CPU. ``Placement`` chooses any other.
        optimised: If False, a CPU program compiles in half the time and runs three times as
            long. It is compiled again, with optimisation, after ``PATIENCE`` seconds of use.
        **static: Hashable arguments that become part of the program.

    Returns:
        The results as NumPy arrays. An array that is sharded over processes stays a JAX array.
    """
    with double_precision():
        leaves, tree = jax.tree.flatten(data)
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        signature = Signature(
            function,
            tuple(static.items()),
            tree,
            shapes,
            device or host_device(),
            PLANNED_FOR.value,
        )
        optimised = optimised or signature.device.platform != "cpu"
        program = look_up(signature)
        if program is None and any(map(is_foreign, static_parts(signature))):
            # A user's function may read values that have changed, so its trace joins the key.
            if signature not in (digests := TRACED.get({})):
                arguments = jax.tree.unflatten(tree, leaves)
                digests[signature] = digest_of(functools.partial(function, **static), *arguments)
            signature = signature._replace(digest=digests[signature])
            program = look_up(signature)
        if program is None or not program.is_fast_enough(optimised):
            # In another thread, so that Ctrl-C can interrupt the wait.
            (program,) = map_in_threads(
                lambda _: load_or_compile(signature, leaves, optimised), [None]
            )
        start = time.perf_counter()
        results = program.executable(*leaves)
        is_local = jax.process_count() == 1
        if signature.device.platform != "cpu":  # so that it waits once, and not for each
            jax.copy_to_host_async(results)
        results = [np.asarray(x) if is_local or x.is_fully_addressable else x for x in results]
        program.seconds += time.perf_counter() - start
        return program.result_tree.unflatten(results)
