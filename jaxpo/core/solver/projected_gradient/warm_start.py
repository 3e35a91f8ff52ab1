"""A cheap first guess: spectral projected gradient on a smoothed loss, in single precision.

Nothing here decides an answer. Under ``vmap`` its products are shared by all points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpo.core.distribution.hinges import Hinges, Payoff, Smoothing
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.pytree import choose, pick, replaced
from jaxpo.core.solver.statement import Statement

# Each hinge is rounded by a logistic of this width, in standard deviations of the gains.
WIDTH = 0.04


class GuessState(NamedTuple):
    """The state of the gradient steps."""

    shares: Array  # not yet projected
    previous: Array
    gradient: Array  # at the previous shares
    rate: Array  # the step length
    depths: Array  # the threshold of each family of hinges, in standard deviations below the mean
    best: Array
    best_loss: Array
    bias: Array  # the gradient on all scenarios less that on the sample, when last compared


def smooth_tail(hinges: Hinges, at: Payoff, std: Array, depth: Array) -> tuple[Array, Array]:
    """Round a family's hinges by a logistic, and move its threshold toward the best one.

    At the best threshold the tails have a weighted sum of 1. The logarithm of that sum is nearly
    linear in the threshold, so two Newton steps on it, from the last ``depth``, are enough.

    Returns:
        The tails, scaled to that sum, and the new depth of the threshold.
    """
    losses = replaced(hinges, centred=True).values(at) / (-std * WIDTH)
    for _ in range(2):
        tail = jax.nn.sigmoid(losses - depth / WIDTH)
        mass = hinges.weight @ tail + 1e-20
        density = hinges.weight @ (tail * (1 - tail)) + 1e-20
        depth += jnp.clip(WIDTH * jnp.log(mass) * mass / density, -0.5, 0.5)
    tail = jax.nn.sigmoid(losses - depth / WIDTH) + 1e-20
    return tail / (hinges.weight @ tail), depth


def smooth_loss(statement: Statement, shares: Array, depths: Array) -> tuple[Array, Array, Array]:
    """Evaluate the loss with rounded hinges and cones. Hinges on the shares are left out.

    Returns:
        Its value, its gradient along the plane, and the new depths of the thresholds.
    """
    gains, pullback = jax.vjp(statement.gains, statement.totals(shares))
    std = deviation(gains, statement.probabilities) + jnp.finfo(gains.dtype).tiny
    at = Payoff(gains, statement.probabilities, shares)
    families = [family for family in statement.loss.hinges(at) if not family.on_shares]
    tails = []
    for number, family in enumerate(families):
        if family.has_threshold:
            tail, depth = smooth_tail(family, at, std, depths[number])
            depths = depths.at[number].set(depth)
        else:
            tail = jax.nn.sigmoid(-family.values(at) / (std * WIDTH))
        tails.append(tail)

    def loss(gains: Array, shares: Array) -> Array:
        at = Payoff(gains, statement.probabilities, shares)
        no_multipliers = jnp.zeros((statement.loss.traits.cones, gains.size), std.dtype)
        return statement.loss.smooth(at, Smoothing(1e-3 * std, no_multipliers)) - sum(
            family.scale * (family.weight * tail) @ family.values(at)
            for family, tail in zip(families, tails, strict=True)
        )

    value, (in_gains, in_shares) = jax.value_and_grad(loss, (0, 1))(gains, shares)
    gradient = in_shares + statement.pull_back(*pullback(in_gains))
    return value, statement.constraints.plane.parallel(gradient), depths


def sample_scenarios(statement: Statement, size: int = 2**15) -> Statement | None:
    """The same problem on ``size`` scenarios, if it has at least four times as many."""
    stride = statement.shape[0] // size
    if stride < 4 or not statement.traits.paddable or statement.traits.per_scenario:
        return None
    # Evenly spaced rows could meet only one kind of scenario, as in antithetic pairs.
    rows = np.arange(size) * statement.shape[0] // size
    rows += np.random.default_rng(0).integers(stride, size=size)
    tables, probabilities = pick((statement.tables, statement.probabilities), rows)
    offset = jax.tree.map(lambda each: each[rows] if jnp.ndim(each) else each, statement.offset)
    probabilities /= jnp.sum(probabilities)
    return statement._replace(tables=tables, probabilities=probabilities, offset=offset)


def first_guess(statement: Statement, start: Array, steps: int) -> Array:
    """Take projected gradient steps on the smoothed loss, or on its surrogate if it has one.

    The step lengths alternate between the two of Barzilai and Borwein, without a line search. Only
    the polytope is kept; other caps are ignored. With very many scenarios the ``steps`` see a
    sample. They are then repeated twice, each time after the sample's gradient has been corrected
    by that of all scenarios (Johnson and Zhang, 2013).

    Returns:
        The shares with the least smoothed loss, or ``start`` if that loss was never finite.
    """
    whole = statement._replace(loss=statement.loss.surrogate())
    sample = sample_scenarios(whole)
    single = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), sample or whole)

    def step(number: Array, state: GuessState) -> GuessState:
        shares = nearest(state.shares, statement.constraints.polytope).shares
        value, gradient, depths = smooth_loss(single, shares.astype(jnp.float32), state.depths)
        value = value.astype(start.dtype) + state.bias @ shares
        gradient = gradient.astype(start.dtype) + state.bias
        move = shares - state.previous
        # Only the shares that moved say anything of the curvature on the current face.
        change = jnp.where(move != 0, gradient - state.gradient, 0)
        curvature = move @ change
        rate = jnp.where(number % 2 == 0, (move @ move) / curvature, curvature / (change @ change))
        rate = jnp.where(curvature > 0, rate, 4 * state.rate)
        # The first step moves a share by up to 0.02, and no step by more than 100.
        steepest = jnp.max(jnp.abs(gradient))
        rate = jnp.where(number == 0, 0.02 / steepest, jnp.minimum(rate, 100 / steepest))
        best = choose(value < state.best_loss, (shares, value), (state.best, state.best_loss))
        return GuessState(
            shares - rate * gradient, shares, gradient, rate, depths, *best, state.bias
        )

    def correct_bias(state: GuessState) -> GuessState:
        """Redo the last step with the gradient of all scenarios. Earlier losses do not compare."""
        _, exact, _ = smooth_loss(whole, state.previous, state.depths.astype(start.dtype))
        bias = state.bias + exact - state.gradient
        shares = state.previous - state.rate * exact
        return state._replace(shares=shares, gradient=exact, best_loss=worst, bias=bias)

    def step_on_sample(number: Array, state: GuessState) -> GuessState:
        due = (number > 0) & (number % steps == 0)
        return step(number, lax.cond(due, correct_bias, lambda same: same, state))

    depths = jnp.full(whole.loss.traits.families, 1.5, jnp.float32)
    zeros = jnp.zeros_like(start)
    worst = zeros[0] + jnp.inf
    state = GuessState(start, start, zeros, zeros[0], depths, start, worst, zeros)
    if sample is None:
        return lax.fori_loop(0, steps, step, state).best
    corrections = 2
    return lax.fori_loop(0, (1 + corrections) * steps, step_on_sample, state).best
