"""A covariance matrix or a factor model as a risk: its checks, and its alignment by label."""

import copy
from typing import Annotated, Any, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxpo.core.distribution.quadratic import QuadraticForm, is_quadratic_form
from jaxpo.core.pytree import indexed_by, pytree, replaced
from jaxpo.errors import InputError, listing
from jaxpo.model.labels import PerAsset, align_values
from jaxpo.model.tracing import holds_tracer
from jaxpo.tables.arrays import floats
from jaxpo.tables.frames import as_frame, is_unlabelled
from jaxpo.tables.labels import Labelled, look_up_labels

T = TypeVar("T")

Matrix = Annotated[Any, "matrix"]
"""A table of numbers, perhaps with labels for its rows and columns."""

# Asymmetry and negative eigenvalues up to this part of the largest variance count as rounding.
ROUNDING = 1e-10


@pytree
class Covariance(QuadraticForm):
    """The variance ``p' Σ p`` of a portfolio under a covariance matrix Σ that you supply.

    It reads the shares p and no scenario. So with it a table of one row, the mean returns, is
    enough. Σ is that of the returns over the period of one scenario, whatever the gain.

    Inside ``jit`` or ``grad`` the arrays may be traced. They then go by position, unchecked.

    Args:
        matrix: Σ. A DataFrame is aligned with the assets by label, an array by position.
        loadings: Instead of the matrix; see ``from_factors``.
        specific: Likewise.
        factors: Likewise.

    Raises:
        InputError: If the matrix is not square, symmetric and positive semidefinite.

    Example:
        >>> import jaxpo
        >>> means = jaxpo.Scenarios({"wind": [0.05], "gas": [0.03]})
        >>> problem = jaxpo.Problem(means, risk=Covariance([[0.04, 0.0], [0.0, 0.01]]))
        >>> jaxpo.optimize(problem, risk_aversion=1).weights.round(6).to_dict()
        {'wind': 0.2, 'gas': 0.8}
    """

    matrix: Matrix = indexed_by("assets", "assets", default=None)
    loadings: Matrix = indexed_by("assets", "factors", default=None, kw_only=True)
    specific: PerAsset = indexed_by("assets", default=None, kw_only=True)
    factors: Matrix = indexed_by("factors", "factors", default=None, kw_only=True)

    def __post_init__(self) -> None:
        given = {name for name, value in vars(self).items() if value is not None}
        if given != {"matrix"} and given - {"factors"} != {"loadings", "specific"}:
            raise InputError(
                "Covariance needs either a matrix, or loadings with specific variances and perhaps "
                "the covariance of the factors."
            )
        if holds_tracer(vars(self)):
            return
        if self.matrix is not None:
            self.__dict__["matrix"] = check_covariance(self.matrix, "the covariance matrix")
            return
        loadings = read_numbers(self.loadings, "the loadings")
        self.__dict__.update(loadings=keep_labels(loadings), specific=copy.deepcopy(self.specific))
        if self.factors is not None:
            what = "the covariance of the factors"
            factors = check_covariance(self.factors, what)
            names = loadings.axes()[1]
            factors = np.asarray(factors) if is_unlabelled(names) else factors
            self.__dict__["factors"] = align_square(factors, names, what, "factor")

    @classmethod
    def from_factors(cls, loadings: Any, specific: Any, factors: Any = None) -> "Covariance":
        """The variance under the factor model ``Σ = L F L' + diag(specific)``.

        Σ is never formed, so thousands of assets take little time and memory.

        Args:
            loadings: L, with a row for each asset and a column for each factor.
            specific: Each asset's specific variance, not its standard deviation.
            factors: F, the covariance matrix of the factors; the identity by default.

        Returns:
            The measure.

        Example:
            >>> import jaxpo
            >>> means = jaxpo.Scenarios({"wind": [0.05], "gas": [0.03]})
            >>> model = Covariance.from_factors([[0.2], [0.1]], specific=[0.01, 0.02])
            >>> round(jaxpo.evaluate(jaxpo.Problem(means, risk=model), [1, 0]).risk, 9)
            0.05
        """
        return cls(loadings=loadings, specific=specific, factors=factors)

    def in_words(self) -> str:
        """What a report calls it."""
        source = "covariance matrix" if self.loadings is None else "factor model"
        return f"the variance under the {source}"

    def __repr__(self) -> str:
        if self.loadings is None:
            return f"Covariance({np.shape(self.matrix)[-1]} assets)"
        return "Covariance({} assets, {} factors)".format(*np.shape(self.loadings)[-2:])


def read_numbers(given: Any, what: str) -> Labelled:
    """A copy of a table, none of whose values may be missing. A vector is one column."""
    frame = given.to_frame() if isinstance(given, pd.Series) else as_frame(given)
    if frame is not None:
        table = Labelled(floats(frame.to_numpy(), what), frame.index, frame.columns)
    else:
        values = floats(given, what)
        table = Labelled(values.reshape(-1, 1) if values.ndim < 2 else values, None, None)
    if table.values.ndim != 2 or not table.values.size:
        raise InputError(f"{what} must be a table, but has shape {table.values.shape}.")
    if (is_wrong := ~np.isfinite(table.values).all(axis=1)).any():
        wrong = listing(table.axes()[0][is_wrong])
        raise InputError(f"{what}: missing or infinite values in the row {wrong}.")
    return table._replace(values=np.array(table.values))


