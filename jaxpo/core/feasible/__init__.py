"""The feasible set, projection onto it, and the optax transforms that stay in it."""
