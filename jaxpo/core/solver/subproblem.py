"""The one subproblem that every solve reduces to, and the proof that a point solves it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpo.core.tolerances import reach, tolerances


class RowCosts(NamedTuple):
    """What it costs for the margins of some rows to be negative.

    A row of infinite weight is a constraint. A hinge of a capped measure has no weight of its own:
    it is charged to the margin of its cap. A row with neither does nothing.
    """

    weights: Array  # (R,)
    equal: Array  # (R,) whether the margin must be zero
    charges: Array  # (C, R)
    caps: slice  # the C rows that are charged

    @property
    def live(self) -> Array:
        """The rows that do anything."""
        return (self.weights > 0) | jnp.any(self.charges > 0, axis=0)

    @property
    def signed(self) -> Array:
        """The rows whose multiplier cannot be negative."""
        return self.live & ~self.equal

    @property
    def soft(self) -> Array:
        """The rows that may go below their kink, at a cost."""
        return self.live & jnp.isfinite(self.weights)

    @property
    def floors(self) -> Array:
        """The least multiplier of each row."""
        return jnp.where(self.equal, -jnp.inf, jnp.zeros_like(self.weights))

    def passed_on(self, multipliers: Array) -> Array:
        """The weight that each hinge has through the multiplier of its cap."""
        return multipliers[self.caps] @ self.charges

    def ceilings(self, multipliers: Array) -> Array:
        """The largest multiplier of each row."""
        return self.weights + self.passed_on(multipliers)

    def clipped(self, multipliers: Array) -> Array:
        """The multipliers, within their floors and ceilings."""
        raised = jnp.maximum(multipliers, self.floors)
        return jnp.minimum(raised, self.ceilings(jnp.minimum(raised, self.weights)))

    def charged(self, margins: Array, below: Array) -> Array:
        """The margins, with the caps' lowered for hinges that are this far below their kink."""
        return margins.at[self.caps].add(-self.charges @ below) if self.charges.size else margins

    def net(self, margins: Array) -> Array:
        """``charged`` for the hinges' own margins."""
        return self.charged(margins, jnp.maximum(-margins, 0))

    def saturated(self, multipliers: Array, below: Array) -> Array:
        """The multipliers, with those of the rows ``below`` their kink at the ceiling."""
        multipliers = jnp.where(below, self.weights, multipliers)
        return jnp.where(below, self.ceilings(multipliers), multipliers)


class Linearisation(NamedTuple):
    """A problem around one point. Rows start with the lower and the upper bounds."""

    margins: Array  # before charges; 1 where there is no limit
    rates: Callable[[Array], Array]  # how much a step adds to each margin
    pullback: Callable[[Array], Array]  # the transpose of rates
    residual: Callable[[Array], Array]  # the gradient of the Lagrangian, for some multipliers
    # For multipliers, a diagonal D and the weight of the gain's own curvature: the Hessian of the
    # Lagrangian plus rates' @ D @ rates.
    normal: Callable[[Array, Array, Array | float], Array]


