"""Mandates with discrete limits, and their optima from a plain MILP or by enumeration."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import optimize

import jaxpo
from benchmarks.mandates import RISKS, Mandate, Risk, draw_mandate
from benchmarks.reference import Unsolved, maximised
from jaxpo.search.discrete.incumbent import Incumbent
from jaxpo.search.discrete.search import DiscreteSearch

LINEAR = RISKS[:5]
BUDGET = 200.0
STRICT = {
    "time_limit": 10.0,
    "mip_rel_gap": 0,
    "mip_abs_gap": 1e-10,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
}


@dataclasses.dataclass(frozen=True)
class Buildable:
    """A mandate with finite bounds, and discrete limits in shares."""

    mandate: Mandate
    most: int | None = None
    least: Any = 0.0
    lot: Any = 0.0
    counts: tuple[tuple[Any, int, int], ...] = ()  # a mask, and how few and many of it may be held
    requires: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        size = self.mandate.returns.shape[1]
        self.__dict__.update(least=np.full(size, self.least), lot=np.full(size, self.lot))

    @property
    def is_linear(self) -> bool:
        risks = self.mandate.risk, *(risk for risk, _ in self.mandate.limits)
        return not self.mandate.penalty and all(risk.name in LINEAR for risk in risks)

    @property
    def choices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows on which assets are held, with their lower and upper limits."""
        unit = np.eye(self.lot.size)
        rows = [(unit.sum(axis=0), 0, self.most or len(unit)), *self.counts]
        rows += [(unit[first] - unit[second], -1, 0) for first, second in self.requires]
        matrix, low, high = (np.array(each, float) for each in zip(*rows, strict=True))
        return matrix, low, high

    def may_hold(self, held: np.ndarray) -> bool:
        matrix, low, high = self.choices
        return bool(((low <= matrix @ held) & (matrix @ held <= high)).all())

    def problem(self, **options: Any) -> jaxpo.Problem:
        prices = np.resize([1.0, 2.0, 0.5], self.lot.size)
        more: list[Any] = [] if self.most is None else [jaxpo.Holdings(upper=self.most)]
        more += [jaxpo.MinimumSize(self.least * BUDGET / prices, True)] * bool(self.least.any())
        more += [jaxpo.Lots(self.lot * BUDGET / prices)] * bool(self.lot.any())
        more += [jaxpo.Holdings(members=x, lower=y or None, upper=z) for x, y, z in self.counts]
        more += [jaxpo.Requires(*pair) for pair in self.requires]
        return self.mandate.problem(*more, budget=BUDGET, unit_prices=prices, **options)

    def allows(self, shares: np.ndarray) -> bool:
        """Whether the shares meet every limit, the discrete ones to their last digits."""
        lots = shares[self.lot > 0] / self.lot[self.lot > 0]
        return bool(
            self.mandate.violation(shares) <= 1e-9
            and self.may_hold(shares != 0)
            and ((shares == 0) | (np.abs(shares) >= self.least * (1 - 1e-14))).all()
            and (np.abs(lots - lots.round()) <= 1e-14 * np.abs(lots)).all()
        )

    def _in_cvxpy(self) -> tuple[Any, Any, list[Any]]:
        import cvxpy as cp

        stated = self.mandate
        (shares, mean, risk, constraints), a = stated.in_cvxpy(), stated.risk_aversion
        penalty = stated.penalty / stated.spread * cp.sum_squares(shares) if stated.penalty else 0
        return shares, (1 - a) * mean - a * risk - penalty, constraints

    def by_milp(self) -> np.ndarray:
        import cvxpy as cp

        # For HiGHS itself, cvxpy 1.9 derives bounds on its own variables that can be wrong.
        (shares, objective, more), size = self._in_cvxpy(), self.lot.size
        data = cp.Problem(cp.Maximize(objective), more).get_problem_data("CLARABEL")[0]
        width, first = data["c"].size, data["param_prob"].var_id_to_col[shares.id]
        unit = np.eye(width + 3 * size)
        own, (long, short, lots) = unit[first:][:size], np.split(unit[width:], 3)
        (lower, upper), has_lot = self.mandate.bounds, self.lot > 0
        least = np.maximum(self.least, self.lot)[:, None]  # what is held has a lot at least
        low = np.where(np.arange(data["b"].size) < data["dims"].zero, data["b"], -np.inf)
        rows = [
            (np.pad(data["A"].toarray(), ((0, 0), (0, 3 * size))), low, data["b"]),
            (own - upper * long + least * short, -np.inf, 0),
            (own - least * long - min(lower, 0) * short, 0, np.inf),
            (np.vstack([long, short, long + short]), 0, 1),
            (self.choices[0] @ (long + short), *self.choices[1:]),
            ((own - self.lot[:, None] * lots) * has_lot[:, None], 0, 0),
        ]
        with warnings.catch_warnings(action="ignore"):
            found = optimize.milp(
                np.pad(data["c"], (0, 3 * size)),
                constraints=[optimize.LinearConstraint(*each) for each in rows],
                integrality=np.arange(len(unit)) >= width,
                bounds=(-np.inf, np.inf),
                options=dict(STRICT),
            )
        if found.status:
            raise Unsolved("infeasible" if found.status == 2 else "failed")
        return own @ found.x

    def boxes(self) -> Iterator[np.ndarray]:
        """The two ends of every share, for each choice of holdings, signs and lots."""
        (lower, upper), choices = self.mandate.bounds, []
        for least, lot in zip(self.least, self.lot, strict=True):
            ranges = [(least, upper), (lower, -least)] if least else [(lower, upper)]
            if lot:
                sizes = lot * np.arange(np.ceil(lower / lot - 1e-9), upper / lot + 1e-9)
                ranges = [(each, each) for each in sizes if each and abs(each) >= least - 1e-12]
            choices.append([each for each in ranges if each[0] <= each[1]])
        size, (low, high) = self.lot.size, self.mandate.invested or (1, 1)
        most = min(self.most or size, size)
        is_plain = not (self.least.any() or self.lot.any() or self.counts)
        for count in [most] if is_plain else range(most + 1):
            for held in map(list, itertools.combinations(range(size), count)):
                if not self.may_hold(np.isin(range(size), held)):
                    continue
                for ends in itertools.product(*(choices[asset] for asset in held)):
                    box = np.zeros((size, 2))
                    box[held] = np.reshape(ends, (-1, 2))
                    if box[:, 0].sum() <= high + 1e-12 and box[:, 1].sum() >= low - 1e-12:
                        yield box.T

    def by_enumeration(self) -> np.ndarray:
        (shares, objective, more), found = self._in_cvxpy(), []
        for lower, upper in self.boxes():
            with contextlib.suppress(Unsolved):
                bounds = [shares >= lower, shares <= upper]
                pinned = (lower == upper).all()
                found.append(lower if pinned else maximised(objective, more + bounds, shares))
        found = [each for each in found if self.mandate.violation(each) <= 1e-9]
        if not found:
            raise Unsolved("infeasible")
        return max(found, key=self.mandate.objective)

    def by_peer(self) -> np.ndarray:
        return self.by_milp() if self.is_linear else self.by_enumeration()


