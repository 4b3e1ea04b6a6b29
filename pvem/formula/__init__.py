"""Formulas as graphs of operations: parsing, evaluation, derivatives and interval arithmetic."""
