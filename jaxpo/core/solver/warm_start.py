"""A cheap first guess: spectral projected gradient on a smoothed loss, in single precision.

Nothing here decides an answer. Under ``vmap`` its products are shared by all points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.measure import Payoff, Tip
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.solver.statement import Statement

# Each hinge is rounded by a logistic of this width, in standard deviations of the gains.
WIDTH = 0.04
# The first step moves a share by about this much.
FIRST_MOVE = 0.02


class Descent(NamedTuple):
    """The state of the first-order stage."""

    shares: Array
    previous: Array
    gradient: Array  # at the previous shares
    rate: Array
    depths: Array  # (F,) the thresholds, in standard deviations below the mean
    best: Array
    least: Array


def smoothed(statement: Statement, shares: Array, depths: Array) -> tuple[Array, Array, Array]:
    """The smoothed loss, its gradient, and the thresholds after two Newton steps."""
    probabilities = statement.probabilities
    gains, pullback = jax.vjp(statement.gains, statement.totals(shares))
    spread = deviation(gains, probabilities) + jnp.finfo(gains.dtype).tiny
    at = Payoff(gains, probabilities, shares)
    families = [family for family in statement.loss.hinges(at) if not family.on_shares]
    tails, moved = [], []
    for family, depth in zip(families, depths, strict=True):
        losses = family.sign * (probabilities @ gains - gains) / (spread * WIDTH)
        if family.centred:
            tails.append(jax.nn.sigmoid(losses))
        else:
            for _ in range(2):
                part = jax.nn.sigmoid(losses - depth / WIDTH)
                mass, density = family.weight @ part, family.weight @ (part * (1 - part))
                # The logarithm of a tail's mass is nearly linear in the threshold.
                depth += jnp.clip(
                    WIDTH * jnp.log(mass + 1e-20) * (mass + 1e-20) / (density + 1e-20), -0.5, 0.5
                )
            part = jax.nn.sigmoid(losses - depth / WIDTH) + 1e-20
            tails.append(part / (family.weight @ part))
        moved.append(depth)

    def loss(gains: Array, shares: Array) -> Array:
        at = Payoff(gains, probabilities, shares)
        return statement.loss.smooth(at, Tip(1e-3 * spread, 0 * spread)) - sum(
            family.scale * (family.weight * tail) @ family.values(at)
            for family, tail in zip(families, tails, strict=True)
        )

    value, (in_gains, in_shares) = jax.value_and_grad(loss, (0, 1))(gains, shares)
    gradient = statement.limits.plane.parallel(in_shares + statement.in_shares(*pullback(in_gains)))
    return value, gradient, jnp.array(moved, depths.dtype)


def first_guess(statement: Statement, start: Array, steps: int) -> Array:
    """Shares near the optimum, or ``start`` if single precision cannot tell."""
    polytope = statement.limits.polytope
    statement = statement._replace(loss=statement.loss.guide())
    statement = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), statement)

    def step(number: Array, state: Descent) -> Descent:
        shares = nearest(state.shares, polytope).shares
        value, gradient, depths = smoothed(statement, shares.astype(jnp.float32), state.depths)
        gradient = gradient.astype(shares.dtype)
        move, change = shares - state.previous, gradient - state.gradient
        # Only the shares that moved say anything of the curvature on the current face.
        change = jnp.where(move != 0, change, 0)
        long, short = (move @ move) / (move @ change), (move @ change) / (change @ change)
        rate = jnp.where(move @ change > 0, jnp.where(number % 2 == 0, long, short), 4 * state.rate)
        steepest = jnp.max(jnp.abs(gradient))
        rate = jnp.where(number == 0, FIRST_MOVE / steepest, jnp.minimum(rate, 100 / steepest))
        better = value < state.least
        best, least = jnp.where(better, shares, state.best), jnp.where(better, value, state.least)
        return Descent(shares - rate * gradient, shares, gradient, rate, depths, best, least)

    depths, worst = jnp.full(statement.loss.traits.families, 1.5, jnp.float32), jnp.float32(jnp.inf)
    state = Descent(
        start, start, jnp.zeros_like(start), jnp.zeros_like(start[0]), depths, start, worst
    )
    return lax.fori_loop(0, steps, step, state).best
