"""Portfolios whose gain PDF comes closest to a target."""

from jaxpo.analysis.matching.questions import match, match_curve, match_many
from jaxpo.analysis.matching.result import Match, MatchCurve

__all__ = ["Match", "MatchCurve", "match", "match_curve", "match_many"]
