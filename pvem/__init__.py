"""Transient 2D diffusion on polygonal meshes with mass-lumped virtual elements.

The names in `__all__` are the public interface. Every module of the package is private.
"""

from pvem.api import Result, Rows, Solver, solve
from pvem.base.errors import InputError, PvemError, RunError
from pvem.element.matrices import ElementMatrices, element_matrices
from pvem.output.reader import SavedResult, read_result

__all__ = [
    "ElementMatrices",
    "InputError",
    "PvemError",
    "Result",
    "Rows",
    "RunError",
    "SavedResult",
    "Solver",
    "element_matrices",
    "read_result",
    "solve",
]
__version__ = "0.2.0"
