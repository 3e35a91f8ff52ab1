"""The Newton system of the optimality conditions, and Newton's method on an active set."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.curvature import Curvature, extend
from jaxpo.core.solver.subproblem import Linearisation, RowCosts, is_optimal
from jaxpo.core.tolerances import tolerances

Linearise = Callable[[Array], Linearisation]


class PolishState(NamedTuple):
    """The state of Newton's method on an active set."""

    x: Array
    multipliers: Array
    side: Array  # of each row: 1 above its kink, -1 below it, 0 on it
    steps: Array
    proved: Array


def factor_newton_system(
    here: Linearisation,
    costs: RowCosts,
    multipliers: Array,
    scaling: Array,
    tail: Array,
    shift: Array | float = 0.0,
    curvature_weight: Array | float = 1.0,
) -> Callable[[Array], tuple[Array, Array]]:
    """Factor the Newton system once, for any right-hand side.

    The multipliers change by ``D @ (rhs - A @ dx)``, where A is the Jacobian of the margins. With
    that, a vanishing gradient of the Lagrangian means ``(H + A'DA) @ dx = A'D @ rhs - residual``.
    A cap's row of A includes the tails of its hinges, which adds one outer product for each cap.

    Args:
        here: The problem around the present point.
        costs: Of its rows.
        multipliers: The present ones.
        scaling: The diagonal of D.
        tail: For each hinge, the part of a change in its ceiling that its multiplier follows.
        shift: Is added to the diagonal of the matrix.
        curvature_weight: Multiplies the gain's own curvature in H.

    Returns:
        A function from ``rhs`` to the changes of x and of the multipliers. They are NaN if the
        matrix is not positive definite.
    """
    residual = here.residual(multipliers)

    def pass_to_hinges(change: Array) -> Array:
        return change + tail * costs.inherited_weights(change)

    def pullback(change: Array) -> Array:
        return here.pullback(pass_to_hinges(change))

    def normal(row: Array | int) -> Array:
        return pullback(jnp.zeros_like(tail).at[row].set(1))

    def multiplier_change(rhs: Array, x: Array) -> Array:
        rates = here.rates(x)
        return scaling * (rhs - costs.charge_caps(rates, -tail * rates))

    if here.low_rank is None:
        matrix = here.normal_matrix(multipliers, scaling.at[costs.caps].set(0), curvature_weight)
        for cap in range(costs.caps.start, costs.caps.stop):
            row = normal(cap)
            matrix += scaling[cap] * jnp.outer(row, row)
        invert = factor_definite(matrix, tolerances(matrix).pivot + shift)

        def solve(rhs: Array) -> tuple[Array, Array]:
            x = invert(pullback(scaling * rhs) - residual)
            return x, pass_to_hinges(multiplier_change(rhs, x))

        return solve

    curvature, rows = here.low_rank(multipliers, scaling)
    invert_rows = factor_low_rank(curvature, jax.vmap(normal)(rows), scaling[rows], shift)

    def solve_by_rows(rhs: Array) -> tuple[Array, Array]:
        x, on_rows = invert_rows(pullback((scaling * rhs).at[rows].set(0)) - residual, rhs[rows])
        return x, pass_to_hinges(multiplier_change(rhs, x).at[rows].set(on_rows))

    return solve_by_rows


def factor_definite(matrix: Array, shift: Array | float) -> Callable[[Array], Array]:
    """Factor ``matrix + shift * I`` by Cholesky's method. Return what multiplies by its inverse."""
    # A slightly larger diagonal keeps the factor finite for dependent rows and flat directions.
    raised = matrix * (1 + 10 * tolerances(matrix).rounding) + shift
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), raised, matrix)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    divide = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    return lambda vector: divide(divide(vector), transpose_a=True)


