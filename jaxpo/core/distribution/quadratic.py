"""The variance of a portfolio under a given covariance matrix, whole or as a factor model."""

from typing import Any, ClassVar

from jax import Array

from jaxpo.core.distribution.curvature import Curvature
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.distribution.shares import OF_SHARES
from jaxpo.core.precision import namespace
from jaxpo.core.pytree import indexed_by, pytree
from jaxpo.errors import InputError


@pytree
class QuadraticForm(Measure, internal=True):
    """``p' M p`` for the shares p, with M the ``matrix`` or ``L F L' + diag(specific)``.

    The loadings L have a row for each asset. The factors' covariance F is the identity if None.
    """

    matrix: Any = indexed_by("assets", "assets", default=None)
    loadings: Any = indexed_by("assets", "factors", default=None, kw_only=True)
    specific: Any = indexed_by("assets", default=None, kw_only=True)
    factors: Any = indexed_by("factors", "factors", default=None, kw_only=True)

    is_common: ClassVar[bool] = True

    @property
    def traits(self) -> Traits:
        widest = self.loadings if self.matrix is None else self.matrix
        # A tree of flags or of specifications has this class too, with leaves that are no arrays.
        rank = getattr(widest, "shape", (0,))[-1]
        return OF_SHARES._replace(degree=2, curvature_rank=rank)

    def value(self, at: Payoff) -> Array:
        if at.shares is None:
            raise InputError(f"{self} is a measure of the shares; get it from evaluate.")
        if self.matrix is not None:
            return at.shares @ (self.matrix @ at.shares)
        exposures = at.shares @ self.loadings
        weighted = exposures if self.factors is None else self.factors @ exposures
        return exposures @ weighted + (self.specific * at.shares**2).sum()

    def curvature(self, shares: Array) -> Curvature:
        if self.matrix is not None:
            return Curvature(matrices=((1.0, self.matrix + self.matrix.T),))
        rows = self.loadings.T
        xp = namespace(rows, shares)
        if self.factors is not None:
            # Unlike a Cholesky factor, this root exists for a singular matrix too.
            variances, axes = xp.linalg.eigh((self.factors + self.factors.T) / 2)
            rows = xp.sqrt(xp.maximum(variances, 0))[:, None] * (axes.T @ rows)
        return Curvature((2 * self.specific * xp.ones_like(shares),), ((2.0, rows),))


def is_quadratic_form(node: Any) -> bool:
    """Whether a node of a pytree is one."""
    return isinstance(node, QuadraticForm)
