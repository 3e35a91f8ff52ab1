"""Any departure from the optimum, priced in budget units."""

from jaxpo.analysis.costs.changes import HeldOptimum, IsoValue, LimitChange
from jaxpo.analysis.costs.contours import IsoLine, iso_line
from jaxpo.analysis.costs.holdings import HoldingsCurve, holdings_curve
from jaxpo.analysis.costs.questions import MarginalCost, marginal_cost, marginal_costs

__all__ = [
    "HeldOptimum",
    "HoldingsCurve",
    "IsoLine",
    "IsoValue",
    "LimitChange",
    "MarginalCost",
    "holdings_curve",
    "iso_line",
    "marginal_cost",
    "marginal_costs",
]
