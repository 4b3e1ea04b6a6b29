"""Convergence, efficiency, stability and scaling studies."""
