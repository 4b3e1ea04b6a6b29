"""The `pvem` command."""
