"""A cheap first guess: spectral projected gradient on a smoothed loss, in single precision.

Nothing here decides an answer. Under ``vmap`` its products are shared by all points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpo.core.distribution.hinges import Payoff, Smoothing
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.pytree import choose, pick, replaced
from jaxpo.core.solver.statement import Statement

# Each hinge is rounded by a logistic of this width, in standard deviations of the gains.
WIDTH = 0.04
# The first step moves a share by about this much.
FIRST_MOVE = 0.02
# Of several times this many scenarios, the steps see only a sample of this size.
SAMPLE, LEAST_STRIDE = 2**15, 4
# How often the sample's gradient is then corrected by that of all (Johnson and Zhang, 2013).
CORRECTIONS = 2


class GuessState(NamedTuple):
    """The state of the first-order stage."""

    shares: Array
    previous: Array
    gradient: Array  # at the previous shares
    rate: Array
    depths: Array  # (F,) the thresholds, in standard deviations below the mean
    best: Array
    least: Array
    bias: Array  # what the gradient of a sample lacks


def smoothed(statement: Statement, shares: Array, depths: Array) -> tuple[Array, Array, Array]:
    """The smoothed loss, its gradient, and the thresholds after two Newton steps."""
    probabilities = statement.probabilities
    gains, pullback = jax.vjp(statement.gains, statement.totals(shares))
    spread = deviation(gains, probabilities) + jnp.finfo(gains.dtype).tiny
    at = Payoff(gains, probabilities, shares)
    families = [family for family in statement.loss.hinges(at) if not family.on_shares]
    tails = []
    for number, family in enumerate(families):
        losses, depth = -family.values(at) / (spread * WIDTH), depths[number]
        if not family.has_threshold:
            tails.append(jax.nn.sigmoid(losses))
        else:
            losses = replaced(family, centred=True).values(at) / (-spread * WIDTH)
            for _ in range(2):
                part = jax.nn.sigmoid(losses - depth / WIDTH)
                mass, density = family.weight @ part, family.weight @ (part * (1 - part))
                # The logarithm of a tail's mass is nearly linear in the threshold.
                depth += jnp.clip(
                    WIDTH * jnp.log(mass + 1e-20) * (mass + 1e-20) / (density + 1e-20), -0.5, 0.5
                )
            part = jax.nn.sigmoid(losses - depth / WIDTH) + 1e-20
            tails.append(part / (family.weight @ part))
            depths = depths.at[number].set(depth)

    def loss(gains: Array, shares: Array) -> Array:
        at = Payoff(gains, probabilities, shares)
        unknown = jnp.zeros((statement.loss.traits.cones, gains.size), spread.dtype)
        return statement.loss.smooth(at, Smoothing(1e-3 * spread, unknown)) - sum(
            family.scale * (family.weight * tail) @ family.values(at)
            for family, tail in zip(families, tails, strict=True)
        )

    value, (in_gains, in_shares) = jax.value_and_grad(loss, (0, 1))(gains, shares)
    gradient = statement.constraints.plane.parallel(
        in_shares + statement.in_shares(*pullback(in_gains))
    )
    return value, gradient, depths


def sample_of(statement: Statement) -> Statement | None:
    """The same problem on a sample of the scenarios, if there are enough for that to pay."""
    stride = statement.shape[0] // SAMPLE
    if stride < LEAST_STRIDE or not statement.traits.paddable or statement.traits.per_scenario:
        return None
    # Evenly spaced rows could meet only one kind of scenario, as in antithetic pairs.
    rows = np.arange(SAMPLE) * statement.shape[0] // SAMPLE
    rows += np.random.default_rng(0).integers(stride, size=SAMPLE)
    tables, probabilities = pick((statement.tables, statement.probabilities), rows)
    return statement._replace(tables=tables, probabilities=probabilities / jnp.sum(probabilities))


def first_guess(statement: Statement, start: Array, steps: int) -> Array:
    """Shares near the optimum, or ``start`` if single precision cannot tell."""
    polytope = statement.constraints.polytope
    whole = statement._replace(loss=statement.loss.surrogate())
    sample = sample_of(whole)
    single = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), sample or whole)

    def step(number: Array, state: GuessState) -> GuessState:
        shares = nearest(state.shares, polytope).shares
        value, gradient, depths = smoothed(single, shares.astype(jnp.float32), state.depths)
        value, gradient = value + state.bias @ shares, gradient + state.bias
        move, change = shares - state.previous, gradient - state.gradient
        # Only the shares that moved say anything of the curvature on the current face.
        change = jnp.where(move != 0, change, 0)
        long, short = (move @ move) / (move @ change), (move @ change) / (change @ change)
        rate = jnp.where(move @ change > 0, jnp.where(number % 2 == 0, long, short), 4 * state.rate)
        steepest = jnp.max(jnp.abs(gradient))
        rate = jnp.where(number == 0, FIRST_MOVE / steepest, jnp.minimum(rate, 100 / steepest))
        best, least = choose(value < state.least, (shares, value), (state.best, state.least))
        return GuessState(
            shares - rate * gradient, shares, gradient, rate, depths, best, least, state.bias
        )

    def corrected(state: GuessState) -> GuessState:
        _, exact, _ = smoothed(whole, state.previous, state.depths.astype(start.dtype))
        return state._replace(
            shares=state.previous - state.rate * exact,
            gradient=exact,
            least=worst,
            bias=state.bias + exact - state.gradient,
        )

    def corrected_step(number: Array, state: GuessState) -> GuessState:
        due = (number > 0) & (number % steps == 0)
        return step(number, lax.cond(due, corrected, lambda same: same, state))

    depths, zeros = jnp.full(whole.loss.traits.families, 1.5, jnp.float32), jnp.zeros_like(start)
    worst = zeros[0] + jnp.inf
    state = GuessState(start, start, zeros, zeros[0], depths, start, worst, zeros)
    if sample is None:
        return lax.fori_loop(0, steps, step, state).best
    return lax.fori_loop(0, (1 + CORRECTIONS) * steps, corrected_step, state).best
