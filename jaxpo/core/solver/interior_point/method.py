"""The interior-point method on the statement itself. All lanes of a batch do the same work."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.moments import deviation
from jaxpo.core.feasible.box import settle
from jaxpo.core.pytree import pytree, static
from jaxpo.core.solver.interior_point.lifted import LiftedProblem
from jaxpo.core.solver.interior_point.mehrotra import centre_start, follow_path
from jaxpo.core.solver.lifting import hessian_values
from jaxpo.core.solver.statement import ActiveSet, Result, Statement
from jaxpo.core.solver.subproblem import is_optimal
from jaxpo.core.status import UNPROVED, Status, first_status
from jaxpo.core.tolerances import tolerances


@pytree
class InteriorPoint:
    """The method and its settings."""

    tabulated: bool = static()  # whether the lanes share their tables, and their products fit
    max_steps: int
    # How far from the start the path begins: 1 to search widely, and little to stay near it. It
    # multiplies the next four settings.
    offset: float
    barrier: float = static(default=0.01)  # the first complementarity product
    # Shares start inside their bounds by this part of their range, or of two equal shares.
    inset: float = static(default=0.25)
    least_slack: float = static(default=0.1)  # of a general row, at the start
    least_bound_slack: float = static(default=1e-3)  # likewise, as a part of an equal share
    # Where the gains vary by less than this part of the gain scale, a curved risk is far flatter
    # than at the start, whose slopes set the tolerances. Such a point is left to the pivots.
    nearly_riskless: float = static(default=1e-3)
    # A quadratic risk is exempt, unless it starts this many times as steep as the mean, as a
    # variance in large units does. The tolerances would then hide the slope of the mean.
    steepest: float = static(default=100.0)
    depth: float = 1.0  # below 1, the path goes on to a smaller error before it lands
    # Whether to solve Newton's system in the space of its few general rows and factors.
    low_rank: bool = static(default=False)

    descends: ClassVar[bool] = False
    ends_on_vertex: ClassVar[bool] = False

    def lane_values(self, statement: Statement, rows: int, shares_data: bool) -> float:
        scenarios, assets = statement.shape
        families = statement.traits.families
        if self.low_rank:  # rows counts a cap's hinges too, each of which has some 20 numbers
            return 20 * rows + 8 * statement.general_rank * (assets + rows)
        has_gram = (families or not statement.gain.linear) and not self.tabulated
        gram = scenarios * assets * len(statement.tables) if has_gram else 0
        has_own_hessian = statement.traits.curved and not (statement.is_quadratic and shares_data)
        hessian = hessian_values(statement) if has_own_hessian else 0
        vectors = 3 + 19 * families + 6 * (not statement.gain.linear)
        # The Gram matrix and the Hessian are built in turn, in the same space.
        return vectors * scenarios + (2.7 * assets + rows / 2) * assets + max(gram, hessian)

    def __call__(self, statement: Statement, start: Array) -> Result:
        """Solve from inside the bounds, near ``start``.

        It follows the central path, lands on the active set, and puts the shares exactly on their
        bounds and on the plane. Only then are the optimality conditions tested.

        Returns:
            A result that is ``CONVERGED``, ``INFEASIBLE`` or ``UNPROVED``. Unless the path ended
            near an optimum, its shares are ``start``, from which the next method then sets out.
        """
        constraints = statement.constraints
        tolerance = tolerances(start)
        room = jnp.minimum(constraints.upper - constraints.lower, 2 / start.size)
        inset = self.offset * self.inset * room
        inside = jnp.clip(start, constraints.lower + inset, constraints.upper - inset)
        lifted = LiftedProblem(statement, inside, self.tabulated, self.low_rank)
        costs = lifted.costs
        least = jnp.full_like(costs.weights, self.least_slack)
        least = self.offset * least.at[lifted.layout.bounds].set(
            self.least_bound_slack / start.size
        )
        margins = lifted.linearise(lifted.start).margins
        point = centre_start(lifted.start, margins, costs, self.offset * self.barrier, least)
        path, end = follow_path(
            lifted.linearise, costs, point, self.max_steps, lifted.proves_infeasible, self.depth
        )

        shares = settle(end.x[: start.size], constraints, tolerance.snap)
        x = end.x.at[: start.size].set(shares)
        proved = end.proved & is_optimal(lifted.linearise(x), costs, shares, end.multipliers)
        off_plane = jnp.abs(constraints.plane.normal @ shares - constraints.plane.limit)
        proved &= off_plane <= tolerance.plane
        totals = statement.totals(shares)
        at = statement.payoff(shares, totals)
        smoothing = lifted.scale.smoothing._replace(width=tolerance.slope * lifted.gain_scale)
        least_risk = self.nearly_riskless * lifted.gain_scale
        if statement.traits.curved:
            is_risky = deviation(at.gains, statement.probabilities) > least_risk
            if statement.curvature_rank is not None:  # the gains do not show such a risk
                slope = lifted.slope_at(at, totals)
                is_risky = slope > self.nearly_riskless * lifted.units[0]
            is_gentle = lifted.units[0] <= self.steepest * lifted.gain_scale
            proved &= is_risky | (is_gentle & statement.traits.exact)
        if statement.traits.cones:
            proved &= jnp.min(statement.cones(at, smoothing).clearance) > least_risk
        status = first_status(
            (proved, Status.CONVERGED), (path.infeasible, Status.INFEASIBLE), otherwise=UNPROVED
        )
        # A landing that fails may end anywhere, so the next method goes on from the path.
        shares = jnp.where(end.proved, shares, path.point.x[: start.size])
        shares = jnp.where(path.is_near, shares, start)
        multipliers, tails = lifted.lifting.unscale_multipliers(
            costs.clip(end.multipliers), costs, lifted.units, lifted.layout
        )
        active = ActiveSet(lifted.split(x)[1], tuple(tails))
        scale = lifted.scale._replace(smoothing=smoothing)
        totals = statement.totals(shares)
        return Result(shares, totals, multipliers, active, scale, status, jnp.int32(0))
