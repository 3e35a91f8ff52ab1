"""Mandates, stated three times: for jaxpo, in NumPy, and in cvxpy for Clarabel."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

import jaxpo
from benchmarks.reference import maximised

SQUARED = ("Variance", "Semivariance", "Shortfall2", "Concentration")


class Risk(NamedTuple):
    """A measure by its name. ``parameter`` is a level, or the gain below which it falls short."""

    name: str
    parameter: float = 0.9
    benchmark: np.ndarray | None = None
    cuts: np.ndarray | None = None  # if given, it is the largest loss expected under these rows

    @property
    def degree(self) -> int:
        return 1 + (self.name in SQUARED)

    def measure(self) -> Any:
        if self.name.startswith("Shortfall"):
            plain = jaxpo.Shortfall(self.parameter, order=self.degree)
        else:
            plain = getattr(jaxpo, self.name)(*[self.parameter] * ("VaR" in self.name))
        return plain if self.benchmark is None else jaxpo.Relative(plain, self.benchmark)

    def of(self, gains: np.ndarray, chances: np.ndarray, shares: np.ndarray) -> float:
        """Its value, from its definition."""
        gains = gains if self.benchmark is None else gains - self.benchmark
        gains, chances = gains[chances > 0], chances[chances > 0]
        if self.cuts is not None:
            return np.max(-self.cuts @ gains)
        centred, tail, worst = gains - chances @ gains, 1 - self.parameter, -gains.min()

        def cvar() -> float:
            return min(t + chances @ np.maximum(-gains - t, 0) / tail for t in -gains)

        def evar() -> float:
            def bound(log_z: float) -> float:
                z = np.exp(log_z) * (np.ptp(gains) or 1e-300)
                return z * (special.logsumexp((-gains - worst) / z, b=chances) - np.log(tail))

            found = optimize.minimize_scalar(bound, bounds=(-35, 5), options={"xatol": 1e-10})
            return worst + min(found.fun, 0)

        return {
            "CVaR": cvar,
            "CVaRDeviation": lambda: cvar() + chances @ gains,
            "EVaR": evar,
            "WorstCase": lambda: worst,
            "Variance": lambda: chances @ centred**2,
            "StandardDeviation": lambda: np.sqrt(chances @ centred**2),
            "Semivariance": lambda: chances @ np.minimum(centred, 0) ** 2,
            "MeanAbsoluteDeviation": lambda: chances @ np.abs(centred),
            "Gini": lambda: chances @ np.abs(gains[:, None] - gains[None]) @ chances,
            "Shortfall1": lambda: chances @ np.maximum(self.parameter - gains, 0),
            "Shortfall2": lambda: chances @ np.maximum(self.parameter - gains, 0) ** 2,
            "Concentration": lambda: shares @ shares,
        }[self.name]()

    def in_cvxpy(
        self, gains: Any, chances: np.ndarray, shares: Any, unit: float, more: list
    ) -> Any:
        """It in units of ``unit``, for gains in those units. Constraints join ``more``."""
        import cvxpy as cp

        gains = gains if self.benchmark is None else gains - self.benchmark / unit
        gains, chances = gains[np.flatnonzero(chances)], chances[chances > 0]
        if self.cuts is not None:
            return cp.max(-self.cuts @ gains)
        centred, root, tail = gains - chances @ gains, np.sqrt(chances), 1 - self.parameter
        t, z, count = cp.Variable(), cp.Variable(nonneg=True), chances.size

        def evar() -> Any:
            u = cp.Variable(count)
            more.extend([cp.ExpCone(-gains - t, z * np.ones(count), u), chances @ u <= z])
            return t - z * np.log(tail)

        def gini() -> Any:
            (i, j), own = np.triu_indices(count, 1), cp.Variable(count)
            more.append(own == gains)
            return 2 * (chances[i] * chances[j]) @ cp.abs(own[i] - own[j])

        short = cp.pos(self.parameter / unit - gains)
        return {
            "CVaR": lambda: t + chances @ cp.pos(-gains - t) / tail,
            "CVaRDeviation": lambda: t + chances @ cp.pos(-centred - t) / tail,
            "EVaR": evar,
            "WorstCase": lambda: cp.max(-gains),
            "Variance": lambda: unit * cp.sum_squares(cp.multiply(root, centred)),
            "StandardDeviation": lambda: cp.norm(cp.multiply(root, centred)),
            "Semivariance": lambda: unit * cp.sum_squares(cp.multiply(root, cp.neg(centred))),
            "MeanAbsoluteDeviation": lambda: chances @ cp.abs(centred),
            "Gini": gini,
            "Shortfall1": lambda: chances @ short,
            "Shortfall2": lambda: unit * cp.sum_squares(cp.multiply(root, short)),
            "Concentration": lambda: cp.sum_squares(shares) / unit,
        }[self.name]()


@dataclasses.dataclass(frozen=True)
class Mandate:
    """A convex problem with any of cash, leverage, costs, limits on risks and an L2 penalty."""

    returns: np.ndarray
    risk: Risk = Risk("CVaR")
    risk_aversion: float = 0.3
    probabilities: np.ndarray | None = None
    bounds: tuple[float, float] = (0.0, 1.0)
    invested: tuple[float, float] | None = None
    riskless_rate: float = 0.0
    leverage: float | None = None
    trading: tuple[np.ndarray, np.ndarray] | None = None  # the current shares, and the rates
    limits: tuple[tuple[Risk, float], ...] = ()
    penalty: float = 0.0

    def but(self, **changes: Any) -> "Mandate":
        return dataclasses.replace(self, **changes)

    @property
    def chances(self) -> np.ndarray:
        equal = np.full(len(self.returns), 1 / len(self.returns))
        return equal if self.probabilities is None else self.probabilities

    @property
    def spread(self) -> float:
        return float(self.returns.std())

    def problem(self, *more: Any, **options: Any) -> jaxpo.Problem:
        constraints = [jaxpo.Bounds(lower=self.bounds[0], upper=self.bounds[1]), *more]
        if self.invested is not None:
            constraints.append(jaxpo.Invested(lower=self.invested[0], upper=self.invested[1]))
        if self.leverage is not None:
            constraints.append(jaxpo.Leverage(upper=self.leverage))
        constraints += [jaxpo.RiskLimit(risk.measure(), upper=most) for risk, most in self.limits]
        return jaxpo.Problem(
            jaxpo.Scenarios(self.returns, probabilities=self.probabilities, check_units=False),
            risk=self.risk.measure(),
            constraints=constraints,
            extra=-self.penalty * jaxpo.Concentration() if self.penalty else None,
            riskless_rate=self.riskless_rate,
            trading=self.trading and jaxpo.TradingCosts(self.trading[0], rate=self.trading[1]),
            **options,
        )

    def gains(self, shares: np.ndarray) -> np.ndarray:
        cost = self.trading[1] @ np.abs(shares - self.trading[0]) if self.trading else 0
        return self.returns @ shares + self.riskless_rate * (1 - shares.sum()) - cost

    def risk_of(self, shares: np.ndarray, risk: Risk | None = None) -> float:
        return (risk or self.risk).of(self.gains(shares), self.chances, shares)

    def objective(self, shares: np.ndarray) -> float:
        a, mean = self.risk_aversion, self.chances @ self.gains(shares)
        return (1 - a) * mean - a * self.risk_of(shares) - self.penalty * shares @ shares

    def ratio(self, shares: np.ndarray) -> float:
        excess = self.chances @ self.gains(shares) - self.riskless_rate
        return excess / self.risk_of(shares) ** (1 / self.risk.degree)

    def violation(self, shares: np.ndarray) -> float:
        """The most by which a constraint is broken, each scaled to a slope of about 1."""
        least, most = self.invested or (1, 1)
        excess = [*(self.bounds[0] - shares), *(shares - self.bounds[1])]
        excess += [least - shares.sum(), shares.sum() - most]
        excess += [] if self.leverage is None else [np.abs(shares).sum() - self.leverage]
        for risk, limit in self.limits:
            unit = 1 if risk.name == "Concentration" else self.spread**risk.degree
            excess.append((self.risk_of(shares, risk) - limit) / unit)
        return max(excess)

    def tolerance(self, shares: np.ndarray) -> float:
        """What exact means."""
        a, deviation = self.risk_aversion, self.risk_of(shares, Risk("StandardDeviation"))
        return 1e-7 * ((1 - a) * deviation + a * abs(self.risk_of(shares))) + 1e-9 * self.spread

    def in_cvxpy(self) -> tuple[Any, Any, Any, list[Any]]:
        """The shares, the mean, the risk and the constraints, in units of the spread."""
        import cvxpy as cp

        shares = cp.Variable(self.returns.shape[1])
        unit = self.spread
        (least, most) = self.invested or (1, 1)
        total = cp.sum(shares)
        more = [total == most] if least == most else [total >= least, total <= most]
        more += [shares >= self.bounds[0]] if np.isfinite(self.bounds[0]) else []
        more += [shares <= self.bounds[1]] if np.isfinite(self.bounds[1]) else []
        more += [] if self.leverage is None else [cp.norm1(shares) <= self.leverage]
        gains = (self.returns @ shares + self.riskless_rate * (1 - total)) / unit
        if self.trading:
            gains -= (cost := cp.Variable())
            more += [self.trading[1] / unit @ cp.abs(shares - self.trading[0]) <= cost, cost <= 10]
        for risk, limit in self.limits:
            size = unit if risk.name == "Concentration" else unit ** (1 - risk.degree)
            used = risk.in_cvxpy(gains, self.chances, shares, unit, more)
            more.append(size * used <= size * limit / unit)
        risk = self.risk.in_cvxpy(gains, self.chances, shares, unit, more)
        return shares, self.chances @ gains, risk, more

    def by_clarabel(self) -> np.ndarray:
        import cvxpy as cp

        (shares, mean, risk, constraints), a = self.in_cvxpy(), self.risk_aversion
        penalty = self.penalty / self.spread * cp.sum_squares(shares) if self.penalty else 0
        return maximised((1 - a) * mean - a * risk - penalty, constraints, shares)


RISKS = (
    *("CVaR", "CVaRDeviation", "WorstCase", "MeanAbsoluteDeviation", "Shortfall1", "Gini"),
    *("Variance", "StandardDeviation", "Semivariance", "Shortfall2", "EVaR", "Concentration"),
)
SHAPES = ((40, 6), (24, 30), (120, 14), (1500, 12))


def draw_mandate(seed: int, form: int, number: int) -> Mandate:
    """A random mandate. Those of one form differ in their numbers alone, and so compile once."""
    kinds, rng = np.random.default_rng([seed, form]), np.random.default_rng([seed, form, number])
    names = [RISKS[form % len(RISKS)], *kinds.choice(RISKS, kinds.choice([0, 1, 1, 2]))]
    count, size = SHAPES[kinds.integers(2 if "Gini" in names else len(SHAPES))]
    returns = jaxpo.datasets.market(count, size, seed=int(rng.integers(2**31))).to_numpy().copy()
    returns = returns.round(2) if rng.random() < 0.15 else returns
    current = rng.dirichlet(np.ones(size)) * (rng.random(size) < rng.choice([0.6, 1]))
    # A benchmark may be one that the assets replicate.
    index = returns @ rng.dirichlet(np.full(size, 5)) + rng.choice([0, 0.004]) * rng.normal(
        size=count
    )
    risks = [
        Risk(
            name,
            rng.choice([-0.03, 0, 0.01])
            if "Shortfall" in name
            else rng.choice([0.6, 0.9, 0.95, 0.99]),
            index if kinds.random() < 0.3 and name != "Concentration" else None,
        )
        for name in names
    ]
    chances = rng.dirichlet(np.ones(count)) * (rng.random(count) > 0.1)
    cash = kinds.choice(["none", "none", "fixed", "range"])
    total = rng.choice([0, 0.7, 1, 1.3])
    ranges = [(0, 1), (0.5, 1.5), (-0.2, 0.2), (0.9, 1)]
    short = rng.random() < 0.5 or (cash == "fixed" and not total)
    mandate = Mandate(
        returns,
        risks[0],
        rng.choice([0, 0.02, 0.1, 0.3, 0.7, 1]),
        chances / chances.sum() if rng.random() < 0.4 else None,
        (rng.choice([-0.1, -0.5]) if short else 0.0, rng.choice([0.3, 1])),
        {"none": None, "fixed": (total, total), "range": ranges[rng.integers(4)]}[cash],
        rng.choice([0, 0.001]),
        rng.choice([1, 1.3, 1.6, 3]) if kinds.random() < 0.4 else None,
        (current, rng.choice([0, 1e-4, 1e-3, 1e-2]) * rng.uniform(0, 2, size))
        if kinds.random() < 0.5
        else None,
        penalty=rng.choice([1e-4, 1e-2]) if kinds.random() < 0.25 else 0.0,
    )
    some = rng.dirichlet(np.full(size, 3))
    limits = [(each, mandate.risk_of(some, each) * rng.uniform(0.7, 1.5)) for each in risks[1:]]
    # A limit of 0 on a square is refused.
    return mandate.but(
        limits=tuple((each, most or 1e-6 * (each.degree - 1)) for each, most in limits)
    )
