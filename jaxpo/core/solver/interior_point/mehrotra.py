"""Mehrotra's predictor-corrector interior-point method, linearising afresh at every step.

Each margin splits into ``above - below`` with both parts positive. Their duals, the ``multiplier``
and its ``dual_slack``, add up to the row's ceiling; a constraint has no part below. Eliminating all
four leaves one Cholesky factor of order n for each step. There is no inner loop, and no branch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.pytree import choose
from jaxpo.core.solver.interior_point import newton
from jaxpo.core.solver.subproblem import Linearisation, RowCosts
from jaxpo.core.tolerances import tolerances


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


class PathState(NamedTuple):
    """The state of the method."""

    point: Iterate
    shift: Array  # added to the diagonal of the Newton system, where the problem is not convex
    error: Array  # the largest of the gap and the residuals, at the point before this one
    steps: Array
    stopped: Array
    infeasible: Array  # whether the problem has been shown to be so

    @property
    def is_near(self) -> Array:
        """Whether an optimum is close by."""
        return self.error < tolerances(self.error).stationary ** 0.5


def steps_to_boundary(costs: RowCosts, point: Iterate, direction: Iterate) -> tuple[Array, Array]:
    """The longest primal and dual steps, at most 1, that keep all four parts non-negative."""
    above, below, multiplier, dual_slack = (
        -change / value for change, value in zip(direction[1:], point[1:], strict=True)
    )

    def longest(of_signed: Array, of_soft: Array) -> Array:
        both = jnp.maximum(jnp.where(costs.signed, of_signed, 0), jnp.where(costs.soft, of_soft, 0))
        return 1 / jnp.maximum(1, jnp.max(both))

    return longest(above, below), longest(multiplier, dual_slack)


def take_step(point: Iterate, direction: Iterate, primal: Array, dual: Array) -> Iterate:
    """Move the primal and the dual variables along ``direction``, each by their own length."""
    lengths = Iterate(primal, primal, primal, dual, dual)
    return jax.tree.map(lambda at, length, way: at + length * way, point, lengths, direction)


def advance_iterate(
    here: Linearisation, costs: RowCosts, state: PathState
) -> tuple[Iterate, Array]:
    """Take one predictor-corrector step toward the central path.

    On that path the Lagrangian is stationary, each margin is ``above - below``, and the products
    ``above * multiplier`` and ``below * dual_slack`` all equal one number mu. Linearising these
    conditions gives a Newton system with the scaling ``1 / (above/multiplier + below/dual_slack)``,
    which is factored once and solved twice.

    1. The predictor aims at mu = 0.
    2. The corrector aims at the present mu times the cube of the part of the gap that the predictor
       would leave. It also removes the predictor's second-order error in the products.

    Returns:
        The next iterate, which is NaN if the system is not positive definite; and the error of the
        present one: the largest of its gap and its residuals.
    """
    point = state.point
    signed = costs.signed
    soft = costs.soft
    _, above, below, multiplier, dual_slack = point
    primal = jnp.where(costs.live, costs.charge_caps(here.margins, below) - above + below, 0)
    error = jnp.maximum(jnp.max(jnp.abs(primal)), jnp.max(jnp.abs(here.residual(multiplier))))

    over_multiplier = jnp.where(signed, 1 / multiplier, 0)
    over_slack = jnp.where(soft, 1 / dual_slack, 0)
    # This floor lets equalities, and constraints that leave no interior, be rows too.
    upward = above * over_multiplier + tolerances(above).pivot
    downward = below * over_slack
    tail = downward / (upward + downward)
    inverse_scaling = (upward + downward).at[costs.caps].add(costs.charges**2 @ (tail * upward))
    scaling = jnp.where(costs.live, 1 / inverse_scaling, 0)
    # The gain's own curvature counts below this error. Further out it is indefinite, and misleads.
    newton_range = 0.03
    near = (state.error < newton_range).astype(above.dtype)
    solve = newton.factor_newton_system(here, costs, multiplier, scaling, tail, state.shift, near)

    def find_direction(product_above: Array, product_below: Array) -> Iterate:
        """The direction that takes these amounts off the two complementarity products."""
        rhs = product_below * over_slack - product_above * over_multiplier - primal
        x, change = solve(costs.charge_caps(rhs, product_below * over_slack - tail * rhs))
        slack_change = jnp.where(soft, costs.inherited_weights(change) - change, 0)
        above_change = -(product_above + above * change) * over_multiplier
        below_change = -(product_below + below * slack_change) * over_slack
        return Iterate(x, above_change, below_change, change, slack_change)

    predictor = find_direction(above * multiplier, below * dual_slack)
    lengths = steps_to_boundary(costs, point, predictor)
    most_centring = 0.5  # where the problem is not convex, more only goes round in circles
    gap_left = take_step(point, predictor, *lengths).gap / point.gap
    centring = jnp.minimum(gap_left**3, most_centring)
    pairs = jnp.sum(signed, dtype=above.dtype) + jnp.sum(soft, dtype=above.dtype)
    mu = jnp.where(pairs > 0, centring * point.gap / pairs, 0)
    # The second-order term is that of a full step, so it fades for a predictor shorter than this.
    trusted_length = 2 / 3
    trust = jnp.minimum(1, jnp.minimum(*lengths) / trusted_length)
    corrector = find_direction(
        above * multiplier + trust * predictor.above * predictor.multiplier - mu,
        below * dual_slack + trust * predictor.below * predictor.dual_slack - mu,
    )
    fraction = 0.998  # of the way to the boundary, so as to stay interior
    primal_length, dual_length = steps_to_boundary(costs, point, corrector)
    new = take_step(point, corrector, fraction * primal_length, fraction * dual_length)
    return new, jnp.maximum(point.gap, error)


def centre_start(
    x: Array, margins: Array, costs: RowCosts, barrier: float, least_slack: Array | float
) -> Iterate:
    """Complete x to an iterate whose complementarity products are about ``barrier``.

    A hinge's margin is split exactly, so that its duals add up to its ceiling. A constraint gets
    its margin as its slack, but at least ``least_slack``, so x need not be feasible.

    Returns:
        The iterate.
    """
    slack = jnp.maximum(costs.net_margins(margins), least_slack)

    def split_margins(multiplier: Array) -> Iterate:
        ceilings = jnp.where(costs.soft, costs.ceilings(multiplier), 1)
        width = jnp.minimum(barrier / ceilings, 1)
        middle = width + jnp.hypot(margins, 2 * width) / 2
        above = middle + margins / 2
        below = middle - margins / 2
        of_hinge = above, below, ceilings * width / above, ceilings * width / below
        parts = choose(costs.soft, of_hinge, (slack, 0 * slack, barrier / slack, 0 * slack))
        return Iterate(x, *(jnp.where(costs.signed, part, 0) for part in parts))

    # The ceilings of a cap's hinges follow from the cap's own multiplier, which takes a first pass.
    multiplier = split_margins(jnp.zeros_like(slack)).multiplier if costs.charges.size else slack
    return split_margins(multiplier)


def follow_path(
    linearise: newton.Linearise,
    costs: RowCosts,
    start: Iterate,
    max_steps: int,
    proves_infeasible: Callable[[Linearisation, Iterate], Array] | None = None,
    depth: float = 1.0,
) -> tuple[PathState, newton.PolishState]:
    """Follow the central path until the active set shows, and then land on that.

    That is at an error of ``depth`` times the usual tolerance. The path also ends after
    ``max_steps``, if the iterates run away, or if ``proves_infeasible`` accepts one. A step whose
    Newton system is not positive definite is not taken, and is tried again with a larger shift on
    the diagonal.

    Returns:
        The end of the path, and the polished point with whether it is proved optimal.
    """
    tolerance = tolerances(start.x)
    no = jnp.bool_(False)

    def step(state: PathState) -> PathState:
        here = linearise(state.point.x)
        point, error = advance_iterate(here, costs, state)
        definite = jnp.isfinite(jnp.sum(point.x) + point.gap)
        # The shift falls fourfold on success. On a failure it grows eightfold, to 0.1 at least.
        shift = jnp.where(definite, state.shift / 4.0, jnp.maximum(8.0 * state.shift, 0.1))
        point = choose(definite, point, state.point)
        steps = state.steps + 1
        # Multipliers run away if the problem is infeasible, and x does if it is unbounded.
        size = jnp.maximum(jnp.max(jnp.abs(point.x)), jnp.max(jnp.abs(point.multiplier)))
        infeasible = no if proves_infeasible is None else proves_infeasible(here, state.point)
        goes_on = (error > jnp.asarray(depth, error.dtype) * tolerance.path) & (
            size < 1 / tolerance.path
        )
        goes_on &= steps < jnp.int32(max_steps)
        return PathState(point, shift, error, steps, infeasible | ~goes_on, infeasible)

    zero = jnp.zeros_like(start.x[0])
    first = PathState(start, zero, zero + jnp.inf, jnp.int32(0), no, no)
    end = lax.while_loop(lambda state: ~state.stopped, step, first)
    # Of each primal part and its dual, the smaller is the one that tends to zero.
    x, above, below, multiplier, dual_slack = end.point
    side = jnp.where(below > dual_slack, -1, (above > jnp.abs(multiplier)).astype(int))
    side = jnp.where(costs.live, side, 1).astype(x.dtype)
    return end, newton.polish(linearise, costs, x, multiplier, side, end.is_near & ~end.infeasible)
