"""The best portfolio, the statistics of any, and its gain PDF."""

from jaxpo.analysis.optimum.parity import risk_parity
from jaxpo.analysis.optimum.portfolio import Portfolio, Solution
from jaxpo.analysis.optimum.questions import evaluate, gain_pdf, optimize
from jaxpo.analysis.optimum.ratio import best_ratio

__all__ = ["Portfolio", "Solution", "best_ratio", "evaluate", "gain_pdf", "optimize", "risk_parity"]
