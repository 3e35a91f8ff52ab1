"""Mehrotra's predictor-corrector interior-point method, linearising afresh at every step.

A margin v splits into ``above - below`` with both parts positive. Their duals, the multiplier and
its ``dual_slack``, add up to the row's ceiling; a constraint has no part below. Eliminating all
four leaves one Cholesky factor of order n a step. There is no inner loop, and no branch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.pytree import choose
from jaxpo.core.solver.interior_point.newton import Finish, Linearise, finish, newton_system
from jaxpo.core.solver.subproblem import Linearisation, RowCosts
from jaxpo.core.tolerances import tolerances

# Stop short of the boundary by this fraction, to stay interior.
CAUTION = 0.002
# Where the problem is not convex, more centring than this only goes round in circles.
MOST_CENTRING = 0.5
# The corrector's second-order term fades once the predictor's step is shorter than this.
TRUSTED_LENGTH = 2 / 3
# The gain's own curvature counts from this error on. Further out it is indefinite, and misleads.
NEWTON_RANGE = 0.03
# An indefinite matrix gets this on its diagonal, which grows on each failure and fades on success.
FIRST_SHIFT, SHIFT_GROWTH, SHIFT_DECAY = 0.1, 8.0, 4.0


class Iterate(NamedTuple):
    """The primal and dual variables, or a direction in them. Parts that a row lacks are 0."""

    x: Array
    above: Array
    below: Array
    multiplier: Array
    dual_slack: Array

    @property
    def gap(self) -> Array:
        """The sum of the complementarity products."""
        return jnp.sum(self.above * self.multiplier + self.below * self.dual_slack)


class Progress(NamedTuple):
    """The state of the method."""

    point: Iterate
    shift: Array  # on the diagonal, where the problem is not convex
    error: Array  # of the point before this one
    steps: Array
    stopped: Array
    refuted: Array  # whether the problem was shown to be infeasible

    @property
    def is_near(self) -> Array:
        """Whether an optimum is close by."""
        return self.error < tolerances(self.error).stationary ** 0.5


def steps_to_boundary(costs: RowCosts, point: Iterate, direction: Iterate) -> tuple[Array, Array]:
    """The longest steps, at most 1, that keep the slacks and their duals from being negative."""

    def longest(first: str, second: str) -> Array:
        ratios = [
            jnp.where(counts, -getattr(direction, name) / getattr(point, name), 0)
            for name, counts in ((first, costs.signed), (second, costs.soft))
        ]
        return 1 / jnp.maximum(1, jnp.max(jnp.maximum(*ratios)))

    return longest("above", "below"), longest("multiplier", "dual_slack")


def moved(point: Iterate, direction: Iterate, primal: Array, dual: Array) -> Iterate:
    """The point after steps of these lengths."""
    lengths = Iterate(primal, primal, primal, dual, dual)
    return jax.tree.map(lambda at, length, way: at + length * way, point, lengths, direction)


def advance(here: Linearisation, costs: RowCosts, progress: Progress) -> tuple[Iterate, Array]:
    """The next iterate, and how far the present one is from optimal."""
    point, signed, soft = progress.point, costs.signed, costs.soft
    _, above, below, multiplier, dual_slack = point
    primal = jnp.where(costs.live, costs.charged(here.margins, below) - above + below, 0)
    error = jnp.maximum(jnp.max(jnp.abs(primal)), jnp.max(jnp.abs(here.residual(multiplier))))

    over_multiplier = jnp.where(signed, 1 / multiplier, 0)
    over_slack = jnp.where(soft, 1 / dual_slack, 0)
    # This floor lets equalities, and constraints that leave no interior, be rows too.
    upward, downward = above * over_multiplier + tolerances(above).pivot, below * over_slack
    tail = downward / (upward + downward)
    inverse_scaling = (upward + downward).at[costs.caps].add(costs.charges**2 @ (tail * upward))
    scaling = jnp.where(costs.live, 1 / inverse_scaling, 0)
    curvature_weight = (progress.error < NEWTON_RANGE).astype(above.dtype)
    solve = newton_system(here, costs, multiplier, scaling, tail, progress.shift, curvature_weight)

    def newton(product_above: Array, product_below: Array) -> Iterate:
        """The direction that takes these amounts off the two complementarity products."""
        rhs = product_below * over_slack - product_above * over_multiplier - primal
        x, change = solve(costs.charged(rhs, product_below * over_slack - tail * rhs))
        slack_change = jnp.where(soft, costs.passed_on(change) - change, 0)
        return Iterate(
            x,
            -(product_above + above * change) * over_multiplier,
            -(product_below + below * slack_change) * over_slack,
            change,
            slack_change,
        )

    guess = newton(above * multiplier, below * dual_slack)
    lengths = steps_to_boundary(costs, point, guess)
    centring = jnp.minimum((moved(point, guess, *lengths).gap / point.gap) ** 3, MOST_CENTRING)
    pairs = jnp.sum(signed, dtype=above.dtype) + jnp.sum(soft, dtype=above.dtype)
    goal = jnp.where(pairs > 0, centring * point.gap / pairs, 0)
    trust = jnp.minimum(1, jnp.minimum(*lengths) / TRUSTED_LENGTH)
    direction = newton(
        above * multiplier + trust * guess.above * guess.multiplier - goal,
        below * dual_slack + trust * guess.below * guess.dual_slack - goal,
    )
    lengths = steps_to_boundary(costs, point, direction)
    new = moved(point, direction, *((1 - CAUTION) * length for length in lengths))
    return new, jnp.maximum(point.gap, error)


def central_start(
    x: Array, margins: Array, costs: RowCosts, barrier: float, least: Array | float
) -> Iterate:
    """An iterate whose products are ``barrier``, with slacks of ``least`` or more."""
    slack = jnp.maximum(costs.net(margins), least)

    def split(multiplier: Array) -> Iterate:
        ceilings = jnp.where(costs.soft, costs.ceilings(multiplier), 1)
        width = jnp.minimum(barrier / ceilings, 1)
        middle = width + jnp.hypot(margins, 2 * width) / 2
        above, below = middle + margins / 2, middle - margins / 2
        hinge = Iterate(x, above, below, ceilings * width / above, ceilings * width / below)
        limit = Iterate(x, slack, 0 * slack, barrier / slack, 0 * slack)
        parts = choose(costs.soft, hinge[1:], limit[1:])
        return Iterate(x, *(jnp.where(costs.signed, part, 0) for part in parts))

    # The ceilings of a cap's hinges follow from the cap's own multiplier.
    return split(split(jnp.zeros_like(slack)).multiplier if costs.charges.size else slack)


def follow_path(
    linearise: Linearise,
    costs: RowCosts,
    start: Iterate,
    max_steps: int,
    refutes: Callable[[Linearisation, Iterate], Array] | None = None,
) -> Progress:
    """Take steps until the active set shows, or there is no use in more."""
    tolerance, no = tolerances(start.x), jnp.bool_(False)

    def step(progress: Progress) -> Progress:
        here, shift = linearise(progress.point.x), progress.shift
        point, error = advance(here, costs, progress)
        definite = jnp.isfinite(jnp.sum(point.x) + point.gap)
        shift = jnp.where(
            definite, shift / SHIFT_DECAY, jnp.maximum(SHIFT_GROWTH * shift, FIRST_SHIFT)
        )
        point, steps = choose(definite, point, progress.point), progress.steps + 1
        # Multipliers run away if the problem is infeasible, and x does if it is unbounded.
        size = jnp.maximum(jnp.max(jnp.abs(point.x)), jnp.max(jnp.abs(point.multiplier)))
        refuted = no if refutes is None else refutes(here, progress.point)
        goes_on = (error > tolerance.path) & (size < 1 / tolerance.path) & (steps < max_steps)
        return Progress(point, shift, error, steps, refuted | ~goes_on, refuted)

    zero = jnp.zeros_like(start.x[0])
    first = Progress(start, zero, zero + jnp.inf, jnp.int32(0), no, no)
    return lax.while_loop(lambda progress: ~progress.stopped, step, first)


def finish_path(linearise: Linearise, costs: RowCosts, end: Progress) -> Finish:
    """Land on the active set that the last iterate shows."""
    point = end.point
    side = jnp.where(point.below > point.dual_slack, -1, point.above > jnp.abs(point.multiplier))
    side = jnp.where(costs.live, side, 1).astype(point.x.dtype)
    return finish(linearise, costs, point.x, point.multiplier, side, end.is_near & ~end.refuted)
