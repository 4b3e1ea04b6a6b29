"""Compilation of kernels with numba, once for all the ranks of a node."""

import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, config, registry, serialize, sigutils
from numba.core.runtime import rtsys

from pvem.kernel_cache import Entry, digest

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function on first use and cache it on disk.

    The cache watches only the kernel's own file, so a kernel calls no kernel from another file.
    """
    if vars(config)["DISABLE_JIT"]:
        return function
    return cast(Function, _Kernel(function))


class _Kernel(registry.CPUDispatcher):
    """What `numba.njit` returns, with our cache in place of numba's."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions=dict(_OPTIONS))
        self._turn = ExitStack()
        if Path(function.__code__.co_filename).is_file():
            self._cache = _Cache(function, self._turn)

    def compile(self, sig: Any) -> Any:
        with self._turn:  # taken by the cache on a miss, and given up here even if compilation fails
            return super().compile(sig)


class _Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any], turn: ExitStack) -> None:
        self._function = function
        self._turn = turn
        self._file = Path(function.__code__.co_filename).absolute()
        self._source_digest = digest(self._file.read_bytes())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        entry = self._entry(sig, target_context.codegen())
        payload = entry.read()
        if payload is None:
            self._turn.enter_context(entry.turn())
            payload = entry.read()
            if payload is None:
                return None
            self._turn.close()
        _prepare_to_load(target_context, payload)
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # addresses that hold in this process alone
            self._entry(sig, cres.codegen).write(serialize.dumps(cres._reduce()))

    def _entry(self, sig: Any, codegen: Any) -> Entry:
        """Named after everything that the machine code depends on."""
        function = self._function
        arguments, _ = sigutils.normalize_signature(sig)
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        variant = (
            (function.__module__, function.__code__.co_firstlineno, captured and serialize.dumps(captured)),
            [(str(argument), getattr(argument, "fields", None)) for argument in arguments],
            (sys.implementation.cache_tag, numba.__version__, np.__version__, codegen.magic_tuple()),
            (vars(config)["BOUNDSCHECK"], _OPTIONS),
        )
        name = f"{self._file.stem}.{function.__qualname__}"
        return Entry(self._file.parent, name, self._source_digest, digest(repr(variant).encode()))


def _prepare_to_load(target_context: Any, payload: bytes) -> None:
    """Start numba's runtime alone. Its own cache also imports the whole compiler, and scipy.linalg with it."""
    rtsys.initialize(target_context)
    if b"_numba_hashsecret" in payload:  # symbols for hashing text, which come with the compiler
        target_context.refresh()
