"""Bound the optimum of a mandate with an EVaR, whose cones Clarabel often solves too roughly.

The EVaR is the largest expected loss over all probabilities within a relative entropy of
``-log(1 - level)`` from the given ones. Any few of those give a lower bound on it that is piecewise
linear, and so a relaxation of the mandate. Kelley's cutting planes add more until it is tight.
"""

import numpy as np
from scipy import special

from benchmarks.mandates import Mandate, Risk

MOST_ROUNDS = 40


def worst_probabilities(risk: Risk, mandate: Mandate, shares: np.ndarray) -> np.ndarray:
    """Those that attain the EVaR of a portfolio, on the scenarios that can happen."""
    gains = mandate.gains(shares) - (0 if risk.benchmark is None else risk.benchmark)
    gains, chances = gains[mandate.chances > 0], mandate.chances[mandate.chances > 0]
    lead = (gains - gains.min()) / (np.ptp(gains) or 1)

    def tilted(log_temperature: float) -> np.ndarray:
        return special.softmax(np.log(chances) - lead * np.exp(-log_temperature))

    outside, inside = -35.0, 10.0
    for _ in range(60):  # the end that is kept lies within the radius, so its cut is valid
        middle = (outside + inside) / 2
        if special.rel_entr(tilted(middle), chances).sum() <= -np.log(1 - risk.parameter):
            inside = middle
        else:
            outside = middle
    return tilted(inside)


def with_cuts(relaxed: Mandate, portfolios: list[np.ndarray]) -> Mandate:
    """The mandate with a further cut on each EVaR at each portfolio."""

    def cut(risk: Risk) -> Risk:
        if risk.name != "EVaR":
            return risk
        new = [worst_probabilities(risk, relaxed, shares) for shares in portfolios]
        return risk._replace(cuts=np.vstack(new if risk.cuts is None else [risk.cuts, *new]))

    limits = tuple((cut(risk), most) for risk, most in relaxed.limits)
    return relaxed.but(risk=cut(relaxed.risk), limits=limits)


def is_bounded_by(mandate: Mandate, shares: np.ndarray, objective: float) -> bool:
    """Whether cuts show that no portfolio beats an objective. They begin around ``shares``.

    Raises:
        Unsolved: If a relaxation is infeasible, so that the mandate is too; or if Clarabel fails.
    """
    relaxed = with_cuts(mandate, [shares])
    for _ in range(MOST_ROUNDS):
        optimum = relaxed.by_clarabel()
        if relaxed.objective(optimum) <= objective:
            return True
        relaxed = with_cuts(relaxed, [shares + (optimum - shares) / 4**n for n in range(8)])
    return False
