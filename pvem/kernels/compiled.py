"""Compilation of kernels with numba, once for all the ranks of a node."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from pvem.kernels.compile_clock import COMPILE_CLOCK

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nopython": True, "error_model": "numpy"}
# What comes of using a private name that a release of numba has moved or changed.
_NUMBA_HAS_CHANGED = (ImportError, AttributeError, TypeError)


def kernel(function: Function) -> Function:
    """Compile a function on first use and cache it on disk.

    The cache watches the kernel's own file and this folder, so the kernel may call no code from any other file.
    """
    if getattr(numba.config, "DISABLE_JIT", False):
        return function
    return cast(Function, _with_our_cache(function) or _with_numbas_cache(function))


def uses_own_cache() -> bool:
    """Whether this numba lets `cache` keep the kernels."""
    return _with_our_cache(lambda: None) is not None


def _with_our_cache(function: Callable[..., Any]) -> Any:
    try:
        from pvem.kernels.dispatcher import Dispatcher

        return Dispatcher(function, _OPTIONS)
    except _NUMBA_HAS_CHANGED:
        return None


def _with_numbas_cache(function: Callable[..., Any]) -> Any:
    """By numba's public interface alone. Every rank compiles for itself, and loading is slower."""
    try:
        return numba.jit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.jit(**_OPTIONS)(function)


def _time_compilation() -> None:
    from numba.core import event

    class Timer(event.Listener):
        def on_start(self, event: Any) -> None:
            COMPILE_CLOCK.start()

        def on_end(self, event: Any) -> None:
            COMPILE_CLOCK.stop()

    event.register("numba:compile", Timer())


with suppress(*_NUMBA_HAS_CHANGED, ValueError):  # the last for an event that numba no longer knows
    _time_compilation()
