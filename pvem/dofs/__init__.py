"""The numbering of the unknowns, their owners and their ghosts."""
