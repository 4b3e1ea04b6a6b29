"""Compilation of kernels with numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function on first use and cache it on disk.

    The cache watches only the kernel's own file, so a kernel calls no kernel from another file.
    """
    return numba.njit(cache=True, error_model="numpy")(function)
