"""The example studies, with their data."""

import importlib.resources
import string
from pathlib import Path

from jaxpo.datasets import energy, projects
from jaxpo.errors import InputError, listing
from jaxpo.io.files import as_csv, staging_folder


def template(name: str) -> str:
    """The text of a study file."""
    return (importlib.resources.files("jaxpo.study") / f"templates/{name}.toml").read_text("utf-8")


def energy_files() -> dict[str, bytes]:
    """The paper's study: reshape the ROI of divisible assets."""
    universe = energy()
    return {
        "study.toml": template("energy").encode(),
        "returns.csv": as_csv(universe.returns.round(3)),
        "costs.csv": as_csv(universe.costs.round(3)),
        "assets.csv": as_csv(universe.assets),
    }


def project_files() -> dict[str, bytes]:
    """A capital budget."""
    case = projects()
    limits = {name: f"{getattr(case, name):g}" for name in ("budget", "target", "carbon_limit")}
    return {
        "study.toml": string.Template(template("projects")).substitute(limits).encode(),
        "revenues.csv": as_csv(case.returns),
        "costs.csv": as_csv(case.costs),
        "probabilities.csv": as_csv(case.probabilities.to_frame()),
        "assets.csv": as_csv(case.assets),
    }


EXAMPLES = {"energy": energy_files, "projects": project_files}


def write_example(folder: Path, example: str = "energy") -> Path:
    """Write an example study with its data, and return the study file's path."""
    files = EXAMPLES[example]()
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(
            f"{folder} already has {listing(taken)}, and nothing was changed. Choose another "
            "folder."
        )
    with staging_folder(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
    return folder / "study.toml"
