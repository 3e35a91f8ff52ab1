"""On which side of each corner an optimum is held while it is differentiated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.hinges import Corners, Hinges, Payoff
from jaxpo.core.pytree import choose
from jaxpo.core.solver.lifting import Lifting, term_weights
from jaxpo.core.solver.statement import Result, Statement
from jaxpo.core.tolerances import tolerances


class Sides(NamedTuple):
    """Where the hinges of one family are held. Each field has one entry for each."""

    below: Array  # 1 below the kink, and else 0
    on_kink: Array  # the part of its weight that counts there
    is_boundary: Array  # whether it must stay on its kink, even without a multiplier


def sides_by_margin(hinges: Hinges, margins: Array) -> Sides:
    """The sides of hinges by their margins alone, at the threshold that minimises their term."""
    nowhere = jnp.zeros(margins.shape, bool)
    if not hinges.has_threshold:
        return Sides((margins < 0).astype(margins.dtype), jnp.zeros_like(margins), nowhere)
    distance = jnp.where(hinges.weight > 0, jnp.abs(margins), jnp.inf)
    tied = (distance == jnp.min(distance)).astype(margins.dtype)
    below = jnp.where(margins < 0, 1 - tied, 0)
    part = jnp.maximum(1 - hinges.weight @ below, 0) / (hinges.weight @ tied)
    return Sides(below, part * tied, nowhere.at[jnp.argmin(distance)].set(True))


def hold_hinges(lifting: Lifting, at: Payoff, result: Result) -> tuple[Array, list[Sides]]:
    """Decide which hinges are below their kink, and which stay on it.

    A hinge whose tail is all but 1 is below its kink, and any other with a tail is on it. But a
    method is free to ignore three things, which count as soon as the data move:

    - A family of no weight, as at a risk aversion of 0.
    - A single hinge of no weight, as for a scenario of probability zero.
    - The threshold of a family with no hinge on its kink, as when whole scenarios fill a tail.

    For those the margins decide.

    Returns:
        The thresholds, and the sides of each family.
    """
    nearly = 1e3 * tolerances(at.gains).snap
    exact = lifting.thresholds(at)
    weights = term_weights(lifting.statement, result.multipliers)
    thresholds = result.active.thresholds
    held = []
    for family, tail in zip(lifting.families, result.active.tails, strict=True):
        hinges, term, index = family
        margins = hinges.values(at)
        below = (tail > 1 - nearly).astype(tail.dtype)
        on_kink = (1 - below) * tail
        is_ignored = weights[term] * hinges.scale == 0
        if index is not None:
            is_ignored |= ~jnp.any((on_kink > nearly) & (hinges.weight > 0))
            thresholds = thresholds.at[index].set(jnp.where(is_ignored, exact, thresholds)[index])
            margins += thresholds[index]
        below = jnp.where(hinges.weight > 0, below, (margins < 0).astype(tail.dtype))
        by_tails = Sides(below, on_kink, jnp.zeros(tail.shape, bool))
        held.append(choose(is_ignored, sides_by_margin(hinges, margins), by_tails))
    return thresholds, held


def hold_cones(statement: Statement, at: Payoff, result: Result) -> tuple[Corners | None, Array]:
    """Decide which cones are on a corner, where some gains tie and must go on doing so.

    The multipliers of those ties are the changes of the subgradient that add up to 0 over the tied
    scenarios. At most N of them are independent: the span of the tied gains' centred gradients.

    Returns:
        The corners; and for each cone an orthonormal basis of that span, padded with zeros.
    """
    if not statement.traits.cones:
        return None, jnp.zeros((0, *statement.shape), at.gains.dtype)
    gain_scale, _, smoothing = result.scale
    tolerance = tolerances(gain_scale)
    cones = statement.cones(at, smoothing)
    is_held = cones.clearance <= tolerance.stationary * gain_scale
    gradients = statement.gain_gradients(statement.partials(result.totals), lambda rows: rows)

    def span(ties: Array) -> Array:
        mean = ties @ gradients / jnp.maximum(jnp.sum(ties), 1)
        rows = ties[:, None] * (gradients - mean[None]) / gain_scale
        squares, vectors = jnp.linalg.eigh(rows.T @ rows)
        counts = squares > tolerance.slope * jnp.maximum(squares[-1], 1)
        return rows @ (vectors * jnp.where(counts, lax.rsqrt(squares), 0)[None])

    ties = (cones.ties & is_held[:, None]).astype(gradients.dtype)
    return Corners(is_held, cones.gradient), jax.vmap(span)(ties)
