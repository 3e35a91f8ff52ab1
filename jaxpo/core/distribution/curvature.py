"""A Hessian kept as a sum of parts, so that with many assets it need never be formed."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpo.core.precision import namespace


def extend(array: Any, *shape: int) -> Any:
    """An array with zeros appended along each axis, up to ``shape``."""
    if array.shape == shape:
        return array
    ends = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return namespace(array).pad(array, ends)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The matrix ``sum(diag(d)) + sum(weight * F.T @ F) + sum(weight * M)``.

    A part that is narrower than the vector it meets acts on the first entries, which are the
    shares. Weights are kept apart from their arrays, so that scaling copies none.
    """

    diagonals: tuple[Array, ...] = ()
    factors: tuple[tuple[Any, Array], ...] = ()  # each a weight, and F with few rows
    matrices: tuple[tuple[Any, Array], ...] = ()  # each a weight, and a symmetric M

    def __add__(self, other: "Curvature") -> "Curvature":
        return Curvature(
            self.diagonals + other.diagonals,
            self.factors + other.factors,
            self.matrices + other.matrices,
        )

    def __mul__(self, number: Any) -> "Curvature":
        return Curvature(
            tuple(number * each for each in self.diagonals),
            tuple((number * weight, factor) for weight, factor in self.factors),
            tuple((number * weight, matrix) for weight, matrix in self.matrices),
        )

    def __matmul__(self, x: Any) -> Any:
        parts = [each * x[: each.size] for each in self.diagonals]
        parts += [weight * (rows @ x[: rows.shape[1]]) @ rows for weight, rows in self.factors]
        parts += [weight * (matrix @ x[: len(matrix)]) for weight, matrix in self.matrices]
        return sum((extend(each, x.size) for each in parts), namespace(x).zeros_like(x))

    def diagonal(self, size: int) -> Array:
        """The diagonal of the whole matrix, which holds its largest entry."""
        parts = [*self.diagonals]
        parts += [weight * jnp.sum(rows**2, axis=0) for weight, rows in self.factors]
        parts += [weight * jnp.diag(matrix) for weight, matrix in self.matrices]
        parts = [extend(each, size) for each in parts]
        return sum(parts[1:], parts[0])

    def restricted(self, columns: Array) -> "Curvature":
        """The rows and columns at some indices."""

        def take(array: Array, axis: int) -> Array:
            return jnp.take(array, columns, axis, mode="fill", fill_value=0)

        return Curvature(
            tuple(take(each, 0) for each in self.diagonals),
            tuple((weight, take(rows, 1)) for weight, rows in self.factors),
            tuple((weight, take(take(matrix, 0), 1)) for weight, matrix in self.matrices),
        )

    def formed(self, size: int) -> Array:
        """The whole matrix, of order ``size``."""
        parts = [jnp.diag(each) for each in self.diagonals]
        parts += [weight * (rows.T @ rows) for weight, rows in self.factors]
        parts += [weight * matrix for weight, matrix in self.matrices]
        parts = [extend(each, size, size) for each in parts]
        return sum(parts[1:], parts[0])
