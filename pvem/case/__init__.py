"""The case file as typed, frozen data; its formulas; the built-in cases."""
