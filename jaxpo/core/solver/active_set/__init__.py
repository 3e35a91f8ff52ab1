"""The primal active-set method, which solves a subproblem by pivots."""
