"""The best chance at a price, by IPOPT with exact derivatives."""

import math

import numpy as np

from benchmarks.local_peers import SOLVED, lifted_risk
from benchmarks.reference import Case, Unsolved


def chance_of(gains: np.ndarray, probabilities: np.ndarray, edge: float, width: float) -> float:
    """The probability above ``edge`` of a Gaussian kernel estimate."""
    return float(probabilities @ [math.erfc((edge - x) / width / 2**0.5) / 2 for x in gains])


class ChanceByIpopt:
    """Built once for a case under bounds, and solved for any edge and floor on the objective."""

    def __init__(self, case: Case) -> None:
        import casadi

        (count, size), self.case, a = case.returns.shape, case, case.risk_aversion
        x, given = casadi.MX.sym("x", size + 1 + count), casadi.MX.sym("given", 2)
        gains = casadi.mtimes(casadi.DM(case.returns), x[:size])
        if case.costs is not None:
            gains /= casadi.mtimes(casadi.DM(case.costs), x[:size])
        risk, margins = lifted_risk(case, gains, x[size], x[size + 1 :])
        objective = (1 - a) * casadi.dot(case.probabilities, gains) - a * risk
        steps = (1 + casadi.erf((gains - given[0]) / given[1] / 2**0.5)) / 2
        program = {
            "x": x,
            "p": given,
            "f": -casadi.dot(case.probabilities, steps),
            "g": casadi.vertcat(casadi.sum1(x[:size]) - 1, objective, margins),
        }
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-7, "bound_relax_factor": 0}
        options = {"print_time": False, "ipopt": ipopt | {"mu_strategy": "adaptive"}}
        self.rows = margins.numel()
        self.solver = casadi.nlpsol("chance", "ipopt", program, options)

    def solve(self, edge: float, width: float, floor: float, start: np.ndarray) -> np.ndarray:
        """A local optimum from ``start``.

        Raises:
            Unsolved: If IPOPT does not report one.
        """
        case, (count, size) = self.case, self.case.returns.shape
        losses = -case.gains(start)
        threshold = np.quantile(losses, case.level)
        found = self.solver(
            x0=np.r_[start, threshold, np.maximum(losses - threshold, 0)],
            p=[edge, width],
            lbx=np.r_[case.lower, -np.inf, np.zeros(count)],
            ubx=np.r_[case.upper, np.full(count + 1, np.inf)],
            lbg=np.r_[0, floor, np.zeros(self.rows)],
            ubg=np.r_[0, np.full(self.rows + 1, np.inf)],
        )
        if self.solver.stats()["return_status"] not in SOLVED:
            raise Unsolved("failed")
        return np.array(found["x"]).ravel()[:size]