def factor_low_rank(
    curvature: Curvature, normals: Array, scaling: Array, shift: Array | float
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor a Newton system whose matrix is a diagonal E plus a low rank, by Woodbury's identity.

    Let U stack the rows' normals and the factors of the Hessian, and W their weights. The unknowns
    are x and ``y = W (r - U x)``, and the equations ``E x = g + U' y``. Eliminating x leaves

        (1 / W + U E^-1 U') y = r - U E^-1 g,

    whose order is the rank. To get y from x instead would multiply the error of x by W, which is
    huge for a row that binds.

    Args:
        curvature: E and the factors.
        normals: Those of the general rows.
        scaling: Their weights, which may be zero.
        shift: Is added to E.

    Returns:
        A function from g and the rows' r to x and the rows' y. For a factor, r is zero.
    """
    count, size = normals.shape
    diagonal = Curvature(curvature.diagonals).diagonal(size) + tolerances(normals).pivot + shift
    roots = jnp.sqrt(scaling)
    # A cap's multiplier, and so a weight, may be just below zero on the way to an active set.
    factors = [jnp.sqrt(jnp.maximum(w, 0)) * extend(x, len(x), size) for w, x in curvature.factors]
    root = lax.rsqrt(diagonal)
    rows = jnp.concatenate([roots[:, None] * normals, *factors]) * root[None]
    invert = factor_definite(rows @ rows.T, 1.0)

    def solve(gradient: Array, rhs: Array) -> tuple[Array, Array]:
        y = invert(extend(roots * rhs, len(rows)) - rows @ (root * gradient))
        return root * (root * gradient + y @ rows), roots * y[:count]

    return solve


def polish(
    linearise: Linearise, costs: RowCosts, x: Array, multipliers: Array, side: Array, near: Array
) -> PolishState:
    """Land exactly on an active set, which an interior point only approaches.

    Each step first corrects the active set. A row that has crossed its kink is held on it, and a
    held row whose multiplier has left its range is released to that side. It then takes Newton's
    step with the held margins at zero, by the method of multipliers with a very stiff penalty.

    Args:
        linearise: Gives the problem around a point.
        costs: Of its rows.
        x: The last interior point.
        multipliers: Its multipliers.
        side: The guess at the active set: 1 above the kink, -1 below it, 0 on it.
        near: Whether x is near an optimum. If not, no step is taken.

    Returns:
        The last iterate, and whether it is proved optimal.
    """
    tolerance = tolerances(x)
    max_steps = 6

    def step(state: PolishState) -> PolishState:
        x, multipliers, side, steps, _ = state
        here = linearise(x)
        crossed = costs.live & (side * costs.net_margins(here.margins) < -tolerance.slope)
        rises = multipliers < costs.floors - tolerance.slope
        sinks = multipliers > costs.ceilings(multipliers) + tolerance.slope
        released = rises.astype(side.dtype) - sinks.astype(side.dtype)
        side = jnp.where(crossed, 0, jnp.where(side == 0, released, side))
        if costs.charges.size:
            # The hinges of a slack cap have no weight, so their margins alone decide their sides.
            idle = costs.live & (costs.ceilings((side <= 0).astype(side.dtype)) == 0)
            side = jnp.where(idle, jnp.where(here.margins < 0, -1, 1).astype(side.dtype), side)
        held = (side == 0).astype(side.dtype)
        tail = (side < 0).astype(side.dtype)
        multipliers = costs.saturate(jnp.where(side > 0, 0, multipliers), side < 0)
        rhs = -held * costs.charge_caps(here.margins, -tail * here.margins)
        scaling = held / (10 * tolerance.pivot)
        move, change = factor_newton_system(here, costs, multipliers, scaling, tail)(rhs)
        # A positive definite matrix also shows that this is no saddle point.
        definite = jnp.isfinite(jnp.sum(move))
        landed = jnp.max(jnp.abs(rhs)) <= tolerance.slope
        if here.low_rank is not None:  # of thousands of shares, some would be a hair off a kink
            landed &= steps > 0
        proved = definite & landed & is_optimal(here, costs, x, multipliers)
        moves = definite & ~proved
        multipliers = jnp.where(moves, multipliers + change, multipliers)
        steps = jnp.where(definite, steps + 1, max_steps)
        return PolishState(jnp.where(moves, x + move, x), multipliers, side, steps, proved)

    steps = jnp.where(near, 0, max_steps).astype(jnp.int32)
    first = PolishState(x, multipliers, side, steps, jnp.bool_(False))
    return lax.while_loop(lambda state: ~state.proved & (state.steps < max_steps), step, first)
