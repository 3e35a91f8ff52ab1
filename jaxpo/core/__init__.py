"""The traceable layer, for your own ``jit``, ``vmap`` and ``grad``.

It takes and returns arrays and pytrees, follows the input dtype and reports by status.
For float64, enable x64 yourself before you call ``Problem.to_jax``.
"""

from jaxpo.core.distribution.density import kde
from jaxpo.core.feasible.projection import project
from jaxpo.core.feasible.transforms import (
    adaptive_projected_gradient,
    keep_feasible,
    projected_gradient,
)
from jaxpo.core.solver.solve import solve

__all__ = [
    "adaptive_projected_gradient",
    "kde",
    "keep_feasible",
    "project",
    "projected_gradient",
    "solve",
]
