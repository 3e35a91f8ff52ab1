"""The peers, each in the quickest form that we know of."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.reference import Case, by_slsqp

# HiGHS's numbers for its simplex methods.
DUAL_SIMPLEX, PRIMAL_SIMPLEX = 1, 4


def highs_dual(case: Case, risk_aversions: np.ndarray) -> np.ndarray:
    """CVaR-deviation under caps, on the dual LP: N + 1 rows and S bounded columns.

    Divided by a, only its right-hand side depends on a, so the dual simplex method starts each
    solve from the last basis. Presolve only costs time on this LP.
    """
    import highspy

    returns = case.returns / case.returns[:200].std()
    (count, size), mean = returns.shape, case.probabilities @ returns
    tail = np.column_stack([returns, np.ones(count)])
    others = sparse.csc_array(
        np.vstack([np.column_stack([np.ones(size), -np.eye(size)]), np.zeros(size + 1)])
    )
    starts = np.concatenate([np.arange(count) * (size + 1), tail.size + others.indptr[:-1]]).astype(
        np.int32
    )
    rows = np.concatenate([np.tile(np.arange(size + 1), count), others.indices]).astype(np.int32)
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("dual_feasibility_tolerance", 1e-9)
    solver.addRows(
        size + 1,
        np.append(np.full(size, -np.inf), 1),
        np.ones(size + 1),
        0,
        starts[:0],
        rows[:0],
        np.zeros(0),
    )
    solver.addCols(
        count + size + 1,
        np.concatenate([np.zeros(count), [-1], np.minimum(case.upper, 2)]),
        np.concatenate([np.zeros(count), [-np.inf], np.zeros(size)]),
        np.concatenate([case.probabilities / (1 - case.level), np.full(size + 1, np.inf)]),
        rows.size,
        starts,
        rows,
        np.concatenate([tail.ravel(), others.data]),
    )
    shares = []
    for a in risk_aversions:
        for asset in range(size):
            solver.changeRowBounds(asset, -np.inf, (2 - 1 / a) * mean[asset])
        solver.run()
        shares.append(-np.array(solver.getSolution().row_dual[:size]))
    return np.array(shares)


def highs_primal(
    case: Case, risk_aversions: np.ndarray, strategy: int = DUAL_SIMPLEX
) -> np.ndarray:
    """The same on the primal LP, with S + 1 rows, which suits more assets than scenarios.

    Only its costs depend on a, so each solve starts from the last basis.
    """
    import highspy

    returns = case.returns / case.returns[:200].std()
    (count, size), mean = returns.shape, case.probabilities @ returns
    # Columns: the shares, the threshold and the losses beyond it. The last row is the budget.
    dense = np.block([[returns, np.ones((count, 1))], [np.ones(size), 0]])
    starts = np.append(np.arange(size + 1) * (count + 1), dense.size + np.arange(count))
    rows = np.append(np.tile(np.arange(count + 1), size + 1), np.arange(count)).astype(np.int32)
    solver = highspy.Highs()
    options = {"output_flag": False, "presolve": "off", "simplex_strategy": strategy}
    for name, value in (options | {"dual_feasibility_tolerance": 1e-9}).items():
        solver.setOptionValue(name, value)
    least, most = np.append(np.zeros(count), 1), np.append(np.full(count, np.inf), 1)
    solver.addRows(count + 1, least, most, 0, rows[:0], rows[:0], np.zeros(0))
    solver.addCols(
        size + 1 + count,
        np.concatenate([np.zeros(size), [1], case.probabilities / (1 - case.level)]),
        np.concatenate([np.zeros(size), [-np.inf], np.zeros(count)]),
        np.append(case.upper, np.full(1 + count, np.inf)),
        rows.size,
        starts.astype(np.int32),
        rows,
        np.append(dense.ravel("F"), np.ones(count)),
    )
    shares = []
    for a in risk_aversions:
        solver.changeColsCost(size, np.arange(size, dtype=np.int32), (2 - 1 / a) * mean)
        solver.run()
        shares.append(solver.getSolution().col_value[:size])
    return np.array(shares)


def skfolio_cvar(returns: np.ndarray, cap: float, risk_aversion: float) -> np.ndarray:
    """CVaR-deviation for a below 1/2, where it is a utility: (1 - 2a) mean - a CVaR."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    aversion = risk_aversion / (1 - 2 * risk_aversion)
    return (
        MeanRisk(
            ObjectiveFunction.MAXIMIZE_UTILITY,
            RiskMeasure.CVAR,
            risk_aversion=aversion,
            max_weights=cap,
        )
        .fit(returns)
        .weights_
    )


