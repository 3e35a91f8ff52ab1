"""Synthetic example data, reproducible from a seed."""

from jaxpo.datasets._energy import EnergyUniverse, energy
from jaxpo.datasets._market import market
from jaxpo.datasets._projects import ProjectCase, projects

__all__ = ["EnergyUniverse", "ProjectCase", "energy", "market", "projects"]
