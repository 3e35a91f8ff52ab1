"""Synthetic example data, reproducible from a seed."""

from jaxpo.datasets._energy import EnergyUniverse, energy
from jaxpo.datasets._market import market

__all__ = ["EnergyUniverse", "energy", "market"]
