"""How a problem's optimum would have done, solved again and again through a history."""

# ruff: noqa: F401

from jaxpo.analysis.backtests.questions import walk_forward
from jaxpo.analysis.backtests.result import Backtest
