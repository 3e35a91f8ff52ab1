"""Solve a program of many assets on a few of them, and price the rest: column generation.

With far more assets than scenarios, few shares lie between their bounds. A program is a step from a
feasible point, so the variables that are left out just stay where they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.solver.kernel import Kernel, proved
from jaxpo.core.solver.program import Program, Step
from jaxpo.core.status import tolerances

# Rounds allowed beyond those that it takes to see every variable a few times.
SPARE_ROUNDS = 20
# Above this part of its places between their bounds, a working set has too little room for others.
CROWDED = 0.9


class Pricing(NamedTuple):
    """The state of column generation."""

    step: Step
    inside: Array  # how many variables lie between their bounds
    rounds: Array
    proved: Array
    stuck: Array


def reduced_costs(program: Program, x: Array, row_multipliers: Array) -> Array:
    """The gradient of the Lagrangian, but for the bounds."""
    return program.slope(x) - row_multipliers @ program.matrix


def is_inside(program: Program, x: Array) -> Array:
    """Whether each variable is between its bounds."""
    return (program.lower < x) & (x < program.upper)


def working_columns(program: Program, step: Step, size: int) -> Array:
    """The free variables, those between their bounds, and those that gain most by leaving one."""
    x, inside = step.x, is_inside(program, step.x)
    costs = reduced_costs(program, x, step.multipliers[2 * x.size :])
    for row in program.equalities:  # before the first round, their multipliers are not known
        normal = jnp.where(inside, program.matrix[row], 0)
        costs -= program.matrix[row] * (normal @ costs) / jnp.maximum(normal @ normal, 1)
    worth = jnp.where(x <= program.lower, -costs, costs).astype(jnp.float32)
    worth = jnp.where(program.lower == program.upper, -jnp.inf, worth)
    worth = jnp.where(inside, jnp.finfo(jnp.float32).max, worth)
    free = jnp.isinf(program.lower) & jnp.isinf(program.upper)
    return lax.top_k(jnp.where(free, jnp.inf, worth), size)[1]


def restricted(program: Program, x: Array, columns: Array) -> Program:
    """The program for a step from x in these variables alone."""
    return program._replace(
        hessian=None
        if program.hessian is None
        else program.hessian[columns[:, None], columns[None]],
        linear=program.slope(x)[columns],
        lower=(program.lower - x)[columns],
        upper=(program.upper - x)[columns],
        matrix=program.matrix[:, columns],
        offset=program.offset + program.matrix @ x,
    )


def by_pricing(program: Program, kernel: Kernel, size: int) -> tuple[Step, Array]:
    """Solve on ``size`` variables at a time, until the answer is proved on all of them."""
    origin, near = jnp.zeros_like(program.linear), tolerances(program.linear).slope / 10

    def one_round(state: Pricing) -> Pricing:
        columns = working_columns(program, state.step, size)
        part, _ = kernel(restricted(program, state.step.x, columns))
        x, rows = state.step.x.at[columns].add(part.x), part.multipliers[2 * size :]
        x = jnp.where(x <= program.lower + near, program.lower, x)
        x = jnp.where(x >= program.upper - near, program.upper, x)
        costs = reduced_costs(program, x, rows)
        on_bounds = [
            jnp.where(x == program.lower, jnp.maximum(costs, 0), 0),
            jnp.where(x == program.upper, jnp.maximum(-costs, 0), 0),
        ]
        step, holds = proved(program, Step(x, jnp.concatenate([*on_bounds, rows]), part.unbounded))
        inside = jnp.sum(is_inside(program, x), dtype=jnp.int32)
        crowded = (inside > CROWDED * size) & (inside >= state.inside)
        spent = state.rounds >= SPARE_ROUNDS + 3 * origin.size // size
        return Pricing(step, inside, state.rounds + 1, holds, part.unbounded | crowded | spent)

    below, no = program.costs.soft & (program.offsets < 0), jnp.bool_(False)
    first = Step(origin, program.costs.saturated(jnp.zeros_like(program.offsets), below), no)
    end = lax.while_loop(
        lambda state: ~(state.proved | state.stuck),
        one_round,
        Pricing(first, jnp.int32(origin.size + 1), jnp.int32(0), no, no),
    )
    return end.step, end.proved
