"""The finished blocks of a sweep, kept in one SQLite file so that a kill loses none of them."""

import contextlib
import hashlib
import io
import os
import sqlite3
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpo.core.feasible.blocks import Rows
from jaxpo.core.solver.chunks import judge_portfolios
from jaxpo.errors import InputError
from jaxpo.model.feasible_set import FeasibleSet
from jaxpo.model.problem import Problem
from jaxpo.runtime.programs import run

FORMAT_VERSION = 1
APPLICATION_ID = 0x4A78706F  # "Jxpo"

# What reading a block raises if its bytes have changed.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)

Block = dict[str, np.ndarray]


def store(arrays: Block, first: int, block: Block) -> int:
    """Write a block in from point number ``first``; return the number after its last."""
    end = first + len(block["status"])
    for name, array in arrays.items():
        array[first:end] = block[name].reshape(array[first:end].shape)
    return end


def probe(problem: Problem) -> np.ndarray:
    """The objective at a few fixed portfolios. It tells users' own functions apart."""
    assets = len(problem.assets)
    shares = 1.1 + np.sin(np.arange(1, 4)[:, None] * np.arange(1, assets + 1))
    figures, _ = run(
        judge_portfolios,
        problem._shared(),
        problem._points([0.1, 0.5, 0.9]),
        shares / shares.sum(axis=1, keepdims=True),
    )
    return np.asarray(figures, dtype="<f8").ravel()


def limit_arrays(feasible: FeasibleSet) -> list[np.ndarray]:
    """The limits as format 1 hashes them: its own kinds in a fixed order, then any others."""
    blocks, levels, assets = dict(feasible.blocks), feasible.levels(), len(feasible.assets)
    rows = blocks.pop("rows", Rows(np.zeros((0, assets)), np.zeros(0)))
    centres = np.reshape(jax.tree.leaves(blocks.pop("turnover", ())), (-1, assets))
    kinds = ("lower", "upper", "capacity", "rows", "turnover")
    known = [levels.pop(name, np.zeros((1, 0))) for name in kinds]
    if np.array_equal(levels["invested"], [[1]]):
        del blocks["invested"], levels["invested"]
    return [*jax.tree.leaves(rows), centres, *known, *jax.tree.leaves((blocks, levels))]


def fingerprint(problem: Problem, axes: dict[str, np.ndarray], options: list[Any]) -> str:
    """A hash of the data and settings that decide a sweep's result, and of nothing else."""
    scenarios, feasible = problem.scenarios, problem._feasible
    terms = [
        term
        for measure in (problem.risk, problem.extra)
        if measure
        for _, _, term in measure.terms()
    ]
    words = [
        *(type(each).__name__ for each in (problem.gain, *terms)),
        *problem.assets,
        *axes,
        *options,
    ]
    words += [f"{part.name} {part.side}" for part in feasible.parts]
    digest = hashlib.sha256("\0".join(map(str, words)).encode())
    arrays: list[Any] = [
        *(scenarios._values(name) for name in (*problem.gain.tables, None)),
        *limit_arrays(feasible),
    ]
    for array in [*arrays, *jax.tree.leaves((problem.risk, problem.extra)), *axes.values()]:
        digest.update(str(np.shape(array)).encode())
        digest.update(np.ascontiguousarray(array, dtype="<f8").ravel().data)
    return digest.hexdigest()


class Checkpoint:
    """Blocks of consecutive points, from the first on."""

    def __init__(self, path: str | os.PathLike[str], key: str, values: np.ndarray) -> None:
        """Open or create the file. Refuse one that belongs to anything else."""
        self.path = path = os.path.expanduser(path)
        with self._transaction() as database:
            application, version = (
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            )
            if not application and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                database.execute("CREATE TABLE sweep (fingerprint TEXT, probe BLOB)")
                database.execute("CREATE TABLE blocks (first INTEGER PRIMARY KEY, arrays BLOB)")
                database.execute("INSERT INTO sweep VALUES (?, ?)", (key, values.tobytes()))
                return
            if application != APPLICATION_ID:
                raise InputError(
                    f"{path} is not a jaxpo checkpoint. It is untouched; choose another path."
                )
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this jaxpo reads up to "
                    f"{FORMAT_VERSION}. Upgrade jaxpo."
                )
            with self._reading():
                ((stored_key, content),) = database.execute("SELECT * FROM sweep")
                stored_values = np.frombuffer(content, "<f8").reshape(values.shape)
        if stored_key != key or not np.allclose(
            stored_values, values, rtol=1e-8, atol=0, equal_nan=True
        ):
            raise InputError(
                f"{path} is the checkpoint of a different problem or sweep. It is untouched; "
                "choose another path, or delete it to start again."
            )

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with contextlib.closing(sqlite3.connect(self.path, isolation_level=None)) as database:
                database.execute("BEGIN")
                yield database
                database.execute("COMMIT")
        except sqlite3.Error as error:
            raise InputError(
                f"cannot use {self.path} as a checkpoint: {error}. Choose another path."
            ) from error

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise InputError(
                f"the checkpoint {self.path} is damaged. It is untouched; choose another path, or "
                "delete it to start again."
            ) from error

    def restore(self, arrays: Block) -> int:
        """Write the points so far into ``arrays``, and return their number."""
        done = 0
        with self._transaction() as database, self._reading():
            query = "SELECT first, CAST(arrays AS BLOB) FROM blocks ORDER BY first"
            for first, content in database.execute(query):
                if first != done:
                    raise ValueError(f"point {done} is missing")
                done = store(arrays, done, np.load(io.BytesIO(content), allow_pickle=False))
        if done < len(arrays["status"]):
            with self._transaction() as database:  # so that a read-only file fails before the work
                database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        return done

    def add(self, first: int, block: Block) -> None:
        """Store the block that starts at point number ``first``."""
        arrays = io.BytesIO()
        np.savez(arrays, allow_pickle=False, **block)
        with self._transaction() as database:
            database.execute("INSERT INTO blocks VALUES (?, ?)", (first, arrays.getvalue()))
