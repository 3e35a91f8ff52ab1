"""Independent solvers for problems that are not convex."""

import contextlib
from typing import Any

import numpy as np

from benchmarks.reference import Case, Unsolved, by_highs, finite_rows

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
# Options with which IPOPT looks around its start, instead of following its path from the centre.
NEARBY = {"mu_strategy": "monotone", "mu_init": 1e-9} | dict.fromkeys(
    ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-9
)
LIFTED = ("CVaR", "CVaRDeviation", "WorstCase", "MeanAbsoluteDeviation")


def lifted_risk(case: Case, gains: Any, threshold: Any, shortfalls: Any) -> tuple[Any, Any]:
    """The risk in casadi, and the margins that must not be negative."""
    import casadi

    mean, tail = casadi.dot(case.probabilities, gains), casadi.dot(case.probabilities, shortfalls)

    def moment(power: int) -> Any:
        return casadi.dot(case.probabilities, (gains - mean) ** power)

    if case.risk in ("CVaR", "CVaRDeviation"):
        risk = threshold + tail / (1 - case.level) + mean * (case.risk == "CVaRDeviation")
        return risk, shortfalls + gains + threshold
    if case.risk == "WorstCase":
        return threshold, (gains + threshold)[np.flatnonzero(case.probabilities).tolist()]
    if case.risk == "MeanAbsoluteDeviation":
        return 2 * tail, shortfalls + gains - mean
    smooth = {
        "Variance": lambda: moment(2),
        "StandardDeviation": lambda: moment(2) ** 0.5,
        "Semivariance": lambda: casadi.dot(case.probabilities, casadi.fmin(gains - mean, 0) ** 2),
        "Skewness": lambda: moment(3) / moment(2) ** 1.5,
        "Kurtosis": lambda: moment(4) / moment(2) ** 2,
    }
    return smooth[case.risk](), casadi.MX(0, 1)


class Ipopt:
    """A case under bounds and rows: built once in casadi, with exact derivatives."""

    def __init__(self, case: Case, *, expand: bool = False, nearby: bool = False) -> None:
        import casadi

        (count, size), self.case, (rows, limits) = case.returns.shape, case, finite_rows(case)
        x, a = casadi.MX.sym("x", size + 1 + count), casadi.MX.sym("a")
        shares = x[:size]
        gains = casadi.mtimes(casadi.DM(case.returns), shares)
        if case.costs is not None:
            gains /= casadi.mtimes(casadi.DM(case.costs), shares)
        risk, margins = lifted_risk(case, gains, x[size], x[size + 1 :])
        room = [limits - casadi.mtimes(casadi.DM(rows), shares)] if limits.size else []
        program = {
            "x": x,
            "p": a,
            "f": a * risk - (1 - a) * casadi.dot(case.probabilities, gains),
            "g": casadi.vertcat(casadi.sum1(shares) - 1, margins, *room),
        }
        ipopt = {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-10,
            "bound_relax_factor": 0,
            "mu_strategy": "adaptive",
        } | (NEARBY | {"max_iter": 200} if nearby else {})
        options = {"print_time": False, "show_eval_warnings": False, "expand": expand}
        self.rows = program["g"].numel()
        self.solver = casadi.nlpsol("portfolio", "ipopt", program, options | {"ipopt": ipopt})

    def solve(
        self, risk_aversion: float, upper: np.ndarray, start: np.ndarray | None = None
    ) -> np.ndarray:
        """A local optimum from ``start``, or from equal shares.

        Raises:
            Unsolved: If IPOPT does not report one.
        """
        case, (count, size) = self.case, self.case.returns.shape
        start = np.full(size, 1 / size) if start is None else start
        losses, chances = -case.gains(start), case.probabilities
        thresholds = {
            "WorstCase": losses[chances > 0].max(),
            "MeanAbsoluteDeviation": chances @ losses,
        }
        level = np.quantile(losses, case.level, weights=chances, method="inverted_cdf")
        threshold = thresholds.get(case.risk, level)
        # At a = 0 nothing holds the threshold and the shortfalls, so they get loose bounds.
        loose = 100 * max(1, np.abs(losses).max()) * (case.risk in LIFTED)
        result = self.solver(
            x0=np.concatenate([start, [threshold], np.maximum(losses - threshold, 0)]),
            p=risk_aversion,
            lbx=np.concatenate([case.lower, [-loose], np.zeros(count)]),
            ubx=np.concatenate([upper, np.full(1 + count, loose)]),
            lbg=0,
            ubg=np.append(0, np.full(self.rows - 1, np.inf)),
        )
        if self.solver.stats()["return_status"] not in SOLVED:
            raise Unsolved("failed")
        return np.asarray(result["x"]).ravel()[:size]

    def each(self, cases: list[Case]) -> np.ndarray:
        """A local optimum at the risk aversion and the caps of each case; NaN where it fails."""
        ends = np.full((len(cases), self.case.lower.size), np.nan)
        for end, case in zip(ends, cases, strict=True):
            with contextlib.suppress(Unsolved):
                end[:] = self.solve(case.risk_aversion, case.upper)
        return ends


def with_the_same_tail(case: Case, shares: np.ndarray) -> np.ndarray:
    """For VaR, the best portfolio among those that give up the same scenarios, from HiGHS."""
    gains = case.gains(shares)
    worst = -case.figures(shares)[1] - 1e-11 * case.returns.std() - 4 * np.spacing(gains.max())
    return by_highs(case.but(risk="WorstCase"), ignored=gains < worst)


def by_local_peer(case: Case, shares: np.ndarray) -> np.ndarray:
    """The local optimum that a peer reaches from ``shares``."""
    if case.risk == "VaR":
        return with_the_same_tail(case, shares)
    return Ipopt(case, nearby=True).solve(case.risk_aversion, case.upper, shares)
