"""Solve a ``Program`` and prove the answer."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.solver.interior import by_interior_point
from jaxpo.core.solver.pivots import by_pivots
from jaxpo.core.solver.program import Program, Step, is_optimal
from jaxpo.core.status import tolerances

# Pivots allowed for each variable. Rounding builds up over more, and a restart clears it.
PIVOTS_PER_VARIABLE = 20


def solve_program(program: Program, *, interior: bool) -> tuple[Step, Array]:
    """A step, and whether it is proved optimal.

    Pivots always have the last word, which puts shares exactly on their bounds. With
    ``interior`` they start from the interior-point answer, which ties and size do not slow.
    """
    start = jnp.zeros_like(program.linear)
    max_pivots = 100 + PIVOTS_PER_VARIABLE * start.size
    if not interior:
        step = by_pivots(program, start, max_pivots)
        return step, is_optimal(program, step)

    inner = by_interior_point(program)
    near, margins = tolerances(start).feasible, program.offsets + program.rates(inner.x)
    feasible = jnp.all(jnp.where(jnp.isinf(program.weights), margins, 0) >= -near)
    x = jnp.where(inner.x <= program.lower + near, program.lower, inner.x)
    x = jnp.where(x >= program.upper - near, program.upper, x)
    # A huge answer means an unbounded program, whose ray is found best from the start.
    usable = feasible & (jnp.max(jnp.abs(x)) < 1 / tolerances(start).stationary)
    finished = by_pivots(program, jnp.where(usable, x, start), max_pivots)
    finish_holds, inner_holds = is_optimal(program, finished), usable & is_optimal(program, inner)
    step = jax.tree.map(
        lambda *both: jnp.where(finish_holds | ~inner_holds, *both), finished, inner
    )
    return step, finish_holds | inner_holds
