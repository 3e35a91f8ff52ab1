"""Scenario-based portfolio optimization on JAX, built around the density of the gain."""

from jaxpo import core, datasets, plot
from jaxpo.analysis.changes import HeldOptimum, IsoValue, LimitChange
from jaxpo.analysis.contours import IsoLine, iso_line
from jaxpo.analysis.costs import MarginalCost, marginal_cost, marginal_costs
from jaxpo.analysis.matcher import Match
from jaxpo.analysis.matching import match, match_curve, match_many
from jaxpo.analysis.optimum import evaluate, gain_pdf, optimize
from jaxpo.analysis.portfolio import Portfolio, Solution
from jaxpo.analysis.priced_match import MatchCurve
from jaxpo.analysis.sweep_result import Sweep
from jaxpo.analysis.sweeps import frontier, landscape, sweep
from jaxpo.analysis.validation import CrossValidation, cross_validate
from jaxpo.core.distribution.custom import DensityMeasure, GainsMeasure
from jaxpo.core.distribution.discrepancies import KullbackLeibler, Lp, Wasserstein
from jaxpo.core.distribution.gains import ROI, CustomGain, Return, TotalReturn
from jaxpo.core.distribution.moments import (
    Kurtosis,
    MeanAbsoluteDeviation,
    Semivariance,
    Skewness,
    StandardDeviation,
    Variance,
)
from jaxpo.core.distribution.tails import CVaR, CVaRDeviation, ProfitCVaR, VaR, WorstCase
from jaxpo.core.status import Status
from jaxpo.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    JaxpoError,
    JaxpoWarning,
    UnboundedError,
)
from jaxpo.io.tables import read_table
from jaxpo.model.constraints import Bounds, Capacity, Group, Limit, Linear, Turnover
from jaxpo.model.pdf import GainPDF
from jaxpo.model.problem import Problem
from jaxpo.model.reshaping import add_modes, boost_band, boost_high_gains, trim_losses
from jaxpo.model.scenarios import Scenarios
from jaxpo.model.target import Region, Target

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
