"""Caps on the L1 distance of the shares from other shares, such as turnover and leverage."""

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import BoundedPlane, Caps, Plane
from jaxpo.core.feasible.box import project_onto_box
from jaxpo.core.pytree import pytree


@pytree
class Balls(Caps):
    """Caps on L1 distances. A ball has 2^N facets, so projecting facet by facet would be slow."""

    measures: tuple[Distance, ...]

    name = "turnover"

    def project(self, limit: Array, point: Array, nearest: Array, box: BoundedPlane) -> Array:
        """Project onto the box and the first ball, if the plane fixes the sum of the shares.

        On the ball's surface, purchases plus sales equal the turnover allowed, and the plane fixes
        purchases less sales. So both totals are known, and the projection splits into one onto a
        box above the centre and one onto a box below it.

        Returns:
            That projection; ``nearest`` if it is inside the ball, or the plane is of another kind.
        """
        lower, upper, (normal, total) = box
        centre = self.measures[0].centre
        held = jnp.clip(centre, lower, upper)
        turnover = limit[0] - jnp.sum(jnp.abs(held - centre))
        net = total - normal @ held
        after_buying = Plane(normal, jnp.sum(held) + (turnover + net) / 2)
        after_selling = Plane(normal, jnp.sum(held) - (turnover - net) / 2)
        bought = project_onto_box(point, BoundedPlane(held, upper, after_buying))
        sold = project_onto_box(point, BoundedPlane(lower, held, after_selling))
        fixes_sum = jnp.all((normal == 1) | (lower == upper))
        is_outside = jnp.sum(jnp.abs(nearest - centre)) > limit[0]
        return jnp.where(fixes_sum & is_outside, jnp.where(bought > held, bought, sold), nearest)


@pytree
class GrossExposures(Balls):
    """Caps on the distance from the empty portfolio, which is the sum of the absolute shares."""

    name = "leverage"
