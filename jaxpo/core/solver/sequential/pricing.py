"""Solve a subproblem of many assets on a few of them, and price the rest: column generation.

With far more assets than scenarios, few shares lie between their bounds. A subproblem is a step
from a feasible point, so the variables that are left out just stay where they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.solver.sequential.subsolvers import Subsolver, proved
from jaxpo.core.solver.subproblem import Step, Subproblem
from jaxpo.core.tolerances import tolerances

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


def reduced_costs(subproblem: Subproblem, x: Array, row_multipliers: Array) -> Array:
    """The gradient of the Lagrangian, but for the bounds."""
    return subproblem.slope(x) - row_multipliers @ subproblem.matrix


def is_inside(subproblem: Subproblem, x: Array) -> Array:
    """Whether each variable is between its bounds."""
    return (subproblem.lower < x) & (x < subproblem.upper)


def working_columns(subproblem: Subproblem, step: Step, size: int) -> Array:
    """The free variables, those between their bounds, and those that gain most by leaving one."""
    x, inside = step.x, is_inside(subproblem, step.x)
    costs = reduced_costs(subproblem, x, step.multipliers[2 * x.size :])
    for row in subproblem.equalities:  # before the first round, their multipliers are not known
        normal = jnp.where(inside, subproblem.matrix[row], 0)
        costs -= subproblem.matrix[row] * (normal @ costs) / jnp.maximum(normal @ normal, 1)
    worth = jnp.where(x <= subproblem.lower, -costs, costs).astype(jnp.float32)
    worth = jnp.where(subproblem.lower == subproblem.upper, -jnp.inf, worth)
    worth = jnp.where(inside, jnp.finfo(jnp.float32).max, worth)
    free = jnp.isinf(subproblem.lower) & jnp.isinf(subproblem.upper)
    return lax.top_k(jnp.where(free, jnp.inf, worth), size)[1]


def restricted(subproblem: Subproblem, x: Array, columns: Array) -> Subproblem:
    """The subproblem for a step from x in these variables alone."""
    return subproblem._replace(
        hessian=None
        if subproblem.hessian is None
        else subproblem.hessian[columns[:, None], columns[None]],
        linear=subproblem.slope(x)[columns],
        lower=(subproblem.lower - x)[columns],
        upper=(subproblem.upper - x)[columns],
        matrix=subproblem.matrix[:, columns],
        offset=subproblem.offset + subproblem.matrix @ x,
    )


def by_pricing(subproblem: Subproblem, subsolver: Subsolver, size: int) -> tuple[Step, Array]:
    """Solve on ``size`` variables at a time, until the answer is proved on all of them."""
    origin, near = jnp.zeros_like(subproblem.linear), tolerances(subproblem.linear).slope / 10

    def pricing_round(state: Pricing) -> Pricing:
        columns = working_columns(subproblem, state.step, size)
        part, _ = subsolver.solve(restricted(subproblem, state.step.x, columns), size)
        x, rows = state.step.x.at[columns].add(part.x), part.multipliers[2 * size :]
        x = jnp.where(x <= subproblem.lower + near, subproblem.lower, x)
        x = jnp.where(x >= subproblem.upper - near, subproblem.upper, x)
        costs = reduced_costs(subproblem, x, rows)
        on_bounds = [
            jnp.where(x == subproblem.lower, jnp.maximum(costs, 0), 0),
            jnp.where(x == subproblem.upper, jnp.maximum(-costs, 0), 0),
        ]
        step, holds = proved(
            subproblem, Step(x, jnp.concatenate([*on_bounds, rows]), part.unbounded)
        )
        inside = jnp.sum(is_inside(subproblem, x), dtype=jnp.int32)
        crowded = (inside > CROWDED * size) & (inside >= state.inside)
        spent = state.rounds >= SPARE_ROUNDS + 3 * origin.size // size
        return Pricing(step, inside, state.rounds + 1, holds, part.unbounded | crowded | spent)

    below, no = subproblem.costs.soft & (subproblem.offsets < 0), jnp.bool_(False)
    first = Step(origin, subproblem.costs.saturated(jnp.zeros_like(subproblem.offsets), below), no)
    end = lax.while_loop(
        lambda state: ~(state.proved | state.stuck),
        pricing_round,
        Pricing(first, jnp.int32(origin.size + 1), jnp.int32(0), no, no),
    )
    return end.step, end.proved
