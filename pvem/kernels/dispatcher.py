"""numba's dispatcher with `cache` in place of numba's own cache. All use of numba's private names is here."""

import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from pvem.kernels.cache import Entry, digest
from pvem.kernels.compile_clock import COMPILE_CLOCK

_FOLDER = Path(__file__).absolute().parent

# Needed only once a kernel is called, which is too late to choose another way.
_NEEDED_LATER = (
    (CompileResult, "_rebuild"),
    (CompileResult, "_reduce"),
    (JITCPUCodegen, "magic_tuple"),
    (JITCodeLibrary, "has_dynamic_globals"),
    (NullCache, "load_overload"),
    (NullCache, "save_overload"),
    (rtsys, "initialize"),
)


class Dispatcher(CPUDispatcher):
    """Raises AttributeError or TypeError if numba has changed what this relies on."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=dict(options))
        for owner, name in [*_NEEDED_LATER, (self, "_cache")]:
            getattr(owner, name)
        self._turn = ExitStack()
        if Path(function.__code__.co_filename).is_file():
            self._cache = _Cache(function, options, self._turn)

    def compile(self, sig: Any) -> Any:
        with self._turn:  # taken by the cache on a miss, and given up here even if compilation fails
            return super().compile(sig)


class _Cache(NullCache):
    """Should numba's methods keep their names but change their use, a kernel is compiled as if there were no cache."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], turn: ExitStack) -> None:
        self._function = function
        self._options = options
        self._turn = turn
        self._file = Path(function.__code__.co_filename).absolute()
        self._source_digest = digest(_folder_digest().encode() + self._file.read_bytes())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, TypeError):
            payload = self._read_or_take_turn(self._entry(sig, target_context.codegen()))
            if payload is not None:
                _prepare_to_load(target_context, payload)
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(AttributeError, TypeError):
            if not cres.library.has_dynamic_globals:  # addresses that hold in this process alone
                self._entry(sig, cres.codegen).write(dumps(cres._reduce()))

    def _read_or_take_turn(self, entry: Entry) -> bytes | None:
        payload = entry.read()
        if payload is None:
            with COMPILE_CLOCK.running():
                self._turn.enter_context(entry.turn())
            payload = entry.read()
            if payload is not None:
                self._turn.close()
        return payload

    def _entry(self, sig: Any, codegen: Any) -> Entry:
        """Named after everything that the machine code depends on."""
        function = self._function
        arguments, _ = normalize_signature(sig)
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        variant = (
            (function.__module__, function.__code__.co_firstlineno, captured and dumps(captured)),
            [(str(argument), getattr(argument, "fields", None)) for argument in arguments],
            (sys.implementation.cache_tag, numba.__version__, np.__version__, codegen.magic_tuple()),
            (getattr(numba.config, "BOUNDSCHECK", None), self._options),
        )
        name = f"{self._file.stem}.{function.__qualname__}"
        return Entry(self._file.parent, name, self._source_digest, digest(repr(variant).encode()))


@cache
def _folder_digest() -> str:
    """Return a digest of the files in this folder, since a kernel anywhere may use their code."""
    return digest(b"".join(path.read_bytes() for path in sorted(_FOLDER.glob("*.py"))))


def _prepare_to_load(target_context: Any, payload: bytes) -> None:
    """Start numba's runtime alone. Its own cache also imports the whole compiler, and scipy.linalg with it."""
    rtsys.initialize(target_context)
    if b"_numba_hashsecret" in payload:  # symbols for hashing text, which come with the compiler
        target_context.refresh()
