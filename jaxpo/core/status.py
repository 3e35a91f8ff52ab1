"""How a solve ended."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. Only ``CONVERGED`` comes with an answer.

    Attributes:
        CONVERGED: The optimality conditions hold.
        INFEASIBLE: No portfolio meets the constraints.
        UNBOUNDED: The objective has no maximum.
        MAX_STEPS: No optimum was proved.
        NON_FINITE: The objective, or an argument, has no meaning there.

    Example:
        >>> Status(1).name
        'INFEASIBLE'
    """

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    NON_FINITE = 4


# Two codes that never reach the user. This one says that a method is still iterating.
RUNNING = -1
# A method has ended without a proof, so the next one of the schedule takes over. Whoever runs the
# schedule reports ``MAX_STEPS`` once no method is left.
UNPROVED = -2


def first_status(*cases: tuple[Array | bool, int], otherwise: int | Array = RUNNING) -> Array:
    """The code of the first ``(condition, code)`` pair whose condition holds, or ``otherwise``."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status
