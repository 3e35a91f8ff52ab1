"""The result of a sweep, as arrays, as a table and as a netCDF file."""

import contextlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpo.core.status import Status
from jaxpo.errors import InputError
from jaxpo.model import sizes
from jaxpo.model.display import Displayed, Summary, figure

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
LARGEST_VARIABLE = 2**31 - 4  # bytes, in netCDF 3
FIGURES = ("objective", "mean", "risk", "budget_slope", "status")


def plain(label: Any) -> Any:
    """A label as JSON can hold it: text, a number or a list of those."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [plain(each) for each in label]
    return label if isinstance(label, str | int | float) else str(label)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Displayed):
    """Optima over a grid. Each array has one axis for each entry of ``axes``, in that order.

    A point without an answer has NaN, and its ``status`` says why.

    Attributes:
        axes: The values swept, by name: "budget", "risk_aversion", "level", "min_mean" or a limit.
        assets: The labels of the last axis of ``weights``.
        objective: The optimal value.
        mean: The expected gain.
        risk: The risk.
        budget_slope: The derivative of the optimal value in the budget.
        status: Integers that compare equal to members of ``Status``.
        weights: The shares.
        is_global: Whether the problem is convex.
        settings: What was held fixed, and descriptions of the gain and the risk.
    """

    axes: dict[str, np.ndarray]
    assets: pd.Index
    objective: np.ndarray
    mean: np.ndarray
    risk: np.ndarray
    budget_slope: np.ndarray
    status: np.ndarray
    weights: np.ndarray
    is_global: bool
    settings: dict[str, Any]

    def _axis(self, name: str) -> np.ndarray:
        return self.axes[name] if name in self.axes else np.array([self.settings[name]])

    @property
    def budgets(self) -> np.ndarray:
        """The budgets swept, or the one that was held."""
        return self._axis("budget")

    @property
    def risk_aversions(self) -> np.ndarray:
        """The risk aversions swept, or the one that was held."""
        return self._axis("risk_aversion")

    def to_pandas(self, *, weights: bool = False) -> pd.DataFrame:
        """One row a point, indexed by the axes: the figures or, with ``weights``, the shares."""
        index: pd.Index = pd.MultiIndex.from_product(
            [axis.tolist() for axis in self.axes.values()], names=list(self.axes)
        )
        index = index.get_level_values(0) if len(self.axes) == 1 else index
        if weights:
            return pd.DataFrame(
                self.weights.reshape(len(index), -1), index=index, columns=self.assets, copy=True
            )
        table = pd.DataFrame({name: getattr(self, name).ravel() for name in FIGURES}, index=index)
        return table.assign(
            status=pd.Categorical.from_codes(
                self.status.ravel(), pd.Index([each.name for each in Status])
            )
        )

    def _dataset(self, dimensions: list[str], labels: Any) -> "xarray.Dataset":
        import xarray

        variables = {name: (dimensions, getattr(self, name)) for name in FIGURES}
        variables["weights"] = ([*dimensions, "asset"], self.weights)
        dataset = xarray.Dataset(
            variables,
            coords=dict(zip(dimensions, self.axes.values(), strict=True)) | {"asset": labels},
        )
        meanings = " ".join(each.name.lower() for each in Status)
        dataset["status"].attrs = {
            "flag_values": np.array(list(Status), np.int32),
            "flag_meanings": meanings,
        }
        return dataset

    def to_xarray(self) -> "xarray.Dataset":
        """The sweep as a labelled dataset."""
        dataset = self._dataset(list(self.axes), self.assets.to_flat_index().to_numpy())
        return dataset.assign_attrs(self.settings, is_global=int(self.is_global))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file. An earlier file stays whole if this fails."""
        path = Path(os.path.expanduser(path))
        # netCDF restricts the names of dimensions, so the true ones go in the description.
        dimensions = [
            name if name.isascii() and name.isidentifier() else f"limit_{number}_"
            for number, name in enumerate(self.axes)
        ]
        description = {
            "axes": dict(zip(self.axes, dimensions, strict=True)),
            "assets": [plain(label) for label in self.assets],
            "is_global": self.is_global,
            "settings": self.settings,
        }
        dataset = self._dataset(dimensions, np.array([str(label) for label in self.assets], object))
        dataset.attrs = {
            "jaxpo_format_version": FORMAT_VERSION,
            "jaxpo_sweep": json.dumps(description),
        }
        partial = path.parent / f".{path.name}.{os.getpid()}.partial"
        # The limit on a variable applies to one record of it, if a leading axis counts as records.
        longer = [name for name in dimensions if dataset.sizes[name] > 1]
        records = longer[:1] if self.weights.nbytes > LARGEST_VARIABLE else []
        try:
            dataset.transpose(*records, ...).to_netcdf(
                partial, engine="scipy", unlimited_dims=records
            )
            partial.replace(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}.") from error
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Sweep":
        """Read a file that ``save`` wrote."""
        import xarray

        path = Path(os.path.expanduser(path))
        try:
            size = path.stat().st_size
            sizes.check_size(
                str(path), size // 8, sizes.SWEEP._replace(most=2 * sizes.SWEEP.most), 2.0 * size
            )
            with path.open("rb") as file:
                dataset = xarray.load_dataset(file, engine="scipy")
            version = int(dataset.attrs["jaxpo_format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this jaxpo reads up to "
                    f"{FORMAT_VERSION}. Upgrade jaxpo."
                )
            description = json.loads(dataset.attrs["jaxpo_sweep"])
            dataset = dataset.transpose(*description["axes"].values(), "asset")
            arrays = {name: dataset[name].to_numpy() for name in (*FIGURES, "weights")}
            axes = {
                name: dataset[dimension].to_numpy()
                for name, dimension in description["axes"].items()
            }
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}.") from error
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{path} is not a whole sweep that jaxpo saved.") from error
        assets = pd.Index(
            [tuple(label) if isinstance(label, list) else label for label in description["assets"]]
        )
        return cls(
            axes,
            assets,
            is_global=description["is_global"],
            settings=description["settings"],
            **arrays,
        )

    def _summary(self) -> Summary:
        facts = {
            name: f"{axis.size} values from {figure(float(axis.min()))} to "
            f"{figure(float(axis.max()))}"
            for name, axis in self.axes.items()
        }
        codes, counts = np.unique(self.status, return_counts=True)
        facts["points"] = ", ".join(
            f"{count} {Status(code).name.lower()}"
            for code, count in zip(codes, counts, strict=True)
        )
        table = self.to_pandas()[["objective", "mean", "risk", "status"]]
        return Summary(f"Sweep of {'global' if self.is_global else 'local'} optima", facts, table)
