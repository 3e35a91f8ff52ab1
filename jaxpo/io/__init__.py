"""The files that jaxpo writes: results, saved sweeps and checkpoints."""
