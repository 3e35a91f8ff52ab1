"""Figures of the results. Each draws on ``ax``, or on new axes, and returns them."""

from jaxpo.plot._allocation import allocation
from jaxpo.plot._decisions import chance_curve, compare
from jaxpo.plot._matching import convergence, match_curve, pdf
from jaxpo.plot._values import frontier, holdings_curve, landscape, marginal_cost

__all__ = [
    "allocation",
    "chance_curve",
    "compare",
    "convergence",
    "frontier",
    "holdings_curve",
    "landscape",
    "marginal_cost",
    "match_curve",
    "pdf",
]
