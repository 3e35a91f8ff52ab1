"""The optimal value along the budget: where it is sampled, and when two values are equal.

The formulas work on NumPy arrays on the host, and on JAX arrays in a trace.
"""

from typing import Any

import numpy as np

from jaxpo.core.distribution.measure import Measure
from jaxpo.core.precision import namespace
from jaxpo.core.solver.point import Statistics
from jaxpo.core.tolerances import tolerances

# Budgets are searched up to this factor either way from the problem's own.
BUDGET_REACH = 1e9
# The first samples, as logarithms of the factor from the problem's budget: dense near it.
SAMPLES = np.concatenate(
    [[0.01, 0.03], np.arange(0.06, 0.7, 0.08), np.geomspace(0.8, 3, 9), [4, 6, 9, 14]]
)


def part_in_gain_units(risk: Measure, risk_aversion: Any) -> Any:
    """Of the objective. Skewness and kurtosis have no unit, so the gains' size is not theirs."""
    return 1 - risk_aversion if risk.traits.standardised else 1


def value_tolerance(
    risk: Measure, risk_aversion: Any, at: Statistics, deviation: Any, gain_scale: Any
) -> Any:
    """The difference below which two objectives near that of a portfolio are equal.

    Args:
        risk: The problem's measure.
        risk_aversion: Its weight.
        at: The portfolio's statistics.
        deviation: The standard deviation of its gains.
        gain_scale: The typical difference between the gains of single assets.

    Returns:
        A hundredth of what an exact answer may be off by in float64, plus the rounding error.
    """
    tolerance = tolerances(deviation)
    of_gains = part_in_gain_units(risk, risk_aversion)
    scale = (1 - risk_aversion) * deviation + risk_aversion * abs(at.risk)
    # A riskless portfolio has no scale of its own.
    scale = namespace(scale).maximum(scale, 1e-3 * of_gains * gain_scale)
    rounding = tolerance.rounding * (abs(at.objective) + of_gains * abs(at.mean))
    return 10 * tolerance.feasible * scale + rounding


def residual_of(found: Any, sought: Any, gains: Any, tolerance: Any) -> Any:
    """By how much some optimal values miss those sought.

    Under a gain in money the rounding error of the gains grows with the budget, even where the risk
    is nil. Once it exceeds the tolerance, a smaller residual shows no root and no sign.

    Args:
        found: The optimal values.
        sought: The values to compare them with.
        gains: The mean gain of each optimum, times ``part_in_gain_units``.
        tolerance: From ``value_tolerance``.

    Returns:
        The residuals; NaN where rounding hides them.
    """
    residuals = found - sought
    noise = tolerances(found).rounding * abs(gains)
    is_coarse = noise > 2 * tolerance + 10 * tolerances(found).feasible * abs(sought)
    return namespace(found).where(is_coarse & (abs(residuals) <= noise), np.nan, residuals)
