"""A problem as arrays, free of CVXPY, and made ready for the solvers."""
