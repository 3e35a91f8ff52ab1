"""What all files that jaxpo writes have in common."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpo.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV in which a spreadsheet takes no label for a formula, and reads accents right."""

    def inert(label: Any) -> Any:
        return f"'{label}" if isinstance(label, str) and label.startswith(FORMULA_STARTS) else label

    text = table.rename(index=inert, columns=inert).to_csv(lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` only once all are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jaxpo-", dir=folder) as scratch:
            yield Path(scratch)
            for file in Path(scratch).iterdir():
                file.replace(folder / file.name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from error


def check_version(path: str | os.PathLike[str], version: int, newest: int) -> None:
    """Refuse a file that a later jaxpo wrote."""
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this jaxpo reads up to {newest}. "
            "Upgrade jaxpo."
        )
