"""Random problems of every kind, made hard."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxpo
from benchmarks.reference import Case

ROWS = 8
CONVEX = (
    "CVaRDeviation",
    "CVaR",
    "WorstCase",
    "MeanAbsoluteDeviation",
    "Variance",
    "Semivariance",
    "StandardDeviation",
)


class Form(NamedTuple):
    """What problems have in common if one program serves them."""

    scenarios: int
    assets: int
    risk: str = "CVaRDeviation"
    rows: bool = True
    turnover: bool = False
    roi: bool = False


FORMS = [
    *(Form(count, size, risk) for count, size in [(50, 12), (10, 30)] for risk in CONVEX),
    *(Form(50, 12, risk) for risk in ("ProfitCVaR", "VaR", "Skewness", "Kurtosis")),
    *(Form(50, 12, risk, roi=True) for risk in CONVEX),
    Form(100, 40, rows=False, roi=True),
    Form(20, 30, "CVaR", roi=True),
    Form(100, 25, rows=False),
    Form(300, 60),
    Form(40, 300, "CVaR", rows=False),
    Form(1500, 10),
    Form(1500, 10, "MeanAbsoluteDeviation", rows=False),
    Form(1500, 10, "WorstCase", rows=False),
    Form(1, 5, rows=False),
    Form(1, 5, "Variance", rows=False),
    Form(20, 1, rows=False),
    Form(50, 12, "CVaR", turnover=True),
    Form(50, 12, "Variance", turnover=True),
]
# Those that are solved on a covariance, or with a Newton matrix of low rank.
STRUCTURED_FORMS = [
    *(Form(*size, "Variance") for size in [(50, 12), (10, 30), (300, 60), (40, 300)]),
    *(Form(*size, "Variance", rows=False) for size in [(50, 12), (400, 300), (40, 300)]),
    *(Form(*size, "Variance", turnover=True) for size in [(50, 12), (40, 300)]),
    Form(40, 300),
    *(
        Form(40, 300, risk, turnover=True)
        for risk in ("CVaR", "WorstCase", "MeanAbsoluteDeviation")
    ),
]
Twist = Callable[[Case, np.random.Generator], Case]
TWISTS: list[Twist] = []


def twist(function: Twist) -> Twist:
    """Register one way of making a problem hard."""
    TWISTS.append(function)
    return function


def some(case: Case, rng: np.random.Generator) -> np.ndarray:
    """A mask of about a third of the assets."""
    return rng.random(case.lower.size) < 0.3


@twist
def duplicated_assets(case: Case, rng: np.random.Generator) -> Case:
    return case.but(returns=case.returns[:, rng.integers(0, case.lower.size, case.lower.size)])


@twist
def repeated_scenarios(case: Case, rng: np.random.Generator) -> Case:
    count = len(case.returns)
    return case.but(returns=case.returns[rng.integers(0, max(1, count // 4), count)])


@twist
def riskless_assets(case: Case, rng: np.random.Generator) -> Case:
    first = np.arange(case.lower.size) < rng.integers(1, 3)
    rates = rng.choice([0, 0.001], first.size)
    if case.costs is None:
        return case.but(returns=np.where(first, rates, case.returns))
    return case.but(
        returns=np.where(first, 1.1 + rates, case.returns), costs=np.where(first, 1, case.costs)
    )


@twist
def rounded_returns(case: Case, rng: np.random.Generator) -> Case:
    return case.but(returns=case.returns.round(2))


@twist
def uneven_volatility(case: Case, rng: np.random.Generator) -> Case:
    return case.but(returns=case.returns * 10 ** rng.uniform(-2, 1, case.lower.size))


@twist
def uneven_probabilities(case: Case, rng: np.random.Generator) -> Case:
    weights = rng.choice([0, 1, 100], len(case.returns)) + (np.arange(len(case.returns)) == 0)
    return case.but(probabilities=weights / weights.sum())


@twist
def caps(case: Case, rng: np.random.Generator) -> Case:
    return case.but(upper=np.full(case.lower.size, rng.choice([1, 2, 3, 4.7]) / case.lower.size))


@twist
def capacity_equals_budget(case: Case, rng: np.random.Generator) -> Case:
    capacities = rng.integers(1, 30, case.lower.size)
    return case.but(upper=capacities / capacities.sum())


@twist
def short_positions(case: Case, rng: np.random.Generator) -> Case:
    return case.but(lower=rng.choice([-0.1, -1.0]))


@twist
def infinite_bounds(case: Case, rng: np.random.Generator) -> Case:
    return case.but(lower=np.where(some(case, rng) | (rng.random() < 0.5), -np.inf, case.lower))


@twist
def pinned_shares(case: Case, rng: np.random.Generator) -> Case:
    pinned, share = some(case, rng), rng.choice([0, 1 / case.lower.size])
    return case.but(
        lower=np.where(pinned, share, case.lower), upper=np.where(pinned, share, case.upper)
    )


@twist
def groups(case: Case, rng: np.random.Generator) -> Case:
    if case.rows is None:
        return case
    size = case.lower.size
    rows = (rng.random((ROWS, size)) < 0.4) * rng.choice([-1.0, 1.0], (ROWS, 1))
    rows[-1] = rng.normal(size=size) * 1e4
    room = rng.choice([0, 0.05, 0.2, -0.1], ROWS, p=[0.2, 0.4, 0.35, 0.05])
    return case.but(rows=rows, limits=rows.mean(axis=1) + room * np.abs(rows).max(axis=1))


@twist
def redundant_rows(case: Case, rng: np.random.Generator) -> Case:
    if case.rows is None:
        return case
    group = np.append(some(case, rng)[1:], True).astype(float)
    rows = np.array(
        [
            group,
            -group,
            3 * group,
            1 - group,
            group - 1,
            np.ones_like(group),
            -np.ones_like(group),
            0 * group,
        ]
    )
    return case.but(rows=rows, limits=rows.mean(axis=1))


@twist
def other_units(case: Case, rng: np.random.Generator) -> Case:
    return case.but(returns=case.returns * 10.0 ** rng.integers(-6, 10))


@twist
def tiny_spread(case: Case, rng: np.random.Generator) -> Case:
    return case.but(returns=1 + 1e-6 * case.returns / (case.returns.std() or 1))


@twist
def tied_means(case: Case, rng: np.random.Generator) -> Case:
    means = case.probabilities @ case.returns
    return case.but(returns=case.returns + some(case, rng) * (means.max() - means))


def suits(each: Twist, case: Case) -> bool:
    """Whether the problem keeps a meaning after a twist, and a local peer can judge it."""
    if case.costs is not None and each is short_positions:
        return False
    return case.is_convex or each not in (infinite_bounds, other_units, tiny_spread)


def draw(seed: int, number: int, forms: list[Form] = FORMS) -> tuple[Case, list[str]]:
    """One problem, and the names of its twists."""
    rng, form = np.random.default_rng([seed, number]), forms[number % len(forms)]
    (count, size), data_seed = form[:2], int(rng.integers(2**31))
    returns, costs = jaxpo.datasets.market(count, size, seed=data_seed).to_numpy(), None
    if form.roi:
        noise = rng.choice([0.01, 0.05, 0.2])
        costs = rng.uniform(0.5, 2, size) * rng.lognormal(0, noise, (count, size))
        returns = (1.1 + 3 * returns) * costs.mean(axis=0)
    case = Case(
        returns,
        risk_aversion=rng.choice([0, 1, 1e-6, 0.999, *rng.random(4)]),
        risk=form.risk,
        level=rng.choice([0.5, 0.8, 0.9, 0.95, 0.99, 0.999]),
        costs=costs,
        rows=np.ones((ROWS, size)) if form.rows else None,
        limits=np.full(ROWS, np.inf),
        current=rng.dirichlet(np.full(size, rng.choice([0.1, 5]))) if form.turnover else None,
        turnover=rng.choice([0, 0.1, 0.5, 1, 3]) if form.turnover else np.inf,
    )
    chosen = [each for each in TWISTS if rng.random() < (0.5 if each is groups else 0.17)]
    chosen = [each for each in chosen if suits(each, case)]
    for each in chosen:
        case = each(case, rng)
    return case, [each.__name__ for each in chosen]
