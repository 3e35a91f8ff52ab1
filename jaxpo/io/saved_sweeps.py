"""A sweep as a netCDF file."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError
from jaxpo.io.files import check_version
from jaxpo.runtime import sizes

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
LARGEST_VARIABLE = 2**31 - 4  # bytes, in netCDF 3
# What reading a damaged or foreign file can raise.
DAMAGE_ERRORS = (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError)


def json_label(label: Any) -> Any:
    """A label as JSON can hold it: text, a number or a list of those."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [json_label(each) for each in label]
    return label if isinstance(label, str | int | float) else str(label)


def write_sweep(
    path: str | os.PathLike[str],
    dataset_of: Callable[[list[str], Any], "xarray.Dataset"],
    axes: Iterable[str],
    assets: pd.Index,
    facts: dict[str, Any],
) -> None:
    """Write a sweep atomically, so that a failure leaves any older file as it was.

    Args:
        path: The file.
        dataset_of: Builds the dataset, given the names of its dimensions and of its assets.
        axes: The names of the sweep's axes.
        assets: The assets' labels, which are stored with their types.
        facts: Further values for the file's JSON description.

    Raises:
        InputError: If the file cannot be written.
    """
    path = Path(os.path.expanduser(path))
    # netCDF restricts the names of dimensions, so the true ones go in the description.
    dimensions = {
        name: name if name.isascii() and name.isidentifier() else f"limit_{number}_"
        for number, name in enumerate(axes)
    }
    description = {"axes": dimensions, "assets": [json_label(label) for label in assets], **facts}
    dataset = dataset_of([*dimensions.values()], np.array([str(label) for label in assets], object))
    dataset.attrs = {"jaxpo_format_version": FORMAT_VERSION, "jaxpo_sweep": json.dumps(description)}
    partial = path.parent / f".{path.name}.{os.getpid()}.partial"
    # With an unlimited leading dimension, netCDF's size limit applies to each slice along it.
    longer = [name for name in dimensions.values() if dataset.sizes[name] > 1]
    records = longer[:1] if dataset["weights"].nbytes > LARGEST_VARIABLE else []
    try:
        dataset.transpose(*records, ...).to_netcdf(partial, engine="scipy", unlimited_dims=records)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read_sweep(
    path: str | os.PathLike[str], variables: Iterable[str], optional: Iterable[str]
) -> dict[str, Any]:
    """Read a file that ``write_sweep`` wrote.

    Args:
        path: The file.
        variables: The names of the arrays that it must have.
        optional: The names of arrays to read if it has them.

    Returns:
        Those arrays by name, with ``axes``, ``assets``, ``is_global`` and ``settings``.

    Raises:
        InputError: If the file is unreadable, too large, damaged, or of a later format.
    """
    import xarray

    path = Path(os.path.expanduser(path))
    try:
        size = path.stat().st_size
        limit = sizes.SWEEP._replace(most=2 * sizes.SWEEP.most)
        sizes.check_size(str(path), size // 8, limit, 2.0 * size)
        with path.open("rb") as file:
            dataset = xarray.load_dataset(file, engine="scipy")
        check_version(path, int(dataset.attrs["jaxpo_format_version"]), FORMAT_VERSION)
        description = json.loads(dataset.attrs["jaxpo_sweep"])
        dataset = dataset.transpose(*description["axes"].values(), "asset")
        labels = [tuple(each) if isinstance(each, list) else each for each in description["assets"]]
        stored = [*variables, *(name for name in optional if name in dataset.data_vars)]
        return {name: dataset[name].to_numpy() for name in stored} | {
            "axes": {name: dataset[each].to_numpy() for name, each in description["axes"].items()},
            "assets": pd.Index(labels),
            "is_global": description["is_global"],
            "settings": description["settings"],
        }
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except DAMAGE_ERRORS as error:
        raise InputError(f"{path} is not a whole sweep that jaxpo saved.") from error
