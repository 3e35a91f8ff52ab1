"""Optima over a grid of settings."""

from jaxpo.analysis.sweeps.questions import frontier, landscape, sweep
from jaxpo.analysis.sweeps.result import Sweep

__all__ = ["Sweep", "frontier", "landscape", "sweep"]
