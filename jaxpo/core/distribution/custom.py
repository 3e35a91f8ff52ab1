"""Measures that users write themselves."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.density import kde
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.kernels import kernel_named
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.pytree import pytree, static
from jaxpo.errors import InputError


@pytree
class GainsMeasure(Measure):
    """Your own measure: a JAX function ``function(gains, probabilities)`` to one number.

    Args:
        function: Written in ``jax.numpy``. It must be continuous, but may have corners.
        convex: Set it only if the function is convex in the gains; an optimum is then reported as
            global.

    Example:
        >>> entropic = GainsMeasure(lambda g, p: jnp.log(p @ jnp.exp(-g)), convex=True)
        >>> float(entropic(jnp.zeros(4)))
        0.0
    """

    function: Callable[[Array, Array], Array] = static()
    convex: bool = static(default=False, kw_only=True)

    @property
    def traits(self) -> Traits:
        return Traits(convex=self.convex, paddable=False, custom=True)

    def value(self, at: Payoff) -> Array:
        return self.function(at.gains, at.probabilities)

    def __str__(self) -> str:
        return f"GainsMeasure({getattr(self.function, '__name__', 'function')})"


@pytree
class DensityMeasure(Measure):
    """Your own measure of the gain PDF: a JAX function ``function(grid, density)`` to one number.

    The grid and the bandwidth stay fixed while the portfolio moves. The measure is not assumed to
    be convex, so an optimum may be only local.

    Args:
        function: Written in ``jax.numpy``.
        grid: The values of the gain at which the density is estimated.
        bandwidth: The kernel's standard deviation.
        kernel: "gaussian", "triangular" or "epanechnikov".

    Raises:
        InputError: If the grid, the bandwidth or the kernel cannot be used.

    Example:
        >>> peak = DensityMeasure(lambda grid, density: density.max(), [-1.0, 0.0, 1.0], 1.0)
        >>> round(float(peak(jnp.zeros(4))), 4)
        0.3989
    """

    function: Callable[[Array, Array], Array] = static()
    grid: Any
    bandwidth: Any
    kernel: str = static(default="gaussian", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", np.array(self.grid, float))
        if self.grid.ndim != 1 or not np.isfinite(self.grid).all() or not self.bandwidth > 0:
            raise InputError(
                "DensityMeasure needs a list of finite grid points and a positive bandwidth."
            )
        if not kernel_named(self.kernel).has_gradient:
            raise InputError(
                f"the {self.kernel} kernel has no gradient to optimize with; choose another."
            )

    traits = Traits(paddable=False, custom=True)

    def value(self, at: Payoff) -> Array:
        grid = jnp.asarray(self.grid, at.gains.dtype)
        options: dict[str, Any] = {"probabilities": at.probabilities, "kernel": self.kernel}
        return self.function(grid, kde(at.gains, grid, self.bandwidth, **options))

    def __str__(self) -> str:
        return f"DensityMeasure({getattr(self.function, '__name__', 'function')})"
