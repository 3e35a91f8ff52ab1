"""The finished blocks of a sweep, kept in one SQLite file so that they survive a kill."""

import contextlib
import io
import os
import sqlite3
import zipfile
import zlib
from collections.abc import Iterator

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


class Checkpoint:
    """A file of solved points, in consecutive blocks that start at the sweep's first point."""

    def __init__(self, path: str | os.PathLike[str], key: str, values: np.ndarray) -> None:
        """Open or create the file.

        Args:
            path: The file.
            key: A fingerprint of the problem and the sweep, which must match exactly.
            values: Numbers computed from the problem, which must match up to rounding.

        Raises:
            InputError: If the file is no checkpoint, is damaged, or belongs to another sweep.
        """
        self.path = path = os.path.expanduser(path)
        with self._transaction() as database:
            (application,) = database.execute("PRAGMA application_id").fetchone()
            (version,) = database.execute("PRAGMA user_version").fetchone()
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
            check_version(path, version, FORMAT_VERSION)
            with self._detect_damage():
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
    def _detect_damage(self) -> Iterator[None]:
        try:
            yield
        except ARCHIVE_ERRORS + CONTENT_ERRORS as error:
            raise InputError(
                f"the checkpoint {self.path} is damaged. It is untouched; choose another path, or "
                "delete it to start again."
            ) from error

    def restore(self, arrays: Points) -> int:
        """Copy the stored points into ``arrays``, and return their number."""
        done = 0
        with self._transaction() as database, self._detect_damage():
            query = "SELECT first, CAST(arrays AS BLOB) FROM blocks ORDER BY first"
            for first, content in database.execute(query):
                if first != done:
                    raise ValueError(f"point {done} is missing")
                done = write_points(arrays, done, np.load(io.BytesIO(content), allow_pickle=False))
        if done < len(arrays["status"]):
            # Write something, so that a read-only file fails before any solving.
            with self._transaction() as database:
                database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        return done

    def add(self, first: int, block: Points) -> None:
        """Store the block that starts at point number ``first``."""
        arrays = io.BytesIO()
        np.savez(arrays, allow_pickle=False, **block)
        with self._transaction() as database:
            database.execute("INSERT INTO blocks VALUES (?, ?)", (first, arrays.getvalue()))
