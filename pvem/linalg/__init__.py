"""Sparse matrices, and the solvers of linear and nonlinear systems."""
