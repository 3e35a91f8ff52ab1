"""Mehrotra's predictor-corrector interior-point method for a ``Program``.

A margin v splits into ``above - below`` with both parts positive. Their duals, the multiplier and
its ``spare``, add up to the row's weight; a constraint has no part below. Eliminating all four
leaves one matrix product and one Cholesky factor of order n a step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxpo.core.solver.program import Program, Step
from jaxpo.core.status import tolerances

MAX_STEPS = 60
# Stop short of the boundary by this fraction, to stay interior.
CAUTION = 0.005


class Iterate(NamedTuple):
    """The primal and dual variables, or a direction in them."""

    x: Array
    price: Array  # the multiplier of the sum of the shares
    above: Array
    below: Array
    multiplier: Array
    spare: Array


class Progress(NamedTuple):
    """The current iterate and the best so far, since the last steps can lose accuracy."""

    point: Iterate
    best: Iterate
    error: Array
    steps: Array


def step_to_boundary(point: Iterate, direction: Iterate) -> Array:
    """The longest step, at most 1, that keeps the slacks and their duals non-negative."""
    ratios = [
        jnp.max(-change / value) for value, change in zip(point[2:], direction[2:], strict=True)
    ]
    return 1 / jnp.maximum(1, jnp.max(jnp.stack(ratios)))


def moved(point: Iterate, direction: Iterate, length: Array) -> Iterate:
    """``point + length * direction``."""
    return jax.tree.map(lambda value, change: value + length * change, point, direction)


def advance(program: Program, point: Iterate) -> tuple[Iterate, Array]:
    """The next iterate, and how far ``point`` itself is from optimal."""
    size, tolerance, weights = point.x.size, tolerances(point.x), program.weights
    live, soft = weights > 0, (weights > 0) & jnp.isfinite(weights)

    def gap(at: Iterate) -> Array:
        return jnp.sum(
            jnp.where(live, at.above * at.multiplier, 0) + jnp.where(soft, at.below * at.spare, 0)
        )

    primal = (
        program.offsets + program.rates(point.x) - point.above + jnp.where(soft, point.below, 0)
    )
    primal = jnp.where(live, primal, 0)
    dual = (
        program.slope(point.x)
        - program.force(jnp.where(live, point.multiplier, 0))
        - point.price * program.shares
    )
    error = jnp.maximum(gap(point), jnp.maximum(jnp.max(jnp.abs(primal)), jnp.max(jnp.abs(dual))))

    # The floors keep the factor finite for dependent rows, flat directions and empty interiors.
    give = point.above / point.multiplier + jnp.where(soft, point.below / point.spare, 0)
    stiffness = jnp.where(live, 1 / (give + tolerance.slope), 0)
    normal = program.matrix.T @ (stiffness[2 * size :, None] * program.matrix)
    normal = normal if program.hessian is None else normal + program.hessian
    diagonal = stiffness[:size] + stiffness[size : 2 * size] + tolerance.pivot
    factor = jnp.linalg.cholesky(
        normal + jnp.diag(diagonal + tolerance.rounding * jnp.diag(normal))
    )
    balance = cho_solve((factor, True), program.shares)

    def newton(product_above: Array, product_below: Array) -> Iterate:
        """The direction that takes these amounts off the two complementarity products."""
        pull = (
            jnp.where(soft, product_below / point.spare, 0)
            - product_above / point.multiplier
            - primal
        )
        x = cho_solve((factor, True), program.force(stiffness * pull) - dual)
        price = -(program.shares @ (point.x + x)) / (program.shares @ balance)
        x += price * balance
        multiplier = stiffness * (pull - program.rates(x))
        above = jnp.where(live, -(product_above + point.above * multiplier) / point.multiplier, 0)
        below = jnp.where(soft, (point.below * multiplier - product_below) / point.spare, 0)
        return Iterate(x, price, above, below, multiplier, jnp.where(soft, -multiplier, 0))

    above, below = point.above * point.multiplier, point.below * point.spare
    guess = newton(above, below)
    centring = (gap(moved(point, guess, step_to_boundary(point, guess))) / gap(point)) ** 3
    pairs = jnp.sum(live, dtype=error.dtype) + jnp.sum(soft, dtype=error.dtype)
    goal = jnp.where(pairs > 0, centring * gap(point) / pairs, 0)
    direction = newton(
        above + guess.above * guess.multiplier - goal, below + guess.below * guess.spare - goal
    )
    return moved(point, direction, (1 - CAUTION) * step_to_boundary(point, direction)), error


def by_interior_point(program: Program) -> Step:
    """Solve ``program`` from the inside, to an accuracy from which pivots can finish."""
    weights, offsets, goal = program.weights, program.offsets, tolerances(program.linear).slope
    soft = (weights > 0) & jnp.isfinite(weights)
    multiplier = jnp.where(soft, weights / 2, 1)
    start = Iterate(
        x=jnp.zeros_like(program.linear),
        price=jnp.zeros_like(program.linear[0]),
        above=jnp.maximum(offsets, 0) + jnp.where(soft, 1, 0.1).astype(offsets.dtype),
        below=jnp.maximum(-offsets, 0) + 1,
        multiplier=multiplier,
        spare=multiplier,
    )

    def iterate(progress: Progress) -> Progress:
        point, error = advance(program, progress.point)
        best = jax.tree.map(
            lambda *both: jnp.where(error < progress.error, *both), progress.point, progress.best
        )
        count = jnp.where(jnp.isfinite(error), progress.steps + 1, MAX_STEPS)
        return Progress(point, best, jnp.fmin(error, progress.error), count)

    end = lax.while_loop(
        lambda progress: (progress.error > goal) & (progress.steps < MAX_STEPS),
        iterate,
        Progress(start, start, jnp.full_like(start.price, jnp.inf), jnp.int32(0)),
    )
    return Step(end.best.x, jnp.minimum(end.best.multiplier, weights), jnp.bool_(False))
