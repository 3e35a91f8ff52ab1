"""Caps on the distance of the shares from other shares, such as turnover and leverage."""

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import Caps
from jaxpo.core.feasible.box import centred_shift
from jaxpo.core.feasible.constraints import Constraints, Plane
from jaxpo.core.pytree import pytree


@pytree
class Balls(Caps):
    """Caps on distances. A ball has 2^N facets, so projecting by cuts alone would be slow."""

    measures: tuple[Distance, ...]

    name = "turnover"

    def shortcut(self, limit: Array, point: Array, nearest: Array, polytope: Constraints) -> Array:
        if not polytope.equalities:
            return nearest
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


@pytree
class GrossExposures(Balls):
    """Caps on the distance from no holding at all."""

    name = "leverage"
