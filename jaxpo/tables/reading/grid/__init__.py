"""From a grid of text cells to the named columns of the one table that is meant."""
