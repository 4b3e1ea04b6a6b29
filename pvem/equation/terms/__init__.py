"""The terms of the right-hand side F(t, u), one kind to a file."""
