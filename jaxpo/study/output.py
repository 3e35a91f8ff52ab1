"""Write a study's results, and the example study, without overwriting any input."""

import importlib.resources
import tempfile
from pathlib import Path

from jaxpo.datasets import energy
from jaxpo.errors import InputError, listing
from jaxpo.io.files import as_csv, check_unlocked, staging_folder
from jaxpo.study.file import Study
from jaxpo.study.findings import Findings, allocation_table
from jaxpo.study.report import PICTURES, draw_pictures, render_page
from jaxpo.study.summary import summary_json

ALWAYS_WRITTEN = ("weights.csv", "summary.json", "report.html")
RESULTS = (*ALWAYS_WRITTEN, "sweep.nc", *(f"{name}.png" for name in PICTURES))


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
    if folder.resolve() in inputs:
        raise InputError(f"the study reads its assets from {folder}. Choose another --out.")
    for name in ALWAYS_WRITTEN:
        check_unlocked(folder / name)


def write_results(found: Findings, folder: Path, notes: list[str]) -> list[str]:
    """Write all results or none, and return the files' names."""
    pictures = draw_pictures(found)
    files = {
        "report.html": render_page(found, pictures, notes).encode(),
        "weights.csv": as_csv(allocation_table(found)),
        "summary.json": summary_json(found).encode(),
    }
    files |= {f"{name}.png": picture.png for name, picture in pictures.items()}
    with staging_folder(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
        written = list(files)
        if found.sweep is not None:
            found.sweep.save(scratch / "sweep.nc")
            written.append("sweep.nc")
    return written


def write_example(folder: Path) -> Path:
    """Write the example study with its data, and return the study file's path."""
    universe = energy()
    template = importlib.resources.files("jaxpo.study") / "templates/study.toml"
    files = {
        "study.toml": template.read_bytes(),
        "returns.csv": as_csv(universe.returns.round(3)),
        "costs.csv": as_csv(universe.costs.round(3)),
        "assets.csv": as_csv(universe.assets),
    }
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(
            f"{folder} already has {listing(taken)}, and nothing was changed. Choose another "
            "folder."
        )
    with staging_folder(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
    return folder / "study.toml"
