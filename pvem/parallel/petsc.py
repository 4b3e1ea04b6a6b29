"""The orderly end of PETSc objects, and PETSc's errors in one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, Self

from petsc4py import PETSc

from pvem.base.errors import RunError
from pvem.parallel.collective import is_agreed


class Resources:
    """Destroys PETSc objects in the same order on every rank, which the garbage collector would not."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def keep(self, petsc_object: Any) -> Any:
        self._objects.append(petsc_object)
        return petsc_object

    def destroy(self) -> None:
        """Collective."""
        while self._objects:
            self._objects.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        # After an error that may have struck one rank alone, the objects are left to PETSc's own garbage collection.
        if error is None or is_agreed(error):
            self.destroy()


@contextmanager
def petsc_errors(remedy: str) -> Iterator[None]:
    """Report PETSc's own error in one line."""
    try:
        yield
    except PETSc.Error as error:
        lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()[1:]]
        reason = " ".join(line for line in lines if line and "() at " not in line) or f"error {error.ierr}"
        raise RunError(f"PETSc failed: {reason.rstrip('.')}; {remedy}") from None
