"""Write a study's results without overwriting any input."""

import tempfile
from pathlib import Path

from jaxpo.errors import InputError, listing
from jaxpo.io.files import as_csv, check_unlocked, staging_folder
from jaxpo.study.file import Study
from jaxpo.study.findings import Findings, allocation_table, explanation_sheets, gains_table
from jaxpo.study.report import PICTURES, draw_pictures, render_page
from jaxpo.study.summary import summary_json

ALWAYS_WRITTEN = ("weights.csv", "summary.json", "report.html")
TABLES = ("scenario_gains.csv", *(f"explained_{x}.csv" for x in ("assets", "limits", "scenarios")))
RESULTS = (*ALWAYS_WRITTEN, *TABLES, "sweep.nc", *(f"{name}.png" for name in PICTURES))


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
    for name in *ALWAYS_WRITTEN, *TABLES:
        check_unlocked(folder / name)


def write_results(found: Findings, folder: Path, notes: list[str]) -> list[str]:
    """Write all results or none, and return the files' names."""
    pictures = draw_pictures(found)
    files = {
        "report.html": render_page(found, pictures, notes).encode(),
        "weights.csv": as_csv(allocation_table(found)),
        "summary.json": summary_json(found).encode(),
    }
    if found.pdf is not None:
        files["scenario_gains.csv"] = as_csv(gains_table(found))
    if found.explanation is not None:
        tables = explanation_sheets(found.explanation)
        files |= {f"explained_{name}.csv": as_csv(table) for name, table in tables.items()}
    files |= {f"{name}.png": picture.png for name, picture in pictures.items()}
    with staging_folder(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
        written = list(files)
        if found.sweep is not None:
            found.sweep.save(scratch / "sweep.nc")
            written.append("sweep.nc")
    return written
