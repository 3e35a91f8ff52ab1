"""What the user states: labels, units, checks and conversion to arrays."""
