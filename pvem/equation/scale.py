"""The scale of a field, by which the laws in u choose their resolution."""

from typing import NamedTuple


class Scale(NamedTuple):
    """`low` and `high` span the initial and Dirichlet values of a field.

    `size` is the largest of their magnitudes. If that is 0, it is the change that the loads are expected to make.
    """

    low: float
    high: float
    size: float
