"""How a solve ended, and the tolerances that decide it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. Only ``CONVERGED`` comes with an answer."""

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    NON_FINITE = 4


RUNNING = -1


def first_status(*cases: tuple[Array | bool, int], otherwise: int | Array = RUNNING) -> Array:
    """The code of the first case that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


class Tolerances(NamedTuple):
    """Thresholds for quantities that are scaled to order one."""

    rounding: float  # indistinguishable from zero after a few operations
    slope: float  # a smaller slope or violation is not worth a step
    pivot: float  # a smaller pivot would make the basis singular
    feasible: float  # the largest violation of a constraint that is accepted
    gap: float  # the largest duality gap that proves an optimum
    path: float  # an interior point this near to optimal shows the active set
    stationary: float  # the largest projected gradient at a local optimum; its square is the error


DOUBLE = Tolerances(1e-14, 1e-12, 1e-10, 1e-10, 2e-10, 1e-8, 1e-6)
SINGLE = Tolerances(1e-7, 1e-6, 1e-5, 1e-5, 1e-4, 1e-4, 3e-3)


def tolerances(like: Array) -> Tolerances:
    """The tolerances for the precision of ``like``."""
    return DOUBLE if like.dtype == jnp.float64 else SINGLE
