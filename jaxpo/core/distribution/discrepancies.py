"""How far the gain PDF is from a target."""

import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.density import estimate
from jaxpo.core.distribution.hinges import Onset, Payoff, Smoothing
from jaxpo.core.distribution.indexing import interpolate
from jaxpo.core.distribution.kernels import KernelName
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.distribution.moments import deviation
from jaxpo.core.distribution.quantile import beyond_support, support
from jaxpo.core.pytree import pytree, static
from jaxpo.errors import InputError, expect


class TargetDensity(NamedTuple):
    """A target of ``jaxpo.core``.

    Attributes:
        grid: The gains over which the discrepancy is integrated, in rising order.
        density: The wanted density at each of them.
        weight: How much each matters.
        bandwidth: That with which a portfolio's density is estimated; None for that of the start.
        kernel: The name of the kernel for that estimate. It is no leaf of the pytree.
    """

    grid: Array
    density: Array
    weight: Array
    bandwidth: Any
    kernel: KernelName = KernelName("gaussian")


class Discrepancy:
    """A distance from the target, computed from the gain PDF on some grid."""

    # Whether it has a gradient when the PDF and the target do not overlap.
    reaches_far: ClassVar[bool] = False

    def grid(self, gains: Array, probabilities: Array, target: TargetDensity) -> Array:
        """Where the gain PDF is needed."""
        return target.grid

    def between(self, grid: Array, density: Array, target: TargetDensity) -> Array:
        """The distance of ``density`` from the target."""
        raise TypeError(f"{type(self).__name__} defines no distance")


@pytree
class Lp(Discrepancy):
    """The integral of ``weight * |density - target| ** p`` over the target's grid.

    The weight is the target's. With p = 2 this is the default discrepancy of ``match``.

    Args:
        p: The power, 1 or more.

    Raises:
        InputError: If the power is below 1 or infinite.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> found = jaxpo.match(problem, target, start=1 / 40, discrepancy=jaxpo.Lp(1))
        >>> found.removed > 0.9
        True
    """

    p: float = static(default=2)

    def __post_init__(self) -> None:
        if not (isinstance(self.p, numbers.Real) and 1 <= float(self.p) < float("inf")):
            raise InputError(f"Lp needs a finite power of 1 or more, not {self.p!r}.")

    def between(self, grid: Array, density: Array, target: TargetDensity) -> Array:
        difference = density - target.density
        power = difference**2 if self.p == 2 else jnp.abs(difference) ** self.p
        return jnp.trapezoid(target.weight * power, grid)


@pytree
class KullbackLeibler(Discrepancy):
    """The generalised Kullback-Leibler divergence of the gain PDF d from the target density t.

    It is the integral of ``weight * (t * log(t / d) - t + d)``, with the target's weight, and is
    never negative. To keep it finite, 1e-10 of the target's peak is first added to both densities.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> options = {"start": 1 / 40, "discrepancy": jaxpo.KullbackLeibler()}
        >>> jaxpo.match(problem, target, **options).removed > 0.9
        True
    """

    def between(self, grid: Array, density: Array, target: TargetDensity) -> Array:
        floor = 1e-10 * jnp.max(target.density)  # compact kernels and binning give zeros
        wanted = target.density + floor
        density = density + floor
        terms = wanted * jnp.log(wanted / density) - wanted + density
        return jnp.trapezoid(target.weight * jnp.maximum(terms, 0), grid)


def quantile_function(grid: Array, density: Array) -> Callable[[Array], Array]:
    """The inverse of the density's CDF, once that is scaled to end at 1."""
    mass = jnp.cumsum(jnp.diff(grid) * (density[1:] + density[:-1]))
    return lambda levels: interpolate(levels, jnp.pad(mass, (1, 0)) / mass[-1], grid)


@pytree
class Wasserstein(Discrepancy):
    """The weighted Wasserstein distance from the target, to the power ``order``.

    It is the mean of ``weight(T(u)) * |Q(u) - T(u)| ** order`` over u from 0 to 1, where Q and T
    are the quantile functions of the gain PDF and of the target. Unlike the other discrepancies,
    it has a gradient even where the two densities do not overlap.

    Args:
        order: 1 or 2.

    Raises:
        InputError: For any other order.

    Example:
        >>> import jaxpo
        >>> problem = jaxpo.Problem(jaxpo.datasets.energy().scenarios)
        >>> target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, 1 / 40), above=1.2, extra=0.1)
        >>> found = jaxpo.match(problem, target, start=1 / 40, discrepancy=jaxpo.Wasserstein())
        >>> found.removed > 0.9
        True
    """

    order: int = static(default=2)

    reaches_far = True

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise InputError(f"the order of Wasserstein must be 1 or 2, not {self.order!r}.")

    def grid(self, gains: Array, probabilities: Array, target: TargetDensity) -> Array:
        # By Chebyshev's inequality no level lies 64 standard deviations out. A rare catastrophe
        # may, and a grid that reached it would have all other gains between two of its points.
        far = jnp.abs(gains - probabilities @ gains) > 64 * deviation(gains, probabilities)
        low, high = support(gains, jnp.where(far, 0, probabilities))
        reach = 5 * target.bandwidth
        points = max(target.grid.size, 512)
        return jnp.linspace(low - reach, high + reach, points, dtype=gains.dtype)

    def between(self, grid: Array, density: Array, target: TargetDensity) -> Array:
        count = 1024  # levels of the midpoint rule
        levels = (jnp.arange(count, dtype=grid.dtype) + 0.5) / count
        wanted = quantile_function(target.grid, target.density)(levels)
        distance = quantile_function(grid, density)(levels) - wanted
        power = distance**2 if self.order == 2 else jnp.abs(distance)
        return jnp.mean(interpolate(wanted, target.grid, target.weight) * power)


def check_discrepancy(given: Any) -> Discrepancy:
    """A user's choice of discrepancy, which is ``Lp(2)`` by default."""
    given = Lp() if given is None else given
    expect(given, Discrepancy, "discrepancy", "Lp(), KullbackLeibler() or Wasserstein()")
    return given


@pytree
class Mismatch(Measure, internal=True):
    """The discrepancy from a target, as a measure of the gains."""

    target: TargetDensity
    discrepancy: Discrepancy
    nodes: int = static()

    traits = Traits()

    def _density(self, gains: Array, probabilities: Array) -> tuple[Array, Array]:
        grid = self.discrepancy.grid(gains, probabilities, self.target)
        *_, bandwidth, kernel = self.target
        return grid, estimate(gains, probabilities, grid, bandwidth, kernel, self.nodes)

    def value(self, at: Payoff) -> Array:
        return self.discrepancy.between(*self._density(at.gains, at.probabilities), self.target)

    def onset(self, at: Payoff) -> Onset:
        # A discrepancy that reaches far has a grid over the gains, which a new extreme would move.
        moves_grid = self.discrepancy.reaches_far
        return Onset(jumps=beyond_support(at.gains, at.probabilities) if moves_grid else None)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        # Linearising the density in the gains keeps the value and the gradient, and gives the
        # Gauss-Newton Hessian, which is cheap and positive semidefinite.
        fixed = lax.stop_gradient(at.gains)
        here, change = jax.jvp(
            lambda gains: self._density(gains, at.probabilities), (fixed,), (at.gains - fixed,)
        )
        return self.discrepancy.between(here[0] + change[0], here[1] + change[1], self.target)
