"""What a name, a number or a date means, from its text alone."""
