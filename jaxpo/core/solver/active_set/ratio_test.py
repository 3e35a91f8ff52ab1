"""The line search of a pivot: minimise exactly along one direction, from kink to kink.

One step may cross many hinges (Barrodale and Roberts, 1973). A cap with hinges is a row whose
normal turns at each of their kinks, so while that cap is held, a step stops at the first of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.solver.subproblem import RowCosts, Subproblem
from jaxpo.core.tolerances import tolerances


class Piece(NamedTuple):
    """A region in which no row crosses its kink, so that the hinges are linear."""

    side: Array  # of each row: 1 above its kink, -1 below it, 0 if held on it or without effect
    gradient: Array  # (n,) of the objective, counting the rows that are below their kink
    normals: Array  # (C, n) of the caps, counting their hinges likewise
    margins: Array  # of each row, net of charges

    def normal(self, subproblem: Subproblem, row: Array) -> Array:
        """The gradient of one row's margin."""
        layout = subproblem.layout
        index = jnp.arange(self.gradient.size, dtype=jnp.int32)
        bound = (index == row).astype(self.side.dtype)
        bound -= (index + layout.upper.start == row).astype(self.side.dtype)
        in_matrix = jnp.maximum(row - layout.general.start, 0)
        normal = lax.dynamic_index_in_dim(
            subproblem.matrix, in_matrix, keepdims=False, allow_negative_indices=False
        )
        for cap, own in enumerate(self.normals, layout.general.start):
            normal = jnp.where(row == cap, own, normal)
        return jnp.where(row < layout.general.start, bound, normal)

    def penalties(self, costs: RowCosts) -> Array:
        """The weight of each cap that is broken, and 0 for the others."""
        return jnp.where(self.side[costs.caps] < 0, costs.weights[costs.caps], 0)

    def weight(self, costs: RowCosts, row: Array) -> Array:
        """A row's weight in the objective. A hinge inherits that of its cap while it is broken."""
        return costs.weights[row] + jnp.sum(self.penalties(costs) * costs.charges[:, row])

    def switch_side(
        self, subproblem: Subproblem, costs: RowCosts, row: Array, side: Array
    ) -> tuple["Piece", Array]:
        """Put one row on another ``side`` of its kink.

        A row counts in the gradient, and in the normal and margin of its cap, only while it is
        below its kink. So it is added to those on the way down, and removed on the way up.

        Returns:
            The new piece, and the multiple of the row that each cap has gained.
        """
        change = jnp.minimum(self.side[row], 0) - jnp.minimum(side, 0)
        normal = self.normal(subproblem, row)
        charges = change * costs.charges[:, row]
        return Piece(
            self.side.at[row].set(side),
            self.gradient - jnp.where(change == 0, 0, change * self.weight(costs, row)) * normal,
            self.normals + jnp.outer(charges, normal),
            add_to_caps(costs, self.margins, charges, row),
        ), charges


class RatioTest(NamedTuple):
    """The state of the long-step ratio test."""

    piece: Piece  # its margins are those at the start, as if the piece reached back that far
    rates: Array  # how fast each margin changes along the direction
    slope: Array  # of the objective on this piece, at the start of the direction
    kink: Array  # the row that was looked at last
    length: Array
    blocked: Array  # whether that row ended the step
    done: Array


def add_to_caps(costs: RowCosts, entries: Array, charges: Array, row: Array) -> Array:
    """Add multiples of one row's entry to those of the caps, in a vector over all rows."""
    return entries.at[costs.caps].add(charges * entries[row]) if charges.size else entries


def run_ratio_test(
    subproblem: Subproblem, costs: RowCosts, held_caps: Array, curvature: Array, start: RatioTest
) -> RatioTest:
    """Minimise along a direction of unit length, crossing hinges while the slope is negative.

    Each turn finds the nearest kink ahead. Crossing it would raise the slope by the row's weight
    times its rate, which is infinite for a constraint. Then one of three things happens:

    - The parabola reaches its minimum before the kink, and the step ends there.
    - The slope beyond the kink is not negative, so the row blocks the step and is held.
    - The row changes sides, and the search goes on.

    Args:
        subproblem: What is being solved.
        costs: Of its rows.
        held_caps: Which caps the basis holds. Their hinges cannot be crossed.
        curvature: Of the objective along the direction.
        start: The piece, rates and slope at a length of zero.

    Returns:
        The step length, the piece there, and the row that blocked the step if one did. The length
        is infinite along a ray.
    """
    tolerance = tolerances(curvature)

    def to_next_kink(state: RatioTest) -> RatioTest:
        piece = state.piece
        closing = -piece.side * state.rates
        distance = jnp.maximum(piece.side * piece.margins, 0)
        # The added rounding error breaks ties toward the largest pivot (Harris, 1973).
        ratios = (distance + tolerance.rounding) / closing
        ratios = jnp.where(closing > tolerance.pivot / 10, ratios, jnp.inf)
        kink = jnp.argmin(ratios).astype(jnp.int32)
        length = jnp.where(ratios[kink] < jnp.inf, distance[kink] / closing[kink], jnp.inf)
        bottom = jnp.where(curvature > 0, -state.slope / curvature, jnp.inf)
        slope = state.slope + piece.weight(costs, kink) * closing[kink]
        reaches = length < bottom
        crosses = reaches & (slope + curvature * length < -tolerance.rounding)
        crosses &= ~jnp.any(held_caps & (costs.charges[:, kink] > 0))
        # A hinge that stops the step is held on its kink, where it adds nothing to the gradient.
        side = piece.side[kink]
        side = jnp.where(crosses, -side, jnp.where(reaches, 0, side))
        piece, charges = piece.switch_side(subproblem, costs, kink, side)
        rates = add_to_caps(costs, state.rates, charges, kink)
        return RatioTest(piece, rates, slope, kink, jnp.minimum(length, bottom), reaches, ~crosses)

    return lax.while_loop(lambda state: ~state.done, to_next_kink, start)
