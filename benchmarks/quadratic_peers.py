"""The peers for quadratic programs and for thousands of assets, each in its quickest form."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.reference import Case

# DAQP's code for an equality.
EQUALITY = 5


def moments(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the covariance matrix, with the divisor S."""
    mean = returns.mean(axis=0)
    centred = returns - mean
    return mean, centred.T @ centred / len(returns)


def scaled_objective(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian and the linear term of the loss, at a largest entry of 1."""
    mean, covariance = moments(case.returns)
    hessian = 2 * case.risk_aversion * covariance
    unit = hessian.diagonal().max()
    return hessian / unit, (case.risk_aversion - 1) * mean / unit


def daqp_variance(case: Case, duals: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """DAQP's shares and multipliers. It starts from the active set of any earlier ``duals``."""
    import daqp

    size = case.lower.size
    senses = np.zeros(size + 1, np.intc)
    senses[-1] = EQUALITY
    limits = np.append(case.upper, 1), np.append(case.lower, 1)
    shares, _, _, found = daqp.solve(
        *scaled_objective(case),
        np.ones((1, size)),
        *limits,
        senses,
        primal_tol=1e-10,
        dual_start=duals,
    )
    return shares, found["lam"]


def piqp_variance(case: Case) -> np.ndarray:
    """PIQP's dense interior-point method."""
    import piqp

    hessian, linear = scaled_objective(case)
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    total = np.ones((1, linear.size), order="F")
    solver.setup(hessian.T, linear, total, np.ones(1), x_l=case.lower, x_u=case.upper)
    solver.solve()
    return solver.result.x


def cvxcla_frontier(case: Case) -> np.ndarray:
    """The turning points of the whole frontier by the critical line algorithm, by rising mean."""
    from cvxcla import CLA

    mean, covariance = moments(case.returns)
    found = CLA(
        mean=mean,
        covariance=covariance,
        lower_bounds=case.lower,
        upper_bounds=case.upper,
        a=np.ones((1, mean.size)),
        b=np.ones(1),
    )
    return np.array([each.weights for each in found.turning_points])[::-1]


class Universe(NamedTuple):
    """Many stocks under a factor model, with a mandate: caps, sectors and a limit on turnover."""

    mean: np.ndarray  # (N,)
    loadings: np.ndarray  # (N, K), on factors of unit variance
    specific: np.ndarray  # (N,) variances
    returns: np.ndarray  # (S, N), drawn from that model
    sectors: np.ndarray  # (G, N) of 0 and 1
    current: np.ndarray
    cap: float = 0.01
    sector_cap: float = 0.1
    turnover: float = 0.3
    level: float = 0.95

    def objective(self, shares: np.ndarray, a: float, on_factors: bool) -> float:
        """Under the factor model's variance, or else under the CVaR of the scenarios."""
        if not on_factors:
            return Case(self.returns, a, "CVaR", self.level).objective(shares)
        variance = np.sum((shares @ self.loadings) ** 2) + self.specific @ shares**2
        return (1 - a) * self.mean @ shares - a * variance

    def violation(self, shares: np.ndarray) -> float:
        """The most by which a limit is broken."""
        rows = {"rows": self.sectors, "limits": np.full(len(self.sectors), self.sector_cap)}
        trades = {"current": self.current, "turnover": self.turnover}
        return Case(self.returns, upper=self.cap, **rows, **trades).violation(shares)


def universe(size: int, factors: int = 25, count: int = 120, seed: int = 0) -> Universe:
    """Monthly returns of ``size`` stocks in 11 sectors, all of which are held at first."""
    generator = np.random.default_rng(seed)
    loadings = 0.012 * generator.standard_normal((size, factors))
    loadings[:, 0] = 0.04 * generator.normal(1, 0.3, size)
    specific = generator.uniform(0.04, 0.12, size) ** 2
    mean = generator.normal(0.007, 0.003, size)
    common = generator.standard_normal((count, factors)) @ loadings.T
    returns = mean + common + np.sqrt(specific) * generator.standard_normal((count, size))
    sectors = np.eye(11)[generator.integers(11, size=size)].T
    current = generator.dirichlet(np.full(size, 2.0))
    return Universe(mean, loadings, specific, returns, sectors, current, max(0.01, 20 / size))


def clarabel_mandate(stocks: Universe, risk_aversion: float, *, on_factors: bool) -> np.ndarray:
    """Through cvxpy: the factor model's variance, or else the CVaR of the scenarios."""
    import cvxpy as cp

    shares = cp.Variable(stocks.mean.size)
    limits: list[Any] = [
        shares >= 0,
        shares <= stocks.cap,
        cp.sum(shares) == 1,
        stocks.sectors @ shares <= stocks.sector_cap,
        cp.norm1(shares - stocks.current) <= stocks.turnover,
    ]
    if on_factors:
        mean = stocks.mean
        exposures = stocks.loadings.T @ shares
        risk = cp.sum_squares(exposures) + stocks.specific @ cp.square(shares)
    else:
        mean = stocks.returns.mean(axis=0)
        threshold = cp.Variable()
        beyond = cp.pos(-stocks.returns @ shares - threshold)
        risk = threshold + cp.mean(beyond) / (1 - stocks.level)
    loss = risk_aversion * risk - (1 - risk_aversion) * mean @ shares
    # In percent, since Clarabel's tolerances are absolute below 1.
    cp.Problem(cp.Minimize(100 * loss), limits).solve(cp.CLARABEL)
    return shares.value
