"""The density that a manager wants, and where it matters."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpo.core.distribution.discrepancies import TargetDensity
from jaxpo.core.distribution.kernels import KernelName, kernel_named
from jaxpo.core.study.reshaping import region_weight
from jaxpo.errors import InputError, expect, warn
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.labels import check_probabilities
from jaxpo.model.numbers import finite_list, floats, number
from jaxpo.model.pdf import GainPDF, as_grid, describe_grid, estimate_pdf


class Region:
    """A range of gains, as a weight for a ``Target``: near 1 inside, and near 0 outside.

    Each edge is a logistic curve, such as ``1 / (1 + exp((above - gain) / softness))``.

    ``Region(above=x)`` is the profit tail, ``Region(below=x)`` the loss tail, both together a
    band, and ``one | other`` their union.

    Args:
        softness: The scale of the logistic edges, in gain units.
        above: The lower end of the range; none by default.
        below: The upper end; none by default.

    Raises:
        InputError: If no gain lies in the range.

    Example:
        >>> Region(above=1.0, softness=0.1)([0.0, 1.0, 2.0]).round(3).tolist()
        [0.0, 0.5, 1.0]
    """

    def __init__(
        self, *, softness: float, above: float | None = None, below: float | None = None
    ) -> None:
        low = -math.inf if above is None else number(above, "above")
        high = math.inf if below is None else number(below, "below")
        if low >= high:
            raise InputError(
                f"no gain is above {low:g} and below {high:g}. For both tails, join two regions "
                "with |."
            )
        self._ranges = [(low, high, number(softness, "softness", positive=True))]

    def __or__(self, other: "Region") -> "Region":
        union = Region(softness=1.0)
        union._ranges = sorted(self._ranges + other._ranges)
        return union

    def __call__(self, gains: Any) -> np.ndarray:
        """The weight at each gain."""
        return region_weight(floats(gains, "the gains"), self._ranges)

    def __str__(self) -> str:
        return self.in_words("{:.5g}".format)

    def in_words(self, format_gain: Callable[[float], str]) -> str:
        """The ranges as text, with each edge written by ``format_gain``."""
        phrases = []
        for low, high, _ in self._ranges:
            sides = [(side, x) for side, x in (("above", low), ("below", high)) if math.isfinite(x)]
            phrases.append(" and ".join(f"{side} {format_gain(edge)}" for side, edge in sides))
        return ", or ".join(phrases) or "anywhere"

    @property
    def edges(self) -> list[float]:
        """The finite ends of the ranges, at which the logistic edges are centred."""
        return [x for low, high, _ in self._ranges for x in (low, high) if math.isfinite(x)]

    def probability(self, pdf: GainPDF) -> float:
        """The probability of a gain in the region, whose edges are taken as sharp.

        Args:
            pdf: From ``gain_pdf``.

        Returns:
            A number from 0 to 1.
        """
        total = 0.0
        covered = -math.inf  # the ranges are sorted, and an overlap must count only once
        for low, high, _ in self._ranges:
            beyond = pdf.probability_above(max(high, covered))
            total += pdf.probability_above(max(low, covered)) - beyond
            covered = max(covered, high)
        return total

    def counted(self, gains: np.ndarray, probabilities: np.ndarray) -> float:
        """The probability of the scenarios whose gains lie in the region, without smoothing.

        Args:
            gains: One for each scenario. A gain within rounding of an edge is not beyond it.
            probabilities: Those of the scenarios.

        Returns:
            A number from 0 to 1.
        """
        rounding = 1e-12 * np.abs(gains).max()
        inside = [
            (low + rounding < gains) & (gains < high - rounding) for low, high, _ in self._ranges
        ]
        return min(float(probabilities @ np.any(inside, axis=0)), 1.0)


def on_grid(given: Any, grid: np.ndarray, what: str) -> np.ndarray:
    """Evaluate a number, an array or a function on the grid, and check that it is not negative."""
    values = floats(given(grid.copy()) if callable(given) else given, what)
    if values.ndim and values.shape != grid.shape:
        raise InputError(f"{what} has shape {values.shape}, but the grid has {grid.size} points.")
    values = np.full(grid.shape, values)
    wrong = ~np.isfinite(values) | (values < -1e-9 * np.abs(values).max())
    if wrong.any():
        raise InputError(
            f"{what} must be finite and not negative, but is {values[wrong][0]:g} at the gain "
            f"{grid[wrong][0]:g}."
        )
    return np.maximum(values, 0)


class Target(Displayed):
    """The density of the gain that ``match`` tries to reach, and where it matters.

    The gap between a portfolio's density and this one is multiplied by the weight at each gain. So
    the density need only be right where the weight is not near zero.

    Args:
        grid: Gains in rising order. The discrepancy is integrated over them.
        density: The wanted density: its values on the grid, or a function of the gains.
        weight: How much each gain matters: values on the grid, a function, or a ``Region``. It is 1
            by default.
        bandwidth: The bandwidth with which a portfolio's density is estimated for the comparison.
            By default it is that of the PDF of the match's starting portfolio.
        kernel: The name of the kernel for that estimate.

    Attributes:
        region: The weight, if it was given as a ``Region``.

    Raises:
        InputError: If a value is negative or not finite, or the weight is zero everywhere.

    Example:
        >>> Target([0.0, 1.0, 2.0], [0.0, 1.0, 0.0], weight=lambda gain: gain / 2).weight.tolist()
        [0.0, 0.5, 1.0]
    """

    def __init__(
        self,
        grid: Any,
        density: Any,
        *,
        weight: Any = None,
        bandwidth: float | None = None,
        kernel: str = "gaussian",
    ) -> None:
        kernel_named(kernel)
        self.grid = as_grid(grid)
        self.density = on_grid(density, self.grid, "the target's density")
        self.weight = on_grid(1.0 if weight is None else weight, self.grid, "the target's weight")
        self.region = weight if isinstance(weight, Region) else None
        self.bandwidth = (
            None if bandwidth is None else number(bandwidth, "the bandwidth", positive=True)
        )
        self.kernel = kernel
        if not self.weight.any():
            raise InputError(
                "the target's weight is zero on the whole grid, so there is nothing to match."
            )
        if (mass := np.trapezoid(self.density, self.grid)) > 1.5:
            warn(
                f"the target's density integrates to {mass:.3g}, but a gain PDF to 1. Divide it "
                "by its integral."
            )

    @classmethod
    def from_pdf(cls, pdf: GainPDF, *, weight: Any = None) -> "Target":
        """The gain PDF of another portfolio as the target.

        Args:
            pdf: From ``gain_pdf``.
            weight: As for ``Target``.

        Returns:
            A target with that PDF's grid, bandwidth and kernel.
        """
        expect(pdf, GainPDF, "pdf", "the result of gain_pdf")
        return cls(pdf.grid, pdf.density, weight=weight, bandwidth=pdf.bandwidth, kernel=pdf.kernel)

    @classmethod
    def from_samples(
        cls,
        gains: Any,
        *,
        probabilities: Any = None,
        weight: Any = None,
        grid: Any = None,
        bandwidth: float | str | None = None,
        kernel: str = "gaussian",
    ) -> "Target":
        """The kernel estimate of some gains as the target.

        Args:
            gains: A sample of gains, such as a benchmark's in each scenario.
            probabilities: One for each gain; equal by default.
            weight: As for ``Target``.
            grid: As for ``gain_pdf``.
            bandwidth: As for ``gain_pdf``.
            kernel: As for ``gain_pdf``.

        Returns:
            A target with the estimate's grid, bandwidth and kernel.
        """
        values = finite_list(gains, "the samples")
        labels = gains.index if isinstance(gains, pd.Series) else pd.RangeIndex(values.size)
        probabilities = check_probabilities(probabilities, labels)
        pdf = estimate_pdf(values, probabilities, grid=grid, bandwidth=bandwidth, kernel=kernel)
        return cls.from_pdf(pdf, weight=weight)

    def to_jax(self) -> TargetDensity:
        """The target for ``core.discrepancy`` and ``core.match``, in JAX's default precision.

        Returns:
            A pytree with ``grid``, ``density``, ``weight`` and ``bandwidth``.
        """
        arrays = jax.tree.map(jnp.array, [self.grid, self.density, self.weight, self.bandwidth])
        return TargetDensity._make([*arrays, KernelName(self.kernel)])

    def _summary(self) -> Summary:
        facts = {
            "grid": describe_grid(self.grid),
            "weighted probability": float(np.trapezoid(self.weight * self.density, self.grid)),
            "kernel": self.kernel,
            "bandwidth": self.bandwidth or "that of the start",
        }
        return Summary("Target", facts)
