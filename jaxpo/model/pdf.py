"""The estimated density of some gains, and what can be read from it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpo.core.distribution.bandwidth import GRID_MARGIN, GRID_POINTS, check_rule, rule_of_thumb
from jaxpo.core.distribution.density import DIRECT_BLOCK, estimate, inner_nodes, mass_below
from jaxpo.core.distribution.moments import deviation
from jaxpo.errors import InputError, warn
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.numbers import finite_list, floats, number, whole
from jaxpo.runtime import sizes
from jaxpo.runtime.padding import padded_length
from jaxpo.runtime.programs import run

WIDEST_STEP = 0.5  # the most bandwidths between two points of a default grid


def choose_bandwidth(
    gains: np.ndarray, probabilities: np.ndarray, rule: float | str | None
) -> float:
    """Check a given bandwidth, or compute one by a rule of thumb."""
    if rule is not None and not isinstance(rule, str):
        return number(rule, "the bandwidth", positive=True)
    return float(rule_of_thumb(gains, probabilities, None if rule is None else check_rule(rule)))


def even_grid(low: float, high: float, bandwidth: float, points: int = GRID_POINTS) -> np.ndarray:
    """Evenly spaced points that resolve the bandwidth. Doubling their number limits compiling."""
    while high - low > WIDEST_STEP * bandwidth * (points - 1) and 2 * points <= sizes.GRID.most:
        points *= 2
    if high - low > bandwidth * (points - 1):
        warn(
            f"the gains reach from {low:.3g} to {high:.3g}, which {points:,} points cannot resolve "
            f"at a bandwidth of {bandwidth:.3g}, so areas on this grid are wrong. Give a grid= "
            "over the gains that matter, or a larger bandwidth=."
        )
    return np.linspace(low, high, points)


def as_grid(grid: Any) -> np.ndarray:
    """Check that a user's grid has at least two points in rising order, and copy it."""
    size = getattr(grid, "size", None) or (len(grid) if hasattr(grid, "__len__") else 1)
    sizes.check_size("the grid", size, sizes.GRID, 200.0 * size)
    points = finite_list(grid, "the grid")
    if points.size < 2 or (np.diff(points) <= 0).any():
        raise InputError("the grid must have at least two points, in strictly rising order.")
    return points


def describe_grid(grid: np.ndarray) -> str:
    """A grid's size and range, for a summary."""
    return f"{grid.size} points from {grid[0]:.6g} to {grid[-1]:.6g}"


def density_on(
    grid: np.ndarray,
    gains: np.ndarray,
    probabilities: np.ndarray,
    bandwidth: float,
    kernel: str,
    method: str = "auto",
) -> np.ndarray:
    """The kernel estimate on a grid. Padding lets similar numbers of scenarios share a program."""
    nodes = inner_nodes(gains.size, grid, bandwidth, kernel, method)
    sample = pad_scenarios(gains, probabilities)
    return np.array(run(estimate, *sample, grid, float(bandwidth), kernel=kernel, nodes=nodes))


