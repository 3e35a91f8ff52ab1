"""The questions that a manager asks: which option, and what does a better chance cost?"""

from jaxpo.analysis.decisions.chance import Chance, ChanceCurve, best_chance
from jaxpo.analysis.decisions.comparison import compare
from jaxpo.analysis.decisions.odds import compile_odds

__all__ = ["Chance", "ChanceCurve", "best_chance", "compare", "compile_odds"]
