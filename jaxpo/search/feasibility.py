"""Whether a portfolio meets the limits of a point, and the nearest one that does."""

import numpy as np

from jaxpo.core.distribution.moments import Mean
from jaxpo.core.distribution.shares import SquaredDistance
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.feasible.projection import Projection, nearest
from jaxpo.core.solver.point import capped_risks
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.model.feasible_set import Risks
from jaxpo.model.parts import MET
from jaxpo.runtime.programs import run
from jaxpo.search.continuous import ContinuousSolver
from jaxpo.search.discrete.domain import Domain, is_discrete, relaxation
from jaxpo.search.discrete.points import solve_discrete
from jaxpo.search.effort import Effort


def project_shares(shares: np.ndarray, polytope: Constraints) -> Projection:
    """``core``'s projection in float64, as NumPy."""
    return run(nearest, shares, polytope, optimised=False)


def risks_at(point: ArrayProblem, shares: np.ndarray) -> Risks:
    """The values and the units of the measures whose caps lie outside the polytope."""
    if all(block.is_polyhedral for block in point.blocks.values()):
        return {}
    # Without what does not matter here, one program serves all points of a problem.
    bare = relaxation(point)._replace(
        risk=Mean(), extra=None, probabilities=point.effective_probabilities, own_probabilities=None
    )
    return run(capped_risks, bare, shares, optimised=False)


def is_feasible(point: ArrayProblem, shares: np.ndarray) -> bool:
    """Whether a portfolio of the polytope meets the other limits too, with room for rounding."""
    if is_discrete(point) and not Domain(point).allows(shares):
        return False
    return all(
        (values - point.limits[name] <= MET / 10 * units).all()
        for name, (values, units) in risks_at(point, shares).items()
    )


def nearest_feasible(
    solver: ContinuousSolver, point: ArrayProblem, shares: np.ndarray
) -> np.ndarray | None:
    """From a portfolio of the polytope to the nearest found that meets all limits, or None."""
    if is_feasible(point, shares):
        return shares
    points = point._replace(risk=SquaredDistance(shares), extra=None).at(1.0)
    found = solve_discrete(solver, points, solver.solve(points, shares[None]), Effort.HEURISTIC)
    return found.weights[0] if found.is_converged[0] else None
