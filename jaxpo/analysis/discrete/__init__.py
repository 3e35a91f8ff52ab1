"""The search for the best portfolio under discrete limits, through the bounds of its relaxation."""
