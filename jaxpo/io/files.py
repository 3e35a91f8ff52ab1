"""Write files safely: all together or not at all, and never over a locked one."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpo.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV for spreadsheets: no text is read as a formula, and a byte-order mark guards accents."""

    def escape(label: Any) -> Any:
        return f"'{label}" if isinstance(label, str) and label.startswith(FORMULA_STARTS) else label

    table = table.apply(lambda each: each if each.dtype.kind in "fiub" else each.map(escape))
    text = table.rename(index=escape, columns=escape).to_csv(lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def unescape(label: str) -> str:
    """A label of ``as_csv`` as it was."""
    return label[1:] if label.startswith("'") and label[1:].startswith(FORMULA_STARTS) else label


def locked_error(file: Path) -> InputError:
    """The error for a file that cannot be replaced."""
    return InputError(
        f"cannot replace {file}: it is locked or write-protected. If it is open in a spreadsheet "
        "program, close it and run again. Nothing was changed."
    )


def check_unlocked(file: Path) -> None:
    """Refuse a file that a spreadsheet program holds open, where that can be detected."""
    if not file.is_file():
        return
    # Where the system has no locks, LibreOffice leaves this file, and would save over ours.
    if (lock := file.with_name(f".~lock.{file.name}#")).exists():
        raise InputError(f"{locked_error(file)} If it is not open, delete {lock.name} beside it.")
    try:
        file.open("r+b").close()
    except PermissionError as error:
        if os.access(file, os.W_OK):  # otherwise it is just read-only, and can be replaced
            raise locked_error(file) from error


def move_all(files: list[Path], folder: Path, backup: Path) -> None:
    """Move all the files into ``folder``, or none. ``backup`` keeps those that they replace."""
    backup.mkdir()
    moved: list[Path] = []
    try:
        for file in files:
            target = folder / file.name
            try:
                if target.exists():
                    try:
                        os.link(target, backup / file.name)
                    except OSError:
                        shutil.copy2(target, backup / file.name)
                moved.append(file)
                file.replace(target)
            except PermissionError as error:
                raise locked_error(target) from error
    except BaseException:
        # Roll back. A file that still exists at its source has not moved.
        for file in (each for each in moved if not each.exists()):
            if (backup / file.name).exists():
                (backup / file.name).replace(folder / file.name)
            else:
                (folder / file.name).unlink()
        raise


@contextlib.contextmanager
def staging_folder(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` together, once all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jaxpo-", dir=folder) as scratch:
            new = Path(scratch, "new")
            new.mkdir()
            yield new
            files = sorted(new.iterdir())
            for file in files:
                check_unlocked(folder / file.name)
            move_all(files, folder, Path(scratch, "backup"))
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from error


def check_version(path: str | os.PathLike[str], version: int, newest: int) -> None:
    """Refuse a file that a later jaxpo wrote."""
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this jaxpo reads up to {newest}. "
            "Upgrade jaxpo."
        )
