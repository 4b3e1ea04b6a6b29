"""How a term shows the formulas in u that it evaluates, so that steps can resolve them and states can be checked."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.formula import Formula
from pvem.space.quadrature import Quadrature


class Law(NamedTuple):
    """This is a formula that reads a field, with this rank's points at which it acts."""

    formula: Formula
    variables: dict[str, Array]  # at the points, but for t and the fields
    field_at: Callable[[Array, str], Array]  # takes the values of u and a field's variable, and gives it at the points
    kind: Literal["source", "conductance", "conductivity"]  # a source is any rate at which heat comes in


class Coefficient(NamedTuple):
    """This is a formula along edges that has a meaning only from 0 to `most`."""

    formula: Formula
    quadrature: Quadrature
    field: int
    most: float = np.inf
