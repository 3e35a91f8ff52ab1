"""The questions a user asks, and their results."""