def skfolio_frontier(returns: np.ndarray, points: int) -> np.ndarray:
    """The variance frontier, which skfolio builds once and solves for each mean."""
    from skfolio.optimization import MeanRisk

    return MeanRisk(efficient_frontier_size=points).fit(returns).weights_


def cvqp_cvar(case: Case, most_cvar: float) -> np.ndarray:
    """The best mean under a CVaR limit, which is the form that cvqp solves, at its defaults."""
    import cvqp

    size = case.lower.size
    rows = sparse.vstack([np.ones((1, size)), sparse.eye(size)]).tocsr()
    limits = np.append(1, case.lower), np.append(1, case.upper)
    return cvqp.solve(
        None, -case.returns.mean(axis=0), -case.returns, rows, *limits, case.level, most_cvar
    ).x


class NumpyMismatch:
    """The weighted squared discrepancy in vectorised NumPy."""

    def __init__(self, case: Case, target: Any) -> None:
        self.case, self.target = case, target
        spacing = np.diff(target.grid)
        self.weight = target.weight * (np.append(spacing, 0) + np.append(0, spacing)) / 2
        self.heights = case.probabilities / (target.bandwidth * np.sqrt(2 * np.pi))

    def _kernels(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = (self.target.grid[:, None] - gains) / self.target.bandwidth
        # Past 8 bandwidths nothing is left, and exp is slow where it underflows.
        return scaled, np.exp(-0.5 * np.minimum(scaled * scaled, 128))

    def __call__(self, shares: np.ndarray) -> float:
        """The discrepancy."""
        return float(
            self.weight
            @ (self._kernels(self.case.gains(shares))[1] @ self.heights - self.target.density) ** 2
        )

    def gradient(self, shares: np.ndarray) -> np.ndarray:
        """Its exact gradient."""
        case, gains = self.case, self.case.gains(shares)
        scaled, kernels = self._kernels(gains)
        residual = 2 * self.weight * (kernels @ self.heights - self.target.density)
        pull = residual @ (kernels * scaled) * self.heights / self.target.bandwidth
        if case.costs is None:
            return pull @ case.returns
        pull /= case.costs @ shares
        return pull @ case.returns - (pull * gains) @ case.costs


def finite_difference_match(
    discrepancy: Callable[[np.ndarray], float],
    start: np.ndarray,
    upper: np.ndarray,
    rate: float,
    goal: float,
    max_steps: int,
    exact: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, int]:
    """The paper's scheme: forward differences, a fixed step, and broken bounds taken out of it.

    Returns the shares and the steps taken: ``max_steps`` if ``goal`` was not reached.
    """
    shares, nudges = start.copy(), 1e-7 * np.eye(start.size)
    for step in range(max_steps):
        value = discrepancy(shares)
        if value <= goal:
            return shares, step
        gradient = (
            exact(shares)
            if exact
            else np.array([discrepancy(shares + nudge) - value for nudge in nudges]) / 1e-7
        )
        free = np.ones(start.size, bool)
        while free.any():
            trial = shares - rate * np.where(free, gradient - gradient[free].mean(), 0)
            broken = free & ((trial < 0) | (trial > upper))
            if not broken.any():
                shares = trial
                break
            free &= ~broken
    return shares, max_steps


def slsqp_match(
    case: Case, mismatch: NumpyMismatch, start: np.ndarray, goal: float = 0.0
) -> np.ndarray:
    """SLSQP with the exact gradient, stopped once the discrepancy is down to ``goal``."""
    # Its first step is the gradient itself, so that is scaled to a move of about a percent.
    scale = 0.01 / np.abs(mismatch.gradient(start)).max()

    def stop_at_goal(intermediate_result: Any) -> None:
        if intermediate_result.fun <= scale * goal:
            raise StopIteration

    return by_slsqp(
        case,
        lambda p: scale * mismatch(p),
        start,
        gradient=lambda p: scale * mismatch.gradient(p),
        callback=stop_at_goal,
    )
