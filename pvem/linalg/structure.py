"""What a solver may assume of a matrix."""

from enum import IntEnum


class Structure(IntEnum):
    """Each member implies those before it, so a sum of matrices has the least structure of its parts."""

    GENERAL = 0
    SYMMETRIC = 1
    DEFINITE = 2  # symmetric, and with no negative eigenvalue
