"""Scenario-based portfolio optimization on JAX, built around the density of the gain."""

# ruff: noqa: F405
import importlib
from typing import TYPE_CHECKING

from jaxpo import core

if TYPE_CHECKING:
    from jaxpo._api import *  # noqa: F403
else:
    # Users of jaxpo.core alone never need pandas, so it loads with the first name that does.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'jaxpo' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module("jaxpo._api"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__all__, "__version__"})


__version__ = "0.1.0"

__all__ = [
    "ROI",
    "Bounds",
    "CVaR",
    "CVaRDeviation",
    "Capacity",
    "ConvergenceError",
    "CrossValidation",
    "CustomGain",
    "DensityMeasure",
    "GainPDF",
    "GainsMeasure",
    "Group",
    "HeldOptimum",
    "InfeasibleError",
    "InputError",
    "IsoLine",
    "IsoValue",
    "JaxpoError",
    "JaxpoWarning",
    "KullbackLeibler",
    "Kurtosis",
    "Limit",
    "LimitChange",
    "Linear",
    "Lp",
    "MarginalCost",
    "Match",
    "MatchCurve",
    "MeanAbsoluteDeviation",
    "Portfolio",
    "Problem",
    "ProfitCVaR",
    "Region",
    "Return",
    "Scenarios",
    "Semivariance",
    "Skewness",
    "Solution",
    "StandardDeviation",
    "Status",
    "Sweep",
    "Target",
    "TotalReturn",
    "Turnover",
    "UnboundedError",
    "VaR",
    "Variance",
    "Wasserstein",
    "WorstCase",
    "add_modes",
    "boost_band",
    "boost_high_gains",
    "core",
    "cross_validate",
    "datasets",
    "evaluate",
    "frontier",
    "gain_pdf",
    "iso_line",
    "landscape",
    "marginal_cost",
    "marginal_costs",
    "match",
    "match_curve",
    "match_many",
    "optimize",
    "plot",
    "read_table",
    "sweep",
    "trim_losses",
]
