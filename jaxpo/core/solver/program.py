"""The one subproblem that every solve reduces to, and the proof that a step solves it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpo.core.status import tolerances


class Program(NamedTuple):
    """Minimise ``x'Hx / 2 + linear @ x + weight @ max(0, -margins(x))`` with ``shares @ x == 0``.

    x is a step from a feasible point, and everything is scaled to order one. A row of infinite
    weight is a constraint, as the bounds are. A row of weight zero does nothing.
    """

    hessian: Array | None  # (n, n), positive semidefinite
    linear: Array  # (n,)
    shares: Array  # (n,): 1 for a share, 0 for an auxiliary variable
    lower: Array  # (n,)
    upper: Array  # (n,)
    matrix: Array  # (m, n)
    offset: Array  # (m,)
    weight: Array  # (m,)

    @property
    def offsets(self) -> Array:
        """The margins at x = 0 of the lower bounds, upper bounds and rows; 1 where infinite."""
        offsets = jnp.concatenate([-self.lower, self.upper, self.offset])
        return jnp.where(jnp.isinf(offsets), 1, offsets)

    @property
    def weights(self) -> Array:
        """The weights, in the order of ``offsets``."""
        offsets = jnp.concatenate([self.lower, self.upper, self.offset])
        weights = jnp.concatenate(
            [jnp.full(2 * self.lower.size, jnp.inf, offsets.dtype), self.weight]
        )
        return jnp.where(jnp.isinf(offsets), 0, weights)

    def rates(self, step: Array) -> Array:
        """How much ``step`` adds to each margin."""
        return jnp.concatenate([step, -step, self.matrix @ step])

    def force(self, multipliers: Array) -> Array:
        """The transpose of ``rates``."""
        size = self.lower.size
        return (
            multipliers[:size]
            - multipliers[size : 2 * size]
            + multipliers[2 * size :] @ self.matrix
        )

    def slope(self, step: Array) -> Array:
        """The gradient of the smooth part."""
        return self.linear if self.hessian is None else self.linear + self.hessian @ step

    def decrease(self, step: Array) -> Array:
        """By how much ``step`` lowers the objective."""
        soft = jnp.isfinite(self.weight) & jnp.isfinite(self.offset)
        hinges = jnp.minimum(self.offset + self.matrix @ step, 0) - jnp.minimum(self.offset, 0)
        return (
            jnp.sum(jnp.where(soft, self.weight * hinges, 0))
            - (self.linear + self.slope(step)) @ step / 2
        )


class Step(NamedTuple):
    """An answer to a ``Program``."""

    x: Array
    multipliers: Array  # in the order of Program.offsets, between 0 and the weights
    unbounded: Array  # whether a ray was found along which the objective falls for ever


def is_optimal(program: Program, step: Step) -> Array:
    """Whether ``step`` is feasible and its multipliers close the duality gap.

    This is computed afresh from the data, so that no drift in a method can pass for an optimum.
    """
    tolerance, weights = tolerances(step.x), program.weights
    margins = program.offsets + program.rates(step.x)
    hard = jnp.isinf(weights)
    unpaid = jnp.where(hard, 0, weights - step.multipliers)
    slackness = jnp.sum(jnp.where(margins > 0, step.multipliers, -unpaid) * margins)
    residual = program.slope(step.x) - program.force(step.multipliers)
    residual -= program.shares * (program.shares @ residual) / jnp.sum(program.shares)
    violation = jnp.maximum(jnp.max(jnp.where(hard, -margins, 0)), jnp.abs(program.shares @ step.x))
    reach = jnp.maximum(1, jnp.max(jnp.abs(step.x)))
    # Large multipliers cancel each other only up to their own rounding.
    rounding = tolerance.rounding * jnp.minimum(jnp.max(step.multipliers), 1 / tolerance.stationary)
    gap = slackness / reach + 2 * jnp.max(jnp.abs(residual))
    return (gap <= (tolerance.gap + rounding) * reach) & (violation <= tolerance.feasible * reach)
