"""The finished blocks of a sweep, kept in one SQLite file so that they survive a kill."""

import contextlib
import io
import os
import sqlite3
import zipfile
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpo.errors import InputError
from jaxpo.io.files import check_version

FORMAT_VERSION = 1
APPLICATION_ID = 0x4A78706F  # "Jxpo"

# What reading a block can raise if its bytes are damaged.
ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError)
CONTENT_ERRORS = (LookupError, RuntimeError, TypeError, ValueError)

Points = dict[str, np.ndarray]


def write_points(arrays: Points, first: int, block: Points) -> int:
    """Copy a block into ``arrays`` from index ``first`` on, and return the index after it."""
    end = first + len(block["status"])
    for name, array in arrays.items():
        array[first:end] = block[name].reshape(array[first:end].shape)
    return end


def has_table(database: sqlite3.Connection, name: str) -> bool:
    """Whether the file has a table. Those of early releases lack some."""
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (name,)).fetchone())


class Identity(NamedTuple):
    """What tells one sweep from another. Its numbers must match up to rounding.

    Attributes:
        key: A hash of the data and the settings.
        values: The statistics of a few portfolios.
        trace: A hash of what the user's functions compute; empty if there are none. Another release
            of JAX or jaxpo may give the same functions another.
        capped: If there are any, the values of the capped measures at a few portfolios.
    """

    key: str
    values: np.ndarray
    trace: str
    capped: np.ndarray


class Checkpoint:
    """A file of solved points, in consecutive blocks that start at the sweep's first point.

    Attributes:
        has_same_functions: Whether it is certain that the user's functions have not changed.
    """

    def __init__(self, path: str | os.PathLike[str], identity: Identity) -> None:
        """Open or create the file.

        Raises:
            InputError: If the file is no checkpoint, is damaged, or belongs to another sweep.
        """
        self.path = path = os.path.expanduser(path)
        self.identity = identity
        with self._transaction() as database:
            (application,) = database.execute("PRAGMA application_id").fetchone()
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if not application and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                self._create(database)
            elif application != APPLICATION_ID:
                raise InputError(
                    f"{path} is not a jaxpo checkpoint. It is untouched; choose another path."
                )
            else:
                check_version(path, version, FORMAT_VERSION)
            self.has_same_functions = self._compare(database)

    def _create(self, database: sqlite3.Connection) -> None:
        key, values, trace, capped = self.identity
        database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        database.execute("CREATE TABLE sweep (fingerprint TEXT, probe BLOB)")
        database.execute("CREATE TABLE functions (trace TEXT, probe BLOB)")
        database.execute("CREATE TABLE blocks (first INTEGER PRIMARY KEY, arrays BLOB)")
        database.execute("INSERT INTO sweep VALUES (?, ?)", (key, values.tobytes()))
        database.execute("INSERT INTO functions VALUES (?, ?)", (trace, capped.tobytes()))

    def _compare(self, database: sqlite3.Connection) -> bool:
        """Refuse the file of another sweep. False if its functions may differ all the same."""

        def agrees(content: bytes, values: np.ndarray) -> bool:
            stored = np.frombuffer(content, "<f8").reshape(values.shape)
            return np.allclose(stored, values, rtol=1e-8, atol=0, equal_nan=True)

        trace = ""
        with self._detect_damage():
            ((key, content),) = database.execute("SELECT * FROM sweep")
            is_same = key == self.identity.key and agrees(content, self.identity.values)
            if is_same and has_table(database, "functions"):
                ((trace, content),) = database.execute("SELECT * FROM functions")
                is_same = agrees(content, self.identity.capped)
        if not is_same:
            raise self.refusal()
        return trace == self.identity.trace

    def refusal(self) -> InputError:
        """The error for the file of another sweep."""
        return InputError(
            f"{self.path} is the checkpoint of a different problem or sweep. It is untouched; "
            "choose another path, or delete it to start again."
        )

    @contextlib.contextmanager
    def _transaction(self, begin: str = "BEGIN") -> Iterator[sqlite3.Connection]:
        try:
            with contextlib.closing(sqlite3.connect(self.path, isolation_level=None)) as database:
                database.execute(begin)
                yield database
                database.execute("COMMIT")
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the low byte has its kind
            if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CONSTRAINT):
                raise self._in_use() from error
            raise InputError(
                f"cannot use {self.path} as a checkpoint: {error}. Choose another path."
            ) from error

    def _in_use(self) -> InputError:
        return InputError(
            f"another sweep is writing the checkpoint {self.path}, or has replaced it. What it "
            "holds is kept. Give each sweep its own file, or repeat this call once the other ends."
        )

    @contextlib.contextmanager
    def _detect_damage(self) -> Iterator[None]:
        try:
            yield
        except ARCHIVE_ERRORS + CONTENT_ERRORS as error:
            raise InputError(
                f"the checkpoint {self.path} is damaged. It is untouched; choose another path, or "
                "delete it to start again."
            ) from error

    def keep_axis(self, axis: np.ndarray) -> np.ndarray:
        """Store a computed axis in a new file. An older file returns the one that it stored."""
        with self._transaction() as database, self._detect_damage():
            if has_table(database, "axis"):
                ((content,),) = database.execute("SELECT * FROM axis")
                return np.frombuffer(content, "<f8").reshape(axis.shape).copy()
            if not database.execute("SELECT 1 FROM blocks").fetchone():
                database.execute("CREATE TABLE axis (points BLOB)")
                database.execute("INSERT INTO axis VALUES (?)", (axis.astype("<f8").tobytes(),))
        return axis

    def restore(self, arrays: Points) -> int:
        """Copy the stored points into ``arrays``, and return their number."""
        done = 0
        with self._transaction() as database, self._detect_damage():
            query = "SELECT first, CAST(arrays AS BLOB) FROM blocks ORDER BY first"
            for first, content in database.execute(query):
                if first != done:
                    raise ValueError(f"point {done} is missing")
                block = dict(np.load(io.BytesIO(content), allow_pickle=False))
                # Early releases stored no such flag, but only a search that ended early has a gap.
                block.setdefault("is_cut_short", block.get("gap", 0 * block["status"]) > 0)
                done = write_points(arrays, done, block)
        if done < len(arrays["status"]):
            # Write something, so that a read-only file fails before any solving.
            with self._transaction() as database:
                database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        return done

    def add(self, first: int, block: Points) -> None:
        """Store the block that starts at point number ``first``."""
        arrays = io.BytesIO()
        np.savez(arrays, allow_pickle=False, **block)
        with self._transaction("BEGIN IMMEDIATE") as database:
            if database.execute("SELECT fingerprint FROM sweep").fetchone() != (self.identity.key,):
                raise self._in_use()
            if not self.has_same_functions and has_table(database, "functions"):
                # The blocks may now come from different functions, so no one hash describes them.
                database.execute("UPDATE functions SET trace = ''")
            database.execute("INSERT INTO blocks VALUES (?, ?)", (first, arrays.getvalue()))
