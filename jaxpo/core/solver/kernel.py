"""The ways to solve a ``Program``. Each gives a step, and whether it is proved optimal."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpo.core.pytree import choose
from jaxpo.core.solver.interior import Progress, central_start, finish_path, follow_path
from jaxpo.core.solver.pivots import by_pivots
from jaxpo.core.solver.program import Program, Step, is_optimal
from jaxpo.core.status import tolerances

# Pivots allowed for each variable. Rounding builds up over more, and a restart clears it.
PIVOTS_PER_VARIABLE = 20
MAX_INTERIOR_STEPS = 60
# The first barrier weight and the least first slack: small, as a program starts near its optimum.
BARRIER, LEAST_SLACK = 1e-3, 1e-2

Kernel = Callable[[Program], tuple[Step, Array]]


def proved(program: Program, step: Step) -> tuple[Step, Array]:
    """The step, and whether it is optimal."""
    return step, is_optimal(program.around(step.x), program.costs, step.x, step.multipliers)


def pivots(program: Program, start: Array | None = None) -> tuple[Step, Array]:
    """The quickest way for one program on a CPU."""
    start = jnp.zeros_like(program.linear) if start is None else start
    return proved(program, by_pivots(program, start, 100 + PIVOTS_PER_VARIABLE * start.size))


def path_of(program: Program) -> Progress:
    """The end of the central path."""
    origin, costs = jnp.zeros_like(program.linear), program.costs
    start = central_start(origin, program.offsets, costs, BARRIER, LEAST_SLACK)
    return follow_path(program.around, costs, start, MAX_INTERIOR_STEPS)


def interior_point(program: Program) -> tuple[Step, Array]:
    """Few steps, each the same for every program, so that a batch takes them together."""
    end = finish_path(program.around, program.costs, path_of(program))
    return proved(program, Step(end.x, program.costs.clipped(end.multipliers), jnp.bool_(False)))


def interior_then_pivots(program: Program) -> tuple[Step, Array]:
    """The most robust way: ties do not slow the first, and the second finds any ray."""
    costs, tolerance = program.costs, tolerances(program.linear)
    inner, inner_holds = interior_point(program)
    near, margins = tolerance.feasible, costs.net(program.offsets + program.rates(inner.x))
    feasible = jnp.all(jnp.where(jnp.isinf(costs.weights), margins, 0) >= -near)
    x = jnp.where(inner.x <= program.lower + near, program.lower, inner.x)
    x = jnp.where(x >= program.upper - near, program.upper, x)
    # A huge answer means an unbounded program, whose ray is found best from the start.
    usable = feasible & (jnp.max(jnp.abs(x)) < 1 / tolerance.stationary)
    finished, finish_holds = pivots(program, jnp.where(usable, x, 0))
    inner_holds &= usable
    return choose(finish_holds | ~inner_holds, finished, inner), finish_holds | inner_holds
