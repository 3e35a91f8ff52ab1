"""A given portfolio: its statistics, and the PDF of its gains."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpo.core.distribution.bandwidth import GRID_MARGIN, GRID_POINTS, check_rule, rule_of_thumb
from jaxpo.core.distribution.density import estimate, inner_nodes, mass_below
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.kernels import KernelName
from jaxpo.core.distribution.quantile import beyond_support, support
from jaxpo.core.feasible.blocks import RiskCaps
from jaxpo.core.solver.arguments import as_number, as_point, as_shares, compiled, normalise
from jaxpo.core.solver.point import evaluate_point
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.solve import statistics_at
from jaxpo.errors import InputError


class Valuation(NamedTuple):
    """What ``core.evaluate`` returns.

    Attributes:
        gains: The gain in each scenario.
        objective: ``(1 - a) * mean - a * risk``.
        mean: The mean gain.
        risk: The value of the problem's risk measure.
        violation: The largest amount by which a constraint is broken; 0 if none is.
    """

    gains: Array
    objective: Array
    mean: Array
    risk: Array
    violation: Array


class PDF(NamedTuple):
    """What ``core.gain_pdf`` returns.

    Attributes:
        grid: The gains at which the density is evaluated.
        density: The estimate at each of them.
        bandwidth: The standard deviation of the kernel.
        gains: The gain in each scenario.
        probabilities: Those of the scenarios.
        kernel: The name of the kernel. It is no leaf of the pytree.
    """

    grid: Array
    density: Array
    bandwidth: Array
    gains: Array
    probabilities: Array
    kernel: KernelName

    def _mass_below(self, values: ArrayLike, sign: int) -> Array:
        points = sign * jnp.asarray(values, self.gains.dtype)
        sample = sign * self.gains, self.probabilities, self.bandwidth
        return mass_below(points.ravel(), *sample, self.kernel).reshape(points.shape)

    def cdf(self, values: ArrayLike) -> Array:
        """The probability of a gain up to each value."""
        return self._mass_below(values, 1)

    def probability_above(self, values: ArrayLike) -> Array:
        """The probability of a gain above each value, accurate far into the tail."""
        return self._mass_below(values, -1)

    def on_grid(self, grid: Array) -> "PDF":
        """The same estimate at other gains."""
        nodes = inner_nodes(self.gains.size, grid, self.bandwidth, self.kernel)
        density = estimate(self.gains, self.probabilities, grid, self.bandwidth, self.kernel, nodes)
        return self._replace(grid=grid, density=density)


def payoff_of(point: ArrayProblem, shares: Array) -> Payoff:
    """What the measures see of a portfolio. Its gains are NaN unless the budget is positive."""
    at = point.payoff(shares)
    return at._replace(gains=jnp.where(point.budget > 0, at.gains, jnp.nan))


def if_rising(grid: Array) -> Array:
    """A grid; NaN unless it is in rising order."""
    return jnp.where(jnp.all(jnp.diff(grid) >= 0), grid, jnp.nan)


@compiled
def _evaluate(point: ArrayProblem, shares: Array) -> Valuation:
    # The unit in which a RiskLimit is broken has no one-sided slope in a probability of zero.
    refused = point.probabilities == 0 if RiskCaps.name in point.blocks else None
    violation = jnp.maximum(evaluate_point(normalise(point, refused), shares)[1], 0)
    figures = point.payoff(shares).gains, *statistics_at(point, shares), violation
    return Valuation._make(jnp.where(point.budget > 0, each, jnp.nan) for each in figures)


def evaluate(
    arrays: ArrayProblem, weights: ArrayLike, risk_aversion: ArrayLike, budget: ArrayLike
) -> Valuation:
    """The statistics of any portfolio, differentiable in every argument.

    Args:
        arrays: From ``Problem.to_jax()``.
        weights: The shares, in the order of the assets. They may break constraints.
        risk_aversion: a in ``(1 - a) * mean - a * risk``.
        budget: If it is not positive, every figure is NaN.

    Returns:
        ``gains``, ``objective``, ``mean``, ``risk`` and ``violation``. The violation of a bound is
        in shares. A linear constraint is first scaled to a largest coefficient of 1, and a
        ``RiskLimit`` is divided by ten times the size of its risk.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> arrays = jaxpo.Problem(scenarios, constraints=[jaxpo.Capacity([60, 200])]).to_jax()
        >>> found = evaluate(arrays, [1.0, 0.0], 0.0, 100.0)
        >>> round(float(found.mean), 4), round(float(found.violation), 4)
        (0.2, 0.4)
    """
    point = as_point(arrays, risk_aversion, budget)
    return _evaluate(point, as_shares(weights, "weights", point))


@compiled
def _gain_pdf(
    point: ArrayProblem,
    shares: Array,
    grid: Array | None,
    bandwidth: Array | None,
    kernel: KernelName,
    *,
    rule: str | None,
    points: int,
) -> PDF:
    """The estimate, on the default grid and by the ``rule`` unless a grid or bandwidth is given."""
    gains = payoff_of(point, shares).gains
    # The default grid would jump to take in a scenario beyond its ends.
    refused = beyond_support(gains, point.probabilities) if grid is None else None
    probabilities = normalise(point, refused).probabilities
    width = rule_of_thumb(gains, probabilities, rule) if bandwidth is None else bandwidth
    width = jnp.where(width > 0, width, jnp.nan)
    if grid is None:
        margin = GRID_MARGIN * width
        low, high = support(gains, probabilities)
        grid = jnp.linspace(low - margin, high + margin, points, dtype=gains.dtype)
    return PDF(grid, grid, width, gains, probabilities, kernel).on_grid(if_rising(grid))


def gain_pdf(
    arrays: ArrayProblem,
    weights: ArrayLike,
    budget: ArrayLike,
    *,
    grid: Any = None,
    bandwidth: ArrayLike | str | None = None,
    kernel: str = "gaussian",
    points: int = GRID_POINTS,
) -> PDF:
    """The kernel density estimate of a portfolio's gain, differentiable in every array.

    Args:
        arrays: From ``Problem.to_jax()``.
        weights: The shares, in the order of the assets.
        budget: If it is not positive, the density is NaN.
        grid: Gains in rising order, or the result is NaN. By default ``points`` even ones,
            which reach 5 bandwidths past all gains.
        bandwidth: A positive number, or the rule "scott" (the default) or "silverman".
        kernel: As for ``kde``.
        points: The size of the default grid. Unlike that of ``jaxpo.gain_pdf``, it does not grow to
            resolve the bandwidth: raise it if the points lie over half a bandwidth apart.

    Returns:
        ``grid``, ``density`` and ``bandwidth``, with the ``gains`` and their ``probabilities``.

    Raises:
        InputError: If a shape does not fit, or there is no such rule or kernel.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> pdf = gain_pdf(jaxpo.Problem(scenarios).to_jax(), [1.0, 0.0], 1.0)
        >>> round(float(jnp.trapezoid(pdf.density, pdf.grid)), 4), round(float(pdf.cdf(0.2)), 4)
        (1.0, 0.5)
    """
    point = as_point(arrays, 0.0, budget)
    rule = check_rule(bandwidth) if isinstance(bandwidth, str) else None
    width = None
    if bandwidth is not None and not isinstance(bandwidth, str):
        width = as_number(bandwidth, "the bandwidth", point.dtype)
    grid = None if grid is None else jnp.asarray(grid, point.dtype)
    if (shape := (points,) if grid is None else grid.shape) < (2,) or len(shape) > 1:
        raise InputError(f"the grid must be flat, with two points or more, not of shape {shape}.")
    shares = as_shares(weights, "weights", point)
    return _gain_pdf(point, shares, grid, width, KernelName.of(kernel), rule=rule, points=points)