@contextlib.contextmanager
def by_highs_alone() -> Iterator[None]:
    """Linear problems get no tree and no exchanges, so that HiGHS must find and prove."""
    with (
        mock.patch.multiple(DiscreteSearch, head_start=0, first_batches=0),
        mock.patch.object(Incumbent, "exchange"),
        mock.patch.object(DiscreteSearch, "_has_solves_left", return_value=False),
    ):
        yield


def draw_buildable(seed: int, form: int, number: int) -> Buildable:
    """A random mandate with discrete limits: linear for an even form, else small."""
    stated, rng = draw_mandate(seed, form // 2, number), np.random.default_rng([seed, number, 1])
    if form % 2:
        names, size = RISKS[5:], 6
        names = names[1:] if len(stated.returns) > 40 else names
    else:
        names, size = LINEAR, min(stated.returns.shape[1], 10)
    returns, even = stated.returns[:200, :size], np.full(size, 1 / size)

    def cut(risk: Risk, place: int) -> Risk:
        name = names[(form // 2 + 3 * place) % len(names)]
        level = rng.choice([-0.03, 0, 0.01] if "Shortfall" in name else [0.6, 0.9, 0.95])
        has_index = risk.benchmark is not None and name != "Concentration"
        return Risk(name, level, risk.benchmark[:200] if has_index else None)

    chances = None if stated.probabilities is None else stated.probabilities[:200]
    limited = [cut(risk, 1) for risk, _ in stated.limits[:1]]
    stated = stated.but(
        returns=returns,
        bounds=(stated.bounds[0], rng.choice([0.35, 0.6, 1])),
        risk=cut(stated.risk, 0),
        probabilities=None if chances is None else chances / chances.sum(),
        trading=stated.trading and (stated.trading[0][:size], stated.trading[1][:size]),
        penalty=stated.penalty * (form % 2),
    )
    limits = [(each, stated.risk_of(even, each) * rng.uniform(0.9, 2) or 1e-6) for each in limited]
    kinds = rng.random(3) < 0.55
    kinds[rng.integers(3)] = True
    least = rng.choice([0.1, 0.2, 0.27]) * (
        rng.choice([0, 0.5, 1], size) if rng.random() < 0.5 else 1
    )
    lot = rng.choice([0.05, 0.1, 0.07]) * (
        rng.choice([0, 1, 1, 1.5], size) if rng.random() < 0.5 else 1
    )
    most = int(rng.integers(2, 6)) if kinds[0] else None
    if form % 2:  # so that there are few boxes
        lot, most = (
            2.5 * (np.max(lot) if kinds[2] else 0),
            min(most or 3, 4 - 2 * kinds[1] * (stated.bounds[0] < 0)),
        )
    case = Buildable(stated.but(limits=tuple(limits)), most, least * kinds[1], lot * kinds[2])
    return with_choices(case, rng) if rng.random() < 0.5 else case


def with_choices(case: Buildable, rng: np.random.Generator) -> Buildable:
    """The case with counts among some assets, and assets that require others."""
    size = case.lot.size
    has_least = (case.least > 0) | (case.lot > 0)
    counts = []
    for _ in range(rng.integers(1, 3)):
        members = np.isin(range(size), rng.choice(size, min(size, rng.integers(2, 5)), False))
        fewest = int(rng.integers(3) * has_least[members].all())
        counts.append((members, fewest, max(fewest, int(rng.integers(1, 3)))))
    needed = rng.permutation(np.flatnonzero(has_least))[: rng.integers(4)].tolist()
    requires = [((each + int(rng.integers(1, size))) % size, each) for each in needed]
    return dataclasses.replace(case, counts=tuple(counts), requires=tuple(requires))
