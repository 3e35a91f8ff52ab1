"""A study file, carrying it out, and its report."""
