"""The Newton system of the optimality conditions, and Newton's method on an active set."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.solver.subproblem import Linearisation, RowCosts, is_optimal
from jaxpo.core.tolerances import tolerances

MAX_FINISHING_STEPS = 6

Linearise = Callable[[Array], Linearisation]


class Finish(NamedTuple):
    """The state of Newton's method on an active set."""

    x: Array
    multipliers: Array
    side: Array  # 1 above the kink, -1 below it, 0 on it
    steps: Array
    done: Array


def newton_system(
    here: Linearisation,
    costs: RowCosts,
    multipliers: Array,
    scaling: Array,
    tail: Array,
    shift: Array | float = 0.0,
    curvature_weight: Array | float = 1.0,
) -> Callable[[Array], tuple[Array, Array]]:
    """Factor the Newton system once, for any right-hand side.

    A multiplier changes by ``scaling * (rhs - change of its margin)``, and by the part ``tail`` of
    the change of its ceiling. ``shift`` goes on the diagonal. ``curvature_weight`` multiplies the
    gain's own curvature.

    Returns:
        A function from ``rhs`` to the changes of x and of the multipliers. They are NaN if the
        matrix is not definite.
    """
    tolerance, residual = tolerances(multipliers), here.residual(multipliers)

    def with_hinges(change: Array) -> Array:
        return change + tail * costs.passed_on(change)

    matrix = here.normal(multipliers, scaling.at[costs.caps].set(0), curvature_weight)
    for place in range(costs.caps.start, costs.caps.stop):
        normal = here.pullback(with_hinges(jnp.zeros_like(tail).at[place].set(1)))
        matrix += scaling[place] * jnp.outer(normal, normal)
    # The floors keep the factor finite for dependent rows and flat directions.
    raised = matrix * (1 + 10 * tolerance.rounding) + tolerance.pivot + shift
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), raised, matrix)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)

    def solve(rhs: Array) -> tuple[Array, Array]:
        x = here.pullback(with_hinges(scaling * rhs)) - residual
        for transposed in False, True:
            x = lax.linalg.triangular_solve(
                factor, x, left_side=True, lower=True, transpose_a=transposed
            )
        rates = here.rates(x)
        return x, with_hinges(scaling * (rhs - costs.charged(rates, -tail * rates)))

    return solve


def finish(
    linearise: Linearise, costs: RowCosts, x: Array, multipliers: Array, side: Array, near: Array
) -> Finish:
    """Put the rows of ``side`` 0 on their bounds and kinks, if x is ``near`` an optimum.

    This is the method of multipliers with a very stiff penalty. A row that turns out to be on the
    wrong side changes sides.

    Returns:
        The last iterate, and whether it is proved optimal.
    """
    tolerance = tolerances(x)

    def step(state: Finish) -> Finish:
        here, side, multipliers = linearise(state.x), state.side, state.multipliers
        crossed = costs.live & (side * costs.net(here.margins) < -tolerance.slope)
        rises = multipliers < costs.floors - tolerance.slope
        sinks = multipliers > costs.ceilings(multipliers) + tolerance.slope
        released = rises.astype(side.dtype) - sinks.astype(side.dtype)
        side = jnp.where(crossed, 0, jnp.where(side == 0, released, side))
        if costs.charges.size:
            # The hinges of a cap that has room hold nothing, so they go where their margins are.
            idle = costs.live & (costs.ceilings((side <= 0).astype(side.dtype)) == 0)
            side = jnp.where(idle, jnp.where(here.margins < 0, -1, 1).astype(side.dtype), side)
        held, tail = (side == 0).astype(side.dtype), (side < 0).astype(side.dtype)
        multipliers = costs.saturated(jnp.where(side > 0, 0, multipliers), side < 0)
        rhs = -held * costs.charged(here.margins, -tail * here.margins)
        scaling = held / (10 * tolerance.pivot)
        move, change = newton_system(here, costs, multipliers, scaling, tail)(rhs)
        # A definite matrix also shows that this is no saddle point.
        definite = jnp.isfinite(jnp.sum(move))
        landed = jnp.max(jnp.abs(rhs)) <= tolerance.slope
        done = definite & landed & is_optimal(here, costs, state.x, multipliers)
        moves = definite & ~done
        return Finish(
            jnp.where(moves, state.x + move, state.x),
            jnp.where(moves, multipliers + change, multipliers),
            side,
            jnp.where(definite, state.steps + 1, MAX_FINISHING_STEPS),
            done,
        )

    steps = jnp.where(near, 0, MAX_FINISHING_STEPS).astype(jnp.int32)
    return lax.while_loop(
        lambda state: ~state.done & (state.steps < MAX_FINISHING_STEPS),
        step,
        Finish(x, multipliers, side, steps, jnp.bool_(False)),
    )