def order_of(given: pd.Index | None, wanted: pd.Index | None, what: str, kind: str) -> Any:
    """The index that puts an axis in the wanted order.

    Pandas' default index, 0 to N - 1, counts as labels only if the other axis has the same ones.

    Returns:
        The positions; or a slice of all, where the axis goes by position.
    """
    if given is None or wanted is None:
        return slice(None)
    if is_unlabelled(given) and not wanted.isin(given).all():
        return slice(None)
    return look_up_labels(given, wanted, what, kind)


def keep_labels(table: Labelled) -> Any:
    """A DataFrame if there are labels, and else the array."""
    return table.values if table.rows is None else table.to_frame()


def is_definite(matrix: np.ndarray, floor: float) -> bool:
    """Whether all eigenvalues of a symmetric matrix exceed ``floor``."""
    shifted = matrix.copy()
    shifted[np.diag_indices_from(matrix)] -= floor
    try:
        np.linalg.cholesky(shifted.T)
    except np.linalg.LinAlgError:
        return False
    return True


def check_covariance(given: Any, what: str) -> Any:
    """Check a covariance matrix, and make it exactly symmetric.

    Returns:
        A copy, as a DataFrame if it has labels.

    Raises:
        InputError: If it is not square, symmetric and positive semidefinite.
    """
    values, rows, columns = read_numbers(given, what)
    if values.shape[0] != values.shape[1]:
        hint = " In a file, its first column must name the rows." if rows is not None else ""
        raise InputError(f"{what} must be square, but has shape {values.shape}.{hint}")
    labels = rows if columns is None or is_unlabelled(columns) else columns
    values = values[order_of(rows, labels, f"the rows of {what}", "column")]
    values = values[:, order_of(columns, labels, f"the columns of {what}", "row")]
    largest = np.abs(values).max()
    asymmetry = np.abs(values - values.T)
    if asymmetry.max() > ROUNDING * largest:
        row, column = np.unravel_index(asymmetry.argmax(), values.shape)
        names = (pd.RangeIndex(len(values)) if labels is None else labels)[[row, column]]
        raise InputError(
            f"{what} is not symmetric: its two entries for {listing(names)} are "
            f"{values[row, column]:.6g} and {values[column, row]:.6g}, which differ by "
            f"{asymmetry.max():.3g}. If that is rounding, pass (matrix + matrix.T) / 2."
        )
    values = (values + values.T) / 2
    if largest and not is_definite(values, -ROUNDING * largest):
        least, most = np.linalg.eigvalsh(values)[[0, -1]]
        raise InputError(
            f"{what} is not positive semidefinite: its smallest eigenvalue is {least:.3g}, and its "
            f"largest {most:.3g}, so some portfolio would have a negative variance. Add "
            f"{-1.01 * least:.3g} to its diagonal, or estimate it from complete rows."
        )
    return keep_labels(Labelled(values, labels, labels))


def align_square(matrix: Any, labels: pd.Index, what: str, kind: str) -> np.ndarray:
    """The rows and columns of a checked matrix in the order of some labels."""
    if isinstance(matrix, pd.DataFrame):
        order = order_of(matrix.index, labels, what, kind)
        matrix = matrix.to_numpy()[order][:, order]
    if len(matrix) != len(labels):
        raise InputError(f"{what} has {len(matrix)} rows, but there are {len(labels)} {kind}s.")
    return matrix


def with_covariances(tree: T, assets: pd.Index) -> T:
    """``tree`` with the arrays of each ``Covariance`` in the order of the assets."""

    def align(node: Any) -> Any:
        if not is_quadratic_form(node):
            return node
        if holds_tracer(vars(node)):
            raise InputError(
                "a Problem cannot hold a traced Covariance. State it with numbers, and inside jit "
                "or grad use problem.to_jax().replace(covariance=...), or loadings=, specific=."
            )
        if len(assets) == 1 < len(node.loadings if node.matrix is None else node.matrix):
            raise InputError(
                f"the scenarios have one asset, but {node} has more. If that column holds the "
                "means, make it a row, as means.to_frame().T does."
            )
        if node.matrix is not None:
            matrix = align_square(node.matrix, assets, "the covariance matrix", "asset")
            return replaced(node, matrix=matrix)
        loadings = node.loadings
        if isinstance(loadings, pd.DataFrame):
            order = order_of(loadings.index, assets, "the rows of the loadings", "asset")
            loadings = loadings.to_numpy()[order]
        if len(loadings) != len(assets):
            raise InputError(
                f"the loadings have shape {loadings.shape}, but need a row for each of the "
                f"{len(assets)} assets, and a column for each factor."
            )
        specific = align_values(node.specific, assets, "the specific variances")
        if (specific < 0).any():
            raise InputError(
                f"the specific variances are negative for {listing(assets[specific < 0])}, down to "
                f"{specific.min():.3g}."
            )
        return replaced(node, loadings=loadings, specific=specific)

    return jax.tree.map(align, tree, is_leaf=is_quadratic_form)


def has_covariance(tree: Any) -> bool:
    """Whether there is one among some measures, or in a problem's arrays."""
    return any(map(is_quadratic_form, jax.tree.leaves(tree, is_quadratic_form)))
