"""Write a study's results, and the example study, without harming what is there."""

import contextlib
import importlib.resources
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpo.datasets import energy
from jaxpo.errors import InputError, listing
from jaxpo.io.findings import Findings, allocation, summary_json
from jaxpo.io.report import FIGURES, page, pictures
from jaxpo.io.study_file import Study

RESULTS = (
    "weights.csv",
    "summary.json",
    "report.html",
    "sweep.nc",
    *(f"{name}.png" for name in FIGURES),
)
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


def check_destination(study: Study, folder: Path) -> None:
    """Refuse, before any work, a folder where results cannot go or would replace an input."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but the results need a folder.")
    try:
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        tempfile.TemporaryDirectory(prefix=".jaxpo-", dir=nearest).cleanup()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from error
    inputs = {path.resolve() for path in study.paths}
    if clashes := [
        name for name in RESULTS if (folder / name).resolve() in inputs or (folder / name).is_dir()
    ]:
        raise InputError(
            f"the results would replace {listing(clashes)} in {folder}, which is an input or a "
            "folder. Choose another --out."
        )


def write_results(found: Findings, folder: Path, notes: list[str]) -> list[str]:
    """Write all results or none, and return the files' names."""
    shown = pictures(found)
    files = {
        "report.html": page(found, shown, notes).encode(),
        "weights.csv": as_csv(allocation(found)),
        "summary.json": summary_json(found).encode(),
    }
    files |= {f"{name}.png": picture.png for name, picture in shown.items()}
    with staged(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
        if found.sweep is not None:
            found.sweep.save(scratch / "sweep.nc")
    return [*files, *["sweep.nc"] * (found.sweep is not None)]


def write_example(folder: Path) -> Path:
    """Write the example study with its data, and return the study file's path."""
    universe = energy()
    files = {
        "study.toml": importlib.resources.files("jaxpo.io")
        .joinpath("templates/study.toml")
        .read_bytes(),
        "returns.csv": as_csv(universe.returns.round(3)),
        "costs.csv": as_csv(universe.costs.round(3)),
        "assets.csv": as_csv(universe.assets),
    }
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(
            f"{folder} already has {listing(taken)}, and nothing was changed. Choose another "
            "folder."
        )
    with staged(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
    return folder / "study.toml"
