"""Local optima from many starts, and descents on a loss that has no isolated minimum."""
