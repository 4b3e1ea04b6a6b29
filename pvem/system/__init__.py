"""The semi-discrete system: matrices, loads, boundaries, norms and probes."""
