"""Portfolios whose gain PDF comes closest to a target."""

from jaxpo.analysis.matching.priced import MatchCurve
from jaxpo.analysis.matching.questions import match, match_curve, match_many
from jaxpo.analysis.matching.result import Match

__all__ = ["Match", "MatchCurve", "match", "match_curve", "match_many"]
