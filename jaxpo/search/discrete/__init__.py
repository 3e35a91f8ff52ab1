"""The best portfolio under discrete limits, by branch and bound on the bounds of the shares."""
