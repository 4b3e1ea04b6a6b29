"""Schemes, which take a step, and controllers, which choose it. Both see only the operator."""
