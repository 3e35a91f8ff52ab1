"""The feasible shares at one budget, and the limits that give them at any budget."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Polytope(NamedTuple):
    """Shares that sum to 1, lie within bounds, meet ``matrix @ p <= limit`` and stay near others.

    Rows are scaled to a largest coefficient of 1. Any limit may be infinite.
    """

    lower: Array  # (N,)
    upper: Array  # (N,)
    matrix: Array  # (M, N)
    limit: Array  # (M,)
    current: Array  # (T, N): the centres of the turnover balls
    turnover: Array  # (T,): their radii

    def excess(self, shares: Array) -> Array:
        """By how much each constraint is broken: lower, upper, rows, then turnover."""
        traded = jnp.sum(jnp.abs(shares[None] - self.current), axis=1)
        return jnp.concatenate(
            [
                self.lower - shares,
                shares - self.upper,
                self.matrix @ shares - self.limit,
                traded - self.turnover,
            ]
        )

    def violation(self, shares: Array) -> Array:
        """The largest amount by which ``shares`` break a constraint."""
        return jnp.maximum(jnp.max(self.excess(shares)), jnp.abs(jnp.sum(shares) - 1))

    def like(self, array: Array) -> "Polytope":
        """The same polytope in the dtype of ``array``."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, array.dtype), self)


class Limits(NamedTuple):
    """The right-hand sides of all constraints. Absolute ones are in the money of the budget."""

    lower: Any  # (N,) on shares
    upper: Any  # (N,) on shares
    capacity: Any  # (N,) absolute: capacity times unit price
    rows: Any  # (M,)
    turnover: Any  # (T,)


class Rows(NamedTuple):
    """The left-hand sides of the constraints that are not bounds."""

    matrix: Any  # (M, N)
    absolute: Any  # (M,): 1 where the limit is in the money of the budget, else 0
    current: Any  # (T, N)


def polytope_at(rows: Rows, limits: Limits, budget: Any, xp: ModuleType = jnp) -> Polytope:
    """The feasible shares at ``budget``. With ``xp=numpy`` nothing is compiled."""

    def divided(limit: Array, divisor: Array) -> Array:
        # An infinite limit must not reach the division, whose derivative would be NaN.
        finite = xp.isfinite(limit)
        return xp.where(finite, xp.where(finite, limit, 0) / divisor, limit)

    capacity = divided(limits.capacity, budget)
    return Polytope(
        lower=limits.lower,
        upper=xp.where(capacity < limits.upper, capacity, limits.upper),
        matrix=rows.matrix,
        limit=divided(limits.rows, xp.where(rows.absolute > 0, budget, 1)),
        current=rows.current,
        turnover=limits.turnover,
    )
