"""Steppers, which take a step; rules, which choose its size; the integrator, which joins them; and steady solves."""
