"""Every tolerance that decides a status, and where it comes from.

The promise: an exact answer is within 1e-7 of the optimum, relative to the standard deviation of
its gains, and meets each scaled constraint to 1e-9. The methods scale the loss to a gradient of
order one. That gradient can be a hundred times the optimum's standard deviation, so the duality gap
must be 500 times below the promise. Constraints are held ten times tighter than promised. The other
tolerances lie between these two and the rounding error, a factor of 100 apart, so that the error
of one step never trips the test of the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Shares that grow past this while the objective rises count as unbounded: float64 cannot follow.
RUNAWAY = 1e7


class Tolerances(NamedTuple):
    """Thresholds for quantities that are scaled to order one."""

    rounding: float  # indistinguishable from zero after a few operations
    slope: float  # a smaller slope or violation is not worth a step
    pivot: float  # a smaller pivot would make the basis singular
    feasible: float  # the largest violation of a constraint that a subproblem accepts
    gap: float  # the largest duality gap that proves an optimum
    path: float  # an interior point this near to optimal shows the active set
    stationary: float  # the largest projected gradient at a local optimum; its square is the error

    @property
    def negligible(self) -> float:
        """A decrease of the loss, or a violation of a soft cap, that is too small to matter."""
        return self.gap / 10

    @property
    def snap(self) -> float:
        """A share this near to a bound is put on it. It exceeds the pivots' perturbation."""
        return 10 * self.slope

    @property
    def step_feasible(self) -> float:
        """The violation allowed after a step and its snapping: half of the promise."""
        return 5 * self.feasible

    @property
    def plane(self) -> float:
        """By how much the sum of the shares may be off: half of the promised 1e-12."""
        return max(5e-13, 10 * self.rounding)


DOUBLE = Tolerances(1e-14, 1e-12, 1e-10, 1e-10, 2e-10, 1e-8, 1e-6)
SINGLE = Tolerances(1e-7, 1e-6, 1e-5, 1e-5, 1e-4, 1e-4, 3e-3)


def tolerances(like: Array) -> Tolerances:
    """The tolerances for the precision of ``like``."""
    return DOUBLE if like.dtype == jnp.float64 else SINGLE


def roundoff(size: Array) -> Array:
    """The rounding error of a sum whose terms add up to ``size`` in absolute value."""
    return 4 * jnp.finfo(size.dtype).eps * size


def position_scale(shares: Array) -> Array:
    """The largest absolute share, but at least 1. All tolerances grow in proportion to it."""
    return jnp.maximum(1, jnp.max(jnp.abs(shares)))
