"""The two methods, screening, the outer loop and derivatives. docs/solver.md derives them."""
