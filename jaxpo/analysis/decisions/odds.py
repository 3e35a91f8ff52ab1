"""The best chance as a minimum: the odds against a gain, and starts from which to descend them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxpo.analysis.costs.priced import minimize_at_floors
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.optimum.frontier_limits import points_at_floors
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.errors import ConvergenceError
from jaxpo.model.problem import Problem
from jaxpo.search import Effort, Engine, SequentialPasses, brief_descent

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Beyond this many standard deviations, erfc nears its underflow in float64.
FAR = 35.0


@jax.custom_jvp
def log_normal_tails(x: Array) -> Array:
    """The logarithms of the normal probabilities above and below x, as two rows.

    Two calls of ``log_ndtr`` would expand to eight error functions, which take seconds to compile
    where a solver differentiates them. The smaller tail takes one, and gives the larger.

    Returns:
        An array of shape (2, S), in float64 accurate to 1e-14 or so.
    """
    size = jnp.abs(x)
    tail = lax.erfc(size / math.sqrt(2)) / 2
    u = 1 / size**2
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))  # of Mills' ratio
    is_far = size > FAR
    small = jnp.log(jnp.where(is_far, series / size, tail))
    small -= jnp.where(is_far, size**2 / 2 + LOG_ROOT_TWO_PI, 0)
    both = jnp.stack([small, jnp.log1p(-tail)])
    return jnp.where(x[None] > 0, both, both[::-1])


@log_normal_tails.defjvp
def _log_normal_tails_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (change,) = primals, tangents
    tails = log_normal_tails(x)
    hazards = jnp.exp(-(x[None] ** 2) / 2 - LOG_ROOT_TWO_PI - tails)
    return tails, hazards * jnp.stack([-change, change])


@pytree
class OddsAgainst(Measure, internal=True):
    """The bandwidth times the logarithm of the odds against a gain above ``edge``, by its PDF.

    Unlike the probability, that keeps its slope however far off the edge is.
    """

    edge: Any
    bandwidth: Any

    traits = Traits()

    def value(self, at: Payoff) -> Array:
        lead = (at.gains - self.edge) / self.bandwidth
        possible = at.probabilities > 0
        logs = jnp.where(possible, jnp.log(jnp.where(possible, at.probabilities, 1)), -jnp.inf)
        against, in_favour = logsumexp(logs[None] + log_normal_tails(lead), axis=1)
        return self.bandwidth * (against - in_favour)


def minimize_odds(
    value: ValueCurve, odds: OddsAgainst, floors: np.ndarray, further_starts: np.ndarray
) -> np.ndarray:
    """Minimise the odds under each floor on the objective, by continuation in the bandwidth.

    Each scenario that crosses the edge makes a local optimum of its own. So two descents lead from
    the mean-risk optimum to the starts: one at twice the bandwidth, which passes over such optima,
    and one at 0.6 of it, which finds those that the first misses.

    With cash, the bandwidth can be tiny beside the distance to the edge. The descents then begin at
    a fifth of that distance, and narrow by factors of 3 to a hundredth of it. The last descent is
    always at the true bandwidth.

    Returns:
        A portfolio for each floor.

    Raises:
        ConvergenceError: If the best descent at a floor has not come to rest.
    """
    distance = abs(odds.edge - float(value.optimum.mean))
    widths = [max(odds.bandwidth, distance / 5)]
    while widths[-1] > (narrowest := max(odds.bandwidth, distance / 100)):
        widths.append(max(widths[-1] / 3, narrowest))
    method = SequentialPasses(least_gain=1e-6 * narrowest)

    def descend_at(points: ArrayProblem, starts: np.ndarray, width: Any) -> np.ndarray:
        """From starts of the shape (starts, points, assets), each at its own width."""
        lanes = points.take(np.tile(np.arange(starts.shape[1]), len(starts)))
        own = np.broadcast_to(width, starts.shape[:2]).ravel()
        lanes = lanes._replace(risk=OddsAgainst(lanes.risk.edge, own))
        flat = starts.reshape(own.size, -1)
        found = value.engine.solve(lanes, flat, method=method, effort=Effort.RELAXED)
        return found.weights.reshape(starts.shape)

    def find_starts(points: ArrayProblem) -> np.ndarray:
        optimum = np.tile(value.optimum.weights, (2, points.budget.size, 1))
        blurred = descend_at(points, optimum, widths[0] * np.array([[2.0], [0.6]]))
        starts = np.vstack([blurred, np.repeat(further_starts[:, None], points.budget.size, 1)])
        for width in widths:
            starts = descend_at(points, starts, width) if width > odds.bandwidth else starts
        return starts

    patient = dataclasses.replace(method, max_passes=4 * method.max_passes)
    found = minimize_at_floors(value, odds, floors, patient, [find_starts], effort=Effort.HEURISTIC)
    if not found.is_converged.all():
        raise ConvergenceError(
            "the search for a better chance came to no end, so none is returned. Give finite "
            "Bounds or a max_cost, or try more starts=."
        )
    return found.weights


def compile_odds(problem: Problem, risk_aversion: float) -> None:
    """Compile the program of ``minimize_odds``, by a descent from NaN that ends at once."""
    engine = Engine(problem)
    points = points_at_floors(engine.arrays, risk_aversion, OddsAgainst(0.0, 1.0), np.zeros(1))
    engine.solve(points, np.array(np.nan), method=brief_descent, effort=Effort.RELAXED)
