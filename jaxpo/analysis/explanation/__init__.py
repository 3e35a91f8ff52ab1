"""Why the optimum is what it is, and what would change it."""

from jaxpo.analysis.explanation.questions import Explanation, explain

__all__ = ["Explanation", "explain"]
