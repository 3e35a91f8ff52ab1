"""A capital budget as the textbook MILP, in HiGHS. Nothing of ours is imported."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import optimize, sparse


@dataclasses.dataclass(frozen=True)
class Budgeting:
    """Choose projects to maximise ``(1 - a) mean - a CVaR``, with ``rows @ chosen <= limits``.

    The first row is the capex. A project that is ``divisible`` may be chosen in part.
    """

    profits: np.ndarray  # (S, N) of each whole project
    fleet: np.ndarray  # (S,) the profit of what is owned
    probabilities: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    risk_aversion: float = 0.5
    level: float = 0.95
    divisible: Any = False

    def but(self, **changes: Any) -> "Budgeting":
        return dataclasses.replace(self, **changes)

    def objective(self, chosen: np.ndarray) -> float:
        gains = self.fleet + self.profits @ chosen
        short = np.maximum(gains[:, None] - gains, 0) @ self.probabilities
        risk = np.min(short / (1 - self.level) - gains)
        a = self.risk_aversion
        return float((1 - a) * self.probabilities @ gains - a * risk)

    def solve(
        self, lower: Any = 0, upper: Any = 1, *, row: int | None = None, floor: float = -np.inf
    ) -> np.ndarray | None:
        """The best choice within bounds; or the least use of a row at a floor on the objective."""
        (count, size), a = self.profits.shape, self.risk_aversion
        unit = self.profits.std() or 1
        tail = self.probabilities / (1 - self.level)
        loss = np.r_[(a - 1) * self.probabilities @ self.profits / unit, a, a * tail]
        hinges = sparse.hstack([self.profits / unit, np.ones((count, 1)), sparse.eye(count)])
        rows = np.pad(self.rows, ((0, 0), (0, count + 1)))
        constraints = [
            optimize.LinearConstraint(hinges, -self.fleet / unit),
            optimize.LinearConstraint(rows, ub=self.limits),
        ]
        if floor > -np.inf:
            most = ((1 - a) * self.probabilities @ self.fleet - floor) / unit
            constraints.append(optimize.LinearConstraint(loss, ub=most))
        found = optimize.milp(
            loss if row is None else rows[row],
            constraints=constraints,
            integrality=np.r_[~np.full(size, self.divisible), np.zeros(count + 1)],
            bounds=(
                np.r_[np.full(size, lower), -np.inf, np.zeros(count)],
                np.r_[np.full(size, upper), np.full(count + 1, np.inf)],
            ),
            options={"mip_rel_gap": 1e-8},
        )
        if found.status == 2:
            return None
        assert found.status == 0, found.message
        return np.where(self.divisible, found.x[:size], found.x[:size].round())

    def value(self, chosen: np.ndarray | None) -> float:
        return -math.inf if chosen is None else self.objective(chosen)

    def flipped(self, best: np.ndarray) -> np.ndarray:
        """For each project, the best objective with the other decision on it."""
        values = []
        for project in np.eye(best.size):
            is_in = project @ best > 0
            values.append(self.value(self.solve(project * (not is_in), 1 - project * is_in)))
        return np.array(values)

    def least_budget(self, value: float) -> float:
        """The least capex that reaches an objective."""
        chosen = self.solve(row=0, floor=value - 1e-9 * abs(value))
        return math.nan if chosen is None else float(self.rows[0] @ chosen)

    def next_step(self, row: int, value: float) -> tuple[float, float]:
        """The least limit on a row that gives more than an objective, and how much more."""

        def at(limit: float) -> "Budgeting":
            return self.but(limits=np.where(np.arange(self.limits.size) == row, limit, self.limits))

        chosen = at(np.inf).solve(row=row, floor=value + 1e-6 * abs(value))
        if chosen is None:
            return math.inf, 0.0
        limit = float(self.rows[row] @ chosen)
        return limit, self.value(at(limit + 1e-9).solve()) - value


def budgeting_of(case: Any, **options: Any) -> Budgeting:
    """That of a case like ``datasets.projects()``, on its candidates alone."""
    table = case.assets
    per_unit = (case.returns - case.costs) * table["capex"]
    new = table[table["size"] > 0]
    sizes = new["size"]
    rows = [
        (sizes * new["capex"], case.budget),
        (-sizes, -case.target),
        (sizes * new["carbon"], case.carbon_limit - table["carbon"] @ table["owned"]),
        *((1.0 * (new.index == a) - (new.index == b), 0) for a, b in case.requires.items()),
        *((1.0 * new.index.isin(members), 1) for members in case.sites.values()),
    ]
    return Budgeting(
        (per_unit[new.index] * sizes).to_numpy(),
        (per_unit @ table["owned"]).to_numpy(),
        case.probabilities.to_numpy(),
        *map(np.array, zip(*rows, strict=True)),
        **options,
    )
