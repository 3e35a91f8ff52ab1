"""Gains, measures, kernels, densities and discrepancies."""