class Subproblem(NamedTuple):
    """Minimise ``x'Hx / 2 + linear @ x + weight @ max(0, -margins(x))`` within the bounds.

    x is a step from a feasible point, and everything is scaled to order one. See ``RowCosts``
    for the kinds of row. The caps are the first rows of the matrix.
    """

    hessian: Array | None  # (n, n), positive semidefinite
    linear: Array  # (n,)
    lower: Array  # (n,)
    upper: Array  # (n,)
    matrix: Array  # (m, n)
    offset: Array  # (m,)
    weight: Array  # (m,)
    equalities: Array  # (E,) rows of the matrix
    charges: Array  # (C, m)

    @property
    def offsets(self) -> Array:
        """The margins at x = 0 of the lower bounds, upper bounds and rows; 1 where infinite."""
        offsets = jnp.concatenate([-self.lower, self.upper, self.offset])
        return jnp.where(jnp.isinf(offsets), 1, offsets)

    @property
    def costs(self) -> RowCosts:
        """In the order of ``offsets``."""
        offsets = jnp.concatenate([self.lower, self.upper, self.offset])
        return costs_of(offsets, self.weight, self.equalities, self.charges)

    def rates(self, step: Array) -> Array:
        """How much ``step`` adds to each margin."""
        return jnp.concatenate([step, -step, self.matrix @ step])

    def pullback(self, multipliers: Array) -> Array:
        """The transpose of ``rates``."""
        lower, upper, rows = jnp.split(multipliers, [self.lower.size, 2 * self.lower.size])
        return lower - upper + rows @ self.matrix

    def slope(self, step: Array) -> Array:
        """The gradient of the smooth part."""
        return self.linear if self.hessian is None else self.linear + self.hessian @ step

    def around(self, x: Array) -> Linearisation:
        """The subproblem as seen from x."""

        def normal(multipliers: Array, scaling: Array, curvature_weight: Array | float) -> Array:
            lower, upper, rows = jnp.split(scaling, [x.size, 2 * x.size])
            matrix = self.matrix.T @ (rows[:, None] * self.matrix) + jnp.diag(lower + upper)
            return matrix if self.hessian is None else matrix + self.hessian

        return Linearisation(
            self.offsets + self.rates(x),
            self.rates,
            self.pullback,
            lambda multipliers: self.slope(x) - self.pullback(multipliers),
            normal,
        )

    def violations(self, step: Array) -> Array:
        """How far each row of the matrix is below its kink after ``step``."""
        margins = self.costs.net(self.offsets + self.rates(step))
        return jnp.where(jnp.isinf(self.offset), 0, jnp.maximum(-margins, 0)[2 * step.size :])

    def decrease(self, step: Array, weight: Array) -> Array:
        """By how much ``step`` lowers the objective, with ``weight`` for the rows' own."""
        relief = self.violations(jnp.zeros_like(step)) - self.violations(step)
        return (
            jnp.sum(jnp.where(jnp.isfinite(weight), weight * relief, 0))
            - (self.linear + self.slope(step)) @ step / 2
        )


def costs_of(margins: Array, weight: Array, equalities: Array, charges: Array) -> RowCosts:
    """The costs of bounds followed by rows. Those whose margin is infinite do nothing."""
    bounds, absent = margins.size - weight.size, jnp.isinf(margins)
    caps = slice(bounds, bounds + len(charges))
    weights = jnp.concatenate([jnp.full(bounds, jnp.inf, weight.dtype), weight])
    return RowCosts(
        jnp.where(absent, 0, weights),
        jnp.zeros(margins.size, bool).at[bounds + equalities].set(True),
        jnp.pad(jnp.where(absent[caps, None], 0, charges), ((0, 0), (bounds, 0))),
        caps,
    )


class Step(NamedTuple):
    """An answer to a ``Subproblem``."""

    x: Array
    multipliers: Array  # in the order of Subproblem.offsets, between their floors and ceilings
    unbounded: Array  # whether a ray was found along which the objective falls for ever


def is_optimal(here: Linearisation, costs: RowCosts, x: Array, multipliers: Array) -> Array:
    """Whether the point is feasible and the multipliers close the duality gap.

    This is computed afresh from the data, so that no drift in a method can pass for an optimum.
    The tolerances grow with ``x``. Along an interior path a threshold of little weight can stray
    far, so there ``x`` must be the shares alone.

    Returns:
        True if the violation and the gap are both within their tolerance.
    """
    tolerance, margins, hard = tolerances(x), costs.net(here.margins), jnp.isinf(costs.weights)
    multipliers = costs.clipped(multipliers)
    dual_slack = jnp.where(hard, 0, costs.ceilings(multipliers) - multipliers)
    slackness = jnp.sum(jnp.abs(jnp.where(margins > 0, multipliers, dual_slack) * margins))
    violation = jnp.max(jnp.where(costs.equal, jnp.abs(margins), jnp.where(hard, -margins, 0)))
    size = reach(x)
    # Large multipliers cancel each other only up to their own rounding.
    largest = jnp.minimum(jnp.max(jnp.abs(multipliers)), 1 / tolerance.stationary)
    gap = slackness / size + 2 * jnp.max(jnp.abs(here.residual(multipliers)))
    closed = gap <= (tolerance.gap + tolerance.rounding * largest) * size
    return closed & (violation <= tolerance.feasible * size)
