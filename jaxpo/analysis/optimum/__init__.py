"""The best portfolio, the figures of any, and its gain PDF."""

from jaxpo.analysis.optimum.portfolio import Portfolio, Solution
from jaxpo.analysis.optimum.questions import evaluate, gain_pdf, optimize

__all__ = ["Portfolio", "Solution", "evaluate", "gain_pdf", "optimize"]
