"""What the host needs to know of a problem, in NumPy, so that nothing is compiled for it."""

import numpy as np

from jaxpo.core.feasible.box import box_gap
from jaxpo.core.feasible.constraints import Constraints, constraints_at
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.statement import Statement


def constraints_of(points: ArrayProblem) -> Constraints:
    """The constraints on the shares of one point, or of each point of a batch."""
    return constraints_at(points.blocks, points.limits, np.expand_dims(points.budget, -1), np)


def box_gap_of(polytope: Constraints) -> float:
    """By how much the bounds cross or miss the equality; not positive if they leave a portfolio."""
    return float(box_gap(polytope, np))


def outline_of(point: ArrayProblem) -> Statement:
    """The standard form of one point, for its shape and traits alone."""
    return point.statement(np)
