"""The solution methods, their schedule and the derivatives. docs/solver.md derives them."""
