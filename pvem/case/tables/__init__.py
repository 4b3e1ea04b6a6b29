"""The tables of a case, and the files that hold them."""
