"""The polytope as plain rows, over the shares and the amounts sold under each turnover limit.

As the shares sum to 1, ``sum(|p - current|) = 1 - sum(current) + 2 * sum(sold)``.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.feasible.polytope import Polytope


def least_sold(shares: Array, polytope: Polytope) -> Array:
    """What must be sold of each asset to reach ``shares``, for all turnover limits in a row."""
    return jnp.maximum(polytope.current - shares[None], 0).ravel()


def row_margins(shares: Array, sold: Array, polytope: Polytope) -> Array:
    """What must not be negative: the slack of rows, of turnover limits and of amounts sold."""
    sold = sold.reshape(polytope.current.shape)
    traded = 1 - jnp.sum(polytope.current, axis=1) + 2 * jnp.sum(sold, axis=1)
    return jnp.concatenate(
        [
            polytope.limit - polytope.matrix @ shares,
            polytope.turnover - traded,
            (sold + shares[None] - polytope.current).ravel(),
        ]
    )


def row_normals(shares: Array, sold: Array, polytope: Polytope) -> tuple[Array, Array]:
    """The gradients of ``row_margins`` in the shares and in the amounts sold."""
    if not sold.size:
        return -polytope.matrix, jnp.zeros((polytope.limit.size, 0), shares.dtype)
    return jax.jacfwd(row_margins, argnums=(0, 1))(shares, sold, polytope)