def pad_scenarios(gains: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scenarios, followed by some of probability zero."""
    extra = (0, padded_length(gains.size) - gains.size)
    return np.pad(gains, extra, mode="edge"), np.pad(probabilities, extra)


def _bootstrap_densities(
    seed: Array,
    gains: Array,
    probabilities: Array,
    grid: Array,
    bandwidth: Array,
    kernel: str,
    nodes: int,
    draws: int,
) -> Array:
    """The kernel estimate on the grid for each of ``draws`` bootstrap samples of the scenarios."""

    def draw(key: Array) -> Array:
        counts = jnp.zeros_like(gains)
        counts = counts.at[jax.random.randint(key, gains.shape, 0, gains.size)].add(1)
        reweighted = counts * probabilities / (counts @ probabilities)
        return estimate(gains, reweighted, grid, bandwidth, kernel, nodes)

    keys = jax.random.split(jax.random.key(seed), draws)
    return lax.map(draw, keys, batch_size=min(draws, max(1, DIRECT_BLOCK // gains.size)))


@dataclass(frozen=True, eq=False, repr=False)
class GainPDF(Displayed):
    """A kernel density estimate of a portfolio's gain over the scenarios, from ``gain_pdf``.

    It is not rescaled to integrate to 1 on its grid: ``mass_outside`` is what the grid misses.

    Attributes:
        grid: The gains at which the density is evaluated, in rising order.
        density: The estimate at each point of the grid.
        bandwidth: The standard deviation of the kernel.
        kernel: The name of the kernel.
        gains: The gain in each scenario of positive probability.
        probabilities: The probabilities of those scenarios.
        label: The name and the unit of the gains, for the axis of a plot.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> pdf = jaxpo.gain_pdf(jaxpo.Problem(scenarios), [1, 0])
        >>> round(pdf.mean, 6), round(pdf.cdf(0.2), 6)
        (0.2, 0.5)
    """

    grid: np.ndarray
    density: np.ndarray
    bandwidth: float
    kernel: str
    gains: np.ndarray
    probabilities: np.ndarray
    label: str = "Gain"

    @property
    def mean(self) -> float:
        """The mean of the gains."""
        return float(self.probabilities @ self.gains)

    @property
    def std(self) -> float:
        """The standard deviation of the gains themselves, which the smoothing does not widen."""
        return float(deviation(self.gains, self.probabilities))

    @property
    def mass_outside(self) -> float:
        """The probability of a gain beyond either end of the grid."""
        return self.cdf(self.grid[0]) + self.probability_above(self.grid[-1])

    def _mass_below(self, values: Any, sign: int) -> Any:
        """The CDF of ``sign`` times the gain. So an upper tail is never computed as 1 - CDF."""
        points = floats(values, "the gain")
        gains, probabilities = pad_scenarios(sign * self.gains, self.probabilities)
        sample = gains, probabilities, float(self.bandwidth)
        mass = np.clip(run(mass_below, sign * points.ravel(), *sample, kernel=self.kernel), 0, 1)
        return mass.reshape(points.shape) if points.ndim else float(mass[0])

    def cdf(self, values: Any) -> Any:
        """The probability of a gain up to each value. It sums the kernels' CDFs, using no grid.

        Args:
            values: A gain, or an array of them.

        Returns:
            Probabilities in the same shape.
        """
        return self._mass_below(values, 1)

    def probability_above(self, values: Any) -> Any:
        """The probability of a gain above each value, accurate far into the tail.

        Args:
            values: A gain, or an array of them.

        Returns:
            Probabilities in the same shape.
        """
        return self._mass_below(values, -1)

    def quantile(self, levels: Any) -> Any:
        """The smallest gain at which the CDF reaches each level.

        Args:
            levels: A probability, or an array of them.

        Returns:
            Gains in the same shape.
        """
        wanted = finite_list(np.ravel(levels), "each level", low=0, high=1)
        reach = 10 * self.bandwidth
        low = np.full_like(wanted, self.gains.min() - reach)
        high = np.full_like(wanted, self.gains.max() + reach)
        for _ in range(60):
            middle = (low + high) / 2
            short = self.cdf(middle) < wanted
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return high.reshape(np.shape(levels)) if np.ndim(levels) else float(high[0])

    def band(
        self, *, coverage: float = 0.9, draws: int = 200, seed: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """A pointwise bootstrap confidence band for the density, at this bandwidth.

        Scenarios are drawn with replacement and keep their relative probabilities.

        Args:
            coverage: The fraction of the bootstrap densities that lie between the edges at a point.
            draws: How many bootstrap samples to take.
            seed: The seed of the random draws.

        Returns:
            The lower and the upper edge, each with a value for each point of the grid.
        """
        outside = (1 - number(coverage, "coverage", low=0, high=1)) / 2
        values = whole(draws, "draws", 2) * self.grid.size
        sizes.check_size("the bootstrap", values, sizes.SWEEP, 24.0 * values)
        nodes = inner_nodes(self.gains.size, self.grid, self.bandwidth, self.kernel)
        sample = self.gains, self.probabilities, self.grid, float(self.bandwidth)
        options: dict[str, Any] = {"kernel": self.kernel, "nodes": nodes, "draws": draws}
        densities = run(_bootstrap_densities, whole(seed, "seed", 0), *sample, **options)
        lower, upper = np.quantile(densities, [outside, 1 - outside], axis=0)
        return lower, upper

    def _summary(self) -> Summary:
        facts = {
            "mean": self.mean,
            "standard deviation": self.std,
            "kernel": self.kernel,
            "bandwidth": self.bandwidth,
            "grid": describe_grid(self.grid),
            "mass outside the grid": self.mass_outside,
        }
        return Summary(f"Gain PDF of {self.gains.size} scenarios", facts)


def gridless_pdf(gains: np.ndarray, probabilities: np.ndarray, bandwidth: float) -> GainPDF:
    """A PDF with an empty grid, for its CDF alone. So the bandwidth may be as small as need be."""
    possible = probabilities > 0
    none = np.zeros(0)
    return GainPDF(none, none, bandwidth, "gaussian", gains[possible], probabilities[possible])


def estimate_pdf(
    gains: np.ndarray,
    probabilities: np.ndarray,
    *,
    grid: Any = None,
    bandwidth: float | str | None = None,
    kernel: str = "gaussian",
    method: str = "auto",
    label: str = "Gain",
) -> GainPDF:
    """The PDF of any weighted gains, with the default bandwidth and grid."""
    gains = gains[probabilities > 0]
    probabilities = probabilities[probabilities > 0]
    width = choose_bandwidth(gains, probabilities, bandwidth)
    if grid is None:
        margin = GRID_MARGIN * width
        grid = even_grid(gains.min() - margin, gains.max() + margin, width)
    grid = as_grid(grid)
    density = density_on(grid, gains, probabilities, width, kernel, method)
    return GainPDF(grid, density, width, kernel, gains, probabilities, label)
