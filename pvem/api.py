"""The Python interface to solving. MPI and PETSc start with the first solver, not on import."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from pvem.base.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI
    from numpy.typing import ArrayLike
    from petsc4py import PETSc

    from pvem.base.arrays import Array
    from pvem.case.load import Case
    from pvem.solver.backend import Backend


@dataclass(frozen=True)
class Result:
    """`summary` and `history` are the same on every rank.

    `points` and `values` are this rank's run of the mesh's vertices and the solution there: joined in the order of the
    ranks, they cover every vertex once, in the mesh's order.

    `fields` has such values for each field, and `values` is the first.
    """

    summary: dict[str, Any]
    history: dict[str, Array]
    points: Array
    values: Array
    fields: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """Where this rank's rows of `Solver.stiffness`, `mass` and `vector` lie. Each array has one entry for each row."""

    start: int  # the global number of the first
    points: Array  # (rows, 2): the vertex, the node on an edge, or the centroid for an unknown inside a cell
    vertices: Array  # the vertex, counted in the mesh's order, or -1
    cells: Array  # the cell for an unknown inside one, or -1
    fields: Array  # the field, counted from 0


class Solver:
    """A case that is set up once, and then advanced, sampled and reset at will. Close it, or use it in `with`.

    Every rank of `comm`, by default the world, makes the same calls. An `InputError` or `RunError` is raised on all.
    """

    def __init__(
        self,
        case: str | os.PathLike[str] | Mapping[str, Any] | Case = "manufactured",
        comm: MPI.Comm | None = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        restart: bool = False,
        overwrite: bool = False,
        verbose: bool = False,
    ) -> None:
        from pvem.parallel.startup import start

        comm = start(comm=comm)
        from pvem.solver.backend import Backend

        self._backend: Backend | None = Backend(comm, verbose, overwrite)
        try:
            with self._open() as backend:
                backend.start(case, overrides, restart)
        except BaseException:
            self.close()
            raise

    @property
    def time(self) -> float:
        """This is the time of the present state."""
        return self._require_backend().run.time

    def advance(self, time: float | None = None) -> None:
        """Run to `time`, and land on it. With no argument, run to `time.end`, or solve for the steady state."""
        with self._open() as backend:
            backend.advance(time)

    def summary(self) -> dict[str, Any]:
        """Return the summary of `result()` alone."""
        with self._open() as backend:
            return copy.deepcopy(backend.run.summary())

    def result(self) -> Result:
        """Return the present state, its summary, and the history so far."""
        import numpy as np

        with self._open() as backend:
            rows = backend.run.history.rows
            history = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
            points, fields = backend.vertex_values()
            return Result(self.summary(), history, points, next(iter(fields.values())), fields)

    def sample(self, points: ArrayLike, field: str | None = None) -> Array:
        """Return a field, by default the first, at `points`, shape (n, 2), at the full order of the elements."""
        with self._open() as backend:
            return backend.sample(points, field)

    def set_values(self, values: Any, field: str | None = None) -> None:
        """Replace a field, by default the first. Dirichlet values stay as the case gives them.

        `values` is a number, a formula or a callable of x and y; a PETSc vector laid out like `vector()`; or at
        order 1 an array over all the vertices, or over this rank's `result().points`. A vector with no `field`
        replaces all the fields.
        """
        with self._open() as backend:
            backend.set_values(values, field)

    def reset(self, overrides: Mapping[str, Any] | None = None, /, **parameters: Any) -> None:
        """Go back to the start, with other parameters or any other keys. Changes add to those made before.

        Only what depends on them is computed again.
        """
        changes = {**(overrides or {}), **{f"parameters.{name}": value for name, value in parameters.items()}}
        with self._open() as backend:
            backend.reset(changes)

    def stiffness(self) -> PETSc.Mat:
        """Return K on the free unknowns as a new matrix: diffusion, and the Robin terms that are constant in time."""
        with self._open() as backend:
            return backend.stiffness()

    def mass(self, lumped: bool = True) -> PETSc.Mat:
        """Return the diagonal or the consistent mass on the free unknowns, as a new matrix."""
        with self._open() as backend:
            return backend.mass(lumped)

    def vector(self) -> PETSc.Vec:
        """Return the present state on the free unknowns, as a new vector."""
        with self._open() as backend:
            return backend.vector()

    def rhs(self, time: float, vector: PETSc.Vec, lumped: bool = True) -> PETSc.Vec:
        """Return F(t, u) on the free unknowns as a new vector, so that `mass(lumped) u' = rhs`.

        `vector` holds u, and is laid out like `vector()`. The solver's own state stays as it is.
        """
        with self._open() as backend:
            return backend.rhs(time, vector, lumped)

    def jacobian(self, time: float, vector: PETSc.Vec, lumped: bool = True) -> PETSc.Mat:
        """Return dF/du as a new matrix. It has the same pattern on every call, and need not be symmetric."""
        with self._open() as backend:
            return backend.jacobian(time, vector, lumped)

    def rows(self) -> Rows:
        """Return the map from this rank's rows to the mesh."""
        from pvem.solver.rows import places_of_rows

        with self._open() as backend:
            discrete = backend.run.solution.discrete
            return Rows(discrete.space.dofmap.first_row, *places_of_rows(discrete))

    def close(self) -> None:
        """Free the memory and the output folder. A run that has not reached its end leaves a checkpoint."""
        backend = self._backend
        self._backend = None
        if backend:
            backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        """An error of the caller's may have struck one rank alone, so it first has to pass the guard."""
        if self._backend and isinstance(error, Exception | KeyboardInterrupt):
            self._backend.guard.confirm_shared(error)
        self.close()

    @contextmanager
    def _open(self) -> Iterator[Backend]:
        backend = self._require_backend()
        with backend.guard():
            yield backend

    def _require_backend(self) -> Backend:
        if self._backend is None:
            raise InputError("the solver is closed; make a new pvem.Solver")
        return self._backend


def solve(
    case: str | os.PathLike[str] | Mapping[str, Any] = "manufactured",
    comm: MPI.Comm | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    restart: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> Result:
    """Solve a case file, a built-in case or a dictionary of the same shape, on `comm` (by default the world).

    Every rank of `comm` calls this with the same arguments, and if an `InputError` or `RunError` is raised, it is
    raised on all of them. `overrides` maps dotted keys to values, as `--set` does. `verbose` shows progress.
    """
    with Solver(case, comm, overrides, restart=restart, overwrite=overwrite, verbose=verbose) as solver:
        solver.advance()
        return solver.result()
