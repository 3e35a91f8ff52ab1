"""Run traceable functions as compiled programs, which are kept in memory and on disk.

``jax.jit`` would keep every program for good, and trace each anew in the next process.
"""

import collections
import contextlib
import dataclasses
import functools
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxpo.core.distribution.traced import is_foreign, static_parts
from jaxpo.core.functions import Pinned, digest_of
from jaxpo.core.precision import full_precision
from jaxpo.runtime import progress, store
from jaxpo.runtime.process import chosen_device, double_precision, in_threads

# A solver's program holds hundreds of memory maps on a CPU, and Linux allows a process 65,530.
MOST_PROGRAMS = 32
# A program that has run this many seconds unoptimised is worth the time to compile it properly.
PATIENCE = 5.0


class Signature(NamedTuple):
    """All that a program depends on."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Any], ...]
    tree: Any
    shapes: tuple[Any, ...]
    device: Any
    digest: str = ""  # of the whole trace, if it runs code of the user's that may have changed


@dataclasses.dataclass
class Program:
    """An executable from leaves to leaves."""

    executable: Any
    results: Any  # their tree
    optimised: bool
    seconds: float = 0.0  # that it has run

    def serves(self, optimised: bool) -> bool:
        """Whether it is as optimised as a caller asks, and as its use so far deserves."""
        return self.optimised or not (optimised or self.seconds > PATIENCE)


PROGRAMS: collections.OrderedDict[Signature, Program] = collections.OrderedDict()
# One for the table, and one so that threads that need the same program compile it once.
LOOKING, BUILDING = threading.Lock(), threading.Lock()


def portable_name(part: Any) -> str:
    """A static part of a signature in words that mean the same in any process.

    Returns:
        Its digest, its value or its qualified name.

    Raises:
        LookupError: If there are none, as for a class of the user's or a mesh of devices.
    """
    if isinstance(part, Pinned):
        return part.digest
    if isinstance(part, jax.Device):
        return f"{part.id} {part.device_kind}"
    if part is None or isinstance(part, str | int | float | np.dtype):
        return repr(part)
    if is_foreign(part) or not hasattr(part, "__qualname__"):
        raise LookupError(part)
    return f"{part.__module__}.{part.__qualname__}"


def compiler_options(optimised: bool) -> dict[str, Any]:
    """On a CPU, options that shorten compilation."""
    if jax.default_backend() != "cpu":
        return {}
    # With JAX 0.10 these halve it, and the programs run as fast. Later versions refuse the first.
    usual = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    options = usual if jax.__version__.startswith("0.10.") else {}
    return options if optimised else options | {"xla_backend_optimization_level": 0}


def built(signature: Signature, leaves: list[Any], entry: Path | None, optimised: bool) -> Program:
    """Trace and compile, and store the program as ``entry``."""
    function = functools.partial(signature.function, **dict(signature.static))
    trees: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        results, tree = jax.tree.flatten(function(*signature.tree.unflatten(leaves)))
        trees.append(tree)
        return results

    # A program from JAX's own cache would be stored without its code, so the name keeps it out.
    flat.__name__ = signature.function.__name__ + ("" if entry is None else f"_{uuid.uuid4().hex}")
    with progress.compiling():
        lowered = jax.jit(full_precision(flat)).lower(*leaves)
        executable = lowered.compile(compiler_options(optimised))
    if entry is not None:
        with contextlib.suppress(Exception):  # a callback, or a backend that cannot do it
            saved = serialize_executable.serialize(executable)
            results = trees[0].unflatten(range(trees[0].num_leaves))
            store.write(entry, pickle.dumps((saved[0], results, optimised)))
    return Program(executable, trees[0], optimised)


@functools.cache
def start_linear_algebra() -> None:
    """JAX links LAPACK when it lowers a call to it; a loaded program would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def loaded(signature: Signature, entry: Path) -> Program | None:
    """The program from disk, if it is there and usable."""
    if (content := store.read(entry)) is None:
        return None
    try:
        code, results, optimised = pickle.loads(content)
        if b"lapack_" in code or signature.device.platform != "cpu":
            start_linear_algebra()
        arguments = jax.tree.structure(((0,) * len(signature.shapes), {}))
        executable = serialize_executable.deserialize_and_load(
            code,
            arguments,
            jax.tree.structure(jax.tree.leaves(results)),
            signature.device.client,
            [signature.device],
        )
    except Exception:
        return None
    return Program(executable, jax.tree.structure(results), optimised)


def look_up(signature: Signature) -> Program | None:
    """The program from memory."""
    with LOOKING:
        if (program := PROGRAMS.get(signature)) is not None:
            PROGRAMS.move_to_end(signature)
        return program


def load_or_compile(signature: Signature, leaves: list[Any], optimised: bool) -> Program:
    """Load or build a program, and forget the one unused longest to make room."""
    with BUILDING:
        known = look_up(signature)
        if known is not None and known.serves(optimised):
            return known
        optimised = optimised or known is not None
        try:
            entry = store.path_of(repr([portable_name(part) for part in static_parts(signature)]))
        except (LookupError, OSError):
            entry = None
        program = loaded(signature, entry) if entry else None
        if program is None or not program.serves(optimised):
            program = built(signature, leaves, entry, optimised)
        with LOOKING:
            PROGRAMS[signature] = program
            while len(PROGRAMS) > MOST_PROGRAMS:
                PROGRAMS.popitem(last=False)
        return program


def default_device() -> Any:
    """Where JAX puts an array that is given no place."""
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def run(function: Callable[..., Any], *data: Any, optimised: bool = True, **static: Any) -> Any:
    """Call a traceable function in float64, outside any transformation.

    Args:
        function: What to call. Its matrix products get full precision.
        *data: Pytrees of arrays. Other values of the same shapes need no other program.
        optimised: If not, it compiles in half the time and runs three times as long, until
            it has run for a while.
        **static: Hashable arguments that become part of the program.

    Returns:
        The results as NumPy arrays, but for those that other processes hold a part of.
    """
    with double_precision():
        leaves, tree = jax.tree.flatten(data)
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        signature = Signature(function, tuple(static.items()), tree, shapes, default_device())
        program, optimised = look_up(signature), optimised or signature.device.platform != "cpu"
        if program is None and any(map(is_foreign, static_parts(signature))):
            digest = digest_of(
                functools.partial(function, **static), *jax.tree.unflatten(tree, leaves)
            )
            program = look_up(signature := signature._replace(digest=digest))
        if program is None or not program.serves(optimised):
            (program,) = in_threads(lambda _: load_or_compile(signature, leaves, optimised), [None])
        start = time.perf_counter()
        results = program.executable(*leaves)
        results = [np.asarray(each) if each.is_fully_addressable else each for each in results]
        program.seconds += time.perf_counter() - start
        return program.results.unflatten(results)
