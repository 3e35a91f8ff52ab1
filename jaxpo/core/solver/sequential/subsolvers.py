"""The ways to solve a ``Subproblem``. Each gives a step, and whether it is proved optimal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpo.core.pytree import choose
from jaxpo.core.solver.active_set.pivots import by_pivots
from jaxpo.core.solver.interior_point.mehrotra import central_start, finish_path, follow_path
from jaxpo.core.solver.subproblem import Step, Subproblem, is_optimal
from jaxpo.core.tolerances import tolerances

# Pivots allowed for each variable. Rounding builds up over more, and a restart clears it.
PIVOTS_PER_VARIABLE = 20
MAX_INTERIOR_STEPS = 60
# The first barrier weight and the least first slack: small, as it starts near its optimum.
BARRIER, LEAST_SLACK = 1e-3, 1e-2

Solved = tuple[Step, Array]


def proved(subproblem: Subproblem, step: Step, assets: int | None = None) -> Solved:
    """The step, and whether it is optimal. Tolerances grow with its first ``assets`` entries."""
    here = subproblem.around(step.x)
    return step, is_optimal(here, subproblem.costs, step.x[:assets], step.multipliers)


def pivots_from(subproblem: Subproblem, start: Array) -> Step:
    """The vertex that the pivots reach from a feasible step."""
    return by_pivots(subproblem, start, 100 + PIVOTS_PER_VARIABLE * start.size)


def pivots(subproblem: Subproblem, assets: int | None = None) -> Solved:
    """The quickest way for one subproblem on a CPU. At a vertex no threshold strays."""
    return proved(subproblem, pivots_from(subproblem, jnp.zeros_like(subproblem.linear)))


def interior_point(subproblem: Subproblem, assets: int) -> Solved:
    """Few steps, each the same for every subproblem, so that a batch takes them together."""
    origin, costs = jnp.zeros_like(subproblem.linear), subproblem.costs
    start = central_start(origin, subproblem.offsets, costs, BARRIER, LEAST_SLACK)
    path = follow_path(subproblem.around, costs, start, MAX_INTERIOR_STEPS)
    end = finish_path(subproblem.around, costs, path)
    return proved(subproblem, Step(end.x, costs.clipped(end.multipliers), jnp.bool_(False)), assets)


def interior_then_pivots(subproblem: Subproblem, assets: int) -> Solved:
    """The most robust way: ties do not slow the first, and the second finds any ray."""
    costs, tolerance = subproblem.costs, tolerances(subproblem.linear)
    inner, inner_holds = interior_point(subproblem, assets)
    near, margins = tolerance.feasible, costs.net(subproblem.offsets + subproblem.rates(inner.x))
    feasible = jnp.all(jnp.where(jnp.isinf(costs.weights), margins, 0) >= -near)
    x = jnp.where(inner.x <= subproblem.lower + near, subproblem.lower, inner.x)
    x = jnp.where(x >= subproblem.upper - near, subproblem.upper, x)
    # A huge answer means an unbounded subproblem, whose ray is found best from the start.
    usable = feasible & (jnp.max(jnp.abs(x)) < 1 / tolerance.stationary)
    vertex = pivots_from(subproblem, jnp.where(usable, x, 0))
    finished, finish_holds = proved(subproblem, vertex, assets)
    inner_holds &= usable
    return choose(finish_holds | ~inner_holds, finished, inner), finish_holds | inner_holds


class Subsolver(NamedTuple):
    """A way to solve a subproblem, and what its answers are worth."""

    solve: Callable[[Subproblem, int], Solved]  # given how many of the variables are shares
    ends_on_vertex: bool
    # An interior point stops at the gap that is allowed, where pivots go on to a vertex. So it
    # proves nothing once rounding has made the subproblem's unit this many times the loss's slope.
    coarsest_unit: float = math.inf


PIVOTS = Subsolver(pivots, True)
INTERIOR_POINT = Subsolver(interior_point, False, 100.0)
INTERIOR_THEN_PIVOTS = Subsolver(interior_then_pivots, False)
