"""The distance of the shares from other shares, and caps on it such as turnover."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.measure import (
    PIECEWISE_LINEAR,
    Hinges,
    Measure,
    Payoff,
    ShareHinges,
    Smoothing,
)
from jaxpo.core.feasible.blocks import Caps
from jaxpo.core.feasible.box import centred_shift
from jaxpo.core.feasible.constraints import Constraints, Plane
from jaxpo.core.pytree import pytree


@pytree
class Distance(Measure, internal=True):
    """``sum(abs(shares - centre))``."""

    centre: Any

    traits = PIECEWISE_LINEAR._replace(families=0, of_gains=False)

    def value(self, at: Payoff) -> Array:
        return abs(at.shares - self.centre).sum()

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        return jnp.sum(at.shares - self.centre)

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        return (ShareHinges(2.0, jnp.ones_like(at.shares), kinks=self.centre),)

    def padded(self, assets: int) -> Measure:
        return Distance(np.pad(self.centre, (0, assets - len(self.centre))))


@pytree
class Balls(Caps):
    """Caps on distances. A ball has 2^N facets, so projecting by cuts alone would be slow."""

    measures: tuple[Distance, ...]

    name = "turnover"

    def shortcut(self, limit: Array, point: Array, nearest: Array, polytope: Constraints) -> Array:
        # A fixed sum fixes the totals bought and sold, so each has its own multiplier.
        lower, upper, (normal, total) = polytope.lower, polytope.upper, polytope.plane
        centre = self.measures[0].centre
        held = jnp.clip(centre, lower, upper)
        spare, net = limit[0] - jnp.sum(jnp.abs(held - centre)), total - normal @ held
        most, least = jnp.sum(held) + (spare + net) / 2, jnp.sum(held) - (spare - net) / 2
        bought, sold = (
            jnp.clip(
                jnp.subtract(*centred_shift(point, low, high, Plane(normal, total))), low, high
            )
            for low, high, total in ((held, upper, most), (lower, held, least))
        )
        on_ball = jnp.where(bought > held, bought, sold)
        applies = jnp.all((normal == 1) | (lower == upper)) & (
            jnp.sum(jnp.abs(nearest - centre)) > limit[0]
        )
        return jnp.where(applies, on_ball, nearest)
