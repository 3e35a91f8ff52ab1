"""Draw hard problems of every kind and compare jaxpo with HiGHS or Clarabel.

python -m benchmarks.stress [--problems 5000] [--seed 0]

The exit code is 1 if any answer is wrong, or fewer than 99.9% are solved.
"""

import argparse
import collections
import sys
from collections.abc import Callable

import numpy as np

import jaxpo
from benchmarks.reference import Case, Unsolved, by_convex_peer

ROWS = 8
# Scenarios, assets, risk, and whether there are rows and a turnover limit. Each compiles once.
FORMS = [
    *(
        (count, size, "CVaRDeviation", rows, False)
        for count, size, rows in [
            (50, 12, True),
            (10, 30, True),
            (100, 25, False),
            (1500, 10, True),
            (1, 5, False),
            (20, 1, False),
            (300, 60, True),
        ]
    ),
    *(
        (count, size, risk, True, False)
        for count, size in [(50, 12), (10, 30)]
        for risk in (
            "CVaR",
            "Variance",
            "Semivariance",
            "StandardDeviation",
            "WorstCase",
            "MeanAbsoluteDeviation",
        )
    ),
    (1500, 10, "MeanAbsoluteDeviation", False, False),
    (1500, 10, "WorstCase", False, False),
    (1, 5, "Variance", False, False),
    (50, 12, "CVaR", True, True),
    (50, 12, "Variance", True, True),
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
def constant_column(case: Case, rng: np.random.Generator) -> Case:
    first = np.arange(case.lower.size) == 0
    return case.but(returns=np.where(first, rng.choice([0, 0.001]), case.returns))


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


def draw(seed: int, number: int) -> tuple[Case, list[str]]:
    """One problem, and the names of its twists."""
    rng = np.random.default_rng([seed, number])
    count, size, risk, rows, turnover = FORMS[number % len(FORMS)]
    case = Case(
        jaxpo.datasets.market(count, size, seed=int(rng.integers(2**31))).to_numpy(),
        risk_aversion=rng.choice([0, 1, 1e-6, 0.999, *rng.random(4)]),
        risk=risk,
        level=rng.choice([0.5, 0.8, 0.9, 0.95, 0.99, 0.999]),
        rows=np.ones((ROWS, size)) if rows else None,
        limits=np.full(ROWS, np.inf),
        current=rng.dirichlet(np.full(size, rng.choice([0.1, 5]))) if turnover else None,
        turnover=rng.choice([0, 0.1, 0.5, 1, 3]) if turnover else np.inf,
    )
    chosen = [each for each in TWISTS if rng.random() < (0.5 if each is groups else 0.17)]
    for each in chosen:
        case = each(case, rng)
    return case, [each.__name__ for each in chosen]


def verdict(case: Case) -> str:
    """How jaxpo's answer compares with the peer's."""
    try:
        theirs: np.ndarray | str = by_convex_peer(case)
    except Unsolved as outcome:
        theirs = str(outcome)
    try:
        ours = jaxpo.optimize(case.problem(), risk_aversion=case.risk_aversion).weights.to_numpy()
    except (jaxpo.ConvergenceError, jaxpo.InputError):
        return "not solved"
    except (jaxpo.InfeasibleError, jaxpo.UnboundedError) as error:
        claim = "infeasible" if isinstance(error, jaxpo.InfeasibleError) else "unbounded"
        agrees = isinstance(theirs, str) and theirs == claim
        return (
            f"agreed: {claim}" if agrees else "peer failed" if str(theirs) == "failed" else "wrong"
        )
    if isinstance(theirs, str):
        return "peer failed" if theirs == "failed" and case.is_exact(ours, ours) else "wrong"
    if case.is_exact(ours, theirs):
        return "agreed: exact"
    # A peer that breaks a constraint can gain by it, and is then no yardstick.
    return "peer failed" if case.violation(theirs) > 1e-9 and case.is_exact(ours, ours) else "wrong"


def main() -> int:
    """Run the comparison and print a tally."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    tally: collections.Counter[str] = collections.Counter()
    for number in range(options.problems):
        case, twists = draw(options.seed, number)
        tally[result := verdict(case)] += 1
        if not result.startswith("agreed"):
            print(
                number,
                result,
                case.returns.shape,
                case.risk,
                f"a={case.risk_aversion:.3g}",
                *twists,
                flush=True,
            )
    print(dict(tally))
    return int(tally["wrong"] > 0 or tally["not solved"] > options.problems / 1000)


if __name__ == "__main__":
    sys.exit(main())
