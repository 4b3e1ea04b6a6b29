"""Estimating the error, choosing the next mesh, and carrying a state over to it."""
