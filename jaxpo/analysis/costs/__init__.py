"""Any departure from the optimum, priced in budget units."""

from jaxpo.analysis.costs.changes import HeldOptimum, IsoValue, LimitChange
from jaxpo.analysis.costs.contours import IsoLine, iso_line
from jaxpo.analysis.costs.questions import MarginalCost, marginal_cost, marginal_costs

__all__ = [
    "HeldOptimum",
    "IsoLine",
    "IsoValue",
    "LimitChange",
    "MarginalCost",
    "iso_line",
    "marginal_cost",
    "marginal_costs",
]
