"""Mean-CVaR under discrete limits, in HiGHS and in skfolio. Nothing of ours is imported."""

import warnings
from typing import Any, NamedTuple

import numpy as np

LEVEL, RISK_AVERSION = 0.95, 0.5


class Task(NamedTuple):
    """Long-only shares. With lots, up to 1% of the budget may be left over."""

    returns: np.ndarray
    most: int | None = None
    least: float = 0.0
    upper: float = 1.0
    lot: np.ndarray | None = None

    def objective(self, shares: np.ndarray) -> float:
        gains = self.returns @ shares
        tail = -gains + np.maximum(gains[:, None] - gains, 0).mean(axis=1) / (1 - LEVEL)
        return float((1 - RISK_AVERSION) * gains.mean() - RISK_AVERSION * tail.min())


def options_for(gap: float, seconds: float) -> dict[str, Any]:
    return {"mip_rel_gap": gap, "mip_abs_gap": 0.0, "time_limit": float(seconds)}


def by_plain_highs(task: Task, gap: float, seconds: float) -> np.ndarray:
    """The textbook program, with one binary for each asset, and returns scaled to order one."""
    import highspy

    returns, model = task.returns / task.returns.std(), highspy.Highs()
    for name, value in (options_for(gap, seconds) | {"output_flag": False}).items():
        model.setOptionValue(name, value)
    (count, size), a = returns.shape, RISK_AVERSION
    shares = model.addVariables(size, ub=task.upper)
    threshold, shortfalls = model.addVariable(lb=-np.inf), model.addVariables(count)
    for row, shortfall in zip(returns, shortfalls, strict=True):
        columns = [*range(size), threshold.index, shortfall.index]
        model.addRow(0, np.inf, size + 2, np.array(columns, np.int32), np.append(row, [1, 1]))
    if task.lot is None:
        held = model.addBinaries(size)
        model.addConstrs(shares <= task.upper * held)
        model.addConstrs(shares >= task.least * held)
        model.addConstr(held.sum() <= (task.most or size))
    else:
        model.addConstrs(shares == task.lot * model.addIntegrals(size))
    model.addConstr((1 if task.lot is None else 0.99) <= shares.sum() <= 1)
    risk = threshold + shortfalls.sum() * (1 / count / (1 - LEVEL))
    model.minimize(a * risk - (1 - a) * (returns.mean(axis=0) * shares).sum())
    return np.array(model.vals(shares))


def by_skfolio(task: Task, gap: float, seconds: float) -> np.ndarray | None:
    """None for lots, which it does not offer."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    if task.lot is not None:
        return None
    model = MeanRisk(
        ObjectiveFunction.MAXIMIZE_UTILITY,
        RiskMeasure.CVAR,
        risk_aversion=RISK_AVERSION / (1 - RISK_AVERSION),
        cvar_beta=LEVEL,
        max_weights=task.upper,
        cardinality=task.most,
        threshold_long=task.least or None,
        solver="HIGHS",
        solver_params=options_for(gap, seconds),
    )
    with warnings.catch_warnings(action="ignore"):
        return model.fit(task.returns / task.returns.std()).weights_
