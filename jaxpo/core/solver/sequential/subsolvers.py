"""The ways to solve a ``Subproblem``. Each gives a step, and whether it is proved optimal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.pytree import choose
from jaxpo.core.solver.active_set.pivots import run_pivots
from jaxpo.core.solver.interior_point.mehrotra import centre_start, follow_path
from jaxpo.core.solver.subproblem import Step, Subproblem, is_optimal
from jaxpo.core.tolerances import tolerances

Solved = tuple[Step, Array]


def certify_step(subproblem: Subproblem, step: Step, assets: int | None = None) -> Solved:
    """The step, and whether it is optimal. Tolerances grow with its first ``assets`` entries."""
    here = subproblem.linearise(step.x)
    return step, is_optimal(here, subproblem.costs, step.x[:assets], step.multipliers)


def solve_by_pivots(subproblem: Subproblem, assets: int | None = None) -> Solved:
    """The quickest way on a CPU. It ignores ``assets``, as no threshold strays at a vertex."""
    return certify_step(subproblem, run_pivots(subproblem, jnp.zeros_like(subproblem.linear)))


def solve_by_interior_point(subproblem: Subproblem, assets: int) -> Solved:
    """Few steps, each the same for every subproblem, so that a batch takes them together."""
    costs = subproblem.costs
    origin = jnp.zeros_like(subproblem.linear)
    # The barrier and the slacks are small, because a subproblem starts near its optimum.
    start = centre_start(origin, subproblem.offsets, costs, barrier=1e-3, least_slack=1e-2)
    _, end = follow_path(subproblem.linearise, costs, start, max_steps=60)
    step = Step(end.x, costs.clip(end.multipliers), jnp.bool_(False), jnp.int32(0))
    return certify_step(subproblem, step, assets)


def solve_with_crossover(subproblem: Subproblem, assets: int, is_on: Any = True) -> Solved:
    """Run the interior point, and then pivots from its answer.

    This is the most robust way: ties do not slow the first, and the second finds any ray. Unless
    the first ``is_on``, which may be traced, the pivots run alone.

    Returns:
        The step of the pivots, unless only the interior point's is proved; and whether either is.
    """
    costs = subproblem.costs
    tolerance = tolerances(subproblem.linear)

    def approach() -> tuple[Array, Step, Array]:
        inner, proved = solve_by_interior_point(subproblem, assets)
        margins = costs.net_margins(subproblem.margins(inner.x))
        feasible = jnp.all(jnp.where(jnp.isinf(costs.weights), margins, 0) >= -tolerance.feasible)
        x = subproblem.snap(inner.x, tolerance.feasible)
        # A huge answer means an unbounded subproblem, whose ray is found best from the origin.
        usable = feasible & (jnp.max(jnp.abs(x)) < 1 / tolerance.stationary)
        return jnp.where(usable, x, 0), inner, proved & usable

    def stay() -> tuple[Array, Step, Array]:
        origin = jnp.zeros_like(subproblem.linear)
        no = jnp.bool_(False)
        return origin, Step(origin, jnp.zeros_like(costs.weights), no, jnp.int32(0)), no

    start, inner, inner_proved = approach() if is_on is True else lax.cond(is_on, approach, stay)
    vertex, proved = certify_step(subproblem, run_pivots(subproblem, start), assets)
    return choose(proved | ~inner_proved, vertex, inner), proved | inner_proved


class Subsolver(NamedTuple):
    """A way to solve a subproblem, and what its answers are worth."""

    solve: Callable[..., Solved]  # given a subproblem, and how many of its variables are shares
    ends_on_vertex: bool
    # An interior point stops at the gap that is allowed, where pivots go on to a vertex. So it
    # proves nothing once rounding has made the subproblem's unit this many times the loss's slope.
    coarsest_unit: float = math.inf


PIVOTS = Subsolver(solve_by_pivots, ends_on_vertex=True)
INTERIOR_POINT = Subsolver(solve_by_interior_point, ends_on_vertex=False, coarsest_unit=100.0)
INTERIOR_THEN_PIVOTS = Subsolver(solve_with_crossover, ends_on_vertex=False)
