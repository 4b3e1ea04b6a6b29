"""Transient 2D diffusion on polygonal meshes with mass-lumped virtual elements.

The names in `__all__` are the public interface. Every module of the package is private.
"""

from pvem.api import Result, solve
from pvem.errors import InputError, PvemError, RunError
from pvem.output.reader import SavedResult, read_result

__all__ = ["InputError", "PvemError", "Result", "RunError", "SavedResult", "read_result", "solve"]
__version__ = "0.1.0"
