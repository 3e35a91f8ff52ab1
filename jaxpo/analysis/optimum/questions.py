"""Questions about one portfolio: the best one, the statistics of any, and its gain PDF."""

from typing import Any

import numpy as np

from jaxpo.analysis.optimum.efficient import EfficientFrontier
from jaxpo.analysis.optimum.frontier_limits import spare_blocks
from jaxpo.analysis.optimum.portfolio import Portfolio, Solution, label_shares, to_solution
from jaxpo.analysis.optimum.readings import gains_of, shares_of, violations_of
from jaxpo.errors import InputError
from jaxpo.model.numbers import BALANCED, aversion, number
from jaxpo.model.pdf import GainPDF, estimate_pdf
from jaxpo.model.problem import Problem, check_distribution
from jaxpo.model.tracing import traceable_as
from jaxpo.search import Engine, check_problem, deadline


@traceable_as("solve")
def optimize(
    problem: Problem,
    *,
    risk_aversion: float | None = None,
    min_mean: float | None = None,
    max_risk: float | None = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """The optimal portfolio for a risk aversion, a minimum mean or a maximum risk.

    Args:
        problem: What to solve.
        risk_aversion: a in ``(1 - a) * mean - a * risk``, from 0 to 1; 0.5 if nothing is given.
        min_mean: Instead, minimise the risk subject to a mean of at least this. The objective is
            then minus the risk, plus the problem's extra term.
        max_risk: Instead, maximise the mean subject to a risk of at most this. The objective is
            then the mean, plus that term.
        starts: For a problem that is not convex, the number of starting portfolios. The best of
            their local optima is returned.
        seed: The seed of the random starts.
        time_limit: The seconds after which a search returns its best portfolio, marked
            ``is_cut_short``. It takes a search to meet ``Holdings``, ``MinimumSize`` or ``Lots``,
            or to try many ``starts``. A single convex solve always runs to its end.
        progress: Whether to show the progress of such a search. By default it appears after a few
            seconds, in terminals and notebooks.

    Returns:
        The shares, their objective, mean and risk, and the shadow prices of the limits that bind.

    Raises:
        InputError: If more than one goal is given, or the objective is not finite.
        InfeasibleError: If no portfolio meets the constraints, or the mean or risk asked for.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If no optimum could be proved, or a search found no portfolio.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"up": [0.03, -0.01], "down": [-0.01, 0.01]})
        >>> best = jaxpo.optimize(jaxpo.Problem(scenarios, risk=jaxpo.Variance()), risk_aversion=1)
        >>> best.weights.round(6).to_dict()
        {'up': 0.333333, 'down': 0.666667}
    """
    if sum(value is not None for value in (risk_aversion, min_mean, max_risk)) > 1:
        raise InputError("give only one of risk_aversion, min_mean and max_risk.")
    engine = Engine(problem, starts=starts, seed=seed, spare=spare_blocks)
    with deadline(time_limit, progress):
        if min_mean is not None:
            return EfficientFrontier(engine).with_mean(number(min_mean, "min_mean"))
        if max_risk is not None:
            return EfficientFrontier(engine).with_risk(number(max_risk, "max_risk"))
        a = BALANCED if risk_aversion is None else aversion(risk_aversion)
        point = engine.arrays.at(a)
        return to_solution(problem, engine.single(point, engine.solve(point)), a)


@traceable_as("evaluate")
def evaluate(
    problem: Problem, weights: Any, *, risk_aversion: float = BALANCED, default: float | None = None
) -> Portfolio:
    """The objective, mean and risk of any portfolio, and the constraints that it breaks.

    Args:
        problem: The problem.
        weights: The shares, which need not be feasible.
        risk_aversion: a in ``(1 - a) * mean - a * risk``, from 0 to 1.
        default: The share of assets that a mapping leaves out.

    Returns:
        Its objective, mean, risk and violations.

    Raises:
        InputError: If the shares do not fit the assets, or a gain is not defined.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> round(jaxpo.evaluate(jaxpo.Problem(scenarios), {"wind": 0.5, "gas": 0.5}).mean, 6)
        0.125
    """
    engine = Engine(problem, spare=spare_blocks)
    shares = shares_of(problem, weights, default)
    a = aversion(risk_aversion)
    found = engine.evaluate(engine.arrays.at(a), shares)
    if not np.isfinite(found.mean[0]):
        gains_of(problem, shares)  # to name the scenario
    statistics = found.objective.item(), found.mean.item(), found.risk.item()
    violations = violations_of(problem, shares)
    return Portfolio(problem, label_shares(problem, shares), *statistics, a, violations)


@traceable_as("gain_pdf")
def gain_pdf(
    problem: Problem,
    weights: Any,
    *,
    grid: Any = None,
    bandwidth: float | str | None = None,
    kernel: str = "gaussian",
    method: str = "auto",
    default: float | None = None,
) -> GainPDF:
    """The probability density of a portfolio's gain.

    Args:
        problem: Its scenarios and gain are used.
        weights: The shares.
        grid: The gains at which to evaluate the density. By default they are evenly spaced and
            reach 5 bandwidths beyond the extreme gains: 512 points, or two to a bandwidth if more.
        bandwidth: The kernel's standard deviation: a number, "scott" (the default,
            ``1.06 s n^(-1/5)``) or "silverman" (``0.9 min(s, IQR / 1.34) n^(-1/5)``),
            with ``n = 1 / sum(probabilities ** 2)``.
        kernel: "gaussian", "triangular", "epanechnikov" or "rectangular".
        method: "auto", "direct" or "binned", as for ``core.kde``.
        default: The share of assets that a mapping of ``weights`` leaves out.

    Returns:
        The density on its grid, with its CDF, quantiles and bootstrap band.

    Raises:
        InputError: If an option cannot be used, or a gain is not defined.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> pdf = jaxpo.gain_pdf(jaxpo.Problem(scenarios), [1, 0], bandwidth=0.01)
        >>> round(pdf.probability_above(0.3), 6)
        0.25
    """
    check_problem(problem)
    check_distribution(problem, "a gain PDF")
    gains = gains_of(problem, shares_of(problem, weights, default))
    probabilities = problem.scenarios.tables.probabilities
    options: dict[str, Any] = {"bandwidth": bandwidth, "kernel": kernel, "method": method}
    return estimate_pdf(gains, probabilities, grid=grid, label=problem.gain.label, **options)
