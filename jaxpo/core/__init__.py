"""The traceable layer, for your own ``jit``, ``vmap`` and ``grad``.

Its functions take and return arrays and pytrees, and compute in the dtype of their input. A failed
solve is reported by a status, not an exception. For float64, enable JAX's x64 mode yourself before
you call ``Problem.to_jax``.
"""

import importlib
from typing import TYPE_CHECKING

from jaxpo.core.distribution.density import kde
from jaxpo.core.feasible.projection import project
from jaxpo.core.solver.solve import solve
from jaxpo.core.study.costs import marginal_cost
from jaxpo.core.study.matching import discrepancy, match
from jaxpo.core.study.portfolio import evaluate, gain_pdf
from jaxpo.core.study.targets import boost_band, boost_high_gains, trim_losses

if TYPE_CHECKING:
    from jaxpo.core.feasible.transforms import (
        adaptive_projected_gradient,
        keep_feasible,
        projected_gradient,
    )
else:
    # optax is slow to import, so it loads with the first transform.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'jaxpo.core' has no attribute {name!r}")
        return getattr(importlib.import_module("jaxpo.core.feasible.transforms"), name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "adaptive_projected_gradient",
    "boost_band",
    "boost_high_gains",
    "discrepancy",
    "evaluate",
    "gain_pdf",
    "kde",
    "keep_feasible",
    "marginal_cost",
    "match",
    "project",
    "projected_gradient",
    "solve",
    "trim_losses",
]
